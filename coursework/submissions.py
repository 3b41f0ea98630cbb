"""Find the notebooks among a student's files, and what goes with each. Nothing here runs code."""

import hashlib
import html
import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from coursework.archives import is_archive
from coursework.downloads import DOCUMENTS, OTHER_ARCHIVES, Download, File, Parcel, is_notebook
from coursework.notebooks import Submission, read
from coursework.record import Arrival
from coursework.students import CANVAS, Student
from coursework.tables import decode

_TO_READ = DOCUMENTS | {".md", ".txt", ".tex", ".png", ".jpg", ".jpeg", ".svg"}
_HANDED_OUT = re.compile(r"checks(-\d+| ?\(\d+\))?\.py|.*\.whl")
_LONGEST_TEXT = 10**6  # bytes


@dataclass
class HandIn:
    """One notebook with what came with it, or the reason why a student has none.

    Attributes
    ----------
    assignment
        The notebook's. If there is none to read, it is the one that the rest of the class did.
    parts
        The other files that make this version what it is.
    typed
        The text that the student typed into Canvas or Moodle.
    to_read
        The notebook, and any documents and pictures, by name.
    """

    student: Student
    submission: Submission
    arrival: Arrival
    notebook: Path | None = None
    assignment: str = ""
    download: str = ""
    parts: list[Path] = field(default_factory=list)
    typed: str = ""
    to_read: dict[str, Path] = field(default_factory=dict)

    def key(self) -> str:
        """A name for this version of this student's work, which no spreadsheet will alter."""
        main = digest(self.notebook) if self.notebook else PurePosixPath(self.submission.file).name
        parts = sorted(set(map(digest, self.parts)))
        facts = json.dumps([self.student.identity, self.assignment, main, self.typed, *parts])
        return "key-" + hashlib.sha256(facts.encode()).hexdigest()[:12]


def digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def collect(download: Download, seed: int) -> list[HandIn]:
    """Every student has at least one hand-in, so that nobody is passed over in silence."""
    return [each for parcel in download.parcels.values() for each in _hand_ins(parcel, seed)]


def _hand_ins(parcel: Parcel, seed: int) -> list[HandIn]:
    student = parcel.student
    typed = "\n\n".join(
        _plain_text(file.path) for file in parcel.files if file.label.typed and _is_page(file)
    ).strip()
    files = [file for file in parcel.files if not (file.label.typed and _is_page(file))]
    files = [file for file in files if not _was_handed_out(file)]
    notebooks = [file for file in files if is_notebook(file.path)]
    others = [file for file in files if file not in notebooks]
    to_read = {file.name: file.path for file in others if file.path.suffix.lower() in _TO_READ}
    late = any(file.label.late for file in parcel.files)

    found = []
    for file in notebooks:
        submission = Submission(student.name, file.shown)
        submission.files = _mentioned(file, _neighbours(parcel)) | _companions(file, others)
        read(submission, file.path, seed)
        parts = list(_mentioned(file, submission.files).values())
        is_late = any(one.label.late for one in files if one.path in (file.path, *parts))
        arrival = Arrival(file.shown, is_late, file.label.upload)
        each = HandIn(student, submission, arrival, file.path, submission.assignment, parts=parts)
        each.to_read = {PurePosixPath(file.name).name: file.path}
        found.append(each)
    if any(each.assignment for each in found):
        # A sound notebook that is no assignment is rough work. A damaged one may be the real thing.
        rough = [each for each in found if not each.assignment and _is_sound(each.notebook)]
        found = [each for each in found if each not in rough]
        for each in rough:
            to_read |= each.to_read

    reasons = parcel.refused
    if not found and not reasons:
        reasons = _why_no_notebook(parcel)
    for shown, reason in reasons.items():
        submission = Submission(student.name, shown, notes=[reason])
        upload = max((file.label.upload for file in parcel.files), default=0)
        found.append(HandIn(student, submission, Arrival(shown, late, upload)))
    for each in found:
        each.typed, each.to_read, each.download = typed, to_read | each.to_read, parcel.download
        # A plain folder may also hold what goes with the student's other notebooks.
        if student.system or not notebooks:
            each.parts += [file.path for file in others if not is_archive(file.path)]
    return found


def _was_handed_out(file: File) -> bool:
    name = PurePosixPath(file.name).name
    if name == "README.txt" and os.access(file.path, os.R_OK):
        return b"checks.py and the .whl" in file.path.read_bytes()
    return bool(_HANDED_OUT.fullmatch(name))


def _why_no_notebook(parcel: Parcel) -> dict[str, str]:
    if not parcel.files:
        return {"": "the folder is empty"}
    for file in parcel.files:
        if file.path.suffix.lower() in OTHER_ARCHIVES:
            return {file.shown: "only zip archives are opened; unpack it and grade again"}
    return {parcel.files[0].shown: "it is not a notebook, and none came with it"}


def _is_sound(notebook: Path | None) -> bool:
    try:
        small = notebook and notebook.stat().st_size < 100 * _LONGEST_TEXT
        return bool(notebook and small and "cells" in json.loads(notebook.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return False


def _companions(notebook: File, others: list[File]) -> dict[str, Path]:
    """Place the student's other files where the notebook will look. Nearer files come first."""
    home = PurePosixPath(notebook.name).parent
    beside: dict[str, Path] = {}
    elsewhere: dict[str, Path] = {}
    for file in sorted(others, key=lambda file: file.label.upload):
        path = PurePosixPath(file.name)
        is_near = path.is_relative_to(home)
        path = path.relative_to(home) if is_near else path
        # An archive's files go where they would be if it were unpacked on the spot.
        folders = [part for part in path.parent.parts if not part.lower().endswith(".zip")]
        path = PurePosixPath(*folders, path.name)
        places = beside if is_near else elsewhere
        places[str(path)] = file.path
        if file.label.student.system == CANVAS and file.name == file.label.file:
            # Canvas turns a second helpers.py into helpers-1.py, which could not be imported.
            first_name = re.sub(r"-\d+(?=\.\w+$)", "", path.name)
            if path.suffix == ".py" or first_name not in places:
                places[first_name] = file.path
    return elsewhere | beside


def _neighbours(parcel: Parcel) -> dict[str, Path]:
    """Return the ownerless files beside a student's notebook."""
    return {
        path.name: path
        for path, _ in parcel.neighbours
        if path.is_file() and not _HANDED_OUT.fullmatch(path.name)
    }


def _mentioned(notebook: File, files: dict[str, Path]) -> dict[str, Path]:
    """Of some files, by name, keep those that a notebook mentions, or that its modules do."""
    found: dict[str, Path] = {}
    unread = [notebook.path] if files else []
    while unread:
        try:
            with unread.pop().open("rb") as file:
                text = decode(file.read(100 * _LONGEST_TEXT)).text
        except OSError:
            continue
        for name, path in files.items():
            # A package's modules are reached through the name of its folder.
            words = PurePosixPath(name).parts[-2:] if name.endswith("__init__.py") else [name]
            if name not in found and PurePosixPath(words[0]).name.removesuffix(".py") in text:
                found[name] = path
                unread += [path] if name.endswith(".py") else []
    return found


def _is_page(file: File) -> bool:
    """Pictures pasted into typed text come as files of their own."""
    return file.path.suffix.lower() in (".html", ".htm", "")


def _plain_text(page: Path) -> str:
    with page.open("rb") as file:
        text = decode(file.read(_LONGEST_TEXT)).text
    text = re.sub(r"(?is)<(head|script|style)\b.*?(</\1>|$)", "", text)
    text = re.sub(r"(?i)<(br|/p|/div|/li|/tr|/h\d)\b[^<>]*>", "\n", text)
    text = re.sub(r'(?i)<a\b[^<>]*\bhref="([^"<>]*)"[^<>]*>', r"(\1) ", text)
    text = html.unescape(re.sub(r"<[A-Za-z/!][^<>]*>", "", text))
    return "\n".join(" ".join(line.split()) for line in text.splitlines() if line.strip())
