"""Columns of numbers: their decimal marks, their groups of thousands and their units."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from qbounds._arrays import Floats
from qbounds.errors import ModelError
from qbounds.traces._reading._readings import Mask, Readings
from qbounds.traces._reading._rows import BLANK, Cells, plain, quoted, words_of

# Dividing by 1000 gives the nearest float, and multiplying by 0.001 need not.
PER_SECOND = {
    "ns": 1e9,
    "us": 1e6,
    "ms": 1e3,
    "s": 1.0,
    "min": 1 / 60,
    "h": 1 / 3600,
    "days": 1 / 86400,
}
_SPELLINGS = {
    "ns": "ns nanos nanosecond nanoseconds",
    "us": "us μs usec micros microsecond microseconds",
    "ms": "ms msec msecs millis millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hour hours",
    "days": "day days",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_PREFIXES = {"m": "ms", "milli": "ms", "u": "us", "μ": "us", "micro": "us", "n": "ns", "nano": "ns"}
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"(?P<whole>[+-]?(?:[1-9]\d{{0,2}}(?:[{other} '’]\d{{2,3}})*[{other} '’]\d{{3}}|\d*))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>e[+-]?\d+)? ?(?P<unit>[a-zμ]*)"
    )
    for mark, other in _OTHER_MARK.items()
}
_ODD_CHARACTER = {mark: re.compile(rf"[^0-9eE+\- {mark}]") for mark in _OTHER_MARK}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


def checked_unit(name: str, unit: str | None) -> str | None:
    if unit is None:
        return None
    if not isinstance(unit, str) or plain(unit) not in _UNITS:
        raise ModelError(f"{name} must be one of {', '.join(PER_SECOND)}, not {unit!r}")
    return _UNITS[plain(unit)]


def unit_in_name(name: str) -> str | None:
    """Return the unit that ends a name such as "duration_ms", "durationMs" or "Time (s)"."""
    words = words_of(name)
    if len(words) > 1 and words[-2] in _PREFIXES and _UNITS.get(words[-1]) == "s":
        return _PREFIXES[words[-2]]  # as in "milliSeconds"
    if not words or words[-1] in ("min", "h", "day", "hour", "minute", "second"):
        return None  # these more often mean something else
    return _UNITS.get(words[-1])


def bare(cell: str) -> str:
    """Strip a cell of padding, and of the marks that keep a spreadsheet from reformatting it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip(BLANK).removeprefix('="').strip("\"' ").lower()


def parse(cell: str, mark: str) -> tuple[float, str | None]:
    """Return a cell's number, or NaN, and the unit that is written in it, if any."""
    text = bare(cell)
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(p.replace(",", ".")) for p in clock.groups("0"))
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds, "s"
    found = _NUMBER[mark].fullmatch(text)
    if not found or (found["unit"] and found["unit"] not in _UNITS):
        return math.nan, None
    whole = re.sub(r"[^\d+-]", "", found["whole"])
    try:
        number = float(f"{whole}.{found['fraction'] or ''}{found['exponent'] or ''}")
    except ValueError:  # it has no digit
        return math.nan, None
    return number, _UNITS.get(found["unit"])


def is_number(cell: str) -> bool:
    """A time of day is not one, but "0 days 00:00:01", as pandas writes a timedelta, is."""
    time_of_day = ":" in cell and "day" not in cell
    return not time_of_day and any(not math.isnan(parse(cell, mark)[0]) for mark in _OTHER_MARK)


class NumberColumn:
    """Gathers a column's cells, in its ``unit``. With no unit, each cell must write its own."""

    def __init__(self, name: str, unit: str | None, decimal: str | None, signed: bool) -> None:
        self.name, self.unit, self._signed = name, unit, signed
        self._readings = Readings(_OTHER_MARK if decimal is None else [decimal])
        self._has_commas = False

    @property
    def settled_mark(self) -> str | None:
        """The decimal mark, if the cells allow only one."""
        ways = self._readings.ways
        return ways[0] if len(ways) == 1 else None

    def add(self, cells: Cells, lines: Sequence[int]) -> Mask:
        """Take some cells, and return which of them are bad."""
        text, ways = "".join(cells), self._readings.ways
        self._has_commas |= "," in text
        if "." in text or "," in text:
            values = {mark: self._numbers(cells, text, mark) for mark in ways}
        else:
            values = dict.fromkeys(ways, self._numbers(cells, text, "."))
        return self._readings.add(values, cells, lines)

    def fault(self, cell: str) -> str:
        if not cell.strip(BLANK):
            return f"{self.name!r} is empty"
        readable = [mark for mark in _OTHER_MARK if math.isfinite(parse(cell, mark)[0])]
        if not readable:
            problem = "is not a number"
        elif parse(cell, readable[0])[0] < 0 and not self._signed:
            problem = "is negative"
        elif self.settled_mark and self.settled_mark not in readable:
            problem = f"does not fit decimal={self.settled_mark!r} as the other rows do"
        else:
            problem = "has no unit, unlike the first row (service_unit=... gives it one)"
        return f"{quoted(cell)} in {self.name!r} {problem}"

    def values(self, kept: Mask, separator: str, mark_elsewhere: str | None) -> Floats:
        mark = self.settled_mark or mark_elsewhere
        if mark is None and self._readings.disputed and self._is_in_doubt(kept, separator):
            raise ModelError(
                f"{self._readings.disputed} in {self.name!r} may have a decimal mark or a mark for "
                "thousands; say which with decimal='.' or decimal=','"
            )
        return self._readings.values(mark or ".", kept)

    def _is_in_doubt(self, kept: Mask, separator: str) -> bool:
        """Points group thousands only where commas are decimal, and those files avoid commas."""
        if self._has_commas or separator == ";":
            return True
        if separator != "\t":
            return False
        with_point, with_comma = (self._readings.values(mark, kept) for mark in _OTHER_MARK)
        return bool((with_point == with_comma).any())  # as in a column of 987 and 1.234

    def _numbers(self, cells: Cells, text: str, mark: str) -> Floats:
        values = None
        if self.unit and not _ODD_CHARACTER[mark].search(text):
            with contextlib.suppress(ValueError):
                pointed = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
                values = np.array(pointed, dtype=float)
        if values is None:
            known = {cell: self._number(cell, mark) for cell in set(cells)}
            values = np.array([known[cell] for cell in cells])
        values[np.isinf(values) | ((values < 0) & (not self._signed))] = np.nan
        return values

    def _number(self, cell: str, mark: str) -> float:
        number, unit = parse(cell, mark)
        if unit is None:
            return number if self.unit or number == 0 else math.nan
        if unit == self.unit:
            return number
        return number / PER_SECOND[unit] * PER_SECOND[self.unit or "s"]
