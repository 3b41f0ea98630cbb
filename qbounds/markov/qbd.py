"""Quasi-birth-death processes (QBDs).

A QBD's states are a level and a phase. It moves one level at a time, and from level 1 on its rates
do not depend on the level: they are the blocks ``up``, ``local`` and ``down`` (Neuts's A0, A1 and
A2). If it drifts downwards, its stationary probabilities are matrix-geometric,
``pi[n + 1] = pi[n] R``, where R is the smallest non-negative solution of

    up + R local + R^2 down = 0.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qbounds._arguments import EPSILON, one_of, whole
from qbounds.errors import ConvergenceError, ModelError, UnstableError
from qbounds.markov._arrays import (
    Floats,
    Matrix,
    as_dense,
    as_matrix,
    check_rates,
    check_row_sums,
    off_diagonal,
)
from qbounds.markov.steady_state import closed_classes, stationary_of_rates

Method = Literal["cyclic_reduction", "substitution"]


def drift(*, up: Matrix, local: Matrix, down: Matrix) -> float:
    """Return the mean change of level per unit of time, far above the boundary.

    The QBD is stable if and only if this is negative. If the phases fall into several closed
    classes, the largest of their drifts is returned.

    Parameters
    ----------
    up, local, down
        The repeating blocks, each of shape (m, m). The rows of their sum add up to zero.

    Examples
    --------
    >>> drift(up=[[1]], local=[[-4]], down=[[3]])
    -2.0
    """
    return max(rise - fall for rise, fall in _level_rates(*_blocks(up, local, down)))


def rate_matrix(
    *,
    up: Matrix,
    local: Matrix,
    down: Matrix,
    method: Method = "cyclic_reduction",
    max_iterations: int = 100_000,
) -> Floats:
    """Return the matrix R of a stable QBD.

    Parameters
    ----------
    up, local, down
        The repeating blocks, each of shape (m, m).
    method
        ``"cyclic_reduction"`` doubles the number of correct digits at each step, and stays
        accurate in heavy traffic. ``"substitution"`` repeats
        ``R = -(up + R^2 down) local^-1`` from zero, and slows down as the load nears 1.
    max_iterations
        More steps than this raise `ConvergenceError`.

    Returns
    -------
    numpy.ndarray
        Shape (m, m), non-negative.

    Raises
    ------
    UnstableError
        If the drift is not negative.

    Examples
    --------
    For the M/M/1 queue, R is the load:

    >>> rate_matrix(up=[[1]], local=[[-5]], down=[[4]])
    array([[0.25]])
    """
    solvers = {"cyclic_reduction": _by_cyclic_reduction, "substitution": _by_substitution}
    solver = solvers[one_of("method", method, list(solvers))]
    max_iterations = whole("max_iterations", max_iterations)
    up, local, down = _blocks(up, local, down)
    for rise, fall in _level_rates(up, local, down):
        if rise >= fall * (1 - 16 * EPSILON):
            raise UnstableError(
                f"the QBD is not stable: the level rises at the mean rate {rise:.6g} and falls "
                f"at {fall:.6g}, a load of {rise / fall if fall else math.inf:.6g}"
            )
    solution = solver(up, local, down, max_iterations)
    if solution is None:
        raise ConvergenceError(
            f"method={method!r} did not find R within max_iterations={max_iterations:,}"
        )
    return np.maximum(solution, 0.0)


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
    method
        As for `rate_matrix`.

    Examples
    --------
    An M/M/1 queue with load 3/4:

    >>> solve_qbd(up=[[3]], local=[[-7]], down=[[4]],
    ...           boundary=[[-3]], boundary_up=[[3]], boundary_down=[[4]])
    QBDSolution(1 boundary states, 1 phases, mean level 3)
    """
    up, local, down = _blocks(up, local, down)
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
    check_row_sums("the boundary", inside.sum(axis=1) + leave.sum(axis=1), inside.diagonal())
    check_row_sums("level 1", enter.sum(axis=1) + (first + up).sum(axis=1), first.diagonal())

    rates = rate_matrix(up=up, local=local, down=down, method=method)
    watched = sparse.block_array([[inside, leave], [enter, first + rates @ down]])
    weights = stationary_of_rates(off_diagonal(watched), allow_transient=True)
    weights /= weights[:size].sum() + _sum_over_levels(weights[size:], rates).sum()
    return QBDSolution(weights[:size], weights[size:], rates)


def _blocks(up: Matrix, local: Matrix, down: Matrix) -> tuple[Floats, Floats, Floats]:
    up = as_dense("up", up)
    local, down = as_dense("local", local, up.shape), as_dense("down", down, up.shape)
    check_rates("up", up)
    check_rates("local", local - np.diag(local.diagonal()))
    check_rates("down", down)
    check_row_sums("up + local + down", (up + local + down).sum(axis=1), local.diagonal())
    return up, local, down


def _level_rates(up: Floats, local: Floats, down: Floats) -> list[tuple[float, float]]:
    """Return the mean rates at which the level rises and falls, in each closed class of phases."""
    changes = off_diagonal(up + local + down)
    rises, falls, rates = up.sum(axis=1), down.sum(axis=1), []
    for phases in closed_classes(changes):
        shares = stationary_of_rates(changes[phases][:, phases], allow_transient=False)
        rates.append((float(shares @ rises[phases]), float(shares @ falls[phases])))
    return rates


def _by_substitution(up: Floats, local: Floats, down: Floats, limit: int) -> Floats | None:
    times = np.linalg.inv(-local)
    direct, returning = up @ times, down @ times
    rates = direct
    for _ in range(limit):
        before, rates = rates, direct + rates @ rates @ returning
        # The iterates only rise, so they are done when round-off stops them rising.
        if (rates - before).max() <= EPSILON * rates.max():
            return rates
    return None


def _by_cyclic_reduction(up: Floats, local: Floats, down: Floats, limit: int) -> Floats | None:
    """Remove every other level, again and again, until the levels left no longer interact.

    The matrix G of first passages down has the eigenvalue 1, which comes close to one of R's as
    the load nears 1. Shifting it to 0 first keeps the two apart, and does not change R.
    """
    size = len(up)
    rise, fall = up, down - down.mean(axis=1, keepdims=True)
    stay = lowest = local + up.mean(axis=1, keepdims=True)
    for _ in range(min(limit, 100)):
        passes = np.linalg.inv(stay)
        rise_passes, fall_passes = rise @ passes, fall @ passes
        there_and_back = rise_passes @ fall
        lowest = lowest - there_and_back
        # The next correction is about this one times the size of these two factors.
        shrink = np.abs(rise_passes).sum(axis=1).max() * np.abs(fall_passes).sum(axis=1).max()
        if shrink * np.abs(there_and_back).max() <= EPSILON / size * np.abs(lowest).max():
            return np.asarray(np.linalg.solve(-lowest.T, up.T).T)
        stay = stay - there_and_back - fall_passes @ rise
        rise, fall = -rise_passes @ rise, -fall_passes @ fall
    return None


def _sum_over_levels(first: Floats, rates: Floats) -> Floats:
    """Return ``first (I + R + R^2 + ...)``."""
    return np.asarray(np.linalg.solve(np.eye(len(rates)) - rates.T, first), dtype=float)


def _weighted(name: str, cost: ArrayLike, weights: Floats) -> float:
    costs = as_dense(name, [cost] if np.ndim(cost) else [[cost] * weights.size], (1, weights.size))
    return float(costs[0] @ weights)
