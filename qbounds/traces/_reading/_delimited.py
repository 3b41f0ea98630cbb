"""The rows of a CSV or TSV file.

They are split by the standard library, which tells each row's line and its number of cells. pandas
tells neither when it is asked for some columns only, and would read "12,5" unquoted as 12.
"""

import csv
import io
import itertools
import operator
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from qbounds.errors import ModelError
from qbounds.traces._reading._rows import BATCH, BLANK, Batch, Ledger, plain
from qbounds.traces._reading._source import MAX_LINE, Source

_SEPARATORS = ",;\t| "
_COMMENT_MARK = re.compile(r"^#(?:Fields:)?(?![,;\t|]) *")  # a lone # may head a column of numbers
_SEARCHED_LINES = 200  # for the header


@dataclass(frozen=True)
class _Line:
    number: int
    separator: str
    cells: list[str]


class Delimited:
    def __init__(self, source: Source, wanted: Collection[str]) -> None:
        """Take as the header the line that has most of the ``wanted`` names."""
        self._source = source
        header = _header(source.head, {plain(name) for name in wanted})
        self.separator, self._header_line = header.separator, header.number
        below = source.head.splitlines()[header.number :][:1]
        if self.separator == " " and "".join(below).count("\t") == len(header.cells) - 1:
            self.separator = "\t"  # CloudFront parts the names with spaces, and the cells with tabs
        self.names = [cell.strip(BLANK) for cell in header.cells]

    def batches(self, columns: Sequence[int], ledger: Ledger) -> Iterator[Batch]:
        text, above = self._source.text, self._header_line
        for _ in range(above):
            text.readline()
        ledger.left_out["{} above the header"] += above - 1
        reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
        pick, width, first = operator.itemgetter(*columns), len(self.names), columns[0]
        lines: list[int] = []
        cells: list[str] = []
        end = above
        limit = csv.field_size_limit(MAX_LINE)
        try:
            for row in reader:
                line, end = end + 1, above + reader.line_num
                if line != end:
                    self._require_closed_quotes(row, columns, line)
                    ledger.note("Some rows run over several lines, inside quotes.")
                usual = len(row) == width and row[first][:1].isdigit()
                if usual or self._is_request(row, columns, line, ledger):
                    lines.append(line)
                    cells += pick(row)
                    if len(lines) == BATCH:
                        yield Batch.of_rows(lines, cells)
                        lines, cells = [], []
        except csv.Error as error:
            raise ModelError(f"line {end + 1}: a quote may not be closed ({error})") from None
        finally:
            csv.field_size_limit(limit)
        if lines:
            yield Batch.of_rows(lines, cells)

    def _is_request(
        self, row: list[str], columns: Sequence[int], line: int, ledger: Ledger
    ) -> bool:
        """Account for a row that is not of the usual form."""
        width = len(self.names)
        if not "".join(row).strip(BLANK):
            ledger.left_out["{} with nothing in"] += 1
            return False
        if row[0].startswith("#") and (len(row) != width or row[0].endswith(":")):
            ledger.left_out["{} of comment"] += 1
            return False
        # A short row that ends in a cell that we need may have been cut in the middle of it.
        needed = max(i for i, name in enumerate(self.names) if name) + 1
        cut_short = len(row) < min(max(columns) + 2, needed)
        if cut_short or "".join(row[width:]).strip(BLANK):
            ledger.reject(line, f"the header has {width} cells, but this row has {len(row)}")
            return False
        if all(plain(row[i]) == plain(self.names[i]) for i in columns):
            ledger.left_out["{} repeating the header"] += 1
            return False
        if len(row) < needed:
            ledger.note("Some rows have fewer cells than the header, and were read from the left.")
        return True

    def _require_closed_quotes(self, row: list[str], columns: Sequence[int], line: int) -> None:
        """A cell may hold line breaks, but a stray quote would swallow the requests after it."""
        for inner in self.separator.join(row).splitlines()[1:]:
            cells = inner.split(self.separator)
            if len(cells) >= len(self.names) and all(
                re.search(r"\d", cells[i]) for i in columns[:2]
            ):
                raise ModelError(
                    f"line {line}: a quote is not closed, so the rows after it would be lost"
                )


def _header(head: str, wanted: set[str]) -> _Line:
    texts = list(itertools.islice(io.StringIO(head, newline=""), _SEARCHED_LINES))
    lines = [
        _Line(number, separator, _split(_COMMENT_MARK.sub("", text), separator))
        for separator in _SEPARATORS
        for number, text in enumerate(texts, start=1)
        if text.strip(BLANK + _SEPARATORS)
    ]
    if not lines:
        raise ModelError("the file is empty")

    def matches(line: _Line) -> int:
        return len(wanted.intersection(map(plain, line.cells)))

    # Spaces also part the words of a title, so they are a last resort.
    best = max(
        lines, key=lambda line: (min(matches(line), 2), line.separator != " ", matches(line))
    )
    if matches(best) >= 2:
        return best
    # Not all were found, so the caller will list the columns. Find the likeliest for that.
    split = [line for line in lines if len(line.cells) > 1]
    split = [line for line in split if line.separator != " "] or split or lines
    shapes = Counter((line.separator, len(line.cells)) for line in split)
    shape = max(shapes, key=lambda shape: (shapes[shape], shape[1]))
    like_the_rest = [line for line in split if (line.separator, len(line.cells)) == shape]
    if matches(best) and best in split:
        return best
    not_titles = (line for line in like_the_rest if "".join(line.cells[1:2]).strip())
    return next(not_titles, like_the_rest[0])


def _split(text: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([text.rstrip("\r\n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [text[:100]]
