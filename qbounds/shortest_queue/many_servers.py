"""The mean-field limit of a dispatcher that samples: infinitely many servers, at a fixed load.

Chapter 7 of the book derives it, and measures how far small pools are from it.
"""

import math
import warnings

from scipy.optimize import brentq

from qbounds.classical import erlang_c
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.results import Measure
from qbounds.shortest_queue.model import ShortestQueue, from_wait, require_exponential

_MOST_SLOTS = 10_000
_TRUSTED = 0.08  # the most doubt that gets no warning; the map of its error supports the figure


def mean_field_approximation(queue: ShortestQueue, measure: Measure = "response_time") -> float:
    """Approximate a mean for a pool with ``choices``, by its limit as the servers grow in number.

    It needs Poisson arrivals and exponential service. With one slot and d choices, a share
    ``load ** (1 + d + ... + d**(k - 1))`` of the servers hold k jobs or more. It is no bound, and
    is usually too low.

    Warns
    -----
    AccuracyWarning
        If the pool is too small for the limit to be within about 10%.

    Examples
    --------
    >>> pool = ShortestQueue(servers=1000, choices=2, arrival_rate=900, service_rate=1)
    >>> round(mean_field_approximation(pool), 4)
    2.6141
    """
    require_exponential(queue, "the mean-field limit", "use qbounds.bound or qbounds.simulate")
    if queue.choices is None:
        raise ModelError(
            "the mean-field limit is for a dispatcher that samples, not choices=None; use "
            "qbounds.bound"
        )
    slots, choices, load = queue.slots, queue.choices, queue.load
    if slots > _MOST_SLOTS:
        raise ModelError(f"slots={slots:,} is more than the limit of {_MOST_SLOTS:,}")
    if choices == 1:  # random routing, for which the limit is exact
        return from_wait(queue, _shared_wait(slots, load), measure)

    wait = _limit(load, slots, choices)
    value, shared = from_wait(queue, wait, measure), _shared_wait(queue.servers * slots, load)
    doubt = min(shared + _doubt(queue, choices, wait), _shared_wait(slots, load))
    if wait < shared or not from_wait(queue, wait + doubt, measure) < (1 + _TRUSTED) * value:
        warnings.warn(
            f"the mean-field limit may be more than 10% off for servers={queue.servers:,} at this "
            "load; use qbounds.bound for up to about 16 servers, or else qbounds.simulate",
            AccuracyWarning,
            stacklevel=2,
        )
    return value


def _shared_wait(slots: int, load: float) -> float:
    return erlang_c(slots, load * slots) / (slots * (1 - load))


def _limit(load: float, slots: int, choices: int) -> float:
    """Return the mean wait, from the shares of the servers that have 1, 2, ... jobs waiting."""
    shares = [_share_full(load, slots, choices)]
    while shares[-1] > 1e-17 * sum(shares[1:]):
        shares.append(load * shares[-1] ** choices)
    return sum(shares[1:]) / (load * slots)


def _doubt(queue: ShortestQueue, choices: int, wait: float) -> float:
    """Guess how much a finite pool's wait differs, apart from the times when it is all busy."""
    load, slots = queue.load, queue.slots
    # Its number of busy slots swings, and the wait rises faster than it falls.
    swing = min(math.sqrt(load / (queue.servers * slots)), (1 - load) / 2, load / 2)
    swung = (_limit(load + swing, slots, choices) + _limit(load - swing, slots, choices)) / 2
    # Where few servers are full, the draws of one sample are far from independent.
    share = _share_full(load, slots, choices)
    pairs = choices * (choices - 1) / 2
    repeats = pairs * (1 - share) / (queue.servers * share) if share else math.inf
    return abs(swung - wait) + wait * math.expm1(min(repeats, 300))


def _share_full(load: float, slots: int, choices: int) -> float:
    """Return the share of the servers that have every slot busy."""

    def log_share_of_all(log_share: float) -> float:
        """Work down from the share with ``slots - 1`` jobs or more, by each length's balance."""
        # `fraction` is the share with one job more, over this one. Logarithms do not underflow.
        fraction = load * math.exp((choices - 1) * min(log_share, 0))
        for jobs in range(slots - 1, 0, -1):
            finishing = jobs * max(1 - fraction, 1e-300) / (load * slots)
            terms = sorted([choices * log_share, log_share + math.log(finishing)])
            below = (terms[1] + math.log1p(math.exp(terms[0] - terms[1]))) / choices
            fraction, log_share = math.exp(min(log_share - below, 0)), below
            if log_share > 0:
                return log_share + jobs - 1
        return log_share

    if slots == 1:
        return load
    if log_share_of_all(-745.0) >= 0:
        return 0.0
    return load * math.exp(choices * brentq(log_share_of_all, -745.0, 0.0, xtol=1e-15))
