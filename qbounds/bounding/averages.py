"""Long-run averages of a large finite chain, and the relative values that go with them.

For a cost c, the mean g and the relative values h solve the Poisson equation ``c + Q h = g``.
Sparse LU fills in badly on the chains met here, so the equation is solved by iteration. The slow
part of that is the drift of the total number of jobs. So the states are put into *groups*, and the
small chain between the groups is solved exactly at each step.

Nothing here has to be accurate for a bound to hold, because the residual is measured afterwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from qbounds._arrays import Floats, Ints
from qbounds.errors import ConvergenceError

_RESTARTS = 12
_STEPS = 250  # between restarts
_SMOOTHING = 6
_FLOOR = 1e-100  # the least weight of a state

COUNT = [0]


class Values(NamedTuple):
    """A solution of the Poisson equation."""

    mean: float
    relative: Floats


class FiniteChain:
    """A chain with one closed class.

    Parameters
    ----------
    rates
        From each state to each. The diagonal is ignored.
    groups
        A label for each state; or None, to solve by LU.
    guess
        Roughly the stationary probabilities.
    duration
        What a unit of time in each state counts for: the equation is ``c + Q h = g * duration``.

    Attributes
    ----------
    probabilities
        The stationary distribution, to a few digits.
    """

    def __init__(
        self,
        rates: sparse.csr_array,
        groups: Ints | None,
        guess: Floats,
        duration: Floats,
        tick: Callable[[], None],
    ) -> None:
        self._rates, self._duration, self._tick = rates, duration, tick
        self._outflow = rates @ np.ones(guess.size)
        self._leaving = np.maximum(self._outflow - rates.diagonal(), 1e-12 * self._outflow)
        self._exact = groups is None
        labels = np.arange(guess.size) if groups is None else groups
        self._group = np.unique(labels, return_inverse=True)[1]
        self._members = self._by_group(np.ones(guess.size))
        self._into_groups = sparse.csr_array(rates @ self._members.T)
        # The mean takes the place of this state's relative value, which is free to choose.
        self._pin = int(np.argmax(guess))
        self.probabilities = self._stationary(np.maximum(guess / guess.sum(), _FLOOR))

    def solve(self, cost: Floats, allowed: Callable[[float], Floats]) -> Values:
        """Iterate until each state's residual is within ``allowed(mean)``, or stops falling."""
        best, least = np.zeros(cost.size), math.inf
        trial = self._correction(-cost)
        for _ in range(_RESTARTS):
            residual = -cost - self._apply(trial)
            room = np.maximum(allowed(abs(trial[self._pin])), 1e-300)
            excess = float((np.abs(residual) / room).max())
            if not excess < least * (0.5 if self._exact else 1.0):
                break
            best, least = trial, excess
            if excess <= 1:
                break
            trial = best + self._iterate(self._apply, self._correction, residual, 0.3 / excess)
        return Values(float(best[self._pin]), best - best[self._pin])

    def _by_group(self, weights: Floats) -> sparse.csr_array:
        return sparse.csr_array((weights, (self._group, np.arange(weights.size))))

    def _aggregate(self, weights: Floats) -> None:
        """Factorise the chain between the groups, with these weights inside each."""
        self._share = weights / np.bincount(self._group, weights)[self._group]
        self._averaging = self._by_group(self._share)
        between = self._averaging @ self._into_groups
        count, pinned = between.shape[0], self._group[self._pin]
        border = sparse.csc_array(
            (self._averaging @ self._duration, (np.arange(count), np.full(count, pinned))),
            shape=(count, count),
        )
        outflow = sparse.diags_array(between @ np.ones(count))
        try:
            self._coarse = splu(sparse.csc_array(between - outflow - border))
        except RuntimeError as error:
            raise ConvergenceError("a bound model's rates are too far apart to solve it") from error

    def _apply(self, values: Floats) -> Floats:
        self._tick()
        COUNT[0] += values.size
        return self._rates @ values - self._outflow * values - self._duration * values[self._pin]

    def _correction(self, residual: Floats) -> Floats:
        """Nearly invert `_apply`: between the groups, and then state by state."""
        coarse = self._coarse.solve(self._averaging @ residual)[self._group]
        return coarse if self._exact else coarse - residual / self._leaving

    def _apply_transposed(self, weights: Floats) -> Floats:
        self._tick()
        COUNT[0] += weights.size
        net = weights @ self._rates - self._outflow * weights
        net[self._pin] -= self._duration @ weights
        return net

    def _correction_transposed(self, residual: Floats) -> Floats:
        coarse = self._coarse.solve(self._members @ residual, trans="T")[self._group] * self._share
        return coarse if self._exact else coarse - residual / self._leaving

    def _iterate(
        self,
        apply: Callable[[Floats], Floats],
        correction: Callable[[Floats], Floats],
        residual: Floats,
        shrink: float,
    ) -> Floats:
        if self._exact or not (size := np.abs(residual).max()):
            return correction(residual)
        shape = (residual.size, residual.size)
        with np.errstate(all="ignore"):
            step, _ = bicgstab(
                LinearOperator(shape, apply, dtype=float),
                residual / size,
                M=LinearOperator(shape, correction, dtype=float),
                rtol=max(shrink, 1e-9),
                maxiter=_STEPS,
            )
        return size * step if np.isfinite(step).all() else correction(residual)

    def _stationary(self, weights: Floats) -> Floats:
        source = np.zeros(weights.size)
        source[self._pin] = -1
        for _ in range(1 if self._exact else 3):
            self._aggregate(weights)
            masses = np.abs(self._coarse.solve(self._members @ source, trans="T"))
            weights = self._smoothed(masses[self._group] * self._share)
        if not self._exact:
            residual = source - self._apply_transposed(weights)
            step = self._iterate(
                self._apply_transposed, self._correction_transposed, residual, 1e-2
            )
            # An iteration is careless of rare states, so it may not move them far.
            weights = self._smoothed(np.clip(weights + step, weights / 10, weights * 100))
            self._aggregate(weights)
        return weights

    def _smoothed(self, weights: Floats) -> Floats:
        """Move each weight most of the way to what its inflow would sustain, several times."""
        for _ in range(_SMOOTHING):
            net = weights @ self._rates - self._outflow * weights
            weights = weights + 0.8 * net / np.maximum(self._leaving, 1e-300)
        return np.maximum(weights, _FLOOR)
