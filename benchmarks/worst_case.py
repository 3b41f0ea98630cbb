"""Search an approximation's parameters for its worst error, with a fixed seed.

A case is a point of the unit cube, which the approximation's own `compare` turns into a system.
The search first scatters points, some of them on the cube's faces. It then climbs from the worst
answers that came with no warning, since those are the ones that could mislead.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import qbounds as qb

Point = Sequence[float]

_ON_A_FACE = 0.15  # the chance that a coordinate is exactly 0 or 1
_CLIMBING = 0.4  # the share of the cases that are spent on climbing
_STARTS = 4  # how many of the worst cases it climbs from


@dataclass(frozen=True)
class Comparison:
    """One system, in words; a call of the approximation; and the true value of each result."""

    system: str
    approximate: Callable[[], Sequence[float]]
    truth: Sequence[float]


@dataclass(frozen=True)
class Approximation:
    """What to search. ``compare`` may return None where it cannot find the truth.

    Attributes
    ----------
    region
        Where it gives no warning, in a few words.
    against
        Where the true values come from.
    cases
        How many systems to try.
    """

    name: str
    region: str
    against: str
    dimensions: int
    compare: Callable[[Point], Comparison | None]
    cases: int


@dataclass(frozen=True)
class Outcome:
    point: Point
    system: str
    error: float
    warned: bool


def between(share: float, low: float, high: float) -> float:
    """Turn a coordinate into a number, evenly on a logarithmic scale."""
    return float(low * (high / low) ** share)


def _tried(approximation: Approximation, point: Point) -> Outcome | None:
    with warnings.catch_warnings(action="ignore"):
        comparison = approximation.compare(point)
    if comparison is None:
        return None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            values = comparison.approximate()
        except (qb.ModelError, qb.ConvergenceError):  # a refusal misleads no one
            return None
    errors = [
        0.0 if value == truth else value / truth - 1
        for value, truth in zip(values, comparison.truth, strict=True)
    ]
    warned = any(issubclass(warning.category, qb.AccuracyWarning) for warning in caught)
    return Outcome(point, comparison.system, max(errors, key=abs), warned)


def worst_first(outcomes: list[Outcome], warned: bool) -> list[Outcome]:
    chosen = (outcome for outcome in outcomes if outcome.warned == warned)
    return sorted(chosen, key=lambda outcome: -abs(outcome.error))


def search(approximation: Approximation, cases: int, seed: int = 1) -> list[Outcome]:
    rng, size = np.random.default_rng(seed), approximation.dimensions
    outcomes: list[Outcome] = []
    for case in range(cases):
        starts = worst_first(outcomes, warned=False)[:_STARTS]
        if starts and case >= (1 - _CLIMBING) * cases:
            start = starts[rng.integers(len(starts))].point
            point = np.clip(start + rng.normal(0, rng.choice([0.03, 0.15]), size), 0, 1)
        else:
            point = rng.random(size)
            point = np.where(rng.random(size) < _ON_A_FACE, point.round(), point)
        if outcome := _tried(approximation, point.tolist()):
            outcomes.append(outcome)
    return outcomes
