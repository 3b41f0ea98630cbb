"""Array types, and the checks that a matrix is made of transition rates."""

import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qbounds.errors import ModelError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Matrix = Any  # nested lists, a NumPy array or a SciPy sparse array

# How far a row's sum may be from zero, relative to its diagonal entry.
ROW_TOLERANCE = 1e-10
_RESCALED = 2e-13  # the round-off in a thousand times P - I


def as_matrix(name: str, value: Matrix) -> Any:
    """Return a finite 2-D array of floats, sparse if ``value`` is."""
    try:
        matrix = value if sparse.issparse(value) else np.asarray(value)
        if matrix.dtype.kind not in "biufO":
            raise TypeError
        matrix = matrix.astype(float)
    except (TypeError, ValueError):
        shown = reprlib.repr(value)
        raise ModelError(f"{name} must be a matrix of real numbers, not {shown}") from None
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ModelError(f"{name} must be a matrix with entries, but has shape {matrix.shape}")
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        entries = sparse.coo_array(matrix)
        _reject(name, entries, ~np.isfinite(entries.data), "a rate must be finite")
    return matrix


def as_dense(name: str, value: Matrix, shape: tuple[int, int] | None = None) -> Floats:
    """Return a dense matrix of the given shape, or a square one if there is none."""
    matrix = as_matrix(name, value)
    shape = shape or (matrix.shape[0], matrix.shape[0])
    if matrix.shape != shape:
        raise ModelError(f"{name} must have shape {shape}, not {matrix.shape}")
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def off_diagonal(matrix: Matrix) -> sparse.csr_array:
    """Return the nonzero entries off the diagonal."""
    entries = sparse.coo_array(matrix)
    keep = (entries.row != entries.col) & (entries.data != 0)
    return sparse.csr_array(
        (entries.data[keep], (entries.row[keep], entries.col[keep])), shape=entries.shape
    )


def check_rates(name: str, rates: Matrix) -> None:
    if rates.min() < 0:
        entries = sparse.coo_array(rates)
        _reject(name, entries, entries.data < 0, "a rate cannot be negative")


def in_single_precision(*given: Matrix) -> bool:
    return any(getattr(matrix, "dtype", None) == np.float32 for matrix in given)


def check_row_sums(
    name: str, sums: Floats, diagonal: Floats, *, holder: str, single: bool = False
) -> None:
    """Refuse a row whose sum is further from zero than round-off explains.

    The solvers use only the rates off the diagonal, so a slip that is let through costs nothing.
    ``holder`` names the argument that has the diagonal.
    """
    slip, size = np.abs(sums), np.abs(diagonal)
    epsilon = float(np.finfo(np.float32 if single else np.float64).eps)
    small = slip <= (1e-5 if single else ROW_TOLERANCE) * size
    # A diagonal entry of P - I keeps the round-off of a number near 1, however small it is.
    # It can be told by its last digits, which are all zero.
    from_one = (slip <= 8 * epsilon) & (size % (epsilon / 2) == 0)
    # A multiple of P - I has lost that mark, so there the slip must be slight as well.
    rescaled = (slip <= _RESCALED * max(size.max(), 1)) & (slip <= 1e-3 * size)
    wrong = np.flatnonzero(~(small | from_one | rescaled))
    if not wrong.size:
        return
    message = f"row {wrong[0]} of {name} sums to {sums[wrong[0]]:.6g}, not to zero"
    if diagonal.min() >= 0 and np.abs(sums - 1).max() < 1e-3:
        message += (
            "; if these are the probabilities of a chain in discrete time, subtract the identity "
            f"matrix from {holder}, which leaves the stationary distribution the same"
        )
    raise ModelError(message)


def _reject(name: str, entries: sparse.coo_array, wrong: NDArray[np.bool_], why: str) -> None:
    first = np.argmax(wrong)
    place = f"{name}[{entries.row[first]}, {entries.col[first]}]"
    raise ModelError(f"{place} is {entries.data[first]:.6g}, but {why}")
