"""Read what students hand in. Nothing here runs their code or changes their files."""

import json
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

_LARGEST = 100_000_000  # bytes
_CLUTTER = {"__MACOSX", "__pycache__", "checks.py", "Thumbs.db", "desktop.ini"}


@dataclass
class Submission:
    """One file, or a student's folder with nothing in it.

    Attributes
    ----------
    assignment
        Its name, found from the cells; or empty if the file cannot be graded.
    answers
        The text of each cell that carries one of the assignment's ids.
    extras
        Code cells that the student added, under the id of the next cell that has one.
    notes
        What the teacher should know, and the reason if it cannot be graded.
    """

    student: str
    file: str
    assignment: str = ""
    answers: dict[str, str] = field(default_factory=dict)
    extras: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def grade_id(cell: Mapping[str, Any]) -> str:
    try:
        return str(cell["metadata"]["nbgrader"]["grade_id"])
    except (KeyError, TypeError):
        return ""


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name in _CLUTTER


def _readable(name: str) -> str:
    """Compose accents, as macOS does not, and replace bytes that are not UTF-8."""
    return unicodedata.normalize("NFC", name.encode(errors="replace").decode())


def collect(folder: Path, released: Mapping[str, NotebookNode]) -> Iterator[Submission]:
    """Each entry of the folder is one student's: a file, or a folder of files."""
    for entry in sorted(folder.iterdir()):
        if _is_clutter(entry.name):
            continue
        student, files = _readable(entry.name if entry.is_dir() else entry.stem), [entry]
        if entry.is_dir():
            inside = (path for path in sorted(entry.rglob("*")) if not path.is_dir())
            files = [p for p in inside if not any(map(_is_clutter, p.relative_to(entry).parts))]
            # Figures and the like that come with a notebook are no submissions of their own.
            files = [path for path in files if ".ipynb" in path.name.lower()] or files
        if not files:
            yield Submission(student, "", notes=["the folder is empty"])
        for path in files:
            submission = Submission(student, _readable(path.relative_to(folder).as_posix()))
            try:
                _match(submission, _load(path, submission.notes), released)
            except (OSError, ValueError) as error:
                submission.notes.append(str(error))
            yield submission


def _load(path: Path, notes: list[str]) -> dict[str, Any]:
    if not path.is_file() or path.stat().st_size > _LARGEST:
        raise ValueError(f"it is not an ordinary file of at most {_LARGEST // 10**6} MB")
    content = path.read_bytes()
    if not content.strip():
        raise ValueError("the file is empty")
    if content.startswith(b"PK"):
        raise ValueError("it is an archive, not a notebook; unpack it and grade again")
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("utf-8", errors="replace")
        notes.append("it is not in UTF-8, so some characters were replaced")
    try:
        notebook = json.loads(text, strict=False)
        for cell in notebook["cells"]:
            cell["source"] = "".join(cell.get("source", "")).encode(errors="replace").decode()
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"it is corrupt, or not a notebook ({error})") from None
    return dict(notebook)


def _match(
    submission: Submission, notebook: dict[str, Any], released: Mapping[str, NotebookNode]
) -> None:
    """Find the assignment and its cells by nbgrader's ids, or failing those by the cells' own."""
    owner = {cell.id: name for name, copy in released.items() for cell in copy.cells}
    labelled = [
        (label if (label := grade_id(cell) or str(cell.get("id"))) in owner else "", cell)
        for cell in notebook["cells"]
    ]
    votes = Counter(owner[label] for label, _ in labelled if label)
    if not votes:
        raise ValueError("it has none of the cells of any assignment")
    submission.assignment = name = votes.most_common(1)[0][0]
    originals = {cell.id: cell for cell in released[name].cells}
    added: list[str] = []
    for label, cell in labelled:
        repeated = label in submission.answers
        if label in originals and (not repeated or originals[label].cell_type != "code"):
            submission.answers[label] = cell["source"].replace("\r\n", "\n")
            submission.extras.setdefault(label, []).extend(added)
            added = []
        elif cell.get("cell_type") == "code" and not (
            repeated and originals[label].metadata.nbgrader.locked
        ):
            added.append(cell["source"])  # a copied answer cell runs in its place, like any other

    locked = [c for c in originals.values() if c.cell_type == "code" and c.metadata.nbgrader.locked]
    for what, labels in {
        "deleted": [label for label in originals if label not in submission.answers],
        "edited": [
            c.id
            for c in locked
            if submission.answers.get(c.id, c.source).split() != c.source.split()
        ],
    }.items():
        if labels := [label for label in labels if "-text-" not in label]:
            submission.notes.append(f"{what} and restored: {', '.join(labels)}")
    metadata, seed = notebook.get("metadata"), released[name].metadata.seed
    if isinstance(metadata, dict) and metadata.get("seed", seed) != seed:
        submission.notes.append(f"it was handed out with --seed {metadata['seed']}, not {seed}")
