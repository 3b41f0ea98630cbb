"""The stationary distribution of a quasi-birth-death process (QBD) with a boundary."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from qbounds._arguments import EPSILON, whole
from qbounds._arrays import (
    Floats,
    Matrix,
    as_dense,
    as_matrix,
    check_rates,
    check_row_sums,
    in_single_precision,
    off_diagonal,
)
from qbounds._interruptible import interruptible
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError
from qbounds.markov.qbd_blocks import MANY_PHASES, TOO_STIFF, Method, checked_blocks, rate_matrix
from qbounds.markov.steady_state import stationary_of_rates

_REFINEMENTS = 3


@dataclass(frozen=True, eq=False, repr=False)
class QBDSolution:
    """The stationary distribution of a QBD, as made by `solve_qbd`.

    Attributes
    ----------
    boundary
        The probabilities of the boundary states, which make up level 0.
    first
        The probabilities of the phases at level 1.
    rate_matrix
        R.

    Examples
    --------
    >>> mm1 = solve_qbd(up=[[1]], local=[[-3]], down=[[2]],
    ...                 boundary=[[-1]], boundary_up=[[1]], boundary_down=[[2]])
    >>> mm1.level(2), round(mm1.decay_rate, 6)
    (array([0.125]), 0.5)
    """

    boundary: Floats
    first: Floats
    rate_matrix: Floats

    def __repr__(self) -> str:
        return (
            f"QBDSolution({self.boundary.size:,} boundary states, {self.first.size:,} phases, "
            f"mean level {self.mean_level:.6g})"
        )

    def level(self, n: int) -> Floats:
        """Return the probabilities of the states of level ``n``."""
        n = whole("n", n, minimum=0)
        return self.first @ np.linalg.matrix_power(self.rate_matrix, n - 1) if n else self.boundary

    @property
    def decay_rate(self) -> float:
        """The spectral radius of R: the ratio of successive levels' probabilities, far up."""
        return float(np.abs(np.linalg.eigvals(self.rate_matrix)).max())

    @property
    def mean_level(self) -> float:
        """The mean level, counting the boundary as 0."""
        return self.mean(boundary=0, first=1, slope=1)

    def mean(self, *, boundary: ArrayLike, first: ArrayLike, slope: ArrayLike) -> float:
        """Return the mean of a cost that is ``first + (n - 1) * slope`` at each level n >= 1.

        Each argument is one number, or has an entry for each boundary state or phase.
        """
        above = _sum_over_levels(self.first, self.rate_matrix)
        climbed = _sum_over_levels(above @ self.rate_matrix, self.rate_matrix)
        return (
            _weighted("boundary", boundary, self.boundary)
            + _weighted("first", first, above)
            + _weighted("slope", slope, climbed)
        )


def solve_qbd(
    *,
    up: Matrix,
    local: Matrix,
    down: Matrix,
    boundary: Matrix,
    boundary_up: Matrix,
    boundary_down: Matrix,
    first_local: Matrix | None = None,
    method: Method = "cyclic_reduction",
    rare_phases: bool = True,
) -> QBDSolution:
    """Solve the QBD whose generator starts with these blocks.

    ::

        boundary       boundary_up
        boundary_down  first_local  up
                       down         local  up
                                    down   local  ...

    Parameters
    ----------
    up, local, down
        The repeating blocks, each of shape (m, m).
    boundary
        Shape (b, b), dense or sparse. It may gather any number of irregular levels.
    boundary_up, boundary_down
        Shapes (b, m) and (m, b).
    first_local
        Level 1's own block, if it is not ``local``.
    method, rare_phases
        As for `rate_matrix`.

    Warns
    -----
    AccuracyWarning
        If round-off may cost more than a relative 1e-6. That takes rates about ten orders of
        magnitude apart, or a load within about 1e-10 of 1. Past 10%, `ConvergenceError` is raised.

    Examples
    --------
    An M/M/1 queue with load 3/4:

    >>> solve_qbd(up=[[3]], local=[[-7]], down=[[4]],
    ...           boundary=[[-3]], boundary_up=[[3]], boundary_down=[[4]])
    QBDSolution(1 boundary states, 1 phases, mean level 3)
    """
    single = in_single_precision(up, local, down, boundary, boundary_up, boundary_down, first_local)
    up, local, down = checked_blocks(up, local, down)
    inside = sparse.csr_array(as_matrix("boundary", boundary))
    size, phases = inside.shape[0], len(up)
    if inside.shape != (size, size):
        raise ModelError(f"boundary must be square, but has shape {inside.shape}")
    leave = as_dense("boundary_up", boundary_up, (size, phases))
    enter = as_dense("boundary_down", boundary_down, (phases, size))
    first = local if first_local is None else as_dense("first_local", first_local, up.shape)
    check_rates("boundary", off_diagonal(inside))
    check_rates("first_local", off_diagonal(first))
    check_rates("boundary_up", leave)
    check_rates("boundary_down", enter)
    sums = inside.sum(axis=1) + leave.sum(axis=1)
    check_row_sums("the boundary", sums, inside.diagonal(), holder="boundary", single=single)
    sums = enter.sum(axis=1) + (first + up).sum(axis=1)
    check_row_sums("level 1", sums, first.diagonal(), holder="first_local", single=single)

    rates = rate_matrix(up=up, local=local, down=down, method=method, rare_phases=rare_phases)
    _check_conditioning(local, down, rates)
    watched = sparse.block_array([[inside, leave], [enter, first + rates @ down]])
    weights = stationary_of_rates(off_diagonal(watched), allow_transient=True)
    weights /= weights[:size].sum() + _sum_over_levels(weights[size:], rates).sum()
    return QBDSolution(weights[:size], weights[size:], rates)


def _check_conditioning(local: Floats, down: Floats, rates: Floats) -> None:
    """Estimate the error as round-off times the moves made in an excursion above a level."""
    try:
        times = interruptible(
            lambda: np.linalg.inv((np.eye(len(rates)) - rates) @ -(local + rates @ down)),
            len(rates) > MANY_PHASES,
        )
        error = EPSILON * float(np.abs(times @ local.diagonal()).max())
    except np.linalg.LinAlgError:
        error = math.inf
    if not error < 0.1:
        raise ConvergenceError(TOO_STIFF)
    if error > 1e-6:
        message = f"{TOO_STIFF} to give full accuracy: expect a relative error of {error:.0e}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def _sum_over_levels(first: Floats, rates: Floats) -> Floats:
    """Return ``first (I + R + R^2 + ...)``."""
    factors = lu_factor(np.eye(len(rates)) - rates.T)
    total: Floats = lu_solve(factors, first)
    # Pivoting mixes a rare phase's equation with common ones. This restores its digits.
    for _ in range(_REFINEMENTS):
        total += lu_solve(factors, first + total @ rates - total)
    return total


def _weighted(name: str, cost: ArrayLike, weights: Floats) -> float:
    costs = as_dense(name, [cost] if np.ndim(cost) else [[cost] * weights.size], (1, weights.size))
    return float(costs[0] @ weights)
