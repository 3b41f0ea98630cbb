"""What the output folder remembers from one run to the next."""

import hashlib
import itertools
import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath

from coursework.release import CourseworkError, claim_folder
from coursework.students import Student


@dataclass
class Arrival:
    """One occasion on which a work was handed in.

    Attributes
    ----------
    upload
        Canvas's number for the file, which is higher for a later one.
    handed_in_for
        The assignment that its download was for, if that is not the work's.
    stated
        Whether the teacher said which assignment that download was for.
    """

    file: str
    late: bool = False
    upload: int = 0
    handed_in_for: str = ""
    stated: bool = False


@dataclass
class Work:
    """One version of one student's work, graded.

    Attributes
    ----------
    key
        Names it in the marker's sheet.
    readable, ran
        Whether it is a copy of an assignment, and whether its tests were then run.
    by_hand
        The marks that are the marker's to give.
    answered
        Those of them for which the student wrote something.
    recipe
        A digest of the grader and of the student's other files. A change means grading it again.
    stopped_after
        The time limit, if a cell reached it.
    run
        The number of the run that first saw it.
    arrivals
        By the name of the file. The same work may be handed in again, late or in the wrong place.
    documents
        The digest of each report or picture that came with it.
    worksheet
        The headings of Moodle's grading worksheet, and then this student's row.
    status
        What a worksheet said of this version's lateness, or None if none has been seen.
    """

    key: str
    student: Student
    assignment: str
    readable: bool = False
    ran: bool = False
    score: float = 0
    out_of: float = 0
    by_hand: float = 0
    answered: float = 0
    notes: list[str] = field(default_factory=list)
    tests: str = ""
    writing: str = ""
    recipe: str = ""
    stopped_after: float = 0
    run: int = 0
    arrivals: dict[str, Arrival] = field(default_factory=dict)
    documents: dict[str, str] = field(default_factory=dict)
    feedback: str = ""
    worksheet: list[list[str]] = field(default_factory=list)
    status: list[str] | None = None

    def arrived(self, arrival: Arrival) -> None:
        """Note an arrival. If it is one that was seen before, the teacher's word on it stands."""
        name = PurePosixPath(arrival.file).name
        if arrival.stated or not (name in self.arrivals and self.arrivals[name].stated):
            self.arrivals[name] = arrival

    @property
    def arrival(self) -> Arrival:
        """The one that does the student most good: in the right place, and on time."""
        return min(self.arrivals.values(), key=lambda one: (bool(one.handed_in_for), one.late))

    @property
    def file(self) -> str:
        return self.arrival.file

    @property
    def upload(self) -> int:
        """Canvas's number for its latest upload to the right assignment."""
        right = [one.upload for one in self.arrivals.values() if not one.handed_in_for]
        return max(right, default=self.arrival.upload)


def seed_of(folder: Path) -> int | None:
    """Return the seed of an output folder, if it is one."""
    try:
        return int(json.loads((folder / "record" / "index.json").read_bytes())["seed"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


class Record:
    """An output folder. One that this did not make is refused, unless it is empty."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self._home = folder, folder / "record"
        self._index = self._home / "index.json"
        if not self._index.exists():
            claim_folder(folder)
            self._home.mkdir()
            _replace(self._index, json.dumps({"seed": seed, "written": {}}).encode())
        self.works: dict[str, Work] = {}
        path = self._index
        try:
            index = json.loads(path.read_bytes())
            self._seed, self._written = index["seed"], dict(index["written"])
            for path in sorted(self._home.glob("key-????????????.json")):
                facts = json.loads(path.read_bytes())
                arrivals = {name: Arrival(**one) for name, one in facts["arrivals"].items()}
                work = Work(
                    **facts | {"student": Student(**facts["student"]), "arrivals": arrivals}
                )
                self.works[work.key] = work
        except (ValueError, KeyError, TypeError):
            raise CourseworkError(
                f"{path} is damaged. Grade into another --output, and copy marks.csv there"
            ) from None
        if seed != self._seed:
            raise CourseworkError(
                f"{folder} was graded with --seed {self._seed}, not {seed}; "
                f"if {self._seed} was a mistake, grade into another --output"
            )
        self.run = 1 + max((work.run for work in self.works.values()), default=0)
        self.messages: list[str] = []

    def keep(self, work: Work) -> None:
        """Save a result at once, so that an interrupted run need not be repeated."""
        earlier = self.works.get(work.key)
        if earlier:
            work.run, work.feedback = earlier.run, earlier.feedback
        else:
            work.run, work.feedback = self.run, self._feedback_name(work)
        self.works[work.key] = work
        _replace(self._home / f"{work.key}.json", json.dumps(asdict(work)).encode())

    def _feedback_name(self, work: Work) -> str:
        stem = f"{work.student.name[:50]} - {work.assignment if work.readable else 'not graded'}"
        stem = re.sub(r"[^\w -]", "_", stem)
        used = {other.feedback.casefold() for other in self.works.values()}
        names = (f"{stem}{f' ({k})' * (k > 1)}.txt" for k in itertools.count(1))
        return next(name for name in names if name.casefold() not in used)

    def write(self, name: str, content: bytes) -> None:
        """Write a result. If somebody has edited the last one, their copy is kept beside it."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        present = path.read_bytes() if path.exists() else None
        try:
            if present != content:
                if present is not None and _digest(present) != self._written.get(name):
                    stems = (f"{path.stem} (edited {k})" for k in itertools.count(1))
                    aside = next(p for p in map(path.with_stem, stems) if not p.exists())
                    path.rename(aside)
                    self.messages.append(f"{path} had been edited, and is kept as {aside.name}.")
                _replace(path, content)
        except PermissionError:
            raise CourseworkError(
                f"{path} cannot be written. If it is open, close it and run this again"
            ) from None
        self._written[name] = _digest(content)

    def close(self) -> None:
        _replace(self._index, json.dumps({"seed": self._seed, "written": self._written}).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _replace(path: Path, content: bytes) -> None:
    """An interruption leaves the old file or the new one, and never half of either."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
