"""The fewest servers that meet a target, with proof.

With the same arrivals, one more server never makes a wait longer in distribution (Chapters 3 and 7
of the book). So an upper bound at K servers and a lower bound at K - 1 settle the question for
every size. For a dispatcher that samples, that is proved for the mean wait, and not for its tail.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache

from qbounds._arguments import non_negative, one_of, overloaded, percents, positive, whole
from qbounds._progress import Progress
from qbounds._search import first_passing
from qbounds.bounding.request import MAX_STATES, Effort
from qbounds.bounding.tails import Beyond
from qbounds.distributions import Distribution, Exponential
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError
from qbounds.results import MEASURES, Bounds, Measure
from qbounds.shortest_queue._tails import tail_bounds
from qbounds.shortest_queue.bounds import mean_bounds
from qbounds.shortest_queue.model import ShortestQueue, checked_sample, sees_every_queue

_SERVICE = "independent exponential service times"
_ASSUMPTIONS = f"Poisson arrivals and {_SERVICE}"
_POISSON = Exponential()
_HEAVIEST = 10_000  # erlangs; beyond this, each size that is tried takes a minute or more
# Most sizes are far from the target, so each is tried at these tolerances and budgets in turn.
_EFFORTS = [
    (0.1, 20_000),
    (1e-2, 200_000),
    *((rtol, math.inf) for rtol in (1e-2, 1e-4, 1e-6, 1e-9)),
]


@dataclass(frozen=True, kw_only=True, repr=False)
class Sizing:
    """What `fewest_servers` found, and the evidence for it.

    Attributes
    ----------
    servers
        A number of servers that is proven to meet the target, under the `assumptions`.
    limit
        The most that is allowed: the target for a mean, or the share of jobs beyond a percentile.
    enough
        Bounds at that many servers. Their upper end is at most ``limit``.
    one_fewer
        Bounds at one server fewer, or None if that is unstable.
    assumptions
        What the proof takes for granted. `qbounds.traces.diagnose` tests it on a log.
    monotone
        Whether it is proven that more servers never hurt. It is not for a percentile with
        ``choices``, unless the sample is the whole of every smaller pool.

    Examples
    --------
    >>> found = fewest_servers(arrival_rate=45, service_rate=1, target=1.5)
    >>> found.enough.upper <= found.limit < found.one_fewer.lower
    True
    """

    servers: int
    limit: float
    enough: Bounds
    one_fewer: Bounds | None
    assumptions: str = _ASSUMPTIONS
    monotone: bool = True

    @property
    def proven(self) -> bool:
        """Whether it is also proven, under the `assumptions`, that no smaller number will do."""
        return self.one_fewer is None or (self.monotone and self.one_fewer.lower > self.limit)

    def __repr__(self) -> str:
        fewer = "unstable" if self.one_fewer is None else f"in {self.one_fewer}"
        if self.one_fewer is not None and self.one_fewer.lower <= self.limit:
            doubt = ", which may also do"
        else:
            doubt = "" if self.proven else ", though smaller pools are not ruled out"
        return (
            f"Sizing(servers={self.servers}: {self.enough.measure} in {self.enough}, and "
            f"{fewer} with one fewer{doubt}; "
            f"assuming {self.assumptions})"
        )


def fewest_servers(
    *,
    arrival_rate: float,
    service_rate: float,
    target: float,
    measure: Measure = "response_time",
    percentile: float | None = None,
    slots: int = 1,
    choices: int | None = None,
    replacement: bool = False,
    interarrival: Distribution = _POISSON,
    max_states: int = MAX_STATES,
    progress: bool = True,
) -> Sizing:
    """Find the fewest shortest-queue servers that keep a mean or a percentile within a target.

    The proof assumes independent exponential service times, and by default Poisson arrivals. Real
    traffic can need several times as many servers; if you have a log, use
    `qbounds.traces.fewest_servers`.

    Each size is bounded only as tightly as it takes to tell which side of the target it is on. A
    thousand servers take a few seconds. With ``choices``, a dozen can take a minute.

    Parameters
    ----------
    arrival_rate
        Jobs per unit of time, over all servers.
    service_rate
        Jobs per unit of time that one busy slot finishes.
    target
        The most that the mean, or the percentile, may be.
    measure
        ``"response_time"``, ``"waiting_time"``, or, for a mean, ``"jobs"``.
    percentile
        Above 0 and below 100. With 99, at most 1% of jobs may take longer than ``target``.
    slots, choices, replacement, interarrival
        As for `ShortestQueue`. A pool with fewer servers than ``choices`` is seen whole.
    max_states, progress
        As for `qbounds.bound`.

    Raises
    ------
    ModelError
        If the service times alone break the target, or the offered load is above 10,000 a slot.
    ConvergenceError
        If the budget is too small to prove any size enough.

    Warns
    -----
    AccuracyWarning
        If the bounds at one server fewer cannot be parted from the target. The answer is then
        enough, but perhaps not the fewest, and has ``proven=False``. Also if ``percentile`` is
        below 1, where a fraction was probably meant.

    Examples
    --------
    >>> rates = {"arrival_rate": 45, "service_rate": 1}
    >>> fewest_servers(**rates, target=1.5).servers
    48
    >>> fewest_servers(**rates, target=2, measure="waiting_time", percentile=98).servers
    51
    >>> fewest_servers(**rates, slots=16, target=1.05).servers
    4
    """
    arrival_rate = positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    target, max_states = non_negative("target", target), whole("max_states", max_states)
    one_of("measure", measure, MEASURES if percentile is None else MEASURES[:2])
    if percentile is not None:
        (percentile,) = percents("percentile", [percentile])
    offered = arrival_rate / service_rate
    slots, choices = whole("slots", slots), checked_sample(choices, replacement)
    if offered > _HEAVIEST * slots:
        raise ModelError(
            f"arrival_rate / service_rate is {offered:g}, but the limit is {_HEAVIEST * slots:,}; "
            "size one share of the traffic: if the dispatcher sees every queue, pooling the "
            "shares can only lower a mean"
        )
    limit = _limit(offered, service_rate, target, measure, percentile)
    unstable = math.floor(offered / slots)
    if overloaded(offered / ((unstable + 1) * slots)):
        unstable += 1

    def pool(servers: int) -> ShortestQueue:
        return ShortestQueue(
            servers=servers,
            arrival_rate=arrival_rate,
            service_rate=service_rate,
            slots=slots,
            choices=choices if choices is None or replacement else min(choices, servers),
            replacement=replacement,
            interarrival=interarrival,
        )

    assumptions = _ASSUMPTIONS
    if not pool(unstable + 1).interarrival.is_exponential:
        assumptions = f"the given {type(interarrival).__name__} arrivals and {_SERVICE}"

    with Progress("qbounds", progress) as bar:

        @cache
        def evidence(servers: int) -> Bounds:
            queue = pool(servers)
            for done, (rtol, budget) in enumerate(_EFFORTS):
                bar.update(done / len(_EFFORTS), f"{servers:,} servers")
                effort = Effort(
                    rtol=rtol, max_states=int(min(budget, max_states)), progress=progress
                )
                if percentile is None:
                    found = mean_bounds(queue, measure, effort)
                else:
                    found = tail_bounds(queue, Beyond(target), measure, effort)
                if (
                    not found.bounds.lower <= limit < found.bounds.upper
                    or found.stopped_at == max_states
                ):
                    break
            return found.bounds

        servers = first_passing(
            lambda k: evidence(k).upper <= limit, unstable, math.isqrt(unstable) + 1
        )
        if servers is None:
            raise ConvergenceError(
                f"no number of servers was proven to meet target={target!r}, for {assumptions}: "
                f"it is too near what service alone takes, or max_states={max_states:,} is too "
                "small"
            )
        one_fewer = evidence(servers - 1) if servers - 1 > unstable else None
        result = Sizing(
            servers=servers,
            limit=limit,
            enough=evidence(servers),
            one_fewer=one_fewer,
            assumptions=assumptions,
            monotone=percentile is None or sees_every_queue(pool(max(servers - 1, unstable + 1))),
        )
    if one_fewer is not None and one_fewer.lower <= limit:
        warnings.warn(
            f"{servers:,} servers are enough, but fewer may be: with one fewer, "
            f"{one_fewer.measure} is in {one_fewer}, which round-off or "
            f"max_states={max_states:,} does not part from {limit:g}",
            AccuracyWarning,
            stacklevel=2,
        )
    return result


def _limit(
    offered: float, service_rate: float, target: float, measure: Measure, percentile: float | None
) -> float:
    """Return the limit on the bounded quantity, if enough servers could meet it."""
    if percentile is None:
        limit, what, caveat = target, "mean", ""
        floor = {"response_time": 1 / service_rate, "waiting_time": 0.0, "jobs": offered}[measure]
        reachable = target > floor
    else:
        limit, what = (100 - percentile) / 100, f"percentile {percentile:g}"
        caveat = (
            " if service times are exponential (yours may have a lighter tail: size from a log "
            "with qbounds.traces.fewest_servers, or use qbounds.simulate with service=Empirical)"
        )
        floor = -math.log(limit) / service_rate
        reachable = measure == "waiting_time" or target > floor
    if not reachable:
        raise ModelError(
            f"target={target!r} cannot be met{caveat}: with any number of servers, the {what} of "
            f"{measure} is above {floor:.6g}"
        )
    return limit
