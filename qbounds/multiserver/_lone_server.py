"""One server of an affinity pool, cut out from the rest. Time is in mean local service times."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

# The chances of success between which fixed points are looked for.
_SUCCESSES = [0.0, *np.geomspace(1e-12, 0.01, 21), *expit(np.arange(-4.4, 8, 0.2)), 1.0]


class Server(NamedTuple):
    """The server in the long run, if its probes succeed and it is robbed at given rates."""

    success: float
    theft: float
    eligible: float  # the chance that it has a job to spare
    emptying: float  # the rate at which it runs out of work
    response_time: float

    @property
    def stealing(self) -> float:
        return self.emptying * self.success


class _Sums(NamedTuple):
    """Of some weights for 1 job up to the threshold: their total, first moment and last."""

    total: float
    jobs: float
    last: float

    @classmethod
    def of(cls, weights: list[float]) -> "_Sums":
        return cls(sum(weights), sum(n * w for n, w in enumerate(weights, 1)), weights[-1])


class LoneServer:
    """The weights of the server's states are per unit of flow into emptiness.

    A migrated job is taken on only with an empty queue, so that phase is entered only at length 1,
    and its weights fall geometrically. By the cut equations, the weight of n jobs is the load times
    that of n - 1, plus ``1 - slow`` times that of n jobs with a migrated one in service.
    """

    def __init__(self, load: float, slow: float, threshold: int) -> None:
        self.load, self.slow, self.threshold = load, slow, threshold
        # What migration adds is in proportion to the chance of success, which is 1 here.
        away = 1 / (load + slow)
        added = [(1 - slow) * away]
        for _ in range(threshold - 1):
            away *= load / (load + slow)
            added.append(load * added[-1] + (1 - slow) * away)
        self._plain = _Sums.of([load**n for n in range(threshold)])
        self._added, self._last_away = _Sums.of(added), away

    def at(self, success: float, theft: float) -> Server:
        load, slow, top = self.load, self.slow, self.threshold
        # Above the threshold the migrated phase falls by the smaller root of a quadratic.
        middle = load + slow + theft
        decay = 2 * load / (middle + math.sqrt(middle**2 - 4 * theft * load))
        # Theft from above adds to the migrated phase at the threshold.
        away = success * self._last_away
        returned = away * theft * decay / (load + slow - theft * decay)
        away_above = (away + returned) * decay / (1 - decay)
        last = self._plain.last + success * self._added.last + (1 - slow) * returned
        # Sums over n > threshold of the cut equations, plain and weighted by n - threshold.
        spare = 1 + theft - load
        above = (load * last + (1 - slow) * away_above) / spare
        excess = (load * (last + above) + (1 - slow) * away_above / (1 - decay)) / spare
        high = above + (1 - slow) * returned
        total = (1 - success) / load + self._plain.total + success * self._added.total + high
        jobs = self._plain.jobs + success * self._added.jobs + top * high + excess
        return Server(success, theft, above / total, 1 / total, jobs / total / load)

    def balanced(self, success: float, probes: float) -> Server:
        """Find the rate of theft at which servers lose as many jobs as they take."""
        if success == 0:
            return self.at(0.0, 0.0)

        def excess(log_theft: float) -> float:
            server = self.at(success, math.exp(log_theft))
            return server.eligible * server.theft - server.stealing

        # Thieves probe no faster than they finish jobs.
        most = math.log(2 * probes)
        log_theft = most if excess(most) <= 0 else brentq(excess, -700, most, xtol=1e-13)
        return self.at(success, math.exp(log_theft))

    def shortfall(self, success: float, probes: float) -> float:
        """Return how much more often than this the probes of independent servers would succeed."""
        eligible = min(self.balanced(success, probes).eligible, 1 - 1e-16)
        return -math.expm1(probes * math.log1p(-eligible)) - success

    def fixed_points(self, probes: float) -> list[Server]:
        """Return those that a large pool can settle at, from the one with the least stealing."""
        if not probes:
            return [self.at(0.0, 0.0)]
        shortfalls = [self.shortfall(success, probes) for success in _SUCCESSES]
        roots = [0.0] * (shortfalls[0] <= 1e-14)
        for (low, before), (high, after) in pairwise(zip(_SUCCESSES, shortfalls, strict=True)):
            if before > 1e-14 * (low == 0) and after <= 0:
                roots.append(brentq(self.shortfall, low, high, (probes,), xtol=1e-14))
        return [self.balanced(success, probes) for success in roots]
