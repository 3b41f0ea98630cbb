"""Made-up logs, whose true nature is known."""

import numpy as np

from qbounds import traces


def poisson(count, rate=1.0, seed=0, service=None):
    """Poisson arrivals, and exponential service with mean 1 unless ``service`` draws another."""
    rng = np.random.default_rng(seed)
    arrivals = rng.exponential(1 / rate, count).cumsum()
    return traces.Trace(arrivals, service(rng, count) if service else rng.exponential(size=count))


def modulated(rates, seconds, seed=0):
    """Poisson arrivals at each of the rates in turn, for so many seconds each."""
    rng = np.random.default_rng(seed)
    starts = np.repeat(seconds * np.arange(len(rates)), rng.poisson(np.multiply(rates, seconds)))
    arrivals = starts + rng.uniform(0, seconds, starts.size)
    return traces.Trace(arrivals, rng.exponential(size=starts.size))
