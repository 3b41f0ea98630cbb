"""Make the students' copies, with nbgrader's preprocessors."""

import shutil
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

SOURCES = Path(__file__).with_name("assignments")
CHECKS = SOURCES / "checks.py"


class CourseworkError(Exception):
    """Something that the teacher can mend. The message says how."""


def names() -> list[str]:
    return sorted(path.stem for path in SOURCES.glob("*.ipynb"))


def instructor_copy(name: str, seed: int) -> NotebookNode:
    notebook: NotebookNode = nbformat.read(SOURCES / f"{name}.ipynb", as_version=4)
    (cell,) = (cell for cell in notebook.cells if "\nSEED = 0\n" in cell.source)
    cell.source = cell.source.replace("\nSEED = 0\n", f"\nSEED = {seed}\n")
    return notebook


def student_copy(name: str, seed: int) -> NotebookNode:
    notebook = instructor_copy(name, seed)
    for step in (LockCells, ClearSolutions, ClearOutput, ClearHiddenTests, ComputeChecksums):
        notebook, _ = step().preprocess(notebook, {})
    notebook.metadata["seed"] = seed
    return notebook


def claim_folder(folder: Path) -> None:
    """Make an output folder. One with files in it may hold a teacher's work, so it is refused."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise CourseworkError(f"{folder} is not an empty folder; move it, or give another --output")
    folder.mkdir(parents=True, exist_ok=True)


def release(folder: Path, seed: int) -> None:
    claim_folder(folder)
    for name in names():
        (folder / name).mkdir()
        nbformat.write(student_copy(name, seed), folder / name / f"{name}.ipynb")
        shutil.copy(CHECKS, folder / name)
