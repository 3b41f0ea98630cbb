"""What the readers of each format hand on, and the account of the rows that were left out."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from qbounds.errors import ModelError
from qbounds.traces._wording import counted

BATCH = 20_000  # rows
BLANK = " \t\r\n\x00\x1a\xa0\u200b\ufeff"
Cells = Sequence[str]


def plain(text: str) -> str:
    """Return the form in which names are compared: with no case, and with plain spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).strip(BLANK).casefold().split())


def words_of(name: str) -> list[str]:
    """Split a name at its punctuation and its inner capitals."""
    return re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 45 else f"{cell[:42]}...")


@dataclass
class Ledger:
    """No row is dropped in silence: each one that is left out is counted here."""

    skip_bad_rows: bool
    left_out: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    bad_rows: int = 0
    first_bad_row: str = ""

    def reject(self, line: int, fault: str, rows: int = 1) -> None:
        """Stop at a bad row, or count it and the others like it."""
        if not self.skip_bad_rows:
            raise ModelError(
                f"line {line}: {fault}; mend it, or leave such rows out with skip_bad_rows=True"
            )
        self.bad_rows += rows
        self.first_bad_row = self.first_bad_row or f"line {line}: {fault}"

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def sentences(self) -> list[str]:
        kinds = [kind.format(counted(n, "row")) for kind, n in self.left_out.items() if n]
        if self.bad_rows:
            kinds.append(f"{counted(self.bad_rows, 'bad row')} ({self.first_bad_row})")
        return self.notes + ([f"Left out: {'; '.join(kinds)}."] if kinds else [])


@dataclass(frozen=True)
class Batch:
    lines: Sequence[int]  # where each row starts in the file, counted from 1
    columns: Sequence[Cells]

    @classmethod
    def of_rows(cls, lines: Sequence[int], cells: Cells) -> "Batch":
        """Take the cells row by row in one list. A list of rows would keep the collector busy."""
        width = len(cells) // len(lines)
        return cls(lines, [cells[column::width] for column in range(width)])


class Table(Protocol):
    names: list[str]
    separator: str  # empty for JSON

    def batches(self, columns: Sequence[int], ledger: Ledger) -> Iterator[Batch]:
        """Yield the cells of these columns, a few thousand rows at a time."""
        ...
