"""The repeating blocks of a quasi-birth-death process (QBD): its drift and its matrix R.

A QBD's states are a level and a phase. It moves one level at a time, and from level 1 on its rates
do not depend on the level: they are the blocks ``up``, ``local`` and ``down`` (Neuts's A0, A1 and
A2). If it drifts downwards, its stationary probabilities are matrix-geometric,
``pi[n + 1] = pi[n] R``, where R is the smallest non-negative solution of

    up + R local + R^2 down = 0.
"""

import math
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetri
from scipy.sparse.csgraph import connected_components, shortest_path

from qbounds._arguments import EPSILON, one_of, whole
from qbounds._arrays import (
    Floats,
    Matrix,
    as_dense,
    check_rates,
    check_row_sums,
    in_single_precision,
    off_diagonal,
)
from qbounds._interruptible import interruptible
from qbounds.errors import ConvergenceError, UnstableError
from qbounds.markov._rare_phases import has_every_digit, without_subtracting
from qbounds.markov.steady_state import closed_classes, stationary_of_rates

Method = Literal["cyclic_reduction", "substitution"]

MANY_PHASES = 1000  # from here on, one dense operation can take a second
TOO_STIFF = "the QBD's rates are too far apart, or its load too near 1, for floating point"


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
    up, local, down = checked_blocks(up, local, down)
    rates = _level_rates(up, off_diagonal(up + local + down), down)
    return max(rise - fall for rise, fall in rates)


def rate_matrix(
    *,
    up: Matrix,
    local: Matrix,
    down: Matrix,
    method: Method = "cyclic_reduction",
    max_iterations: int = 100_000,
    rare_phases: bool = True,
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
    rare_phases
        Whether even the tiniest entries must keep their digits. If ``method`` has lost them, R is
        found again by a route that never subtracts, for two or three times the work in all. With
        False, each entry's error is small only beside the largest entries.

    Returns
    -------
    numpy.ndarray
        Shape (m, m), non-negative.

    Raises
    ------
    UnstableError
        If the drift is not negative, in any closed class of phases.

    Examples
    --------
    For the M/M/1 queue, R is the load:

    >>> rate_matrix(up=[[1]], local=[[-5]], down=[[4]])
    array([[0.25]])
    """
    solvers = {"cyclic_reduction": _by_cyclic_reduction, "substitution": _by_substitution}
    solver = solvers[one_of("method", method, list(solvers))]
    max_iterations = whole("max_iterations", max_iterations)
    up, local, down = checked_blocks(up, local, down)
    changes = off_diagonal(up + local + down)
    for rise, fall in _level_rates(up, changes, down):
        if rise >= fall * (1 - 16 * EPSILON):
            raise UnstableError(
                f"the QBD is not stable: the level rises at the mean rate {rise:.6g} and falls "
                f"at {fall:.6g}, a load of {rise / fall if fall else math.inf:.6g}"
            )

    def solve() -> Floats:
        rates = solver(up, local, down, max_iterations)
        if rates is None:
            raise ConvergenceError(
                f"method={method!r} did not find R within max_iterations={max_iterations:,}"
            )
        rates = np.where(_possible_excursions(up, changes), np.maximum(rates, 0.0), 0.0)
        if not rare_phases or has_every_digit(rates, up, local, down):
            return rates
        return without_subtracting(up, local, down)

    try:
        return interruptible(solve, len(up) > MANY_PHASES)
    except np.linalg.LinAlgError:
        raise ConvergenceError(TOO_STIFF) from None


def checked_blocks(up: Matrix, local: Matrix, down: Matrix) -> tuple[Floats, Floats, Floats]:
    single = in_single_precision(up, local, down)
    up = as_dense("up", up)
    local, down = as_dense("local", local, up.shape), as_dense("down", down, up.shape)
    check_rates("up", up)
    check_rates("local", local - np.diag(local.diagonal()))
    check_rates("down", down)
    sums = (up + local + down).sum(axis=1)
    check_row_sums("up + local + down", sums, local.diagonal(), holder="local", single=single)
    # Near a load of 1, even the slip that the check lets through would matter.
    np.fill_diagonal(local, 0)
    np.fill_diagonal(local, -(up + local + down).sum(axis=1))
    return up, local, down


def _possible_excursions(up: Floats, changes: sparse.csr_array) -> Matrix:
    """Mark the pairs of phases for which R can be positive; elsewhere it is round-off."""
    if connected_components(changes, connection="strong")[0] == 1:
        return up.any(axis=1, keepdims=True)
    return up @ np.isfinite(shortest_path(changes, unweighted=True)) > 0


def _level_rates(up: Floats, changes: sparse.csr_array, down: Floats) -> list[tuple[float, float]]:
    """Return the mean rates at which the level rises and falls, in each closed class of phases."""
    rises, falls, rates = up.sum(axis=1), down.sum(axis=1), []
    for phases in closed_classes(changes):
        shares = stationary_of_rates(changes[phases][:, phases], allow_transient=False)
        rates.append((float(shares @ rises[phases]), float(shares @ falls[phases])))
    return rates


def _by_substitution(up: Floats, local: Floats, down: Floats, limit: int) -> Floats | None:
    times = _inverse(-local)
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
        passes = _inverse(stay)
        rise_passes, fall_passes = rise @ passes, fall @ passes
        there_and_back = rise_passes @ fall
        lowest = lowest - there_and_back
        # The next correction is about this one times the size of these two factors.
        shrink = np.abs(rise_passes).sum(axis=1).max() * np.abs(fall_passes).sum(axis=1).max()
        following = shrink * np.abs(there_and_back).max()
        enough = EPSILON / size * np.abs(lowest).max()
        if following <= enough:
            return up @ _inverse(-lowest)
        if 2 * shrink * following <= enough:
            # Only one correction is left, and the old inverse is good enough for it.
            last = rise_passes @ (rise_passes @ (fall_passes @ fall))
            return up @ _inverse(last - lowest)
        stay = stay - there_and_back - fall_passes @ rise
        rise, fall = -rise_passes @ rise, -fall_passes @ fall
    return None


def _inverse(matrix: Floats) -> Floats:
    """LAPACK's own inversion takes about half as long as NumPy's solve against the identity."""
    if len(matrix) > MANY_PHASES:  # but it holds the interpreter's lock, and so keeps Ctrl-C out
        return np.asarray(np.linalg.inv(matrix))
    factors, pivots, singular = dgetrf(matrix.T)
    if singular:
        raise np.linalg.LinAlgError
    return np.asarray(dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0].T)
