"""Write the table of grades, and each student's feedback."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path

from coursework.marking import Marked

HEADS = ["student", "file", "assignment", "score", "out of", "to mark by hand", "feedback", "notes"]
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


def as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would read as a formula, number or date."""
    converted = re.fullmatch(rf"true|false|({_MONTHS})[a-z]*\W*\d.*", cell, re.IGNORECASE)
    return f"'{cell}" if cell and (converted or not cell[0].isalpha()) else cell


def feedback(result: Marked) -> str:
    submission = result.submission
    lines = [f"{submission.student}: {submission.assignment or 'not graded'}"]
    lines += [f"File: {submission.file}", *(f"Note: {note}" for note in submission.notes), ""]
    if result.marks:
        lines += [f"Automatic score: {result.score:g} of {result.out_of:g}", ""]
    for label, points, earned, remark in result.marks:
        if earned is None:
            lines += ["", f"{label}, marked by hand: __ of {points:g}", remark or "(not answered)"]
        else:
            lines.append(f"{earned:>3g} of {points:<3g} {label}  {remark}".rstrip())
    return "\n".join(lines) + "\n"


def write(results: Iterable[Marked], folder: Path) -> None:
    """Each row is saved as it comes, so an interrupted run keeps what it has done."""
    (folder / "feedback").mkdir()
    used: set[str] = set()
    # The byte-order mark tells a spreadsheet that the names are in UTF-8.
    with (folder / "grades.csv").open("w", encoding="utf-8-sig", newline="") as file:
        table = csv.writer(file)
        table.writerow(HEADS)
        for result in results:
            found = result.submission
            stem = re.sub(
                r"[^\w -]", "_", f"{found.student[:50]} - {found.assignment or 'not graded'}"
            )
            name = next(
                name
                for k in range(1, len(used) + 2)
                if (name := f"{stem}{f' ({k})' * (k > 1)}.txt").casefold() not in used
            )
            used.add(name.casefold())
            (folder / "feedback" / name).write_text(feedback(result), encoding="utf-8")
            points = [f"{n:g}" for n in (result.score, result.out_of, result.to_mark_by_hand)]
            words = [found.student, found.file, found.assignment, name, "; ".join(found.notes)]
            words = list(map(as_text, words))
            table.writerow([*words[:3], *points, *words[3:]])
            file.flush()
            print(f"{found.student}: {points[0]} of {points[1]}  {words[-1]}".rstrip(), flush=True)
