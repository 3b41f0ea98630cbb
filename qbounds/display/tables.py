"""Tables that read well in a notebook, on a page, in print and in a terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from qbounds.errors import ModelError


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text, as made by `table`. It displays as Markdown.

    Examples
    --------
    >>> table(["load", "wait"], [(0.5, 1.0)], number=".1f").rows
    (('0.5', '1.0'),)
    """

    headers: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    def _repr_markdown_(self) -> str:
        lines = [[cell.replace("|", r"\|") for cell in row] for row in (self.headers, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * (width - 1) + ":" for width in widths])
        return "\n".join(f"| {' | '.join(map(str.rjust, line, widths))} |" for line in lines)

    def __repr__(self) -> str:
        return self._repr_markdown_()


def table(headers: Sequence[str], rows: Iterable[Iterable[object]], number: str = ".4f") -> Table:
    """Lay out a table.

    Parameters
    ----------
    headers
        The column heads, which may hold ``$maths$``.
    rows
        The cells. Integers get thousands separators, and anything but a number goes through `str`.
    number
        The format of the other numbers.

    Examples
    --------
    >>> table(["servers", "wait"], [(2, 4.47491), (1000, 0.00645)])
    | servers |   wait |
    | ------: | -----: |
    |       2 | 4.4749 |
    |   1,000 | 0.0065 |
    """

    def text(cell: object) -> str:
        if isinstance(cell, bool) or not isinstance(cell, Real):
            return str(cell)
        return f"{int(cell):,}" if isinstance(cell, Integral) else format(float(cell), number)

    cells = tuple(tuple(map(text, row)) for row in rows)
    for row in cells:
        if len(row) != len(headers):
            raise ModelError(f"the row {row!r} does not have one cell for each of {headers!r}")
    return Table(tuple(map(str, headers)), cells)
