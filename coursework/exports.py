"""Write the totals in the forms that Canvas and Moodle import.

Canvas reads an empty cell as a change to a grade that it has. So each assignment has a file of its
own, and a student who has not been marked has no row. See lib/gradebook_importer.rb in Canvas.
"""

from coursework import moodle
from coursework.record import Record
from coursework.students import CANVAS, MOODLE
from coursework.tables import as_number, as_text, text_of
from coursework.totals import Result

_CANVAS_HEADS = ["Student", "ID", "SIS User ID", "SIS Login ID", "Section"]


def write(results: list[Result], record: Record) -> list[str]:
    """Write the files for each assignment, and return their names."""
    names = []
    for assignment in sorted({result.work.assignment for result in results} - {""}):
        versions = [each for each in results if each.work.assignment == assignment]
        own = [each for each in versions if each.counts]
        systems = {MOODLE if each.work.worksheet else each.work.student.system for each in versions}
        marked = [each for each in own if each.total is not None]
        files = {}
        if MOODLE in systems:
            files[f"moodle-{assignment}.csv"] = _for_moodle(marked, own, record.messages)
        if CANVAS in systems or MOODLE not in systems:
            files[f"canvas-{assignment}.csv"] = _for_canvas(
                marked, (own or versions)[0], record.messages
            )
        for name, rows in files.items():
            record.write(name, text_of(rows).encode())
        names += list(files) * bool(marked)
    return names


def _for_canvas(marked: list[Result], example: Result, messages: list[str]) -> list[list[str]]:
    """Canvas finds a student by the id, or failing that by the name."""
    rows = [
        [*_CANVAS_HEADS, example.work.assignment],
        ["Points Possible", "", "", "", "", as_number(example.out_of)],
    ]
    for each in marked:
        student = each.work.student
        if student.system == CANVAS and not student.id:
            messages.append(f"{student.name} is anonymous, so enter their total in Canvas by hand.")
        elif student.system != MOODLE:
            rows.append([as_text(student.name), student.id, "", "", "", as_number(each.total)])
    return rows


def _for_moodle(marked: list[Result], own: list[Result], messages: list[str]) -> list[list[str]]:
    heads = next((each.work.worksheet[0] for each in own if each.work.worksheet), None)
    rows: list[list[str]] = []
    for each in marked:
        student, worksheet = each.work.student, each.work.worksheet
        if (
            worksheet[0] == heads
            if worksheet
            else not heads and student.system == MOODLE and student.id
        ):
            heading, row = moodle.graded(student, worksheet, each.total or 0, each.out_of)
            rows += [row] if rows else [heading, row]
        elif student.system != CANVAS:
            messages.append(
                f"{student.name} is left out of the file for Moodle, for want of a row in the "
                f"worksheet of {each.work.assignment}. Give a fresh one with --worksheet."
            )
    return rows
