"""Long-run averages of a large finite chain, and the relative values that go with them.

For a cost c, the mean g and the relative values h solve the Poisson equation ``c + Q h = g``.
Sparse LU fills in badly on the chains met here, so the equation is solved by iteration (BiCGSTAB).
Each step has two helpers. The states are put into *groups*, and the small chain between the groups
is solved exactly, which settles slow changes such as that of the total number of jobs. A
Gauss-Seidel sweep up and down the states then settles the quick ones.

Nothing here has to be accurate for a bound to hold, because the residual is measured afterwards.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from qbounds._arrays import Floats, Ints
from qbounds.errors import ConvergenceError

_RESTARTS = 6
_STEPS = 120  # between restarts
_SETTLED = 0.01  # for the stationary distribution
_FLOOR = 1e-100  # the least weight of a state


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
        The stationary distribution, to two digits or so, and up to a factor.
    """

    def __init__(
        self,
        rates: sparse.csr_array,
        groups: Ints | None,
        guess: Floats,
        duration: Floats,
        tick: Callable[[], None],
    ) -> None:
        self._duration, self._tick = duration, tick
        self._generator = _generator(rates)
        self._sweeps = None if groups is None else _Sweeps(self._generator)
        labels = np.arange(guess.size) if groups is None else groups
        self._group = np.unique(labels, return_inverse=True)[1].astype(np.int32)
        self._into_groups = sparse.csr_array(
            self._generator @ self._by_group(np.ones(guess.size)).T
        )
        # The mean takes the place of this state's relative value, which is free to choose.
        self._pin = int(np.argmax(guess))
        self.probabilities = self._stationary(np.maximum(guess / guess.sum(), _FLOOR))

    def solve(self, cost: Floats, allowed: Callable[[float], Floats | float]) -> Values:
        """Iterate until each state's residual is within ``allowed(mean)``, or stops falling."""
        best, least = np.zeros(cost.size), math.inf
        trial = self._correction(-cost)
        for _ in range(_RESTARTS):
            residual = -cost - self._apply(trial)
            room = np.maximum(allowed(abs(trial[self._pin])), 1e-200)
            excess = float((np.abs(residual) / room).max())
            gain = least / excess if excess else math.inf
            if gain > 1:
                best, least = trial, excess
            if excess <= 1 or not gain > 2:
                break
            trial = best + self._step(residual, 0.3 / excess)
        return Values(float(best[self._pin]), best - best[self._pin])

    def _apply(self, values: Floats) -> Floats:
        return self._generator @ values - self._duration * values[self._pin]

    def _correction(self, residual: Floats) -> Floats:
        """Nearly invert `_apply`."""
        self._tick()
        between = self._coarse.solve(self._averaging @ residual)
        values = between.take(self._group)
        if self._sweeps is None:
            return values
        left = residual - self._into_groups @ between + self._duration * values[self._pin]
        return values + self._sweeps.values(left)

    def _step(self, residual: Floats, shrink: float) -> Floats:
        if self._sweeps is None:
            return self._correction(residual)
        return _iterated(self._apply, self._correction, residual, shrink)

    def _by_group(self, weights: Floats) -> sparse.csc_array:
        starts = np.arange(weights.size + 1, dtype=np.int32)
        return sparse.csc_array((weights, self._group, starts))

    def _aggregate(self, weights: Floats) -> Floats:
        """Factorise the chain between the groups, and give each group its probability in that."""
        shares = weights / np.bincount(self._group, weights)[self._group]
        self._averaging = self._by_group(shares)
        between = _generator(self._averaging.tocsr() @ self._into_groups)
        count, pinned = between.shape[0], self._group[self._pin]
        column = (np.arange(count, dtype=np.int32), np.full(count, pinned))
        border = sparse.csc_array((self._averaging @ self._duration, column), (count, count))
        self._coarse = _factorised(sparse.csc_array(between - border))
        masses = self._coarse.solve(-np.eye(1, count, pinned)[0], trans="T")
        return np.maximum(np.abs(masses)[self._group] * shares, _FLOOR)

    def _stationary(self, weights: Floats) -> Floats:
        weights = self._aggregate(weights)
        if self._sweeps is None:
            return weights
        sweeps = self._sweeps

        def apply(weights: Floats) -> Floats:
            net = weights @ self._generator
            net[self._pin] -= self._duration @ weights
            return net

        def correction(residual: Floats) -> Floats:
            self._tick()
            quick = sweeps.weights(residual)
            left = np.bincount(self._group, residual - apply(quick))
            return quick + self._coarse.solve(left, trans="T") @ self._averaging

        def smoothed(weights: Floats) -> Floats:
            for _ in range(2):
                weights = np.maximum(weights - sweeps.weights(weights @ self._generator), _FLOOR)
            return self._aggregate(weights)

        weights = smoothed(weights)
        residual = -apply(weights)
        residual[self._pin] -= 1
        # The iteration is careless of rare states, and the sweeps afterwards repair them.
        step = _iterated(apply, correction, residual, _SETTLED)
        return smoothed(np.maximum(weights + step, weights / 100))


def _iterated(
    apply: Callable[[Floats], Floats],
    correction: Callable[[Floats], Floats],
    residual: Floats,
    shrink: float,
) -> Floats:
    """Return a step that shrinks the residual by about this factor."""
    shape, size = (residual.size, residual.size), np.abs(residual).max() or 1.0
    with np.errstate(all="ignore"):
        step, _ = bicgstab(
            LinearOperator(shape, apply, dtype=float),
            residual / size,
            M=LinearOperator(shape, correction, dtype=float),
            rtol=max(shrink, 1e-9),
            maxiter=_STEPS,
        )
    return size * step if np.isfinite(step).all() else correction(residual)


class _Sweeps:
    """Symmetric Gauss-Seidel. LU of a triangle is only a quick way to solve with it."""

    def __init__(self, generator: sparse.csr_array) -> None:
        self._generator, self._diagonal = generator, generator.diagonal()
        counts = np.diff(generator.indptr)
        row = np.repeat(np.arange(counts.size, dtype=np.int32), counts)
        self._upper = self._transposed_part(generator.indices >= row, row)
        self._lower = self._transposed_part(generator.indices <= row, row)

    def _transposed_part(self, chosen: Any, row: Any) -> Any:
        generator = self._generator
        starts = np.append(0, np.cumsum(np.bincount(row[chosen]))).astype(np.int32)
        entries = generator.data[chosen], generator.indices[chosen].astype(np.int32), starts
        return _factorised(
            sparse.csc_array(entries, generator.shape),
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False},
        )

    def values(self, residual: Floats) -> Floats:
        return self._lower.solve(self._diagonal * self._upper.solve(residual, trans="T"), trans="T")

    def weights(self, residual: Floats) -> Floats:
        return self._upper.solve(self._diagonal * self._lower.solve(residual))


def _generator(rates: sparse.csr_array) -> sparse.csr_array:
    moves = sparse.csr_array(rates - sparse.diags_array(rates.diagonal()))
    return sparse.csr_array(moves - sparse.diags_array(moves @ np.ones(moves.shape[0])))


def _factorised(matrix: sparse.csc_array, **options: Any) -> Any:
    try:
        return splu(matrix, **options)
    except RuntimeError as error:
        raise ConvergenceError("a bound model's rates are too far apart to solve it") from error
