"""Geometric bounds on a stationary tail, from the drift of a Lyapunov function.

The idea is that of Bertsimas, Gamarnik and Tsitsiklis (2001). A linear or piecewise-linear function
of a queueing network's state can move in only a few ways. A *pattern* lists the moves out of one
kind of state, as ``(change in the function, rate)`` pairs.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qbounds._arguments import EPSILON, exactly, finite, non_negative
from qbounds._arrays import Floats
from qbounds.errors import ModelError
from qbounds.results import Bounds

__all__ = ["DriftBounds", "drift_bounds"]

Pattern = Iterable[tuple[float, float]]

_METHOD = "drift below and above"
_SLACK = 64 * EPSILON


@dataclass(frozen=True, kw_only=True)
class DriftBounds:
    """Bounds on the stationary value of the function, as made by `drift_bounds`.

    Attributes
    ----------
    level
        Above this, the drift is negative.
    upper_ratio, upper_step
        Above ``level``, the tail falls by at least the ratio with each step.
    lower_ratio, lower_step
        Everywhere, it falls by at most the ratio with each step.

    Examples
    --------
    >>> print(drift_bounds([[(1, 1), (-1, 2)]], below=[[(1, 1)]]).tail(3))
    [0.000457, 0.251]
    """

    level: float
    upper_ratio: float
    upper_step: float
    lower_ratio: float
    lower_step: float

    def tail(self, x: float) -> Bounds:
        """Bound the probability that the function exceeds ``x``."""
        x = non_negative("x", x)
        falls = max(math.floor(min((x - self.level) // self.upper_step, 1e18)) + 1, 0)
        rises = math.floor(min(x // self.lower_step, 1e18)) + 1
        upper = math.nextafter(self.upper_ratio**falls, 1)
        return Bounds(
            lower=self.lower_ratio**rises, upper=upper, measure=f"P(> {x:g})", method=_METHOD
        )

    @property
    def mean(self) -> Bounds:
        """Bounds on the function's mean: the integrals of those on its tail."""
        lower = self.lower_step * self.lower_ratio / (1 - self.lower_ratio)
        upper = self.level + self.upper_step * self.upper_ratio / (1 - self.upper_ratio)
        return Bounds(lower=lower, upper=upper, measure="mean", method=_METHOD)


def drift_bounds(
    above: Iterable[Pattern], *, below: Iterable[Pattern], level: float = 0.0
) -> DriftBounds:
    """Bound a non-negative function of an irreducible chain, given every way that it can move.

    The bounds are proven only if no pattern is left out. The function must exceed any given value
    on all but finitely many states.

    Parameters
    ----------
    above
        The patterns of the states where the function exceeds ``level``.
    below
        Those of all the other states.
    level
        Zero or more.

    Raises
    ------
    ModelError
        If a pattern in ``above`` does not drift down. The system may still be stable.

    Examples
    --------
    The jobs in an M/M/1 queue with load 1/2, whose true mean is 1:

    >>> print(drift_bounds([[(1, 1), (-1, 2)]], below=[[(1, 1)]]).mean)
    [0.249, 2.01]
    """
    level = non_negative("level", level)
    outer = _patterns("above", above)
    every = outer + _patterns("below", below)
    drifts = np.array([change @ rate for change, rate in every])
    noise = _SLACK * np.array([np.abs(change) @ rate for change, rate in every])
    most = (drifts + noise)[: len(outer)]
    if most.max() >= 0:
        raise ModelError(
            f"above[{most.argmax()}] has the drift {drifts[most.argmax()]:.6g}, but it must be "
            "negative by more than round-off; try another function or a higher level"
        )
    rise = max(np.maximum(change, 0) @ rate for change, rate in every) * (1 + _SLACK)
    if not rise > 0:
        raise ModelError("no pattern raises the function, so there is nothing to bound")
    changes = np.concatenate([change for change, _ in every])

    # Each size of upward move gives a lower bound. Keep the one with the largest mean.
    def push(size: float) -> float:
        return min(rate[change >= size].sum() for change, rate in every) * size / 2

    size = max(np.unique(changes[changes > 0]), key=lambda size: size * push(size))
    if rise / (rise - most.max()) > 1 - 1e-12:
        raise ModelError("the drift is too weak beside the rises to give a bound")
    return DriftBounds(
        level=level,
        upper_ratio=float(rise / (rise - most.max())),
        upper_step=float(changes.max() - changes.min()),
        lower_ratio=float(push(size) / (push(size) - (drifts - noise).min())) * (1 - _SLACK),
        lower_step=float(size / 2),
    )


def _patterns(name: str, patterns: Iterable[Pattern]) -> list[tuple[Floats, Floats]]:
    found = []
    for i, pattern in enumerate(patterns if isinstance(patterns, Iterable) else ()):
        if not isinstance(pattern, Iterable):
            raise ModelError(f"{name}[{i}] must list (change, rate) pairs, not {pattern!r}")
        moves = [exactly(2, f"{name}[{i}][{k}]", move, finite) for k, move in enumerate(pattern)]
        for _, rate in moves:
            non_negative(f"a rate in {name}[{i}]", rate)
        change, rates = np.array([move for move in moves if move[1] > 0]).reshape(-1, 2).T
        found.append((change, rates))
    if not found:
        raise ModelError(f"{name} must be a list of at least one pattern, not {patterns!r}")
    return found
