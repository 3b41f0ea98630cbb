"""Watch a chain only while it is in some of its states."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from qbounds._arrays import Floats, Matrix
from qbounds._interruptible import interruptible
from qbounds.errors import ConvergenceError, ModelError
from qbounds.markov.aggregation import rates_and_states
from qbounds.markov.chains import Chain, State, generator_of, hashable
from qbounds.markov.sojourn import Sojourn
from qbounds.markov.steady_state import closed_classes

_LU_ERROR = 1e-10
_MOST_ENTRIES = 100_000_000
_MOST_REDUCED = 3000  # states


def stochastic_complement(
    generator: Matrix | Chain, keep: Iterable[State] | Callable[[State], bool]
) -> Chain:
    """Return the chain that results from cutting out the time spent outside the kept states.

    With A the kept states and B the rest, its generator is ``Q_AA + Q_AB (-Q_BB)^-1 Q_BA``
    (Meyer, 1989). Its stationary distribution is the original's, given A.

    Parameters
    ----------
    generator
        A generator, dense or sparse, whose states are 0, 1, 2, ...; or a `Chain`.
    keep
        The states to keep, in the order wanted; or a function that is true of them.

    Raises
    ------
    ModelError
        If some state cannot reach a kept one.

    Examples
    --------
    >>> cycle = [[-1, 1, 0], [0, -2, 2], [4, 0, -4]]
    >>> stochastic_complement(cycle, keep=[0, 1]).generator.toarray()
    array([[-1.,  1.],
           [ 2., -2.]])
    """
    rates, states = rates_and_states(generator)
    if not callable(keep) and not isinstance(keep, Iterable):
        raise ModelError(f"keep must be a list of states or a function, not {keep!r}")
    number = {state: i for i, state in enumerate(states)}
    wanted = list(map(hashable, filter(keep, states) if callable(keep) else keep))
    for state in wanted:
        if state not in number or (isinstance(state, bool | np.bool_) and states[0] is not False):
            raise ModelError(f"keep lists {state!r}, which is not a state of the chain")
    kept = np.array([number[state] for state in wanted], dtype=np.intp)
    if not 0 < kept.size == np.unique(kept).size:
        raise ModelError("keep must give at least one state, and none twice")
    for closed in closed_classes(rates):
        if not np.isin(closed, kept).any():
            raise ModelError(f"state {states[closed[0]]!r} cannot reach any state that is kept")

    rest, watched = np.setdiff1d(np.arange(len(states)), kept), rates[kept][:, kept]
    leaving, returning = rates[kept][:, rest], rates[rest][:, kept]
    exits = np.unique(leaving.nonzero()[0])
    if exits.size * len(states) > _MOST_ENTRIES:
        raise ModelError(
            f"{exits.size:,} kept states lead to the other {rest.size:,}, which needs a dense "
            f"matrix of more than {_MOST_ENTRIES:,} entries"
        )
    if exits.size:
        parts = leaving[exits].toarray(), rates[rest][:, rest], returning
        detours = interruptible(lambda: _detours(*parts), rest.size > 2000)
        places = np.ones(exits.size), (exits, np.arange(exits.size))
        watched = watched + sparse.csr_array(places, (kept.size, exits.size)) @ detours
    return Chain(tuple(states[i] for i in kept), generator_of(watched))


def _detours(
    leaving: Floats, within: sparse.csr_array, returning: sparse.csr_array
) -> sparse.csr_array:
    """Return ``leaving (-Q_BB)^-1 returning``: by LU if that is accurate, or by state reduction."""
    block = sparse.diags_array(within.sum(axis=1) + returning.sum(axis=1)) - within
    try:
        sojourn = Sojourn(sparse.csc_array(block), ordering="MMD_AT_PLUS_A")
        with np.errstate(all="ignore"):
            times = sojourn.times(leaving.T)
            total = leaving.sum(axis=0)[:, None], times.sum(axis=1)[:, None]
            if 0 <= times.min() <= times.max() < np.inf and sojourn.error(*total) < _LU_ERROR:
                return sparse.csr_array(times.T) @ returning
    except RuntimeError:  # a pivot cancelled to exactly zero
        pass
    size = within.shape[0]
    if size + max(len(leaving), returning.shape[1]) > _MOST_REDUCED:
        raise ConvergenceError(
            f"the states that are cut out hold the chain too long for sparse LU, and state "
            f"reduction is limited to {_MOST_REDUCED:,} states"
        )
    zeros = np.zeros((len(leaving), returning.shape[1]))
    rates = np.block([[within.toarray(), returning.toarray()], [leaving, zeros]])
    for k in range(size):
        onwards = rates[k, k + 1 :] / rates[k, k + 1 :].sum()
        sources = k + 1 + np.flatnonzero(rates[k + 1 :, k])
        rates[sources, k + 1 :] += np.outer(rates[sources, k], onwards)
    return sparse.csr_array(rates[size:, size:])
