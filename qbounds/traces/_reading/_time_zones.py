"""Put a column's datetimes on one clock that never jumps."""

import zoneinfo
from typing import Any

import numpy as np

from qbounds._arrays import Ints
from qbounds.errors import ModelError
from qbounds.traces._reading._dates import DateColumn
from qbounds.traces._reading._readings import Mask
from qbounds.traces._reading._rows import Ledger

_MINUTE = np.timedelta64(1, "m")
_HOUR = np.timedelta64(1, "h")
_DAY = np.timedelta64(1, "D")


def checked_zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    if name is None:
        return None
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise ModelError(
            f"timezone={name!r} is not a known zone; they have names like UTC and Europe/Berlin"
        ) from None


def on_one_clock(
    column: DateColumn,
    kept: Mask,
    lines: Ints,
    zone: zoneinfo.ZoneInfo | None,
    pandas: Any,
    ledger: Ledger,
) -> Any:
    moments, zoned = column.values(kept)
    if not column.dated:
        moments = _over_midnight(moments, lines, ledger)
        if not zoned.all() and (zone is None or zone.key != "UTC"):
            _require_no_change_of_clock(moments, lines, "its dates with date=..., and ")
        return moments
    if zoned.all():
        return moments
    if zone is not None:
        moments[~zoned] = _in_utc(moments[~zoned], lines[~zoned], zone, pandas, column.labels)
    elif zoned.any():
        raise ModelError(
            f"line {lines[zoned.argmax()]} has a time zone and line {lines[zoned.argmin()]} has "
            "none; give the missing one with timezone=..."
        )
    elif len(column.labels) > 1:
        raise ModelError(
            f"the stamps name the zones {', '.join(sorted(column.labels)).upper()} with no offset; "
            "give the one place that they belong to with timezone=..."
        )
    else:
        _require_no_change_of_clock(moments, lines)
    return moments


def _over_midnight(times: Any, lines: Ints, ledger: Ledger) -> Any:
    """Times of day with no date: a step of nearly a day back is a small step forward."""
    steps = np.diff(times)
    midnights = np.rint(-steps / _DAY).astype(np.int64)
    ledger.note("The stamps have no date, and were taken to follow on from one another.")
    if not midnights.any():
        return times
    for i in np.flatnonzero(abs(steps + midnights * _DAY) > 3 * _HOUR)[:1]:
        raise ModelError(
            f"line {lines[i + 1]}: the time of day jumps by hours, and with no date its day is "
            "not known; name a column of dates with date=..."
        )
    return times + np.concatenate([[0], midnights.cumsum()]) * _DAY


def _require_no_change_of_clock(moments: Any, lines: Ints, also: str = "") -> None:
    """Refuse a lone jump of an hour at night, which would double the traffic or leave a hole."""
    steps = np.diff(moments)
    jumps = np.flatnonzero(abs(steps) > 10 * _MINUTE)
    if moments.size < 4 or jumps.size > moments.size / 3:
        return
    for i in jumps[abs(abs(steps[jumps]) - _HOUR) <= 10 * _MINUTE]:
        minute = (moments[i : i + 2] - moments[i : i + 2].astype("datetime64[D]")) // _MINUTE
        # Clocks change on the hour, between eleven at night and four.
        if ((minute + 10) % 60 <= 20).all() and ((minute + 70) % 1440 <= 320).all():
            raise ModelError(
                f"line {lines[i + 1]}: the clock jumps by an hour, as it does for summer time; "
                f"give {also}the log's zone, such as timezone='Europe/Berlin', or else "
                "timezone='UTC'"
            )


def _in_utc(
    moments: Any, lines: Ints, zone: zoneinfo.ZoneInfo, pandas: Any, labels: set[str]
) -> Any:
    def converted(summer: bool) -> Any:
        flags = np.full(moments.size, summer)
        local = pandas.DatetimeIndex(moments).tz_localize(zone, ambiguous=flags, nonexistent="NaT")
        return local.to_numpy(dtype="datetime64[ns]", copy=True)

    earlier, later = converted(True), converted(False)
    for i in np.flatnonzero(np.isnat(earlier))[:1]:
        raise ModelError(
            f"line {lines[i]}: clocks skip {moments[i].astype('datetime64[s]')} in "
            f"timezone={zone.key!r}, so the log is in another zone"
        )
    # When clocks go back, an hour comes twice. Only the order of the rows tells which is meant.
    repeated = np.flatnonzero(earlier != later)
    days = moments[repeated].astype("datetime64[D]")
    newest_first = np.sign(np.diff(moments).astype(np.int64)).sum() < 0
    for day in np.unique(days):
        rows = repeated[days == day][:: -1 if newest_first else 1]
        second = _second_pass(moments, rows, lines, zone, len(labels) > 1)
        earlier[second] = later[second]
    return earlier


def _second_pass(
    moments: Any, rows: Ints, lines: Ints, zone: zoneinfo.ZoneInfo, on_both_sides: bool
) -> Ints:
    """Return those rows of a repeated hour that come after the clocks went back."""
    hour = moments[rows]
    steps_back = np.flatnonzero(np.diff(hour) < -10 * _MINUTE)
    if steps_back.size == 1:
        return rows[steps_back[0] + 1 :]
    starts_before, ends_after = moments.min() < hour.min(), moments.max() > hour.max()
    if steps_back.size or on_both_sides or (starts_before and ends_after):
        raise ModelError(
            f"line {lines[rows[0]]}: this hour comes twice in timezone={zone.key!r}, and the order "
            "of the rows does not tell which is meant; export the log in UTC"
        )
    return rows if ends_after else rows[:0]
