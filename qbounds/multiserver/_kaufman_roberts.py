"""One link that carries calls of several widths, in the form that Newton's method needs."""

import numpy as np

from qbounds._arrays import Floats, Ints

_LEAST_PASSING = 1e-60  # so small a share of any load that is allowed is as good as none


def shared_link_terms(capacity: int, widths: Ints, offered: Floats) -> tuple[Floats, Floats]:
    """Return ``y = -log(1 - B)`` for each width, and its derivatives in the logs of the loads."""
    at_least, fewer = _free_circuits(capacity, widths, offered)
    least = _LEAST_PASSING * at_least[0]
    fitting = np.maximum(at_least[widths], least)
    both_fitting = at_least[np.minimum(widths[:, None] + widths, capacity + 1)]
    slope = offered * (at_least[widths] / at_least[0] - both_fitting / fitting[:, None])
    slope[fitting == least] = 0
    return np.log1p(fewer[widths] / fitting), slope


def log_shortages(capacity: int, widths: Ints, offered: Floats) -> Floats:
    """Return y for a call of each width, from 0 to one more than the capacity."""
    at_least, fewer = _free_circuits(capacity, widths, offered)
    return np.log1p(fewer / np.maximum(at_least, 1e-250 * at_least[0]))


def _free_circuits(capacity: int, widths: Ints, offered: Floats) -> tuple[Floats, Floats]:
    """For each n, return the weight of having at least n circuits free, and of having fewer."""
    weights = _weights(capacity, widths.tolist(), offered.tolist())
    at_least, fewer = np.zeros((2, capacity + 2))
    at_least[:-1], fewer[1:] = weights.cumsum()[::-1], weights[::-1].cumsum()
    return at_least, fewer


def _weights(capacity: int, widths: list[int], offered: list[float]) -> Floats:
    """Return a multiple of the chance of each number of busy circuits (Kaufman and Roberts)."""
    demands = [(-width, width * load) for width, load in zip(widths, offered, strict=True)]
    weights = [0.0] * max(widths) + [1.0]  # the zeros stand for fewer than no busy circuits
    first = 0
    for busy in range(1, capacity + 1):
        total = 0.0
        for back, demand in demands:
            total += demand * weights[back]
        weights.append(total / busy)
        if total > 1e200:  # scale down all the weights that have not yet underflowed
            while not weights[first]:
                first += 1
            weights[first:] = [weight / weights[-1] for weight in weights[first:]]
    return np.array(weights[max(widths) :])
