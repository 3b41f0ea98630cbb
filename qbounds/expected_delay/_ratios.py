"""Read floating-point rates as exact ratios, so that ties are decided exactly."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from qbounds._arguments import EPSILON
from qbounds._arrays import Ints

# Enough for rates that were typed as decimals, and then added or put on another clock.
TOLERANCE = 8 * EPSILON


def exact_ratios(rates: Sequence[float]) -> tuple[Fraction, ...]:
    """Return each rate over the fastest, as the simplest fraction within round-off of it."""
    fastest = Fraction(max(rates))
    ratios = {rate: _simplest(Fraction(rate) / fastest) for rate in set(rates)}
    return tuple(ratios[rate] for rate in rates)


def _simplest(value: Fraction) -> Fraction:
    """Return the first convergent of the value's continued fraction that is near enough."""
    top, bottom = rest, divisor = value.as_integer_ratio()
    (p, q), before = (1, 0), (0, 1)
    while True:
        whole, remainder = divmod(rest, divisor)
        (p, q), before = (whole * p + before[0], whole * q + before[1]), (p, q)
        if abs(p * bottom - q * top) <= TOLERANCE * (q * top):
            return Fraction(p, q)
        rest, divisor = divisor, remainder


def common_denominator(ratios: Iterable[Fraction], limit: float = math.inf) -> int | None:
    """Return the least common denominator, or None if it is above ``limit``."""
    common = 1
    for ratio in ratios:
        common = math.lcm(common, ratio.denominator)
        if common > limit:
            return None
    return common


def nearest_weights(rates: Sequence[float], period: int) -> Ints:
    """Round the rates to whole numbers that sum to at most ``period``, changing them least."""
    shares, which, counts = np.unique(
        np.divide(rates, max(rates)), return_inverse=True, return_counts=True
    )
    largest = int(period / (shares @ counts)) + 1
    # The best of a great many candidates is hardly better than the best of the last few.
    candidates = np.arange(max(largest - 10**7 // shares.size, 1), largest + 1)
    weights = np.maximum(np.rint(np.outer(np.append(1, candidates), shares)), 1)
    weights = weights[weights @ counts <= period]
    scaled = weights * ((shares @ counts) / (weights @ counts))[:, None]
    change = np.abs(scaled / shares - 1).max(axis=1)
    return weights[np.argmax(change <= change.min() + 2 * TOLERANCE), which].astype(np.intp)
