"""Tell whose work a file is, from the name that Canvas, Moodle or a person gave it.

The patterns follow lib/content_zipper.rb in Canvas and mod/assign/classes/downloader.php in Moodle.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from coursework.release import names

CANVAS, MOODLE = "Canvas", "Moodle"

_CANVAS_FILE = r"_(?:(?P<upload>[1-9]\d*)_(?P<file>.+)|(?P<typed>text|link)\.html)"
_CANVAS = re.compile(r"(?P<name>[^ .]+?)(?P<late>_LATE|_late)?_(?P<id>[1-9]\d*)" + _CANVAS_FILE)
_CANVAS_ANONYMOUS = re.compile(r"(?P<late>LATE_)?(?P<name>anon_[A-Za-z0-9]{5})" + _CANVAS_FILE)
_MOODLE = re.compile(
    r"(?P<name>.+?)(?:_(?P<id>\d+))?_assignsubmission_(?P<kind>[a-z0-9]+)(?:_(?P<file>.*))?"
)
_IMPERSONAL = re.compile(
    r"(a|v|hw|version|assignment|homework|week|untitled|attempt) ?\d+\b|\(\d+\)"
    r"|(assignments?|homework|coursework|submissions?|class|downloads?|archive|notebooks?|ipynb"
    r"|final|draft|copy|of|old|new|backup|scratch|untitled|solutions?|answers?|work|readme|index)\b"
)


@dataclass(frozen=True)
class Student:
    """A name, with the id that Canvas or Moodle gave it, if either did.

    Canvas's id is the user's, for good. Moodle's is a participant number, which holds for one
    assignment and appears only in that assignment's grading worksheet.
    """

    name: str
    id: str = ""
    system: str = ""

    @property
    def identity(self) -> str:
        return f"{self.system} {self.id or self.name}"


class Label(NamedTuple):
    """What the name of a file or folder in a download says.

    Attributes
    ----------
    file
        The name that the student gave the file. It is empty for a folder.
    upload
        Canvas's number for the file, which is higher for a later one.
    typed
        Whether this is text typed into the site, and not a file that was uploaded.
    """

    student: Student
    file: str = ""
    late: bool = False
    upload: int = 0
    typed: bool = False


def readable(name: str) -> str:
    """Compose accents, as macOS does not, and replace bytes that are not UTF-8."""
    return unicodedata.normalize("NFC", name.encode(errors="replace").decode())


def words_in_order(name: str) -> list[str]:
    """The words of a person's name, without case, digits or punctuation."""
    return re.findall(r"[^\W\d_]+", readable(name).casefold())


def label(name: str) -> Label | None:
    """Read a name that Canvas or Moodle made. Any other gives None."""
    name = readable(name)
    if found := _MOODLE.fullmatch(name):
        student = Student(found["name"].strip(), found["id"] or "", MOODLE)
        return Label(student, found["file"] or "", typed=found["kind"] == "onlinetext")
    found = _CANVAS_ANONYMOUS.fullmatch(name) or _CANVAS.fullmatch(name)
    if not found:
        return None
    # Canvas writes a name in lower case, and a1_2027_11_jane.ipynb is none of its making.
    if found.re is _CANVAS and (
        found["name"] != found["name"].lower() or not personal(found["name"])
    ):
        return None
    student = Student(found["name"], found.groupdict().get("id", ""), CANVAS)
    if re.fullmatch(r"20\d\d", student.id) and 0 < int(found["upload"] or 0) <= 12:
        return None  # a year and a month
    late, typed = bool(found["late"]), bool(found["typed"])
    return Label(student, found["file"] or "", late, int(found["upload"] or 0), typed)


def are_from_a_site(files: list[str]) -> bool:
    """Are these the names of a download's files? A student's log_12_34_56.csv is no sign of one."""
    labels = {name.lower(): label(name) for name in files}
    notebooks = [found for name, found in labels.items() if name.endswith(".ipynb")]
    zips = [found for name, found in labels.items() if name.endswith(".zip")]
    from_moodle = any(found and found.student.system == MOODLE for found in labels.values())
    return from_moodle or any(notebooks or zips)


def personal(name: str) -> str:
    """What is left of a name without the words that any student might use.

    >>> personal("a1_foundations (2)"), personal("Jane_Doe-a1-final")
    ('', 'jane doe')
    """
    name = readable(name).lower()
    for assignment in names():
        name = name.replace(assignment, " ")
    name = re.sub(r"[^\w()]|_", " ", name)
    name = re.sub(rf"(?:(?<!\w)|(?=\())(?:{_IMPERSONAL.pattern})", " ", name)
    return " ".join(name.split())
