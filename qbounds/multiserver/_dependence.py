"""Estimate how far a loss network's fixed point is off, for taking its links to be independent.

Write ``z(n)`` for the chance that a link, solved alone, has n circuits free or more. A call of
width w changes the chance that one of width v fits by the factor ``1 + K[w, v]``, which is
``z(w + v) / (z(w) z(v))``. The fixed point allows for two calls that meet on one link. It leaves
out those that meet on two. Let ``G[s, u]`` be the mean number of calls in progress that belong to
both of the streams s and u, on different links. To first order, the missing part of the logarithm
of the product form's total weight is then ``trace(K G K G) / 4``. Its derivative in a route's load
is the correction to that route's chance of passing.

The first order is enough where links share little. Where they share much it falls short, and an
allowance is added, whose constants come from comparison with exact answers. The sum is no bound.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres
from scipy.special import kl_div

from qbounds._arrays import Floats, Ints
from qbounds.multiserver._erlang import link_terms
from qbounds.multiserver._kaufman_roberts import log_shortages
from qbounds.multiserver._reduced_load import Links, Network, Solution

_MOST_PAIRS = 2 * 10**7
_TINY = 1e-100
_MARGIN = 1.5  # the factor by which the estimate is raised, to be on the safe side


def likely_errors(network: Network, solution: Solution) -> Floats:
    """Return a generous estimate of each loss's relative error, or infinity if there is none."""
    errors, streams = np.zeros(network.offered.size), solution.streams
    routes = np.flatnonzero(network.open_routes())
    if not routes.size:
        return errors
    needs, lengths = network.needs[routes], np.diff(streams.requests.indptr)
    widths_on = np.bincount(streams.link).astype(float)
    if widths_on[needs.indices] @ lengths.repeat(lengths) + sum(widths_on**3) > _MOST_PAIRS:
        return errors + np.inf
    route_y = streams.requests @ solution.y
    calls = np.maximum(network.offered[routes] * np.exp(-route_y), _TINY)
    crowding = _Crowding(Links(network.sizes, streams.link, streams.width), solution.t)
    allowance = _allowance(network.sizes, needs, solution, calls, crowding.matrix)
    change = np.abs(_first_order(solution, calls, crowding))
    change += streams.requests @ (solution.y * allowance)
    errors[routes] = _MARGIN * change / np.maximum(np.expm1(np.minimum(route_y, 500)), _TINY)
    return errors


class _Crowding:
    """The matrix K, and its derivatives in the streams' numbers of calls."""

    def __init__(self, links: Links, t: Floats) -> None:
        self.links = links
        entries = np.empty(links.row_starts[-1])
        full, one_less, two_less = _erlang_shortages(t[links.alone], links.capacity[links.alone])
        alone = np.expm1(full - one_less)
        entries[links.row_starts[:-1][links.alone]] = alone
        self._alone_slopes = (1 + alone) * (np.expm1(full - two_less) - 2 * alone)
        self._shared_slopes = []
        for on in links.shared:
            widths = links.width[on]
            shortages = log_shortages(int(links.capacity[on.start]), widths, np.exp(t[on]))
            block = _crowded_by(shortages, widths, widths)
            by_pair = _crowded_by(shortages, widths[:, None] + widths, widths)
            entries[links.entries(on)] = block.ravel()
            self._shared_slopes.append((1 + block[..., None]) * (by_pair - block - block[:, None]))
        self.matrix = links.matrix(entries)

    def gradient(self, weights: Floats) -> Floats:
        """Differentiate the sum of K's entries, each times its weight."""
        links, gradient = self.links, np.empty(self.links.width.size)
        gradient[links.alone] = weights[links.row_starts[:-1][links.alone]] * self._alone_slopes
        for on, slopes in zip(links.shared, self._shared_slopes, strict=True):
            gradient[on] = weights[links.entries(on)] @ slopes.reshape(-1, len(slopes))
        return gradient


def _erlang_shortages(t: Floats, capacities: Ints) -> list[Floats]:
    """Return ``-log(1 - B)`` at these capacities, and with one and two circuits fewer."""
    found = [np.where(capacities > 2, link_terms(t, np.maximum(capacities - 2.0, 1))[0], np.inf)]
    for circuits in (capacities - 1, capacities):
        odds = np.exp(t) * -np.expm1(-found[0]) / np.maximum(circuits, 1)
        found.insert(0, np.where(circuits > 0, np.log1p(odds), np.inf))
    return found


def _crowded_by(shortages: Floats, taken: Ints, widths: Ints) -> Floats:
    """Return K, with each of the widths on the last axis."""
    first, second, both = (
        shortages.take(n, mode="clip")
        for n in (taken[..., None], widths, taken[..., None] + widths)
    )
    return np.expm1(np.minimum(first + second - both, 30))


def _first_order(solution: Solution, calls: Floats, crowding: _Crowding) -> Floats:
    """Return the correction to the logarithm of each route's chance of passing."""
    requests, link, k = solution.streams.requests, solution.streams.link, crowding.matrix
    together = sparse.coo_array(requests.T @ _with_entries(requests, calls[_rows(requests)]))
    together.data *= link[together.row] != link[together.col]
    g = together.tocsr()
    kg = k @ g
    # A route's own calls are among those that meet on two links.
    kgk, route = kg @ k, _rows(requests)
    kgk.sort_indices()
    pairs = requests[route]
    entry = _rows(pairs)
    once = requests.indices[entry] <= pairs.indices  # each pair of the route's streams
    meetings = kgk[requests.indices[entry[once]], pairs.indices[once]]
    direct = np.bincount(route[entry[once]], meetings).astype(float)
    # Its load also moves each link's K, and all the reduced loads with it.
    links = crowding.links
    gkg = kg.T.tocsr()[links.rows].multiply(g[links.columns]).sum(axis=1)
    push = crowding.gradient(gkg) / 2 + k @ (requests.T @ (calls * direct))
    moved, failed = gmres(sparse.eye_array(link.size) - kg, push, rtol=1e-6, restart=60, maxiter=3)
    return direct + np.inf if failed else direct + requests @ moved


def _allowance(
    sizes: Ints, needs: sparse.csr_array, solution: Solution, calls: Floats, k: sparse.csr_array
) -> Floats:
    """Return what the first order may have missed, as a share of each stream's y.

    While a stream is blocked, its link has extra calls, and so has any neighbour that they cross.
    A neighbour matters if it is then nearly full, and moves in step with the link.
    """
    streams = solution.streams
    numbered = _with_entries(needs, streams.requests.indices + 1)
    on_link = sparse.csr_array(numbered.T)[streams.link]  # a row for each stream
    blocked, other = _rows(on_link), on_link.data - 1
    usual, widths = calls[on_link.indices], streams.width[other]
    odds = np.maximum(np.expm1(solution.y), 1e-12)
    crowded = np.maximum(usual * (1 - k[blocked, other] / odds[blocked]), _TINY)
    extra = np.maximum(crowded - usual, _TINY)
    rarity = np.bincount(blocked, kl_div(crowded, usual))
    own_variance = np.bincount(blocked, widths**2.0 * crowded)

    def on_neighbours(values: Floats, circuits: sparse.csr_array) -> sparse.csr_array:
        product = _with_entries(on_link, values) @ circuits
        product.sort_indices()  # no value is zero, so all these products then line up
        return product

    squares = _with_entries(needs, needs.data**2)
    covariance = on_neighbours(widths * crowded, needs)
    stream, neighbour = _rows(covariance), covariance.indices
    added = on_neighbours(extra, needs + 1j * squares).data  # two products for the price of one
    added_mean, added_variance = added.real, added.imag
    mean = (calls @ needs)[neighbour] + added_mean
    variance = (calls @ squares)[neighbour] + added_variance
    width, held = variance / mean, mean**2 / variance  # a typical call, and the number of them
    room = kl_div(np.maximum(sizes[neighbour] + 1 - width, mean), mean) / width
    in_step = np.minimum(covariance.data**2 / own_variance[stream] / variance, 1)
    nearly_full = (neighbour != streams.link[stream]) * np.exp(-room)
    # Many loosely tied neighbours can together hold a link as tightly as one close one.
    tie = np.maximum(
        in_step, np.minimum(np.bincount(stream, in_step * nearly_full), 1)[stream] ** 2
    )
    bursts = in_step * tie * (rarity[stream] / 2 + 1 / np.sqrt(1 + held))
    # Among a few calls of unequal widths, a single extra one can decide what fits.
    widest = np.zeros(sizes.size)
    np.maximum.at(widest, streams.link, streams.width / sizes[streams.link])
    mixed = np.bincount(streams.link, minlength=sizes.size) > 1
    lumps = (2 * mixed * widest**3)[neighbour] * np.minimum(added_mean**2 / added_variance, 1) ** 2
    return np.bincount(stream, nearly_full * (bursts + lumps)).astype(float)


def _rows(matrix: sparse.csr_array) -> Ints:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _with_entries(matrix: sparse.csr_array, entries: Floats) -> sparse.csr_array:
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
