"""Serve a log's own requests, in order, on a pool that may not be the one that logged them."""

import math
import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qbounds._arguments import finite, instance, one_of, percents, whole
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.simulation.driver import CHUNK, checked_seed, streams
from qbounds.simulation.pool import ROUTINGS, Pool, Routing, checked_choices, require_size
from qbounds.traces._trace import MICROSECONDS, Trace, is_brief
from qbounds.traces._wording import counted, duration

Rule = Routing | Literal["shared"]
RULES = (*ROUTINGS, "shared")
TIMES = ("response_time", "waiting_time")
_SMALLEST_BACKLOG = 10  # fewer waiting requests than this show no trend
_USUAL_BURSTS = 3
_SHORTEST_STRETCH = 20  # requests


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Replay:
    """What each request of a log met in `replay`. It holds for that log, and is not a bound.

    Attributes
    ----------
    response_times
        Seconds from each request's arrival to its end, in the order of the trace.
    waiting_times
        Seconds from each request's arrival to the start of its service.
    servers
        The number of servers.
    seed
        The seed, which repeats the replay.
    backlog_growing
        Whether the pool was still falling behind when the log ended.

    Examples
    --------
    >>> replay(Trace(arrivals=[0, 1], service_times=[3, 3]), servers=1)
    Replay(2 requests on 1 server: mean response time 4 s, p99 4.98 s)
    """

    response_times: Floats
    waiting_times: Floats
    servers: int
    seed: int
    backlog_growing: bool

    def percentile(self, percent: float, measure: str = "response_time") -> float:
        """Return a percentile of ``"response_time"`` or ``"waiting_time"``, as NumPy defines it."""
        waiting = one_of("measure", measure, TIMES) == "waiting_time"
        times = self.waiting_times if waiting else self.response_times
        (percent,) = percents("percent", [percent])
        return float(np.percentile(times, percent))

    def __repr__(self) -> str:
        return (
            f"Replay({counted(self.response_times.size, 'request')} on "
            f"{counted(self.servers, 'server')}: mean response time "
            f"{duration(self.response_times.mean())}, p99 {duration(self.percentile(99))}"
            f"{', backlog still growing' if self.backlog_growing else ''})"
        )


def replay(
    trace: Trace,
    servers: int,
    *,
    slots: int = 1,
    routing: Rule = "shortest_queue",
    choices: int | None = None,
    growth: float = 0,
    seed: int | None = None,
    progress: bool = True,
) -> Replay:
    """Serve the log's own requests, in order, on a pool that starts empty.

    Each queue is first come, first served. A request that ends just as another arrives has left.

    Parameters
    ----------
    trace
        The log.
    servers
        The number of servers.
    slots
        How many requests a server works on at once, each at full speed.
    routing
        ``"shortest_queue"``, ``"bernoulli"``, ``"round_robin"`` or ``"power_of_d"``, as for
        `qbounds.simulate`; or ``"shared"``, one queue for all the servers.
    choices
        The d of power-of-d routing; by default 2.
    growth
        The share by which the traffic grows: 0.1 plays the arrivals 10% faster.
    seed
        A whole number that fixes the ties and the random choices. By default one is drawn.
    progress
        Whether to show a progress bar on standard error when the work takes over a second.

    Warns
    -----
    AccuracyWarning
        If the backlog is still growing as the log ends. A longer log would then give longer waits.

    Examples
    --------
    >>> log = Trace(arrivals=[0, 1, 2], service_times=[5, 2, 1])
    >>> replay(log, servers=2, routing="round_robin").response_times
    array([5., 2., 4.])
    """
    instance("trace", trace, Trace)
    setup = checked_setup(slots, routing, choices, growth)
    servers, seed = whole("servers", servers), checked_seed(seed)
    checked_choices(choices, routing, servers)
    with Progress("qbounds", progress) as bar:
        waits = setup.waits(trace, servers, seed, bar)
    trouble = setup.falling_behind(trace, servers, waits)
    if trouble:
        warnings.warn(trouble, AccuracyWarning, stacklevel=2)
    return Replay(
        response_times=waits + trace.service_times,
        waiting_times=waits,
        servers=servers,
        seed=seed,
        backlog_growing=bool(trouble),
    )


@dataclass(frozen=True)
class Setup:
    """Everything about a replay but the log and the number of servers."""

    slots: int
    routing: str
    choices: int | None
    speed: float  # of the arrivals' clock

    def is_random(self, servers: int) -> bool:
        return servers > 1 and self.routing not in ("shared", "round_robin")

    def load(self, trace: Trace, servers: int) -> float:
        """A log of one moment has no rate, and so no load."""
        return trace.offered_load * self.speed / (servers * self.slots) if trace.span else 0.0

    def waits(self, trace: Trace, servers: int, seed: int, bar: Progress) -> Floats:
        pool = self._pool(servers, seed)
        # In floating point 0.1 + 0.2 is not 0.3. Whole microseconds keep a log's ties exact.
        exact = trace._in_whole_microseconds
        waits = np.empty(len(trace))
        done, clock = 0, 0.0
        while done < len(trace):
            bar.tick()
            batch = slice(done, done + max(CHUNK, pool.carried))
            times, services = trace.arrivals[batch], trace.service_times[batch].copy()
            if exact:
                times, services = np.rint(times * MICROSECONDS), np.rint(services * MICROSECONDS)
            waits[batch] = pool.serve((times - clock) / self.speed, services)
            done, clock = batch.stop, times[-1]
        if exact:
            waits /= MICROSECONDS
        return waits

    def overloaded(self, trace: Trace, servers: int, waits: Floats) -> bool:
        """Whether the pool could not keep up if the log went on as it has."""
        if self.load(trace, servers) < 1 or is_brief(trace):
            return False
        return self._waiting_at_end(trace, waits) >= _SMALLEST_BACKLOG

    def falling_behind(self, trace: Trace, servers: int, waits: Floats) -> str:
        """Say how the pool is still falling behind as the log ends, or return an empty string."""
        main = len(trace) - len(trace) // 100
        if trace.arrivals[main - 1] < trace.span / 2:  # a few stragglers come long after the end
            trace, waits = Trace(trace.arrivals[:main], trace.service_times[:main]), waits[:main]
        backlog = self._waiting_at_end(trace, waits)
        if backlog < _SMALLEST_BACKLOG:
            return ""
        load = self.load(trace, servers)
        if load >= 1:
            cause = f"the load is {load:.3g}, so the backlog must keep growing"
        elif _still_rising(trace.arrivals / self.speed, waits):
            cause = "the backlog is still growing"
        else:
            return ""
        return (
            f"with {counted(servers, 'server')} {cause}: as the log ends, {backlog:,} requests "
            "are waiting, and a longer log would show longer waits"
        )

    def _waiting_at_end(self, trace: Trace, waits: Floats) -> int:
        return int(np.count_nonzero(waits > (trace.span - trace.arrivals) / self.speed))

    def _pool(self, servers: int, seed: int) -> Pool:
        require_size(servers, self.slots)
        rng = streams(seed)[2]
        if self.routing == "shared":  # this is one server that has every slot
            slots = servers * self.slots
            return Pool(servers=1, slots=slots, routing="round_robin", choices=None, rng=rng)
        choices = self.choices and min(self.choices, servers)
        return Pool(
            servers=servers, slots=self.slots, routing=self.routing, choices=choices, rng=rng
        )


def checked_setup(slots: int, routing: str, choices: int | None, growth: float) -> Setup:
    one_of("routing", routing, RULES)
    if choices is not None:
        choices = whole("choices", choices)
        checked_choices(choices, routing, servers=choices)
    if not -1 < finite("growth", growth) <= 1e6:
        raise ModelError(f"growth must be above -1 and at most a million, not {growth!r}")
    return Setup(whole("slots", slots), routing, choices, 1 + float(growth))


def _still_rising(arrivals: Floats, waits: Floats) -> bool:
    """Whether, over some final stretch, the backlog rose beyond chance and ends near its peak.

    At a load of exactly 1, with Poisson arrivals and exponential service, the backlog wanders by
    about sqrt(2 m) in m arrivals. Three times that is taken for a trend.
    """
    started = np.sort(arrivals + waits).searchsorted(arrivals, side="right")
    backlog = np.maximum(np.arange(1, arrivals.size + 1) - started, 0)
    # A log of regular bursts may well end in one. That is no trend if the others were cleared.
    cleared = np.cumsum(backlog == 0)
    earlier = cleared[(backlog >= 0.9 * backlog[-1]) & (cleared < cleared[-1])]
    if np.unique(earlier).size >= _USUAL_BURSTS:
        return False
    stretch = arrivals.size
    while stretch >= _SHORTEST_STRETCH:
        recent = backlog[-stretch:]
        rose = recent[-1] - recent[0] > 3 * math.sqrt(2 * stretch)
        if rose and recent[-1] >= 0.9 * recent.max():
            return True
        stretch = stretch * 2 // 3
    return False
