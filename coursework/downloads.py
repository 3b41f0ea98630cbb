"""Sort a download into each student's files. Archives are unpacked into a scratch folder."""

import json
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from coursework import archives
from coursework.archives import Allowance, ArchiveError, is_archive, is_clutter
from coursework.release import CourseworkError
from coursework.students import Label, Student, are_from_a_site, label, personal, readable

DOCUMENTS = {".pdf", ".doc", ".docx", ".odt", ".rtf", ".pages", ".html"}
OTHER_ARCHIVES = {".rar", ".7z", ".tar", ".gz", ".tgz"}
_SECOND_COPY = re.compile(r"( ?\(\d+\)|( -)? copy( \d+)?|[ _-]v\d+)$", re.IGNORECASE)
_DEEPEST_FOLDER = 30


class Entry(NamedTuple):
    """A file or folder: where it is on disk, and its path in the download."""

    path: Path
    shown: str

    def children(self) -> list["Entry"]:
        return [
            Entry(path, f"{self.shown}/{readable(path.name)}".lstrip("/"))
            for path in sorted(self.path.iterdir())
            if not is_clutter(path.name)
        ]


class File(NamedTuple):
    """One of a student's files. Its ``name`` is the path by which the student knows it."""

    path: Path
    shown: str
    name: str
    label: Label


@dataclass
class Parcel:
    """All that one student handed in.

    Attributes
    ----------
    download
        The path of the folder or archive that holds the student's entries.
    refused
        Why each archive or folder that could not be opened was not, by its path in the download.
    neighbours
        Files of no known owner that lie beside the student's notebook.
    """

    student: Student
    download: str = ""
    files: list[File] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)
    neighbours: list[Entry] = field(default_factory=list)
    allowance: Allowance = field(default_factory=archives.for_a_student)


def is_notebook(path: Path) -> bool:
    """Go by the name, or for a notebook that has been renamed, by how it starts."""
    if not path.is_file() or is_archive(path):
        return False
    if ".ipynb" in path.name.lower() and path.suffix.lower() not in DOCUMENTS | OTHER_ARCHIVES:
        return True
    try:
        with path.open("rb") as file:
            head = file.read(4000)
    except OSError:
        return False
    text = head.decode(json.detect_encoding(head), errors="replace").lstrip()
    return text.startswith("{") and ('"cell_type"' in text or '"nbformat"' in text)


def is_download(path: Path) -> bool:
    return path.is_dir() or is_archive(path) or is_notebook(path)


def _stem(entry: Entry) -> str:
    return readable(entry.path.name if entry.path.is_dir() else entry.path.stem)


def _below(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not is_clutter(name)]
        yield from (Path(parent, name) for name in folders + files if not is_clutter(name))


def _may_hold_work(path: Path) -> bool:
    paths = _below(path) if path.is_dir() else [path]
    return any(is_archive(path) or is_notebook(path) for path in paths)


def _holds_a_download(path: Path) -> bool:
    """Is there anything inside that Canvas or Moodle named?"""
    if is_archive(path):
        return are_from_a_site(archives.listing(path))
    inside = list(_below(path)) if path.is_dir() else []
    return are_from_a_site([p.name for p in inside]) or any(
        _holds_a_download(p) for p in inside if is_archive(p)
    )


class Download:
    """A class's work, by student.

    Attributes
    ----------
    parcels
        Each student's files, by their download and the student's identity.
    strays
        The files that are nobody's.
    """

    def __init__(self, source: Path, scratch: Path, plain: bool = False) -> None:
        """With ``plain``, each entry of the source is one student's, and is their name."""
        self.parcels: dict[tuple[str, str], Parcel] = {}
        self.strays: list[Entry] = []
        self._scratch, self._plain = scratch, plain
        self._allowance = archives.for_a_class()
        self._unpacked: dict[Path, Path] = {}
        whole = Entry(source, readable(source.name))
        try:
            if source.is_dir():
                self._sort(Entry(source, "").children(), depth=0)
            elif is_archive(source) and not label(source.name):
                inside = self._open(Entry(source, ""), depth=0)
                # A late download may have only a report, and no notebook to know it by.
                all_labelled = inside and all(label(entry.path.name) for entry in inside)
                is_site = all_labelled or _holds_a_download(source)
                if plain or is_site or self._is_class(whole, depth=0):
                    self._sort(inside, depth=1)
                else:
                    self._add(whole, Label(Student(_stem(whole)), whole.shown))
            else:
                self._sort([whole], depth=0)
        except ArchiveError as error:
            raise CourseworkError(f"{source} was refused: {error}") from None

    def _unpack(self, archive: Path, allowance: Allowance, depth: int) -> Path:
        if depth >= archives.DEEPEST:
            raise ArchiveError(f"its archives are nested more than {archives.DEEPEST} deep")
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        archives.unpack(archive, folder, allowance)
        return folder

    def _open(self, entry: Entry, depth: int) -> list[Entry]:
        """List a folder or an archive that may be the class's, inside ``depth`` archives."""
        if entry.shown.count("/") > _DEEPEST_FOLDER:
            raise ArchiveError(f"its folders are more than {_DEEPEST_FOLDER} deep")
        if entry.path.is_dir():
            return entry.children()
        if entry.path not in self._unpacked:
            self._unpacked[entry.path] = self._unpack(entry.path, self._allowance, depth)
        return Entry(self._unpacked[entry.path], entry.shown).children()

    def _is_class(self, entry: Entry, depth: int) -> bool:
        """A lone folder or archive is one student's, unless it is nobody's or holds several."""
        if not (entry.path.is_dir() or is_archive(entry.path)):
            return False
        inside = [child for child in self._open(entry, depth) if _may_hold_work(child.path)]
        if are_from_a_site([child.path.name for child in inside]):
            return True
        people = {personal(_stem(child)) for child in inside} - {""}
        if len(people) > 1 or (people and not personal(_stem(entry))):
            return True
        return len(inside) == 1 and self._is_class(inside[0], depth + entry.path.is_file())

    def _sort(self, entries: list[Entry], depth: int) -> None:
        """Give out the entries of a folder that holds a class."""
        with_work = [entry for entry in entries if _may_hold_work(entry.path)]
        # A notebook that came by email may lie among a site's files.
        from_a_site = any(are_from_a_site([entry.path.name]) for entry in entries)
        unlabelled, labelled = [], []
        for entry in entries:
            if self._plain:
                unlabelled.append(entry)
            elif (found := label(entry.path.name)) and (from_a_site or not with_work):
                labelled.append(self._add(entry, found))
            elif _holds_a_download(entry.path) or self._is_wrapper(
                entry, with_work, entries, depth
            ):
                self._sort(self._open(entry, depth), depth + entry.path.is_file())
            else:
                unlabelled.append(entry)
        strays = self._sort_by_name(unlabelled, alone=len(unlabelled) == len(entries))
        for parcel in labelled:
            parcel.neighbours = strays

    def _is_wrapper(
        self, entry: Entry, with_work: list[Entry], entries: list[Entry], depth: int
    ) -> bool:
        """Is this an extra layer round the class? An archive may have its unpacked copy by it."""
        if entry not in with_work or any(label(other.path.name) for other in entries):
            return False
        if personal(_stem(entry)) and any(_stem(other) != _stem(entry) for other in with_work):
            return False
        try:
            return self._is_class(entry, depth)
        except ArchiveError:
            return False  # it is refused again as a student's, in a row that says why

    def _sort_by_name(self, entries: list[Entry], alone: bool) -> list[Entry]:
        """Give out entries that are named after their students, and return the rest.

        With no download beside it, even an essay is a student's.
        """
        with_work = [entry for entry in entries if _may_hold_work(entry.path)]
        known = {_stem(entry) for entry in with_work}
        strays, loose = [], []
        for entry in entries:
            name, suffix = _stem(entry), entry.path.suffix.lower()
            first = _SECOND_COPY.sub("", name)
            if first in known and personal(first) and not self._plain:
                name = first
            is_attempt = entry.path.is_dir() or suffix in DOCUMENTS | OTHER_ARCHIVES
            if name in known or (alone and is_attempt and personal(name)):
                own_name = "" if entry.path.is_dir() else readable(entry.path.name)
                parcel = self._add(entry, Label(Student(name), own_name))
                if is_notebook(entry.path):
                    loose.append(parcel)
            else:
                strays.append(entry)
        for parcel in loose:
            parcel.neighbours += strays
        self.strays += strays
        return strays

    def _add(self, entry: Entry, found: Label) -> Parcel:
        download = entry.shown.rpartition("/")[0]
        parcel = self.parcels.setdefault(
            (download, found.student.identity), Parcel(found.student, download)
        )
        self._gather(parcel, entry, found.file, found, depth=0)
        return parcel

    def _gather(self, parcel: Parcel, entry: Entry, name: str, found: Label, depth: int) -> None:
        """Add a file, or all that is in a folder or an archive, to a student's parcel."""
        try:
            if entry.path.is_file():
                parcel.files.append(File(entry.path, entry.shown, name, found))
            if is_archive(entry.path):
                entry = Entry(self._unpack(entry.path, parcel.allowance, depth), entry.shown)
                depth += 1
            for child in entry.children() if entry.path.is_dir() else []:
                if is_notebook(child.path) or not child.path.is_symlink():
                    inner = f"{name}/{readable(child.path.name)}".lstrip("/")
                    self._gather(parcel, child, inner, found, depth)
        except ArchiveError as error:
            parcel.refused[entry.shown] = f"the archive was refused: {error}"
        except OSError as error:
            parcel.refused[entry.shown] = f"it could not be read ({error.strerror})"
