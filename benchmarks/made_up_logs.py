"""The log that the benchmarks read and replay."""

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]


def bursty_log(requests: int) -> tuple[Times, Times]:
    """Return arrivals and service times, in seconds to the microsecond.

    Each thousand requests come at their own rate, from 40 to 200 a second. Service is lognormal,
    with a mean of 0.14 s.
    """
    rng = np.random.default_rng(1)
    rates = np.repeat(rng.uniform(40, 200, requests // 1000 + 1), 1000)[:requests]
    arrivals = np.cumsum(rng.exponential(1 / rates))
    return arrivals.round(6), rng.lognormal(-2.3, 0.8, requests).round(6)
