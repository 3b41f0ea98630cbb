"""The stationary distribution of a finite chain: the solution of ``pi Q = 0`` that sums to 1."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qbounds._arrays import (
    Floats,
    Ints,
    Matrix,
    as_matrix,
    check_rates,
    check_row_sums,
    in_single_precision,
    off_diagonal,
)
from qbounds._interruptible import interruptible
from qbounds.errors import ModelError
from qbounds.markov._reduction import reduce_states, suits_sparse
from qbounds.markov.sojourn import Sojourn

# An LU solve is accepted only if every probability has at most this relative error.
_LU_ERROR = 1e-9


def stationary(generator: Matrix, *, allow_transient: bool = False) -> Floats:
    """Return the stationary distribution of a continuous-time chain.

    Every probability is non-negative, and has a relative error below about 1e-9 unless it is
    under 1e-200, even when the rates span twelve orders of magnitude or more. A large chain
    is solved by sparse LU if the residual shows that much accuracy. Any other is solved by
    state reduction, which is slower but never subtracts.

    Parameters
    ----------
    generator
        Shape (n, n), dense or sparse: the rates off the diagonal, with rows that sum to zero.
        For a chain in discrete time with the transition matrix P, give ``P - np.eye(n)``.
    allow_transient
        Accept a reducible chain that has one closed class. The other states get probability 0.

    Returns
    -------
    numpy.ndarray
        Shape (n,).

    Raises
    ------
    ModelError
        Naming a negative rate, a row that does not sum to zero, or two states of a reducible
        chain of which one cannot reach the other.
    ConvergenceError
        If a large chain is too stiff for LU and too densely linked for state reduction, or has
        likely parts that are joined only through states whose probabilities underflow.

    Examples
    --------
    >>> stationary([[-1, 1], [3, -3]])
    array([0.75, 0.25])
    """
    return stationary_of_rates(rates_of(generator), allow_transient)


def rates_of(generator: Matrix) -> sparse.csr_array:
    """Check a generator, and return its rates off the diagonal."""
    matrix = as_matrix("generator", generator)
    if matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"generator must be square, but has shape {matrix.shape}")
    rates = off_diagonal(matrix)
    check_rates("generator", rates)
    single = in_single_precision(generator)
    check_row_sums("generator", matrix.sum(axis=1), matrix.diagonal(), holder="it", single=single)
    return rates


def require_irreducible(rates: sparse.csr_array, names: Sequence[Hashable]) -> None:
    closed = closed_classes(rates)[0]
    for unreached in np.setdiff1d(np.arange(rates.shape[0]), closed)[:1]:
        raise ModelError(
            f"the chain must be irreducible, but state {names[closed[0]]!r} cannot reach "
            f"state {names[unreached]!r}"
        )


def stationary_of_rates(
    rates: sparse.csr_array, allow_transient: bool, names: Sequence[Hashable] | None = None
) -> Floats:
    """Solve a chain given by its rates off the diagonal. ``names`` label the states in errors."""
    size = rates.shape[0]
    closed, *others = closed_classes(rates)
    if others or (closed.size < size and not allow_transient):
        unreached = others[0][0] if others else np.setdiff1d(np.arange(size), closed)[0]
        names = range(size) if names is None else names
        advice = (
            f"it has {len(others) + 1} closed classes, so no single stationary distribution"
            if others
            else "pass allow_transient=True to give its transient states probability 0"
        )
        raise ModelError(
            f"the chain is reducible: state {names[closed[0]]!r} cannot reach "
            f"state {names[unreached]!r}; {advice}"
        )
    probabilities = np.zeros(size)
    within = rates if closed.size == size else rates[closed][:, closed]
    probabilities[closed] = interruptible(lambda: _irreducible(within), size > 2000)
    return probabilities


def closed_classes(rates: sparse.csr_array) -> list[Ints]:
    """Return the states of each class that the chain cannot leave."""
    count, label = connected_components(rates, connection="strong")
    source, target = (label[ends] for ends in rates.nonzero())
    members = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
    closed = np.setdiff1d(np.arange(count), source[source != target])
    return sorted((members[c] for c in closed), key=lambda states: states[0])


def _irreducible(rates: sparse.csr_array) -> Floats:
    if rates.shape[0] == 1:
        return np.ones(1)
    rates = sparse.csr_array((rates.data / rates.max(), rates.indices, rates.indptr), rates.shape)
    weights = _by_lu(rates) if suits_sparse(rates) else None
    if weights is None:
        weights = reduce_states(rates)
    return weights / weights.sum()


def _by_lu(rates: sparse.csr_array) -> Floats | None:
    """Pin one state's weight at 1 and solve for the rest; None if the answer is in doubt.

    Pinning a rare state ruins the conditioning, but even a ruined solve points to where the
    probability lies, so there is a second try from there.
    """
    negated = sparse.csc_array(sparse.diags_array(rates.sum(axis=1)) - rates)
    pinned = 0
    for _ in range(2):
        rest = np.delete(np.arange(rates.shape[0]), pinned)
        inflow = rates[[pinned]].toarray()[:, rest].T
        try:
            sojourn = Sojourn(negated[rest][:, rest], ordering="MMD_AT_PLUS_A")
        except RuntimeError:  # a pivot cancelled to exactly zero
            return None
        with np.errstate(all="ignore"):
            # A trickle into every state finds any that hold the chain too long for LU to tell.
            inflows = np.column_stack([inflow, np.ones(rest.size)])
            times = sojourn.times(inflows)
            if (
                0 <= times.min() <= times.max() < np.inf
                and sojourn.error(inflows, times) < _LU_ERROR
            ):
                return np.insert(times[:, 0], pinned, 1.0)
        pinned = int(rest[np.argmax(np.abs(times[:, 0]))])
    return None
