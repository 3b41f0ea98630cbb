"""Choose which version of a student's work counts, and add up its marks."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from coursework.owners import with_owners
from coursework.record import Work
from coursework.sheet import Entered
from coursework.students import MOODLE
from coursework.tables import as_number, as_text


@dataclass
class Result:
    """A version and its marks. Its ``flags`` say if it was late, and whether it counts."""

    work: Work
    entered: Entered
    counts: bool
    flags: list[str]

    @property
    def notes(self) -> list[str]:
        return self.flags + self.work.notes

    @property
    def out_of(self) -> float:
        return self.work.out_of + self.work.by_hand

    @property
    def total(self) -> float | None:
        """None until the marker has given a mark, even for work with nothing in it."""
        if self.work.readable and not self.work.ran:
            return None
        if self.entered.mark is None and (self.work.by_hand or not self.work.ran):
            return None
        return min(max(self.sum, 0), self.out_of)

    @property
    def sum(self) -> float:
        """The total, before it is held between 0 and full marks."""
        return self.work.score + (self.entered.mark or 0) + self.entered.adjustment


def _standing(work: Work, numbered: bool) -> tuple[float, ...]:
    """The latest version with anything in it counts; of those that came together, the best.

    Canvas's numbers date the versions only if all are ``numbered``. A report beats a blank
    notebook.
    """
    has_work = bool(work.score or work.answered)
    when = work.upload * numbered, work.run, work.upload
    return has_work, not work.readable, *when, work.score, len(work.writing)


def results(works: Iterable[Work], entered: Mapping[str, Entered]) -> list[Result]:
    tasks = defaultdict(list)
    for work in sorted(
        with_owners(list(works)),
        key=lambda w: (w.student.name.casefold(), w.student.id, w.file, w.run),
    ):
        tasks[work.student.identity, work.assignment].append(work)
    found = []
    for versions in tasks.values():
        marks = {work.key: entered.get(work.key, Entered()) for work in versions}
        usable = [work for work in versions if not _why_left_out(work, marks[work.key])]
        numbered = all(work.upload for work in usable)
        chosen = max(
            usable, key=lambda w: (bool(marks[w.key].use), _standing(w, numbered)), default=None
        )
        for work in versions:
            flags = [*(work.status or ["late"] * work.arrival.late)]
            if reason := _why_left_out(work, marks[work.key]):
                flags.append(reason)
            elif chosen and len(usable) > 1 and work.assignment:
                flags.append(_version_note(work, chosen, usable, marks))
            wrong_places = {one.handed_in_for for one in work.arrivals.values()}
            for place in sorted(wrong_places - {"", work.arrival.handed_in_for}):
                flags.append(f"the same file was also handed in for {place}")
            found.append(Result(work, marks[work.key], work is chosen, flags))
    return found


def _why_left_out(work: Work, entered: Entered) -> str:
    if entered.use is False:
        return "the marker left it out"
    if (place := work.arrival.handed_in_for) and not entered.use:
        return (
            f"it is {work.assignment}, but was handed in for {place}; "
            "it counts only if the marker puts x under 'use'"
        )
    return ""


def _version_note(
    work: Work, chosen: Work, versions: list[Work], marks: Mapping[str, Entered]
) -> str:
    note = f"one of {len(versions)} versions: "
    if work is not chosen:
        which = "a later copy of it" if chosen.run > work.run else "an earlier copy of it"
        return (
            note
            + f"it does not count, and {which if chosen.file == work.file else chosen.file} does"
        )
    given = [mark for other in versions if (mark := marks[other.key].mark) is not None]
    if given and marks[work.key].mark is None:
        return note + f"this one counts, and needs its own mark (another was given {given[-1]:g})"
    return note + "this one counts"


def table(found: list[Result]) -> list[list[str]]:
    """One row a student. The last total is left empty while any of their work is unmarked."""
    counted = [result for result in found if result.counts]
    assignments = sorted({result.work.assignment for result in counted} - {""})
    # Moodle numbers a student afresh for each assignment, so only the name joins their work.
    uses = Counter((result.work.student.name, result.work.assignment) for result in counted)
    shared = {name for (name, _), count in uses.items() if count > 1}
    people: dict[str, dict[str, Result]] = defaultdict(dict)
    for result in counted:
        student = result.work.student
        by_name = student.system == MOODLE and student.name not in shared
        people[student.name if by_name else student.identity][result.work.assignment] = result

    parts = "automatic", "by hand", "adjustment", "total"
    heads = [f"{name} {part}" for name in assignments for part in parts]
    rows = [["student", "id", *heads, "total", "notes"]]
    for own in people.values():
        numbers: list[float | None] = []
        for name in assignments:
            if each := own.get(name):
                automatic = each.work.score if each.work.ran else None
                numbers += [
                    automatic,
                    each.entered.mark,
                    each.entered.adjustment or None,
                    each.total,
                ]
            else:
                numbers += [None] * len(parts)
        totals = [each.total for name, each in own.items() if name]
        numbers.append(sum(filter(None, totals)) if totals and None not in totals else None)
        notes = [
            f"{name or each.work.file}: {note}".removeprefix(": ")
            for name, each in own.items()
            for note in ["not yet marked"] * bool(name and each.total is None) + each.notes
        ]
        students = [each.work.student for each in own.values()]
        words = students[0].name, " ".join(dict.fromkeys(student.id for student in students))
        rows.append([*map(as_text, words), *map(as_number, numbers), as_text("; ".join(notes))])
    return rows
