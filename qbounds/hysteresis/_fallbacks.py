"""Bounds on the autoscaler's tails that need no tagged chain. Time is in mean service times.

A job is still waiting when the k-th job after it arrives just if that one finds k or more waiting.
So the wait's tail is close to that of the queue's length, whenever the queue is long.
"""

import math

import numpy as np
from scipy.special import gammainc, gammaincc

from qbounds._arrays import Floats
from qbounds.bounding.tails import Interval
from qbounds.classical import erlang_c
from qbounds.hysteresis._repeating import Tail
from qbounds.hysteresis.model import Hysteresis
from qbounds.hysteresis.solution import Solution

_TABLE = 200_000  # states of the repeating part that are listed
_MANY_ARRIVALS = 1e5  # beyond this, SciPy's Poisson tails lose digits
_DEVIATIONS = np.linspace(-8, 8, 65)
_MULTIPLES = np.geomspace(1e-3, 4, 25)
_SHARES_OF_LIMIT = np.append(np.geomspace(1e-4, 0.5, 14), [0.7, 0.9, 0.99])
_CELLS = np.linspace(0, 1, 65) ** 2
_LONGEST_SERVICE = 700.0  # the chance of a longer one underflows


class RoughTail:
    """Encloses the tail of the wait, or of the response time if ``own``.

    ``slack`` is the relative error in the load and in any probability that it is given.
    """

    def __init__(self, scaler: Hysteresis, own: bool, slack: float) -> None:
        self._scaler, self._own, self._slack = scaler, own, min(slack + 1e-9, 1.0)
        self._offered = scaler.arrival_rate / scaler.service_rate
        self._pool_waits = erlang_c(scaler.servers, self._offered)
        self._mean_wait, self._waits = math.inf, 1.0
        # With 1, 2, ... active servers, at least so many jobs are waiting.
        marks = enumerate((0, *scaler.reverse))
        self._fewest_waiting = np.array([min(mark - i, 1e15) for i, mark in marks], dtype=float)
        # The chances of at least 0, 1, ... jobs waiting. The last stands for all later ones.
        self._at_least_low, self._at_least_high = np.array([1.0, 0.0]), np.ones(2)

    def learn(self, solution: Solution, repeating: Tail, waits: float) -> None:
        """Use the stationary distribution, and the probability of waiting at all."""
        servers = self._scaler.servers
        jobs, active, _ = solution._states
        block, power = solution._at_border[None] @ repeating.rate_matrix, repeating.rate_matrix
        while block.size < _TABLE and block[-1].sum() > 1e-300:
            block, power = np.vstack([block, block @ power]), power @ power
        step, phase = np.indices(block.shape)
        lengths = np.append(jobs - active, solution._border + step - phase)
        listed = np.bincount(lengths, np.append(solution._weights, block))
        at_least = np.append(np.cumsum(listed[::-1])[::-1], 0.0)
        rest = float(repeating.summed(block[-1]).sum())
        surely = np.arange(at_least.size) <= solution._border + len(block) + 1 - servers
        self._at_least_low, self._at_least_high = at_least + rest * surely, at_least + rest
        self._at_least_low[-1] = 0.0
        self._mean_wait, self._waits = solution.waiting_time * self._scaler.service_rate, waits

    def __call__(self, t: float) -> Interval:
        if not self._own:
            low, high = self._wait(np.array([t]))
            return Interval(float(low[0]), float(high[0]))
        # Split the job's own service time into cells. In each, the wait has less time left.
        edges = np.append(min(t, _LONGEST_SERVICE) * _CELLS, t)
        chances = np.exp(-edges[:-1]) * -np.expm1(-np.diff(edges))
        low, high = self._wait(t - edges)
        return Interval(
            (math.exp(-t) + float(chances @ low[:-1])) * (1 - 1e-12),
            (math.exp(-t) + float(chances @ high[1:])) * (1 + 1e-12),
        )

    def _wait(self, times: Floats) -> tuple[Floats, Floats]:
        scaler, offered, slack = self._scaler, self._offered, self._slack
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            mean = np.minimum(offered * times, 1e300)[:, None]
            counts = np.hstack([mean + np.sqrt(mean) * _DEVIATIONS, mean * _MULTIPLES])
            counts = np.maximum(np.floor(counts), 1.0)
            row = np.minimum(counts, self._at_least_low.size - 1).astype(np.intp)
            fewer, enough = _poisson_sides(counts, mean)
            likely = np.maximum(self._at_least_low[row], self._by_work(counts))
            low = (likely * (1 - slack) - enough * (1 + slack)).max(axis=1)
            high = (np.minimum(self._at_least_high[row], self._by_drift(counts)) + fewer).min(
                axis=1
            )

            # All the servers always on are no worse, and one server alone is no better.
            spare = scaler.servers * (1 - scaler.load) * (1 + slack)
            low = np.maximum(low, self._pool_waits * np.exp(-spare * times) * (1 - slack))
            if offered < 1:
                spare = max(1 - offered * (1 + 1e-15), 0.0)
                high = np.minimum(high, offered * np.exp(-spare * times))
            high = np.fmin(np.minimum(high, self._waits), self._mean_wait / times)
        return low, high / (1 - slack) if slack < 1 else np.ones_like(high)

    def _by_work(self, counts: Floats) -> Floats:
        """From below, the chance of so many jobs waiting: servers that work need a queue."""
        too_few = np.searchsorted(self._fewest_waiting, counts)
        extra = np.maximum(self._offered * (1 - 1e-15) - too_few, 0.0)
        return extra / np.maximum(self._scaler.servers - too_few, 1)

    def _by_drift(self, counts: Floats) -> Floats:
        """From above, the chance of so many jobs waiting: it falls past the last threshold."""
        scaler = self._scaler
        spare = (1 - scaler.load) * (1 - self._slack)
        border = max(scaler.forward, default=0) + 1
        if spare <= 0 or border > 1e15:
            return np.ones_like(counts)
        setup_rate = scaler.setup_rate / scaler.service_rate
        decay = min(spare, setup_rate) * _SHARES_OF_LIMIT
        log_factor = np.log(scaler.load) + np.log1p(-decay) - np.log(decay * (spare - decay))
        log_factor -= (scaler.servers - 1) * np.log1p(-decay / setup_rate)
        logs = (log_factor + (counts[..., None] - border) * np.log1p(-decay)).min(axis=-1)
        return np.where(counts >= border, np.exp(np.minimum(logs, 0.0)), 1.0)


def _poisson_sides(counts: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Bound from above the chances of fewer arrivals than each count, and of at least as many."""
    distance = np.maximum(np.abs(counts - mean) - 1e-15 * mean, 0.0)
    chernoff = np.exp(-distance * (distance / np.maximum(counts, mean)) / 2)
    fewer, enough = np.where(counts < mean, chernoff, 1.0), np.where(counts > mean, chernoff, 1.0)
    few = mean[:, 0] <= _MANY_ARRIVALS
    fewer[few], enough[few] = gammaincc(counts[few], mean[few]), gammainc(counts[few], mean[few])
    return fewer, enough
