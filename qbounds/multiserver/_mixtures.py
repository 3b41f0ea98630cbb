"""A time as a mix of Erlang or constant times: fits to three moments, and Laplace transforms."""

import math
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats

Moments = tuple[float, float, float]

SLACK = 1e-9  # ratios of moments that are this close count as equal
MOST_STAGES = 100
_MOST_VALUES = 500


class Mixture(NamedTuple):
    """With each of ``chances``, a time with that mean, made of ``stages`` exponential stages.

    Infinitely many stages make each of the times a constant.
    """

    chances: Floats
    means: Floats
    stages: float = math.inf

    def remainder(self, points: Floats) -> tuple[Floats, Floats]:
        """Return ``E[exp(-s X)] - 1 + s E[X]`` at each point s, and its derivative.

        Both keep their relative accuracy as s goes to 0.
        """
        scaled = np.outer(points, self.means)
        if self.stages == math.inf:
            value, slope = _past_linear(scaled), -np.expm1(-scaled)
        else:
            each = np.log1p(scaled / self.stages)
            value = _past_linear(self.stages * each) + self.stages * _past_linear(-each)
            slope = -np.expm1(-(self.stages + 1) * each)
        return value @ self.chances, slope @ (self.chances * self.means)


def _past_linear(x: Floats) -> Floats:
    """Return ``exp(-x) - 1 + x``, by its series where the terms would cancel."""
    value = np.expm1(-x) + x
    near = np.abs(x) < 0.1
    series = [1 / math.factorial(k) for k in range(11, 1, -1)]
    value[near] = x[near] ** 2 * np.polyval(series, -x[near])
    return value


def two_means(r2: float, r3: float) -> tuple[float, float] | None:
    """Return u <= v such that 1, 1, r2, r3 are fixed mixes of their powers (Prony's method)."""
    total, product = (r3 - r2) / (r2 - 1), (r3 - r2**2) / (r2 - 1)
    gap = total**2 - 4 * product
    if product <= 0 or total <= 0 or gap < -SLACK:
        return None
    larger = (total + math.sqrt(max(gap, 0))) / 2
    return product / larger, larger


def distances_from_1(r2: float, u: float, v: float) -> tuple[float, float]:
    """Return 1 - u and v - 1. Their product is r2 - 1, which saves the digits of the smaller."""
    if abs(1 - u) < abs(v - 1):
        return (r2 - 1) / (v - 1), v - 1
    return 1 - u, (r2 - 1) / (1 - u)


def _with_stages(moments: Moments, stages: float) -> Mixture | None:
    """Return one or two times of this many stages that have these moments, if there are any."""
    m1, m2, m3 = moments
    r2 = m2 / m1 / m1 / (1 + 1 / stages)
    r3 = m3 / m1 / m1 / m1 / (1 + 1 / stages) / (1 + 2 / stages)
    if abs(r2 - 1) < SLACK and abs(r3 - 1) < 100 * SLACK:
        return Mixture(np.ones(1), np.array([m1]), stages)
    if r2 < 1 + SLACK or (means := two_means(r2, r3)) is None:
        return None
    below, above = distances_from_1(r2, *means)
    chances = np.array([above, below]) / (above + below)
    return Mixture(chances, m1 * np.array(means), stages)


def fewest_stages(moments: Moments) -> Mixture | None:
    """Match three moments by one or two Erlang times. None if 100 stages each are too few."""
    fits = (_with_stages(moments, stages) for stages in range(1, MOST_STAGES + 1))
    return next((fit for fit in fits if fit is not None), None)


def two_constants(moments: Moments) -> Mixture:
    """Return the time with these three moments whose transform is the smallest."""
    return _with_stages(moments, math.inf) or zero_or_constant(moments)


def zero_or_constant(moments: Moments) -> Mixture:
    """Return the time with the first two of these moments whose transform is the largest.

    A vanishing chance of a huge value gives it any larger third moment, and changes nothing else.
    """
    m1, m2, _ = moments
    size = max(m2 / m1, m1)
    return Mixture(np.array([1 - m1 / size, m1 / size]), np.array([0, size]))


def of_values(values: Floats) -> Mixture:
    """Return a draw from these values. If there are many, those within 1% are merged."""
    distinct, counts = np.unique(values, return_counts=True)
    if distinct.size <= _MOST_VALUES:
        return Mixture(counts / values.size, distinct)
    floor = 1e-6 * values.mean()
    _, group = np.unique(np.floor(100 * np.log(np.maximum(distinct, floor))), return_inverse=True)
    sizes = np.bincount(group, counts)
    return Mixture(sizes / values.size, np.bincount(group, counts * distinct) / sizes)
