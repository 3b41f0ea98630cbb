"""How many servers one shared queue needs: exactly, and by the square-root rule.

With an offered load of a erlangs and ``a + beta * sqrt(a)`` servers, the probability of waiting
tends to a limit strictly between 0 and 1 as a grows (Halfin and Whitt, 1981).
"""

import math
import warnings
from collections.abc import Callable

from scipy.optimize import brentq
from scipy.special import expit, log_ndtr, logit

from qbounds._arguments import non_negative, overloaded, positive
from qbounds._search import first_passing
from qbounds.classical import erlang_a, erlang_c
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError

__all__ = ["exact", "for_service_level", "halfin_whitt", "safety_factor", "square_root"]

_HEAVIEST = 1e12
_TOLERANCE = 0.1


def _log_odds(beta: float) -> float:
    """Of not waiting: the log of ``beta * Phi(beta) / phi(beta)``."""
    return math.log(beta) + float(log_ndtr(beta)) + beta * beta / 2 + math.log(2 * math.pi) / 2


def halfin_whitt(beta: float) -> float:
    """Return the limiting probability of waiting, for a positive ``beta``.

    This is exact for the limit, and too low for a real centre. It is within 10% of Erlang's C
    formula from about ``4 * (2 * beta + beta**3)**2`` erlangs up: 36 for a ``beta`` of 1, and 576
    for 2. For a given centre, use `qbounds.classical.erlang_c`.

    Examples
    --------
    >>> round(halfin_whitt(1), 4)
    0.2234
    """
    return float(expit(-_log_odds(positive("beta", beta))))


def safety_factor(wait_probability: float) -> float:
    """Return the ``beta`` whose limiting probability of waiting is this one.

    It is the inverse of `halfin_whitt`, and suits the same loads.

    Examples
    --------
    >>> round(safety_factor(0.2), 4)
    1.0615
    """
    wanted = -float(logit(_probability(wait_probability)))
    return math.exp(brentq(lambda t: _log_odds(math.exp(t)) - wanted, -50, 4, xtol=1e-14))


def square_root(load: float, wait_probability: float) -> int:
    """Return the servers that the square-root rule gives for an offered load in erlangs.

    This is an approximation, and tends to be too few: by one or two for targets down to 0.01,
    and by more for smaller ones. `exact` is as quick.

    Warns
    -----
    AccuracyWarning
        If the answer is more than 10% too few, or lets over 10% more callers wait than was asked.

    Examples
    --------
    >>> square_root(load=1000, wait_probability=0.2)
    1034
    """
    load, target = _load(load), _probability(wait_probability)
    servers = _by_the_rule(load, target)
    needed = exact(load, target)
    waits = 1.0 if overloaded(load / servers) else erlang_c(servers, load)
    if waits > (1 + _TOLERANCE) * target or servers < (1 - _TOLERANCE) * needed:
        warnings.warn(
            f"with the square-root rule's {servers:,} servers the probability of waiting is "
            f"{waits:.3g}, not {target:g}; use staffing.exact, which gives {needed:,}",
            AccuracyWarning,
            stacklevel=2,
        )
    return servers


def exact(load: float, wait_probability: float) -> int:
    """Return the fewest servers at which Erlang's C formula is at most ``wait_probability``.

    Examples
    --------
    >>> exact(load=1000, wait_probability=0.2)
    1034
    """
    load, target = _load(load), _probability(wait_probability)

    def enough(servers: int) -> bool:
        return not overloaded(load / servers) and erlang_c(servers, load) <= target

    near = max(_by_the_rule(load, target) - 2, int(load) + 1)
    if enough(near):
        return _fewest(enough, too_few=int(load), step=near - int(load))
    return _fewest(enough, too_few=near, step=2)


def for_service_level(
    *,
    arrival_rate: float,
    service_rate: float,
    within: float,
    share: float,
    patience_rate: float = 0.0,
) -> int:
    """Return the fewest servers that meet a service level, such as "80% within 20 seconds".

    The answer is exact for one shared queue with Poisson arrivals, and exponential service times
    and patience. `qbounds.classical.erlang_a` gives the other measures of that centre.

    Parameters
    ----------
    arrival_rate, service_rate
        The reciprocals of the mean interarrival time and the mean service time.
    within
        The longest wait that counts as prompt, in the rates' unit of time. It may be 0.
    share
        The least share of all callers that must be answered that promptly, between 0 and 1.
        A caller who hangs up counts as not answered, however soon that is.
    patience_rate
        The reciprocal of the mean time that a caller will wait before hanging up (Erlang A).
        By default no one does (Erlang C).

    Examples
    --------
    Ten calls in every 180 seconds, which last 180 seconds each; and then the same, from callers
    whose mean patience is a minute:

    >>> calls = {"arrival_rate": 10 / 180, "service_rate": 1 / 180}
    >>> for_service_level(**calls, within=20, share=0.8)
    14
    >>> for_service_level(**calls, within=20, share=0.8, patience_rate=1 / 60)
    12
    """
    arrival_rate = positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    patience_rate = non_negative("patience_rate", patience_rate)
    within, share = non_negative("within", within), _share(share)
    load = arrival_rate / service_rate
    if load > _HEAVIEST:
        raise ModelError(
            f"arrival_rate={arrival_rate!r} must be at most {_HEAVIEST:g} times "
            f"service_rate={service_rate!r}"
        )

    def enough(servers: int) -> bool:
        if not patience_rate and overloaded(load / servers):
            return False
        centre = erlang_a(
            servers=servers,
            arrival_rate=arrival_rate,
            service_rate=service_rate,
            patience_rate=patience_rate,
        )
        return centre.service_level(within) >= share

    # There must be more servers than the erlangs that are answered.
    answered = share * load if patience_rate else load
    return _fewest(enough, too_few=max(int(answered) - 1, 0), step=math.isqrt(int(load)) + 1)


def _by_the_rule(load: float, target: float) -> int:
    return max(math.ceil(load + safety_factor(target) * math.sqrt(load)), int(load) + 1)


def _fewest(enough: Callable[[int], bool], too_few: int, step: int) -> int:
    servers = first_passing(enough, too_few, step)
    if servers is None:
        raise ConvergenceError("no number of servers was found that meets the target")
    return servers


def _share(value: float) -> float:
    share = positive("share", value)
    if share >= 1:
        hint = f"; for {share:g}%, give {share / 100:g}" if 1 < share < 100 else ""
        raise ModelError(f"share must be below 1, not {value!r}{hint}")
    return share


def _load(load: float) -> float:
    if positive("load", load) > _HEAVIEST:
        raise ModelError(f"load must be at most {_HEAVIEST:g}, not {load!r}")
    return float(load)


def _probability(value: float) -> float:
    if not 1e-300 <= positive("wait_probability", value) < 1:
        raise ModelError(f"wait_probability must be below 1 and at least 1e-300, not {value!r}")
    return float(value)
