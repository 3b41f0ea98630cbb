"""The fork-join formulas, from one server to 1e30, and from load 0.001 to 0.9999.

So many servers cannot be simulated one by one. But given the arrival times, their queues are
independent and alike. So the truth here draws the arrivals, follows one queue's distribution
exactly, and raises its chance of meeting a deadline to the power of the number of servers.
At the heaviest load, it follows a Brownian motion in place of the queue.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm, poisson
from worst_case import Approximation, Comparison, Point, between

from qbounds.multiserver import fork_join

LOADS = (0.001, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.9999)
_STEP = 0.25  # between deadlines, in mean response times of one task


@cache
def _log_on_time(load: float) -> NDArray[np.float64]:
    """For a sample of jobs, and for each deadline, the log of one task's chance of meeting it."""
    deadlines = np.arange(_STEP, 100 - 40 * load, _STEP) / (1 - load)
    lengths = int(deadlines[-1]) + 50
    jobs = int(20_000 + 1500 / (1 - load) ** 2)
    gaps = np.random.default_rng(1).standard_exponential(jobs)
    gaps /= gaps.mean() * load
    at_least = np.zeros(lengths)  # entry n is the chance that a job finds n tasks or more
    at_least[0] = 1
    found = []
    for block in np.array_split(gaps, 2500):
        most = min(int(block.max() + 6 * block.max() ** 0.5) + 10, lengths)
        for served in poisson.pmf(np.arange(most), block[:, None]):
            at_least[1:] = np.correlate(at_least, served, "full")[most - 1 : -1]
        found.append(at_least.copy())
    late = np.array(found[500:]) @ poisson.pmf(np.arange(lengths)[:, None], deadlines)
    return np.log1p(-np.minimum(late, 1 - 1e-15))


@cache
def _log_on_time_brownian() -> NDArray[np.float64]:
    """The same near load 1. A backlog falls at the rate 1, with shared noise and its own."""
    tick, reach = 0.1, 20
    shared = np.random.default_rng(1).normal(0, tick**0.5, 250_000)
    falls = _STEP * np.arange(-reach, reach + 1)
    late, found = np.zeros(260), []
    for block in np.array_split(shared - shared.mean(), 5000):
        for chances in _STEP * norm.pdf(falls, tick - block[:, None], tick**0.5):
            late = np.correlate(np.concatenate([np.ones(reach), late, np.zeros(reach)]), chances)
        found.append(late)
    return np.log1p(-np.minimum(found[50:], 1 - 1e-15))


def response_time(servers: int, load: float) -> float:
    """Add the rise from two servers to their exact value (Flatto and Hahn)."""
    if servers == 1:
        return 1 / (1 - load)
    logs = _log_on_time(load) if load < 0.99 else _log_on_time_brownian()
    rise = _STEP * (np.exp(2 * logs) - np.exp(float(servers) * logs)).sum(axis=1).mean()
    return ((12 - load) / 8 + rise) / (1 - load)


def _compare(formula: Callable[..., float], point: Point) -> Comparison:
    servers = round(between(point[0] ** 3, 1, 1e30))
    load = LOADS[round(point[1] * (len(LOADS) - 1))]
    return Comparison(
        f"{servers:.3g} servers at load {load}",
        lambda: [formula(servers=servers, arrival_rate=load, service_rate=1)],
        [response_time(servers, load)],
    )


_AGAINST = "simulated arrivals, with exact services"
MAPS = [
    Approximation(
        "`fork_join.interpolation`",
        "everywhere",
        _AGAINST,
        2,
        partial(_compare, fork_join.interpolation),
        400,
    ),
    Approximation(
        "`fork_join.nelson_tantawi` and `fork_join_approximation`",
        "up to 1e8 servers, or load up to 0.1",
        _AGAINST,
        2,
        partial(_compare, fork_join.nelson_tantawi),
        400,
    ),
]
