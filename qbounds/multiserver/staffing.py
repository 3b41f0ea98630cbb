"""How many servers an M/M/K queue needs: exactly, and by the square-root rule.

With an offered load of a erlangs and ``a + beta * sqrt(a)`` servers, the probability of waiting
tends to a limit strictly between 0 and 1 as a grows (Halfin and Whitt, 1981).
"""

import math
from bisect import bisect_left

from scipy.optimize import brentq
from scipy.special import expit, log_ndtr, logit

from qbounds._arguments import overloaded, positive
from qbounds.classical import erlang_c
from qbounds.errors import ModelError

__all__ = ["exact", "halfin_whitt", "safety_factor", "square_root"]

_HEAVIEST = 1e12


def _log_odds(beta: float) -> float:
    """Of not waiting: the log of ``beta * Phi(beta) / phi(beta)``."""
    return math.log(beta) + float(log_ndtr(beta)) + beta * beta / 2 + math.log(2 * math.pi) / 2


def halfin_whitt(beta: float) -> float:
    """Return the limiting probability of waiting, for a positive ``beta``.

    Examples
    --------
    >>> round(halfin_whitt(1), 4)
    0.2234
    """
    return float(expit(-_log_odds(positive("beta", beta))))


def safety_factor(wait_probability: float) -> float:
    """Return the ``beta`` whose limiting probability of waiting is this one.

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
    and by more for smaller ones.

    Examples
    --------
    >>> square_root(load=1000, wait_probability=0.2)
    1034
    """
    load = _load(load)
    return max(math.ceil(load + safety_factor(wait_probability) * math.sqrt(load)), int(load) + 1)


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

    near = max(square_root(load, target) - 2, int(load) + 1)
    candidates = range(int(load) + 1, near + 1) if enough(near) else range(near, near + 1000)
    return candidates[bisect_left(candidates, True, key=enough)]


def _load(load: float) -> float:
    if positive("load", load) > _HEAVIEST:
        raise ModelError(f"load must be at most {_HEAVIEST:g}, not {load!r}")
    return float(load)


def _probability(value: float) -> float:
    if not 1e-300 <= positive("wait_probability", value) < 1:
        raise ModelError(f"wait_probability must be below 1 and at least 1e-300, not {value!r}")
    return float(value)
