"""Columns of dates and times of day, in ISO and local forms."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbounds.errors import ModelError
from qbounds.traces._reading._numbers import bare
from qbounds.traces._reading._readings import Mask, Readings
from qbounds.traces._reading._rows import BLANK, Cells, quoted

SECOND = 10**9  # moments are counted in nanoseconds
_NOT_A_TIME = np.iinfo(np.int64).min
_ISO_LINES = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(?:\.\d{1,9})?Z?\n)*+")
_CLOCK = re.compile(r"(?<!\d)(\d\d?):([0-5]\d)(?::([0-5]\d|60)(?:[.,](\d+))?)?(?![\d:])")
_SECONDS = re.compile(r":(?<=\d:[0-5]\d:)([0-5]\d(?:[.,]\d+)?+)(?![\d:])", re.ASCII)
_AFTER_CLOCK = re.compile(
    r" *(?:(?P<half>[ap])\.? ?m\.?)? *(?P<label>[a-z]{1,5})?"
    r" *(?:(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?(?: [a-z]+)?)?"
    r" *(?:[(\[].*[)\]]|\])?"
)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = {"t", "at", "of", "st", "nd", "rd", "th", "年", "月", "日"}


class _Suffix(NamedTuple):
    half: str | None  # "a" or "p"
    offset: int | None  # seconds east of Greenwich
    label: str | None  # such as "cet", which is no sure guide to an offset


class _Stamp(NamedTuple):
    day: str  # the text before the time of day
    time: int  # since that day began: in UTC if the stamp has an offset
    zoned: bool


_UNREADABLE = _Stamp("?", 0, False)


class DateColumn:
    """Gathers a column's cells as datetimes: in UTC where they have an offset, or as they stand.

    Attributes
    ----------
    labels
        The names of zones, such as "cet", that came with no offset.
    dated
        Whether any cell has a date, and not only a time of day.
    """

    def __init__(
        self, name: str, pandas: Any, dayfirst: bool | None, time_format: str | None
    ) -> None:
        self.name, self._pandas = name, pandas
        self._format, self._told = time_format, dayfirst is not None
        self._readings = Readings([True, False] if dayfirst is None else [dayfirst])
        self._zoned: list[Mask] = []
        self.labels: set[str] = set()
        self.dated = False

    def add(self, cells: Cells, lines: Sequence[int]) -> Mask:
        """Take some cells, and return which of them are bad."""
        text = "\n".join(cells) + "\n"
        if self._format is not None:
            values = self._by_pandas([cell.strip(BLANK) for cell in cells], self._format)
            zoned = np.full(len(cells), "%z" in self._format.lower())
        elif _ISO_LINES.fullmatch(text) and text.count("Z") in (0, len(cells)):
            values = self._by_pandas(cells, "ISO8601")
            zoned = np.full(len(cells), "Z" in text)
        else:
            values, zoned = self._in_parts(cells)
        self._zoned.append(zoned)
        return self._readings.add(values, cells, lines)

    def fault(self, cell: str) -> str:
        if not cell.strip(BLANK):
            return f"{self.name!r} is empty"
        ways, day = self._readings.ways, self._split(cell).day
        if self._format is not None:
            problem = f"does not fit time_format={self._format!r}"
        elif re.fullmatch(r"\d\d:\d\d[.,]\d", bare(cell)):
            problem = (
                "has lost its date and hour, as when a spreadsheet saves a cell as it shows it"
            )
        elif len(ways) == 1 and _midnight(day, not ways[0], True) != _NOT_A_TIME:
            problem = f"is no date with dayfirst={ways[0]}, which the other rows are read with"
        else:
            problem = "is not a date and time of a known form (time_format=... gives another)"
        return f"{quoted(cell)} in {self.name!r} {problem}"

    def values(self, kept: Mask) -> tuple[Any, Mask]:
        """Return the datetimes, and which of them had an offset."""
        ways = self._readings.ways
        moments = self._readings.values(ways[0], kept)
        if len(ways) > 1 and self._readings.disputed:
            other = self._readings.values(ways[1], kept)
            # Within one day, the order of day and month changes no gap.
            if np.ptp(moments - other) != np.timedelta64(0):
                raise ModelError(
                    f"{self._readings.disputed} may have the day or the month first; say which "
                    "with dayfirst=True or dayfirst=False"
                )
        return moments, np.concatenate(self._zoned)[kept]

    def _by_pandas(self, cells: Cells, form: str) -> dict[bool, Any]:
        try:
            found = self._pandas.to_datetime(list(cells), format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise ModelError(f"time_format={form!r} is not a format: {error}") from None
        self.dated = form == "ISO8601" or bool(re.search("%[djxc]", form))
        found = found.where((found.year > 1700) & (found.year < 2250))
        return dict.fromkeys(self._readings.ways, found.to_numpy(dtype="datetime64[ns]"))

    def _in_parts(self, cells: Cells) -> tuple[dict[bool, Any], Mask]:
        """With their seconds set aside, the stamps are few, and each is read only once."""
        minutes, seconds = _without_seconds(cells)
        codes, distinct = self._pandas.factorize(np.array(minutes, dtype=object))
        stamps = [self._split(text) for text in distinct]
        self.dated |= any(s.day.strip("[ ") and s != _UNREADABLE for s in stamps)
        times = (np.array([s.time for s in stamps])[codes] + seconds).astype("timedelta64[ns]")
        values = {}
        for dayfirst in self._readings.ways:
            midnights = np.array([_midnight(s.day, dayfirst, self._told) for s in stamps])
            values[dayfirst] = midnights.astype("datetime64[ns]")[codes] + times
        return values, np.array([s.zoned for s in stamps])[codes]

    def _split(self, cell: str) -> _Stamp:
        text = bare(cell)
        clock = _CLOCK.search(text)
        if clock is None:  # a spreadsheet leaves the time off at midnight
            return _Stamp(text, 0, False) if re.search(r"\d", text) else _UNREADABLE
        suffix = _suffix(text[clock.end() :])
        hours, minutes, seconds, fraction = clock.groups("0")
        hour = int(hours)
        if suffix is None or hour > (12 if suffix.half else 23):
            return _UNREADABLE
        if suffix.half:
            hour = hour % 12 + (12 if suffix.half == "p" else 0)
        if suffix.label:
            self.labels.add(suffix.label)
        whole = 3600 * hour + 60 * int(minutes) + int(seconds) - (suffix.offset or 0)
        time = whole * SECOND + int(fraction[:9].ljust(9, "0"))
        return _Stamp(text[: clock.start()], time, suffix.offset is not None)


def _without_seconds(cells: Cells) -> tuple[Cells, Any]:
    """Return the stamps with their seconds set to 0, and those seconds as nanoseconds.

    If any stamp has none, all are returned as they are.
    """
    pieces = _SECONDS.split("\n".join(cells))
    minutes, seconds = ":00".join(pieces[::2]).split("\n"), pieces[1::2]
    one_each = len(minutes) == len(seconds) == len(cells)
    if not one_each or not all(map(_SECONDS.search, set(minutes))):
        return cells, 0
    numbers = np.array(" ".join(seconds).replace(",", ".").split(), dtype=float)
    return minutes, np.rint(numbers * SECOND).astype(np.int64)


@functools.lru_cache(maxsize=1000)
def _suffix(text: str) -> _Suffix | None:
    found = _AFTER_CLOCK.fullmatch(text)
    if found is None:
        return None
    if found["sign"]:
        size = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        return _Suffix(found["half"], size if found["sign"] == "+" else -size, None)
    if found["label"] in ("z", "utc", "gmt"):
        return _Suffix(found["half"], 0, None)
    return _Suffix(found["half"], None, found["label"])


@functools.lru_cache(maxsize=1000)
def _midnight(text: str, dayfirst: bool, told: bool) -> int:
    """Return when a date begins. An empty text, from a time of day alone, is the first of 1970."""
    if not text.strip("[ "):
        return 0
    try:
        date = _date(text, dayfirst or ("." in text and not told))  # no one writes month.day.year
    except (ValueError, OverflowError):
        return _NOT_A_TIME
    if not 1700 < date.year < 2250:
        return _NOT_A_TIME
    return (date - datetime.date(1970, 1, 1)).days * 86400 * SECOND


def _date(text: str, dayfirst: bool) -> datetime.date:
    """Raise ValueError unless the text is a date, and nothing else."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1 and len(digits := numbers[0]) == 8:
        numbers = [digits[:4], digits[4:6], digits[6:]]
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS]
    words = [word for word in words if not _named(word, _WEEKDAYS)]
    if words:
        (word,) = words
        month = _named(word, _MONTHS)
        day, year = sorted(numbers, key=lambda number: len(number) == 4)
    else:
        first, second, third = numbers
        if len(first) == 4:
            year, month, day = first, int(second), third
        elif dayfirst:
            day, month, year = first, int(second), third
        else:
            month, day, year = int(first), second, third
    return datetime.date(int(year) + (2000 if len(year) == 2 else 0), month, int(day))


def _named(word: str, names: str) -> int:
    """Return the place, from 1, of the name that the word is or shortens; or 0."""
    places = (i for i, name in enumerate(names.split(), start=1) if name.startswith(word))
    return next(places, 0) if len(word) >= 3 else 0
