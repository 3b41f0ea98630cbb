"""A log, as two arrays of seconds."""

import datetime
import math
import reprlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from qbounds._arguments import DURATIONS, MOMENTS, durations, entries, finite, one_of
from qbounds._arrays import Floats
from qbounds.distributions import epoch_unit
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.simulation.driver import checked_seed
from qbounds.traces._wording import counted, duration, rounded

Stamp = Literal["start", "end"]
STAMPS = ("start", "end")
MICROSECONDS = 1e6  # in a second
_LONGEST = 1e100  # seconds; sums and squares of longer times could overflow


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Trace:
    """The requests of a log: when each arrived, and how long it needs a server.

    Parameters
    ----------
    arrivals
        Numbers of seconds, datetimes or timedeltas, as a list, an array or a pandas column. They
        may be in any order, and requests that tie keep the order given.
    service_times
        Numbers of seconds or timedeltas, one for each arrival. These should leave out waiting.
    stamp
        ``"end"`` if ``arrivals`` really holds the times at which the requests finished.
    notes
        Sentences about where the log came from, which the reports repeat.

    Warns
    -----
    AccuracyWarning
        If ``arrivals`` seems to count milliseconds since 1970, or has too few digits.

    Attributes
    ----------
    arrivals
        Seconds from the first arrival, in order. This is a copy, and cannot be changed.
    service_times
        Seconds, in the same order.
    resolution
        The longest step of which every gap between the given stamps is a multiple; 0 if there is
        none of a microsecond or more.
    notes
        As given. `read` lists here what it assumed and what it left out.

    Examples
    --------
    >>> log = Trace(arrivals=[12.0, 10.0, 10.5], service_times=[0.3, 0.1, 0.2])
    >>> log
    Trace(3 requests in 2 s, 1 a second, mean service time 200 ms)
    >>> log.arrivals, log.service_times
    (array([0. , 0.5, 2. ]), array([0.1, 0.2, 0.3]))
    """

    arrivals: Floats
    service_times: Floats
    resolution: float
    notes: tuple[str, ...]
    _tied: bool  # whether many requests share a stamp

    def __init__(
        self,
        arrivals: Any,
        service_times: Any,
        *,
        stamp: Stamp = "start",
        notes: Iterable[str] = (),
    ) -> None:
        one_of("stamp", stamp, STAMPS)
        for name, values in {"arrivals": arrivals, "service_times": service_times}.items():
            if np.ma.is_masked(values):  # dropping them would pair the others wrongly
                raise ModelError(f"{name} has masked entries; remove those requests from both")
        times = _from_the_first(arrivals)
        if doubt := _doubt_about(arrivals):
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
        services = durations("service_times", service_times)
        if times.size != services.size:
            raise ModelError(
                f"arrivals has {times.size:,} entries and service_times has {services.size:,}, "
                "but each request needs one of each"
            )
        if (longest := max(times.max(), services.max())) > _LONGEST:
            raise ModelError(f"arrivals and service_times must be seconds, not {longest:g}")
        resolution = step_of(times)
        tied = bool(resolution) and _many_ties(times)
        if stamp == "end":
            times = _from_the_first(times - services)
        order = np.argsort(times, kind="stable")
        for name, values in {"arrivals": times[order], "service_times": services[order]}.items():
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        object.__setattr__(self, "resolution", resolution)
        object.__setattr__(self, "_tied", tied)
        object.__setattr__(self, "notes", (notes,) if isinstance(notes, str) else tuple(notes))

    def __len__(self) -> int:
        return self.arrivals.size

    def __repr__(self) -> str:
        return f"Trace({summary(self)})"

    @property
    def span(self) -> float:
        """Seconds from the first arrival to the last."""
        return float(self.arrivals[-1])

    @property
    def arrival_rate(self) -> float:
        """Requests a second: the reciprocal of the mean gap."""
        return (len(self) - 1) / self.span if self.span else math.inf

    @property
    def service_rate(self) -> float:
        """The reciprocal of the mean service time."""
        mean = float(self.service_times.mean())
        return 1 / mean if mean else math.inf

    @property
    def offered_load(self) -> float:
        """The mean number of slots that the requests keep busy."""
        return self.arrival_rate / self.service_rate if self.service_times.any() else 0.0

    def spread(self, seed: int | None = 0) -> "Trace":
        """Return the log with each arrival moved to a random moment within its stamp's step.

        Stamps in whole seconds make each second's requests seem to arrive at once, which
        overstates their waits. This undoes that, but cannot bring back bursts within a second.

        Examples
        --------
        >>> Trace(arrivals=[0, 0, 1], service_times=[1, 1, 1]).spread().arrivals.round(2)
        array([0.  , 0.37, 0.77])
        """
        rng = np.random.default_rng(checked_seed(seed))
        if not self.resolution:
            return self
        note = f"Arrivals were spread at random within each {duration(self.resolution)}."
        moved = self.arrivals + self.resolution * rng.random(len(self))
        return Trace(moved, self.service_times, notes=[*self.notes, note])

    @cached_property
    def _in_whole_microseconds(self) -> bool:
        return _whole_microseconds(self.arrivals) and _whole_microseconds(self.service_times)


def summary(trace: Trace) -> str:
    rate = f", {rounded(trace.arrival_rate)} a second" if trace.span else ""
    return (
        f"{counted(len(trace), 'request')} in {duration(trace.span)}{rate}, "
        f"mean service time {duration(1 / trace.service_rate)}"
    )


def coarse_stamps(trace: Trace) -> str:
    """Say so if the stamps are coarse enough to make bursts of their own, or return nothing."""
    if not trace._tied or trace.resolution < 0.25 / trace.service_rate:
        return ""
    return (
        f"the time stamps come in steps of {duration(trace.resolution)}, so requests seem to "
        "arrive together, and a replay overstates their waits; unless they really did, log finer "
        "stamps, or use trace.spread()"
    )


def coarse_durations(trace: Trace) -> str:
    """Say so if many service times seem to have been rounded down to nothing."""
    zeros = float(np.mean(trace.service_times == 0))
    if len(trace) < 100 or zeros < 0.2:
        return ""
    return (
        f"{zeros:.0%} of the durations are 0; if they were rounded down, the answer is too few "
        "servers, so log them in a finer unit"
    )


def is_brief(trace: Trace) -> bool:
    """Whether the log is more like one batch of requests than like traffic with a rate."""
    return trace.span < 20 / trace.service_rate


def too_brief(trace: Trace) -> str:
    """Say so if much of a replay is spent filling an empty pool, or return nothing."""
    service = 1 / trace.service_rate
    if len(trace) < 100 or not trace.span or not is_brief(trace):
        return ""
    return (
        f"the log lasts only {duration(trace.span)}, beside a mean service time of "
        f"{duration(service)}; a replay starts empty, so steady traffic like this would need more "
        "servers; check the units, or use a longer log"
    )


def step_of(times: Floats) -> float:
    """Return the greatest whole number of microseconds that divides all the times, in seconds."""
    if not _whole_microseconds(times):
        return 0.0
    return float(np.gcd.reduce(np.rint(times * MICROSECONDS).astype(np.int64)) / MICROSECONDS)


def _many_ties(stamps: Floats) -> bool:
    ties = np.count_nonzero(np.diff(np.sort(stamps, kind="stable")) == 0)
    return bool(ties > max(stamps.size / 100, 20))


def _whole_microseconds(times: Floats, noise: float | None = None) -> bool:
    """Whether the times are that, but for ``noise`` seconds of round-off."""
    if noise is None:
        noise = 4 * float(np.spacing(times.max()))
    if noise >= 0.5 / MICROSECONDS:
        return False
    # The first few nearly always settle it.
    return all(
        np.abs(np.rint(part * MICROSECONDS) / MICROSECONDS - part).max() <= noise
        for part in (times[:100], times)
    )


def _doubt_about(arrivals: Any) -> str:
    first = np.asarray(next(iter(arrivals)))
    if first.dtype.kind not in "iuf":
        return ""
    if (unit := epoch_unit(float(first))) not in (None, "s"):
        return (
            f"arrivals are read as seconds, but {float(first):.15g} looks like a date in {unit}; "
            f"convert it, as with pandas.to_datetime(arrivals, unit={unit!r})"
        )
    if getattr(arrivals, "dtype", None) == np.float32 and abs(float(first)) > 1e5:
        return f"arrivals are float32, which is too coarse for stamps as large as {float(first):g}"
    return ""


def _from_the_first(arrivals: Any) -> Floats:
    """Return the seconds from the earliest arrival to each."""
    given = _as_array(arrivals)
    if given.dtype.kind in "mM":
        for i in np.flatnonzero(np.isnat(given))[:1]:
            raise ModelError(f"arrivals[{i}] must be a time, not NaT")
        return durations("arrivals", given - given.min())
    for i in np.flatnonzero(~np.isfinite(given))[:1]:
        finite(f"arrivals[{i}]", float(given[i]))
    seconds = given - given.min()
    # A float holds seconds since 1970 only to a quarter of a microsecond. Put their digits back.
    noise = 2 * float(np.spacing(np.abs(given).max()))
    if _whole_microseconds(seconds, noise):
        return np.rint(seconds * MICROSECONDS) / MICROSECONDS
    return seconds


def _as_array(arrivals: Any) -> Any:
    """Return an array of floats, of datetimes or of timedeltas."""
    if getattr(getattr(arrivals, "dtype", None), "tz", None):  # a pandas column with a time zone
        arrivals = arrivals.to_numpy(dtype="datetime64[ns]")
    try:
        given = np.asarray(arrivals)
    except ValueError:  # it is ragged
        given = np.empty(0)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iufmMO":
        raise ModelError(
            "arrivals must be a list of numbers, datetimes or timedeltas, not "
            f"{reprlib.repr(arrivals)}; qbounds.traces.read parses text"
        )
    if given.dtype.kind != "O":
        return given if given.dtype.kind in "mM" else given.astype(float)
    if isinstance(given[0], str):
        raise ModelError(f"arrivals[0] must be a time, not {given[0]!r}; use pandas.to_datetime")
    if isinstance(given[0], MOMENTS):
        return _in_utc(given)
    if isinstance(given[0], DURATIONS):
        return durations("arrivals", given)
    return np.array(entries("arrivals", given, finite))


def _in_utc(moments: Any) -> Any:
    """Convert datetime objects. Python would subtract two in one zone by their wall clocks."""
    zoned = getattr(moments[0], "tzinfo", None) is not None
    converted = []
    for i, moment in enumerate(moments):
        if not isinstance(moment, MOMENTS) or moment != moment:  # NaT differs from itself
            raise ModelError(f"arrivals[{i}] must be a datetime like the first, not {moment!r}")
        if (getattr(moment, "tzinfo", None) is not None) != zoned:
            raise ModelError(
                f"arrivals[0] is {moments[0]} and arrivals[{i}] is {moment}: give them all a time "
                "zone, or none"
            )
        if zoned and isinstance(moment, datetime.datetime):
            moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
        converted.append(moment)
    return np.array(converted, dtype="datetime64[us]")
