"""How long a caller who never hung up would wait, among callers who do.

Time is in mean service times. There are K servers, the load is a, and a waiting caller hangs up at
the rate theta. Given that all the servers are busy, this *offered wait* has a density in proportion
to

    exp(a * H(x) - K * x),    where H(x) = (1 - exp(-theta * x)) / theta.

(Behind n waiting callers it is a sum of exponential times, at the rates K + theta * j for j from 0
to n. Weighting these by the chain's probabilities gives the series of the exponential.) H(x) is the
mean time that a real caller stays, if offered the wait x.

The density has one peak and a concave logarithm. So Gauss's rule, on panels that widen away from
the peak, integrates it to round-off, and the work does not grow with the length of the queue.
"""

import math
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# The panels' ends, in lengths of the first. They span more than any rates that `erlang_a` accepts.
_ENDS = np.append(0, 1.5 ** np.arange(360))
_DEPTH = 800  # where the density has fallen by exp(-_DEPTH), it has underflowed
_SERIES = [1 / math.factorial(n) for n in range(18, 1, -1)]


class _Sample(NamedTuple):
    """Waits, and weights that integrate the density, when its peak has the height 1."""

    waits: Floats
    weights: Floats


class OfferedWait:
    """``theta`` may be 0 if the load is below the number of servers.

    Attributes
    ----------
    log_area
        The logarithm of the integral of ``exp(a * H(x) - K * x)``.
    mean_stay
        The mean time in the queue of a caller who finds the servers busy.
    """

    def __init__(self, servers: int, load: float, theta: float) -> None:
        self._theta = theta
        self._served = min(load, float(servers))  # a * exp(-theta * x) at the peak
        self._spare = servers - self._served
        log_overload = math.log1p((load - self._served) / servers)
        self._peak = log_overload / theta if log_overload else 0.0
        log_height = servers * self._peak * log_overload * _bend(np.array([-log_overload]))[0]

        waits, weights = self._sample(math.inf)
        self._area = float(weights.sum())
        self.log_area = float(log_height) + math.log(self._area)
        stays = -np.expm1(-theta * waits) / theta if theta else waits
        self.mean_stay = float(weights / self._area @ stays)

    def answered_within(self, time: float) -> float:
        """The share, of those who find the servers busy, who are answered within this time."""
        waits, weights = self._sample(time)
        return float(weights / self._area @ np.exp(-self._theta * waits))

    def _log_density(self, past_peak: Floats) -> Floats:
        scaled = self._theta * past_peak
        return -past_peak * (self._spare + self._served * scaled * _bend(scaled))

    def _sample(self, longest: float) -> _Sample:
        """Cover the waits from 0 to ``longest``. Distances from the peak keep their digits."""
        highest = min(longest, self._peak)
        before = self._edges(-1, highest - self._peak, room=highest)
        after = self._edges(1, 0.0, room=longest - highest)
        edges = np.concatenate([before[::-1], after[1:]])
        halves = np.diff(edges)[:, None] / 2
        steps = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        heights = np.exp(self._log_density(highest - self._peak + steps))
        return _Sample(highest + steps, (halves * _WEIGHTS).ravel() * heights)

    def _edges(self, direction: int, start: float, room: float) -> Floats:
        """Return the ends of the panels on one side of ``start``, measured from it."""
        theta = self._theta
        # The first panel is shorter than any distance over which the density changes much.
        steepness = self._served * math.expm1(-theta * start) + self._spare
        reach = 1 / (steepness + theta + math.sqrt(self._served) * math.sqrt(theta))
        edges = direction * np.minimum(reach * _ENDS, room)
        finished = (np.abs(edges) == room) | (self._log_density(start + edges) < -_DEPTH)
        return np.asarray(edges[: np.flatnonzero(finished)[0] + 1])


def _bend(z: Floats) -> Floats:
    """Return ``(exp(-z) - 1 + z) / z**2``, by its series where subtracting would lose digits."""
    near = np.abs(z) < 1
    far = np.where(near, 1.0, z)
    series = np.polyval(_SERIES, -np.where(near, z, 0.0))
    return np.asarray(np.where(near, series, (np.expm1(-far) / far + 1) / far))
