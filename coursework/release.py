"""Make the students' copies, with nbgrader's preprocessors."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbgrader.preprocessors import (
    ClearHiddenTests,
    ClearOutput,
    ClearSolutions,
    ComputeChecksums,
    LockCells,
)

from publishing.lite import wheel

SOURCES = Path(__file__).with_name("assignments")
CHECKS = SOURCES / "checks.py"
EDITION = 2

_ADVICE = """\
Setting up

You need Python 3.11 or later. Open a terminal in this folder, and run these lines. On Windows,
write py for python3, and .venv\\Scripts\\python for .venv/bin/python.

    python3 -m venv .venv
    .venv/bin/python -m pip install "./{wheel}[book]" jupyterlab
    .venv/bin/python -m jupyterlab {name}.ipynb

Simulations and replays run about a hundred times faster if you also install numba, where pip has
it for your computer:

    .venv/bin/python -m pip install --only-binary=:all: numba

In Colab, open the notebook, upload checks.py and the .whl file with the Files panel, and run this
in a new cell at the top:

    %pip install ./{wheel}

Handing in

Restart the kernel, run all the cells, and save. The grader runs them in the same order.
Hand in {name}.ipynb, with any modules or data files of your own that it reads.
Leave out .venv, checks.py and the .whl file.

The grader installs nothing. It has qbounds, NumPy, SciPy, SymPy, pandas and Matplotlib. It stops
a cell that runs too long: after a minute, unless you are told otherwise. That is with numba; a
grader without it allows ten minutes. So a call into qbounds that is slow only for want of numba
costs you no marks.
"""


class CourseworkError(Exception):
    """Something that the teacher can mend. The message says how."""


def _folder(edition: int) -> Path:
    """Earlier editions are kept, so that their copies can be graded. They are not handed out."""
    return SOURCES if edition == EDITION else SOURCES / f"edition{edition}"


def names(edition: int = EDITION) -> list[str]:
    return sorted(path.stem for path in _folder(edition).glob("*.ipynb"))


def instructor_copy(name: str, seed: int, edition: int = EDITION) -> NotebookNode:
    notebook: NotebookNode = nbformat.read(_folder(edition) / f"{name}.ipynb", as_version=4)
    (cell,) = (cell for cell in notebook.cells if "\nSEED = 0\n" in cell.source)
    # Some editors drop a notebook's metadata, so the edition is in the text too.
    stamp = f"# Assignments, edition {edition}\n" if edition > 1 else ""
    cell.source = cell.source.replace("\nSEED = 0\n", f"\n{stamp}SEED = {seed}\n")
    return notebook


def student_copy(name: str, seed: int, edition: int = EDITION) -> NotebookNode:
    notebook = instructor_copy(name, seed, edition)
    for step in (LockCells, ClearSolutions, ClearOutput, ClearHiddenTests, ComputeChecksums):
        notebook, _ = step().preprocess(notebook, {})
    notebook.metadata["seed"] = seed
    if edition > 1:
        notebook.metadata["edition"] = edition
    return notebook


def claim_folder(folder: Path) -> None:
    """Make an output folder. One with files in it may hold a teacher's work, so it is refused."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise CourseworkError(f"{folder} is not an empty folder; move it, or give another --output")
    folder.mkdir(parents=True, exist_ok=True)


def release(folder: Path, seed: int) -> None:
    """Make a folder for each assignment, with all that a student needs and no solution."""
    claim_folder(folder)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            package = wheel(Path(scratch))
        except subprocess.CalledProcessError:
            raise CourseworkError("pip could not build the wheel; its reason is above") from None
        for name in names():
            (folder / name).mkdir()
            nbformat.write(student_copy(name, seed), folder / name / f"{name}.ipynb")
            shutil.copy(CHECKS, folder / name)
            shutil.copy(package, folder / name)
            advice = _ADVICE.format(name=name, wheel=package.name)
            (folder / name / "README.txt").write_text(advice, encoding="utf-8")
