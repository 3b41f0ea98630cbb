"""Moodle's offline grading worksheet, which says who was late and takes the grades back.

This follows mod/assign/gradingtable.php and mod/assign/feedback/offline/importgradeslib.php in
Moodle. Its headings are in the teacher's language, so columns are also found by what they hold.
"""

import re
from pathlib import Path

from coursework import tables
from coursework.record import Record, Work
from coursework.release import CourseworkError
from coursework.students import MOODLE, Student, words_in_order
from coursework.tables import Table, as_number, as_text

# Moodle refuses a file without the first, the third or the last.
_HEADS = ["Identifier", "Full name", "Grade", "Maximum Grade", "Last modified (grade)"]


def read_worksheet(path: Path) -> Table:
    def is_heading(row: list[str]) -> bool:
        return len(row) >= 5 and all(row[:5]) and any(re.search(r"[(（]", head) for head in row)

    table = tables.read(path, is_heading, "the columns of Moodle's grading worksheet")
    for place, row in table.rows.items():
        if not re.fullmatch(r"\D+\d+", row[0].strip()):
            raise CourseworkError(
                f"{path}, row {place}: {row[0]!r} is not a Moodle identifier, like 'Participant 12'"
            )
        if _maximum_column(table.heads, row) is None:
            raise CourseworkError(
                f"{path}, row {place}: there is no maximum grade; set the assignment to use points"
            )
    return table


def _maximum_column(heads: list[str], row: list[str]) -> int | None:
    """The grade is in the column before. In any language, it is the last to have decimals."""
    named = [k for k, head in enumerate(heads) if head.lower() == "maximum grade"]
    dates = [k for k, head in enumerate(heads) if re.search(r"[(（]", head)]
    shaped = [k for k in range(dates[-1] if dates else 0) if re.fullmatch(r"\d+[.,]\d+", row[k])]
    return next((k for k in named or shaped[::-1] if tables.number(row[k])), None)


def participant(row: list[str]) -> str:
    return re.sub(r"\D", "", row[0])


def words_of(name: str) -> set[str]:
    return set(words_in_order(name))


def row_of(student: Student, worksheet: Table) -> list[str] | None:
    """Find a student by their number, or one who did not come from Moodle by their name."""
    rows, name = worksheet.rows.values(), words_of(student.name)
    if student.system == MOODLE:
        # A group's folder has the group's number, which may also be some participant's.
        found = [
            row
            for row in rows
            if participant(row) == student.id
            if name & words_of(f"{row[0]} {row[1]}") or not f"{student.name}{row[1]}".isascii()
        ]
    else:
        found = [row for row in rows if name and name == words_of(row[1])]
    return found[0] if len(found) == 1 else None


def lateness(worksheet: list[list[str]]) -> list[str]:
    """Notes from a student's status. In any language, one that gives a time has digits."""
    for head, cell in zip(*worksheet, strict=False):
        if re.fullmatch(r"e?sta(tus|tut|to|do|t)", head.lower()) and re.search(r"\d", cell):
            is_late = re.search(r"\blate\b", cell)
            return [f"{'late: ' if is_late else ''}Moodle says '{' '.join(cell.split())}'"]
    return []


def graded(
    student: Student, worksheet: list[list[str]], total: float, out_of: float
) -> list[list[str]]:
    """The headings and the row that give a student their grade."""
    if not worksheet:
        name, grade = as_text(student.name), as_number(total)
        return [_HEADS, [f"Participant {student.id}", name, grade, as_number(out_of), "-"]]
    heads, row = worksheet
    column = _maximum_column(heads, row) or 0
    grade = as_number(total / out_of * (tables.number(row[column]) or 0))
    # Moodle reads the last column back as the teacher's feedback, so that one is left alone.
    row = [as_text(cell) if re.match(r"\s*[=+@-].", cell) else cell for cell in row[:-1]] + row[-1:]
    row[column - 1] = grade.replace(".", ",") if "," in row[column] else grade
    return [heads, row]


def as_worksheet(path: Path, students: list[Student]) -> Table | None:
    """Read a stray file, if it is the grading worksheet of these students."""
    try:
        table = read_worksheet(path) if path.suffix.lower() == ".csv" else None
    except (CourseworkError, OSError):
        return None
    fits = table and any(row_of(student, table) for student in students)
    return table if fits else None


def consult(worksheet: Table | None, works: list[Work], record: Record) -> None:
    """Give each work its row of Moodle's worksheet. One from Moodle has first claim on a row."""
    if worksheet is None:
        if any(work.student.system == MOODLE and not work.worksheet for work in works):
            record.messages.append(
                "Moodle's download does not say who was late. To flag them, download its grading "
                "worksheet, and give that with --worksheet."
            )
        return
    owners: dict[str, str] = {}
    for work in sorted(works, key=lambda work: work.student.system != MOODLE):
        row, who = row_of(work.student, worksheet), work.student.identity
        if row and owners.setdefault(row[0], who) == who:
            task = who, work.assignment
            versions = [
                w for w in record.works.values() if (w.student.identity, w.assignment) == task
            ]
            # A worksheet speaks of the newest version, which an older download does not hold.
            if work.status is None or work.run == max(version.run for version in versions):
                work.status = lateness([worksheet.heads, row])
            # The student's other versions need the row too, as one of them may count.
            for version in versions:
                version.worksheet = [worksheet.heads, row]
                record.keep(version)
        else:
            record.messages.append(f"{work.student.name} has no row of their own in the worksheet.")
    if not owners:
        raise CourseworkError(
            "none of these students is in the worksheet; is it this assignment's?"
        )
