"""Write the table of grades, each student's feedback, and the copies that the marker reads."""

from pathlib import Path

from coursework.archives import portable
from coursework.marking import Marked
from coursework.record import Record, Work
from coursework.submissions import HandIn
from coursework.tables import as_number, as_text, text_of
from coursework.totals import Result

HEADS = ["student", "file", "assignment", "score", "out of", "to mark by hand", "feedback", "notes"]


def tests(marked: Marked) -> str:
    """A line for each test, with its marks and its hint."""
    return "\n".join(
        f"{mark.earned:>3g} of {mark.points:<3g} {mark.label}  {mark.remark}".rstrip()
        for mark in marked.marks
        if mark.earned is not None
    )


def writing(marked: Marked, hand_in: HandIn) -> str:
    """All that the marker has to read."""
    parts = [
        f"{mark.label}, marked by hand: __ of {mark.points:g}\n{mark.remark or '(not answered)'}"
        for mark in marked.marks
        if mark.earned is None
    ]
    if hand_in.typed:
        parts.append(f"Typed into {hand_in.student.system}:\n{hand_in.typed}")
    if others := [name for name, path in hand_in.to_read.items() if path != hand_in.notebook]:
        parts.append(f"Also handed in: {', '.join(others)}")
    return "\n\n".join(parts)


def feedback(result: Result) -> str:
    work, entered = result.work, result.entered
    lines = [f"{work.student.name}: {work.assignment if work.readable else 'not graded'}"]
    lines += [f"File: {work.file}", *(f"Note: {note}" for note in result.notes), ""]
    if work.ran:
        lines.append(f"Automatic score: {work.score:g} of {work.out_of:g}")
    if entered.mark is not None:
        lines.append(f"Marked by hand: {entered.mark:g} of {work.by_hand:g}")
    if entered.adjustment:
        lines.append(f"Adjustment: {entered.adjustment:+g}")
    if result.total is not None:
        held = f" (the marks add up to {result.sum:g})" * (result.sum != result.total)
        lines.append(f"Total: {result.total:g} of {result.out_of:g}{held}")
    if entered.comment:
        lines.append(f"Comment: {entered.comment}")
    text = work.writing
    if entered.mark is not None:
        text = text.replace(", marked by hand: __ of ", ", marked by hand out of ")
    return "\n\n".join(filter(None, ["\n".join(lines).strip(), work.tests, text])) + "\n"


def write(results: list[Result], record: Record) -> None:
    """Write grades.csv, with a row for each file, and the feedback for each row."""
    rows = [HEADS]
    for result in results:
        work = result.work
        record.write(f"feedback/{work.feedback}", feedback(result).encode(errors="replace"))
        what = work.student.name, work.file, work.assignment if work.readable else ""
        points = map(as_number, (work.score, work.out_of, work.answered))
        rest = work.feedback, "; ".join(result.notes)
        rows.append([*map(as_text, what), *points, *map(as_text, rest)])
    record.write("grades.csv", for_a_spreadsheet(rows))


def for_a_spreadsheet(rows: list[list[str]]) -> bytes:
    """The byte-order mark tells a spreadsheet that the names are in UTF-8."""
    return text_of(rows).encode("utf-8-sig", errors="replace")


def copy_for_marker(hand_in: HandIn, work: Work, record: Record) -> None:
    """Spare the marker from finding a notebook or a report inside two archives."""
    folder = f"to-read/{Path(work.feedback).stem}"
    for name, path in hand_in.to_read.items():
        try:
            content = path.read_bytes()
        except OSError:
            continue  # it is listed in the feedback, and the marker will meet the same refusal
        flat = portable(name.replace("/", " - ").replace("\\", "_")[-60:])
        record.write(f"{folder}/{flat}", content)
