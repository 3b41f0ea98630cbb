"""Erlang's loss formula for many links at once, in the form that Newton's method needs."""

import math

import numpy as np
from scipy.special import gammaincc, gammaln

from qbounds._arrays import Floats


def link_terms(log_offered: Floats, capacities: Floats) -> tuple[Floats, Floats, Floats]:
    """Return ``y = -log(1 - B)``, its derivative in ``log_offered``, and 1 less that derivative.

    Each keeps its relative accuracy however light or heavy the load. Capacities are 1 or more.
    """
    y, slope, rest = np.empty((3, capacities.size))
    light = log_offered <= np.log(capacities)
    t, size = log_offered[light], capacities[light]
    offered = np.exp(t)
    lost = np.exp(size * t - offered - gammaln(size + 1)) / gammaincc(size + 1, offered)
    y[light] = -np.log1p(-lost)
    slope[light] = lost * (size / (1 - lost) - offered)
    rest[light] = 1 - slope[light]

    # Under overload few circuits are free, and their number has a short distribution.
    t, size = log_offered[~light, None], capacities[~light, None]
    largest = float(size.max(initial=1))
    free = np.arange(1, min(largest, 10 * math.sqrt(largest) + 40) + 1)
    steps = np.maximum(size - free + 1, 0) * np.exp(-t)
    weights = np.cumprod(steps, axis=1)
    total = weights.sum(axis=1)
    mean = weights @ free / (1 + total)
    variance = ((weights * (free - mean[:, None]) ** 2).sum(axis=1) + mean**2) / (1 + total)
    y[~light] = np.log1p(1 / total)
    rest[~light] = variance / (size[:, 0] - mean)
    slope[~light] = 1 - rest[~light]
    return y, slope, rest
