"""Read one student's notebook. Nothing here runs their code or changes their files."""

import functools
import json
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from nbformat import NotebookNode

from coursework.release import EDITION, names, student_copy

_LARGEST = 100_000_000  # bytes
_STAMP = re.compile(r"^# Assignments, edition (\d{1,3})$", re.MULTILINE)


class Cell(NamedTuple):
    """A student's cell. Its ``label`` is the id of the teacher's cell that it is, or is empty."""

    label: str
    kind: str
    source: str
    printed: str = ""  # kept only if the notebook uses input(), as it shows what was typed


@dataclass
class Submission:
    """One notebook, or something that was handed in instead of one.

    Attributes
    ----------
    assignment
        Its name, found from the cells; or empty if the file cannot be graded.
    answers
        The text of each cell that is one of the assignment's, by its id.
    extras
        Code cells that the student added, under the id of the next cell that has one.
    notes
        What the teacher should know, and the reason if it cannot be graded.
    files
        The modules and data that came with the notebook. Each key is a path from the notebook's
        folder, with forward slashes, and its value is where that file is until grading ends.
    cells
        The whole notebook, in its order. If there are none, then ``answers`` and ``extras`` are
        taken as changes to the copy that was handed out.
    seed
        The one that the copy says it was made with, or empty if it does not say.
    """

    student: str
    file: str
    assignment: str = ""
    answers: dict[str, str] = field(default_factory=dict)
    extras: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: dict[str, Path] = field(default_factory=dict)
    cells: list[Cell] = field(default_factory=list)
    edition: int = EDITION
    seed: str = ""


def read(submission: Submission, path: Path, seed: int) -> None:
    """Fill in a submission from its notebook, or say in its notes why that cannot be done."""
    try:
        _match(submission, _load(path, submission.notes), seed)
    except (OSError, ValueError) as error:
        submission.notes.append(str(error))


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
            source = "".join(cell.get("source") or "").replace("\r\n", "\n")
            cell["source"] = source.encode(errors="replace").decode()
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"it is corrupt, or not a notebook ({error})") from None
    return dict(notebook)


@functools.cache
def _handed_out(seed: int, edition: int) -> dict[str, NotebookNode]:
    return {name: student_copy(name, seed, edition) for name in names(edition)}


def _ids(cell: Mapping[str, Any]) -> list[str]:
    """Return a cell's ids: nbgrader's, its own, and the one that Colab keeps."""
    found = []
    for path in (("metadata", "nbgrader", "grade_id"), ("id",), ("metadata", "id")):
        value: Any = cell
        for key in path:
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, str):
            found.append(value)
    return found


def _printed(cell: Mapping[str, Any]) -> str:
    try:
        text = "".join("".join(output.get("text", "")) for output in cell.get("outputs", []))
    except (TypeError, AttributeError):
        return ""
    return text[:100_000]


def _likeness(first: str, second: str) -> float:
    """Return the share of their words that two texts have in common."""
    one, other = Counter(first.split()), Counter(second.split())
    return 2 * (one & other).total() / max(one.total() + other.total(), 1)


def _labels(cells: list[dict[str, Any]], released: NotebookNode) -> dict[int, str]:
    """Find each of the teacher's cells by its id or, if no cell has that, by its text.

    Splitting or copying a cell repeats its id. One of them gets the label, and the rest count as
    cells that the student added.
    """
    labels: dict[int, str] = {}
    for original in released.cells:
        claims = [i for i, cell in enumerate(cells) if original.id in _ids(cell)]
        if claims := [i for i in claims if i not in labels]:
            if original.metadata.nbgrader.locked:
                claims.sort(key=lambda i: -_likeness(cells[i]["source"], original.source))
            labels[claims[0]] = original.id
    likeness = {
        (i, original.id): _likeness(cell["source"], original.source)
        for original in released.cells
        if original.metadata.nbgrader.locked and original.id not in labels.values()
        for i, cell in enumerate(cells)
        if cell.get("cell_type") == original.cell_type
    }
    for (i, label), share in sorted(likeness.items(), key=lambda item: -item[1]):
        if share > 0.6 and i not in labels and label not in labels.values():
            labels[i] = label
    return labels


def _editions(notebook: dict[str, Any]) -> list[int]:
    """Return the editions that a notebook may be of. The first does not name itself."""
    metadata = notebook.get("metadata")
    stated = _STAMP.findall("\n".join(cell["source"] for cell in notebook["cells"]))
    if isinstance(metadata, dict) and "edition" in metadata:
        stated = [str(metadata["edition"])]
    known = range(1, EDITION + 1)
    if not stated:
        return list(known)
    if stated[0] not in map(str, known):
        raise ValueError(f"it is of edition {stated[0][:20]}, and the latest here is {EDITION}")
    return [int(stated[0])]


def _match(submission: Submission, notebook: dict[str, Any], seed: int) -> None:
    """Find the assignment and the edition that the notebook is most like, and label its cells."""
    cells = notebook["cells"]

    def fit(released: NotebookNode) -> float:
        originals = {cell.id: cell.source for cell in released.cells}
        labels = _labels(cells, released)
        if len(labels) < 3 and not any(label in _ids(cells[i]) for i, label in labels.items()):
            return 0  # any notebook may have a cell or two like ours
        return sum(1 + _likeness(cells[i]["source"], originals[labels[i]]) for i in labels)

    fits = {
        (name, edition): fit(released)
        for edition in _editions(notebook)
        for name, released in _handed_out(seed, edition).items()
    }
    name, edition = max(fits, key=fits.__getitem__)
    if not fits[name, edition]:
        raise ValueError("it has none of the cells of any assignment")
    submission.assignment, submission.edition = name, edition
    released = _handed_out(seed, edition)[name]
    labels = _labels(cells, released)
    uses_input = any(re.search(r"\binput\(", cell["source"]) for cell in cells)
    added: list[str] = []
    for i, raw in enumerate(cells):
        printed = _printed(raw) if uses_input else ""
        cell = Cell(labels.get(i, ""), str(raw.get("cell_type")), raw["source"], printed)
        submission.cells.append(cell)
        if cell.label:
            submission.answers[cell.label] = cell.source
            submission.extras[cell.label], added = added, []
        elif cell.kind == "code":
            added.append(cell.source)

    tests = [c for c in released.cells if c.cell_type == "code" and c.metadata.nbgrader.locked]
    deleted = [c.id for c in tests if c.id not in submission.answers]
    edited = [
        c.id
        for c in tests
        if c.metadata.nbgrader.grade
        and submission.answers.get(c.id, c.source).split() != c.source.split()
    ]
    for what, which in {"deleted": deleted, "edited": edited}.items():
        if which:
            submission.notes.append(f"{what} and restored: {', '.join(which)}")
    metadata = notebook.get("metadata")
    submission.seed = str(metadata.get("seed", ""))[:40] if isinstance(metadata, dict) else ""
    if submission.seed not in ("", str(seed)):
        submission.notes.append(f"it was handed out with --seed {submission.seed}, not {seed}")
