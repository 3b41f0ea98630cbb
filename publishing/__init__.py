"""Turn the notebooks in book/ into a site, a PDF and notebooks for readers. `run.py` calls this."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BOOK = ROOT / "book"
BUILD = ROOT / "_build"


class PublishingError(Exception):
    """Something that the person at the terminal can mend. The message says how."""


def pages() -> list[str]:
    """Return the names of the book's pages, such as "survey/fluid", in reading order."""
    return re.findall(r"(?:root|file): book/(\S+)", (ROOT / "_toc.yml").read_text(encoding="utf-8"))


def notebooks() -> list[Path]:
    return sorted(path for path in BOOK.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
