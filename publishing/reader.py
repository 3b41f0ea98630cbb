"""The reader's own copies of the chapters, which are never overwritten once they are edited."""

import hashlib
import json
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from publishing import BOOK, ROOT, notebooks, outputs
from publishing.plain import plain

FOLDER = ROOT / "my-notebooks"


def _text_hash(notebook: NotebookNode) -> str:
    """Running a notebook and saving it is no edit, so only the cells' text counts."""
    return hashlib.sha256("\0".join(cell.source for cell in notebook.cells).encode()).hexdigest()


def _hash_of(path: Path) -> str:
    try:
        return _text_hash(outputs.read(path))
    except Exception:  # whatever the reader has made of the file, it is theirs
        return "unreadable"


def copy_chapters(folder: Path) -> list[Path]:
    """Add missing chapters and renew unedited ones. Return the edited ones that are behind."""
    record = folder / ".copied.json"
    try:
        copied = dict(json.loads(record.read_text(encoding="utf-8")))
    except (OSError, TypeError, ValueError):
        copied = {}
    behind = []
    for path in notebooks():
        name, fresh = path.relative_to(BOOK).as_posix(), plain(path)
        target, latest = folder / name, _text_hash(fresh)
        if target.exists() and copied.get(name) == latest:
            continue
        if target.exists() and _hash_of(target) not in (copied.get(name), latest):
            behind.append(target)
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(fresh, target)
        copied[name] = latest
    record.write_text(json.dumps(copied, indent=1), encoding="utf-8")
    return behind
