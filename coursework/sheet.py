"""The marker's sheet. It is read, and rows are added at its end; nothing in it is changed."""

import locale
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from coursework import tables
from coursework.record import Work
from coursework.release import CourseworkError
from coursework.tables import Table, as_number, as_text

NAME = "marks.csv"
HEADS = [
    *("student", "id", "assignment", "mark", "out of", "adjustment", "comment", "use"),
    *("notes", "writing", "feedback", "key"),
]
_USES = {"": None, "x": True, "yes": True, "no": False}
_LONGEST_CELL = 8000  # characters, well inside what a spreadsheet holds


class Entered(NamedTuple):
    """What the marker typed in one row. ``use`` is None if they left the choice to the grader."""

    mark: float | None = None
    adjustment: float = 0
    comment: str = ""
    use: bool | None = None


def _open(path: Path) -> Table:
    def is_heading(row: list[str]) -> bool:
        return {"mark", "key"} <= {cell.lower() for cell in row}

    table = tables.read(path, is_heading, "'mark' and 'key'")
    table.heads = [head.lower() for head in table.heads]
    for head in ("mark", "adjustment", "use", "key"):
        if table.heads.count(head) > 1:
            raise CourseworkError(f"{path} has two columns headed {head!r}; rename one")
    return table


def read(path: Path, works: Mapping[str, Work]) -> dict[str, Entered]:
    """What each row says, by its key. Every faulty row is named in one error."""
    if not path.exists():
        return {}
    table = _open(path)
    entered: dict[str, Entered] = {}
    chosen: dict[tuple[str, str], int] = {}
    places: dict[str, int] = {}
    faults = []
    for place, cells in table.rows.items():
        row = {head: cell.strip() for head, cell in zip(table.heads, cells, strict=False)}
        key = row["key"].lower()
        if [cell.strip().lower() for cell in cells] == table.heads:
            continue  # two markers' sheets, pasted together
        try:
            if (
                any(re.search("key-[0-9a-f]{12}[\r\n]", cell) for cell in cells)
                and key not in works
            ):
                raise ValueError("it has a quotation mark that is never closed")
            if any(cell.strip() for cell in cells[len(table.heads) :]) and key not in works:
                raise ValueError("it has more cells than there are headings; quote a decimal comma")
            if key not in works:
                # A row for an average has no key. One for work not yet graded has a sound one.
                is_sound = re.fullmatch("key-[0-9a-f]{12}", key)
                if row["mark"] and (key or row.get("assignment")) and not is_sound:
                    raise ValueError(f"its key, {key!r}, is none that was given out")
                continue
            work = works[key]
            _check_owner(row, work)
            found = _entered(row, work)
            if found != Entered() and entered.get(key, Entered()) not in (Entered(), found):
                raise ValueError(f"row {places[key]} is for the same work, and differs")
            task = work.student.identity, work.assignment
            if found.use and key not in entered and chosen.setdefault(task, place) != place:
                raise ValueError(f"row {chosen[task]} is also chosen under 'use'")
            if found != Entered() or key not in entered:
                entered[key], places[key] = found, place
        except ValueError as error:
            faults.append(f"{path}, row {place} ({row.get('student') or key}): {error}")
    if faults:
        raise CourseworkError(
            "\n".join([*faults, "The totals were not updated. Mend it, and run again."])
        )
    return entered


def _check_owner(row: Mapping[str, str], work: Work) -> None:
    """Sorting only some of the columns parts the marks from their keys."""
    # Excel turns a letter that its code page lacks into a question mark or a plainer letter.
    shown, name = row.get("student", ""), work.student.name
    comparable = shown.isascii() and name.isascii() and re.search("[A-Za-z]", name)
    if shown and comparable and _letters(shown) != _letters(name):
        raise ValueError(f"its key is that of {name}; restore the name, or sort whole rows")


def _letters(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def _entered(row: Mapping[str, str], work: Work) -> Entered:
    mark = tables.number(row["mark"])
    if row["mark"] and (mark is None or not 0 <= mark <= work.by_hand):
        raise ValueError(f"the mark {row['mark']!r} is not a number from 0 to {work.by_hand:g}")
    adjustment, most = tables.number(row.get("adjustment") or "0"), work.out_of + work.by_hand
    if adjustment is None or abs(adjustment) > most:
        raise ValueError(
            f"the adjustment {row['adjustment']!r} is not a number from -{most:g} to {most:g}"
        )
    use = row.get("use", "").lower()
    if use not in _USES:
        raise ValueError(f"'use' has {use!r}; put x to choose this version, or no to leave it out")
    return Entered(mark, adjustment, row.get("comment", ""), _USES[use])


def extend(path: Path, works: list[Work], notes: Mapping[str, list[str]]) -> None:
    """Add a row for each work, with the separator, columns and encoding that the sheet has."""
    if not path.exists():
        with path.open("x", encoding="utf-8-sig", newline="") as new:
            new.write(tables.text_of([HEADS], _local_separator()))
    if not works:
        return
    table = _open(path)
    rows = [_row(work, notes[work.key]) for work in works]
    text = tables.text_of(([row.get(h, "") for h in table.heads] for row in rows), table.separator)
    if not table.source.text.endswith(("\n", "\r")):
        text = "\r\n" + text
    with path.open("ab") as file:
        file.write(text.encode(table.source.encoding, errors="replace"))


def _row(work: Work, notes: list[str]) -> dict[str, str]:
    writing = " ".join(work.writing.split())
    if len(writing) > _LONGEST_CELL:
        writing = writing[:_LONGEST_CELL] + " ... (the rest is in the feedback)"
    words = {
        "student": work.student.name,
        "id": work.student.id,
        "assignment": work.assignment,
        "notes": " ".join("; ".join(notes).split())[:_LONGEST_CELL],
        "writing": writing,
        "feedback": work.feedback,
        "key": work.key,
    }
    return {head: as_text(cell) for head, cell in words.items()} | {
        "out of": as_number(work.by_hand)
    }


def _local_separator() -> str:
    """Where numbers have a decimal comma, Excel expects semicolons between the cells."""
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "")
        return ";" if locale.localeconv()["decimal_point"] == "," else ","
    except locale.Error:
        return ","
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


def cautions(path: Path) -> list[str]:
    """Say where the sheet on disk may not be what the marker takes it for."""
    found = []
    if path.exists() and not tables.decode(path.read_bytes()).encoding.startswith("utf"):
        found.append(
            f"{path} is not in Unicode, so it was read as Western European text. Other letters in "
            'your comments may be garbled, and new rows show them as "?". Save it as CSV UTF-8.'
        )
    if any(path.with_name(lock).exists() for lock in (f"~${path.name}", f".~lock.{path.name}#")):
        found.append(f"{path} seems to be open. Only the marks that have been saved were read.")
    for other in map(path.with_suffix, (".xlsx", ".xls", ".ods", ".numbers")):
        if other.exists():
            found.append(f"{other} is not read. If it has your marks, save it as {path.name}.")
    return found
