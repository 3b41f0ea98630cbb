"""Run Jupyter Book, for the site or for the PDF."""

import shutil
import subprocess
import sys
from pathlib import Path

from publishing import BUILD, ROOT, PublishingError

_TEX_PROGRAMS = {"xelatex": "texlive-xetex", "latexmk": "latexmk"}
_TEX_FILES = {
    "tabulary.sty": "texlive-latex-extra",
    "fontspec.sty": "texlive-latex-recommended",
    "pzdr.tfm": "texlive-fonts-recommended",
    "FreeSerif.otf": "fonts-freefont-otf",
    "DejaVuSansMono-Oblique.ttf": "fonts-dejavu",
}


def _jupyter_book(folder: Path, *options: str) -> None:
    """Build into ``folder / "_build"``. Any warning is a failure."""
    command = "from jupyter_book.cli.main import main; main()"
    arguments = ["build", ".", "--warningiserror", "--keep-going", "--path-output", str(folder)]
    try:
        subprocess.run([sys.executable, "-c", command, *arguments, *options], cwd=ROOT, check=True)
    except (subprocess.CalledProcessError, KeyboardInterrupt):
        # Sphinx would remember the pages that failed as done, and pass next time.
        shutil.rmtree(folder / "_build" / ".doctrees", ignore_errors=True)
        raise


def html() -> Path:
    _jupyter_book(BUILD.parent)
    return BUILD / "html"


def missing_tex() -> list[str]:
    """Return the Debian packages that would supply what the PDF lacks."""
    missing = [package for program, package in _TEX_PROGRAMS.items() if not shutil.which(program)]
    for file, package in _TEX_FILES.items():
        finder = shutil.which("kpsewhich")
        if not finder or subprocess.run([finder, file], capture_output=True).returncode:
            missing.append(package)
    return missing


def pdf() -> Path:
    if missing := missing_tex():
        raise PublishingError(
            "The PDF needs TeX. On Debian or Ubuntu, run\n\n"
            f"    sudo apt-get install {' '.join(missing)}\n\n"
            "Elsewhere, install a full TeX Live or MacTeX."
        )
    # The pages are read differently for paper, so they must not share the site's doctrees.
    _jupyter_book(BUILD / "paper", "--builder", "latex")
    folder, name = BUILD / "paper" / "_build" / "latex", "bounding-multiserver-queues"
    command = [
        "latexmk",
        "-norc",  # Sphinx's settings would need xindy, but its index needs a style
        "-e",
        "$makeindex = 'makeindex -s python.ist %O -o %D %S'",
        "-xelatex",
        "-interaction=nonstopmode",
        "-halt-on-error",
        f"{name}.tex",
    ]
    if subprocess.run(command, cwd=folder, capture_output=True).returncode:
        raise PublishingError(f"TeX failed; its log is {folder / name}.log")
    return Path(shutil.copy(folder / f"{name}.pdf", BUILD))
