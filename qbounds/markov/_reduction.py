"""Stationary distributions by state reduction, which never subtracts.

Watching a chain only while it is outside some states gives a smaller chain with the same relative
probabilities. Its rates are sums of products of the old ones, and its diagonal is never formed,
so every probability comes out positive and with a small relative error however stiff the chain.
This is the algorithm of Grassmann, Taksar and Heyman. The functions take the rates off the
diagonal of an irreducible chain, scaled so that the largest is 1.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logsumexp

from qbounds._arrays import Floats, off_diagonal
from qbounds.errors import ConvergenceError
from qbounds.markov.sojourn import NEGLIGIBLE

_DENSE_STATES = 400  # up to here the dense reduction is quick
_MAX_DENSE_STATES = 12_000  # about 1 GB
_MAX_LOGARITHMIC_STATES = 6000
_PANEL = 64


def suits_sparse(rates: sparse.csr_array) -> bool:
    return bool(rates.shape[0] > _DENSE_STATES and rates.nnz < rates.shape[0] ** 2 / 10)


def reduce_states(rates: sparse.csr_array) -> Floats:
    """Return weights in proportion to the stationary probabilities."""
    weights = _reduce_sparse(rates)
    if weights.min() > NEGLIGIBLE:
        return weights
    # Something underflowed. That is harmless unless likely states lie beyond the unlikely ones,
    # and then a trickle from the likeliest state to all the others would change the answer.
    size, likeliest = weights.size, int(weights.argmax())
    entries = np.full(size, NEGLIGIBLE), (np.full(size, likeliest), np.arange(size))
    nudged = _reduce_sparse(off_diagonal(rates + sparse.csr_array(entries, shape=rates.shape)))
    if np.allclose(nudged, weights, rtol=1e-9, atol=1e-200):
        return weights
    if size > _MAX_LOGARITHMIC_STATES:
        raise ConvergenceError(
            f"the chain has likely parts that are joined only through states of probability below "
            f"{NEGLIGIBLE:g}; such a chain can have at most {_MAX_LOGARITHMIC_STATES:,} states, "
            f"and this one has {size:,}"
        )
    return _reduce_in_logarithms(rates.toarray())


def _reduce_sparse(rates: sparse.csr_array) -> Floats:
    """Remove sets of states that are not neighbours, until the rest is small or dense."""
    steps = []
    while suits_sparse(rates):
        outflow = rates.sum(axis=1)
        removed = _independent_states(rates, outflow > NEGLIGIBLE)
        if not removed.any():
            break
        staying = rates[~removed]
        into = staying[:, removed]
        onwards = sparse.diags_array(1 / outflow[removed]) @ rates[removed][:, ~removed]
        rates = off_diagonal(staying[:, ~removed] + into @ onwards)
        steps.append((removed, into, outflow[removed]))
    if rates.shape[0] > _MAX_DENSE_STATES:
        raise ConvergenceError(
            "the chain is too stiff for sparse LU, and state reduction would need a dense matrix "
            f"on {rates.shape[0]:,} states; the limit is {_MAX_DENSE_STATES:,}"
        )
    weights = _reduce_dense(rates.toarray())
    for removed, into, outflow in reversed(steps):
        known, weights = weights, np.empty(removed.size)
        weights[~removed], weights[removed] = known, (known @ into) / outflow
        weights /= weights.sum()
    return weights


def _independent_states(rates: sparse.csr_array, allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Choose states that have fewer links than any neighbour, since removing those adds few."""
    links = sparse.csr_array(rates + rates.T + sparse.eye_array(rates.shape[0]))
    degree = np.diff(links.indptr)
    allowed = allowed & (degree <= 2 * np.quantile(degree, 0.25))
    rank = np.where(allowed, degree + np.random.default_rng(0).random(degree.size), np.inf)
    chosen = np.zeros(degree.size, dtype=bool)
    for _ in range(3):
        chosen |= (rank < np.inf) & (
            rank == np.minimum.reduceat(rank[links.indices], links.indptr[:-1])
        )
        rank[np.logical_or.reduceat(chosen[links.indices], links.indptr[:-1])] = np.inf
    return chosen


def _reduce_dense(rates: Floats) -> Floats:
    """Remove states from the last to the first, applying the updates a panel at a time."""
    size = len(rates)
    outflow = np.zeros(size)
    for stop in range(size, 1, -_PANEL):
        start = max(stop - _PANEL, 1)
        for k in range(stop - 1, start - 1, -1):
            done = slice(k + 1, stop)
            rates[k, :k] += rates[k, done] @ rates[done, :k]
            rates[:k, k] += rates[:k, done] @ rates[done, k]
            outflow[k] = rates[k, :k].sum()
            if outflow[k] > 0:
                rates[k, :k] /= outflow[k]
        rates[:start, :start] += rates[:start, start:stop] @ rates[start:stop, :start]

    weights = np.ones(size)
    for k in range(1, size):
        inflow = weights[:k] @ rates[:k, k]
        if inflow + outflow[k] == 0:
            return np.full(size, np.nan)  # underflow has cut the chain in two
        weights[:k] *= outflow[k] / (inflow + outflow[k])
        weights[k] = inflow / (inflow + outflow[k])
    return weights


def _reduce_in_logarithms(rates: Floats) -> Floats:
    """Do the same on the logarithms of the rates, which is slow but cannot underflow."""
    size = len(rates)
    logs = np.log(rates, out=np.full_like(rates, -np.inf), where=rates > 0)
    for k in range(size - 1, 0, -1):
        logs[:k, k] -= logsumexp(logs[k, :k])
        sources, targets = (np.flatnonzero(line > -np.inf) for line in (logs[:k, k], logs[k, :k]))
        links = np.ix_(sources, targets)
        logs[links] = np.logaddexp(logs[links], logs[sources, k][:, None] + logs[k, targets])
    weights = np.zeros(size)
    for k in range(1, size):
        weights[k] = logsumexp(weights[:k] + logs[:k, k])
    return np.exp(weights - weights.max())
