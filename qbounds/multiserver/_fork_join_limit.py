"""The heavy-traffic limit of a fork-join queue: ``1 - load`` times its mean response time.

Near load 1 the backlogs move like Brownian motions that share half of their variance. Any queues
with that property have the same limit, so we use the simplest. At each tick one coin decides
whether every queue gains a task, and then a coin for each queue decides whether it loses one.

Given the shared coins, the queues are independent and alike. So only those coins are tossed, with
a fixed seed, and one queue's distribution is carried along exactly. If that queue is longer than n
with chance T, the longest of K is with chance ``1 - (1 - T)**K``. One run thus serves every K.
"""

import functools

import numpy as np

from qbounds._arrays import Floats
from qbounds._fork_join import harmonic

_DRIFT = 0.1  # tasks lost per tick; the error from this coarseness is about a third of its square
_GAIN, _LOSS = (1 - _DRIFT) / 2, (1 + _DRIFT) / 2
_TASK = _DRIFT / (_GAIN * _LOSS)  # in units that give one Brownian backlog the mean 1
_PATHS, _LENGTHS = 200, 80
_WARM_UP, _TICKS, _BETWEEN_LOOKS = 1000, 4000, 50
_MOST_SERVERS = 10**9  # with more, the longest queue would outgrow the run
_TWO_SERVERS = 11 / 8


def heavy_traffic_limit(servers: int) -> float:
    """Return the limit, which is exact for one or two servers, and otherwise within about 1%."""
    if servers <= 2:
        return _TWO_SERVERS if servers == 2 else 1.0
    if servers > _MOST_SERVERS:
        least_growth = (harmonic(servers) - harmonic(_MOST_SERVERS)) / 2
        return heavy_traffic_limit(_MOST_SERVERS) + least_growth
    # Measuring only the rise from two servers cancels most of the run's luck.
    log_within, weights = _chances()
    rise = weights @ (np.exp(2 * log_within) - np.exp(float(servers) * log_within))
    return _TWO_SERVERS + _TASK * float(rise)


@functools.cache
def _chances() -> tuple[Floats, Floats]:
    """Return values of ``log(1 - T)``, and the mean number of lengths n that have each."""
    rng = np.random.default_rng(1)
    longer = np.zeros((_LENGTHS + 2, _PATHS))  # row n + 1 is the chance of more than n tasks
    longer[0] = 1
    looks = []
    for tick in range(_TICKS):
        coins = rng.random(_PATHS // 2)
        gains = np.concatenate([coins, 1 - coins]) < _GAIN  # each path has its mirror image
        longer[1:-1] = np.where(gains, longer[:-2], longer[1:-1])
        longer[1:-1] = (1 - _LOSS) * longer[1:-1] + _LOSS * longer[2:]
        if tick >= _WARM_UP and tick % _BETWEEN_LOOKS == 0:
            looks.append(longer[1:-1].copy())
    hazards = -np.log1p(-np.clip(looks, 1e-20, 1 - 1e-10))
    counts, edges = np.histogram(np.log(hazards), bins=4000)
    return -np.exp((edges[1:] + edges[:-1]) / 2), counts / (len(looks) * _PATHS)
