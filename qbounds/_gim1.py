"""The root that solves a GI/M/1 queue, for the closed forms and the bounds that rest on it."""

import math
from collections.abc import Callable

from scipy.optimize import brentq

from qbounds._arguments import EPSILON
from qbounds.errors import ModelError


def round_robin_wait(servers: int, load: float) -> float:
    """Return the mean wait, in mean service times, of an E_K/M/1 queue."""
    log_root = gim1_log_root(load, lambda s: -servers * math.log1p(s / servers))
    return math.exp(log_root) / -math.expm1(log_root)


def gim1_log_root(load: float, log_transform: Callable[[float], float]) -> float:
    """Return ``log(sigma)``, which resolves both a tiny sigma and a tiny ``1 - sigma``."""

    def excess(log_root: float) -> float:
        # Dividing by log_root removes the trivial root sigma = 1.
        return max(log_transform(-math.expm1(log_root) / load), -1e4) / log_root - 1

    far = -2e4
    near = load - 1
    while excess(near) <= 0:
        far, near = near, near / 2
        if near > -1e-6 * (1 - load):
            raise ModelError(f"transform has no root at the load {load!r}; is its mean below 1?")
    return float(brentq(excess, far, near, xtol=1e-300, rtol=4 * EPSILON, maxiter=1000))
