"""Solve a loss network's fixed point, in which each link is offered what the others let through.

The calls that need the same number of circuits on the same link form a *stream*. The unknowns are
the logarithms ``t`` of the streams' offered loads. From them each link, solved alone, gives each
stream's ``y = -log(1 - B)``, where B is its chance of being blocked. A route passes a call with
chance ``exp(-sum of y)``. At the fixed point, each stream carries what its routes say it does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, spsolve

from qbounds._arrays import Floats, Ints
from qbounds._interruptible import interruptible
from qbounds.errors import ConvergenceError
from qbounds.multiserver._erlang import link_terms
from qbounds.multiserver._kaufman_roberts import shared_link_terms

_FEW_STREAMS, _DENSE_STREAMS = 200, 4000
_MOST_STEPS = 600
_NO_LOAD = -40.0  # a stream with a smaller t than this has no effect on its link


class Network(NamedTuple):
    """The circuits on each link, those that each route needs there, and the routes' loads."""

    sizes: Ints
    needs: sparse.csr_array
    offered: Floats

    def open_routes(self) -> NDArray[np.bool_]:
        """Say which routes' calls would fit in the empty network."""
        fits = self.needs.data <= self.sizes[self.needs.indices]
        return np.logical_and.reduceat(fits, self.needs.indptr[:-1])


@dataclass(frozen=True)
class Streams:
    """Each stream's link and width, in order of link, and the requests that routes make of it."""

    link: Ints
    width: Ints
    requests: sparse.csr_array
    whole_calls: bool

    @classmethod
    def of(cls, needs: sparse.csr_array, whole_calls: bool) -> "Streams":
        """Treat a call as one request on each link, or else as one for each circuit."""
        ones = np.ones(needs.nnz)
        widths, counts = (needs.data, ones) if whole_calls else (ones, needs.data)
        base = int(widths.max(initial=0)) + 1
        codes = needs.indices.astype(np.int64) * base + widths.astype(np.int64)
        kinds, stream = np.unique(codes, return_inverse=True)
        requests = sparse.csr_array((counts, stream, needs.indptr), (needs.shape[0], kinds.size))
        link, width = (kinds // base).astype(np.intp), (kinds % base).astype(np.intp)
        return cls(link, width, requests, whole_calls=bool((counts == 1).all()))


class Solution(NamedTuple):
    """Each route's loss; and the streams of the open routes, with their t and y."""

    losses: Floats
    streams: Streams
    t: Floats
    y: Floats


def solve(network: Network, whole_calls: bool) -> Solution:
    open_routes = np.flatnonzero(network.open_routes())
    streams = Streams.of(network.needs[open_routes], whole_calls)
    offered = network.offered[open_routes]
    requests = streams.requests[np.flatnonzero(offered)]
    loaded = np.unique(requests.indices)
    t, y = np.full(streams.link.size, -np.inf), np.zeros(streams.link.size)
    if loaded.size:
        links = Links(network.sizes, streams.link[loaded], streams.width[loaded])
        equations = _Equations(links, requests[:, loaded], offered[offered > 0])
        found = interruptible(lambda: _settled(equations), loaded.size > 2000)
        t[loaded], y[loaded] = found.t, found.y
        if loaded.size < t.size:  # a route with no load still has a chance of being blocked
            y = Links(network.sizes, streams.link, streams.width).terms(t)[0]
    losses = np.ones(network.offered.size)
    losses[open_routes] = -np.expm1(-(streams.requests @ y))
    return Solution(losses, streams, t, y)


def recursion_steps(network: Network) -> float:
    """Count the steps of Kaufman and Roberts's recursion in one pass over all the links."""
    streams = Streams.of(network.needs[np.flatnonzero(network.open_routes())], whole_calls=True)
    if not streams.link.size:
        return 0
    _, starts, counts = np.unique(streams.link, return_index=True, return_counts=True)
    capacities = network.sizes[streams.link[starts]] // np.gcd.reduceat(streams.width, starts)
    return float((counts > 1) * counts @ (1.0 * capacities + counts))


class Links:
    """The links, each solved alone. One with a single stream needs only Erlang's formula."""

    def __init__(self, sizes: Ints, link: Ints, width: Ints) -> None:
        _, starts, counts = np.unique(link, return_index=True, return_counts=True)
        unit = np.repeat(np.gcd.reduceat(width, starts), counts)  # circuits go so many at a time
        self.capacity, self.width = sizes[link] // unit, width // unit
        self.alone = np.repeat(counts == 1, counts)
        ends = starts + counts
        self.shared = list(map(slice, starts[counts > 1], ends[counts > 1]))
        # A matrix of derivatives has a square block for each link. This is where its entries go.
        row_lengths, first_columns = np.repeat(counts, counts), np.repeat(starts, counts)
        self.row_starts = np.append(0, np.cumsum(row_lengths))
        self.rows = np.repeat(np.arange(link.size), row_lengths)
        self.columns = np.arange(self.rows.size) + (first_columns - self.row_starts[:-1])[self.rows]

    def entries(self, streams: slice) -> slice:
        return slice(self.row_starts[streams.start], self.row_starts[streams.stop])

    def terms(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """Return y, the entries of its derivative in t, and those of the identity less that."""
        y, slope = np.empty(t.size), np.empty(self.columns.size)
        places, capacities = self.row_starts[:-1][self.alone], self.capacity[self.alone]
        y[self.alone], slope[places], accurate_rest = link_terms(t[self.alone], 1.0 * capacities)
        offered = np.exp(np.minimum(t, 150))
        for on in self.shared:
            capacity = int(self.capacity[on.start])
            y[on], block = shared_link_terms(capacity, self.width[on], offered[on])
            slope[self.entries(on)] = block.ravel()
        rest = (self.rows == self.columns) - slope
        rest[places] = accurate_rest
        return y, slope, rest

    def matrix(self, entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.row_starts), (self.width.size,) * 2)


class _Guess(NamedTuple):
    t: Floats
    residual: Floats  # how far t is above the log of the load that the other links let through
    y: Floats
    slope: Floats
    rest: Floats
    shares: Floats  # each route's part in each of its streams


class _Equations:
    def __init__(self, links: Links, requests: sparse.csr_array, offered: Floats) -> None:
        self._links, self._requests, self._log_offered = links, requests, np.log(offered)
        self._by_stream = sparse.csr_array(requests.T)
        self._stream_of = np.repeat(np.arange(requests.shape[1]), np.diff(self._by_stream.indptr))
        self.start = np.log(np.minimum(self._by_stream @ offered, links.capacity / links.width))
        self.tolerance = 1e-13 * (10 + links.capacity.max() / 10)

    def at(self, t: Floats) -> _Guess:
        y, slope, rest = self._links.terms(t)
        routes, starts = self._by_stream.indices, self._by_stream.indptr[:-1]
        logs = (self._log_offered - self._requests @ y)[routes] + np.log(self._by_stream.data)
        largest = np.maximum.reduceat(logs, starts)
        shares = np.exp(logs - largest[self._stream_of])
        total = np.add.reduceat(shares, starts)
        residual = t - y - largest - np.log(total)
        return _Guess(t, residual, y, slope, rest, shares / total[self._stream_of])

    def newton_step(self, guess: _Guess, damping: float) -> Floats:
        size, pattern = guess.t.size, self._by_stream
        mix = sparse.csr_array((guess.shares, pattern.indices, pattern.indptr), pattern.shape)
        slope, rest = self._links.matrix(guess.slope), self._links.matrix(guess.rest)
        if size <= _FEW_STREAMS:
            jacobian = (mix @ self._requests) @ slope.toarray() + rest.toarray()
            return np.linalg.solve(jacobian + damping * np.eye(size), guess.residual)

        def times(change: Floats) -> Floats:
            return mix @ (self._requests @ (slope @ change)) + rest @ change + damping * change

        operator = LinearOperator((size, size), times, dtype=float)
        step, failed = gmres(operator, guess.residual, rtol=1e-6, restart=60, maxiter=1)
        if not failed:
            return step
        jacobian = mix @ self._requests @ slope + rest + damping * sparse.eye_array(size)
        if size <= _DENSE_STREAMS:
            return np.linalg.solve(jacobian.toarray(), guess.residual)
        return spsolve(sparse.csc_array(jacobian), guess.residual)


def _settled(equations: _Equations) -> _Guess:
    """Use Newton's method for as long as it shrinks the residual, and then damp it.

    With calls of several widths the residual can have a dip that is no solution. The damped steps
    follow what cautious substitution would do, which may climb out of it. The damping fades as the
    residual does, so that the last steps are Newton's again.
    """
    guess, stuck = equations.at(equations.start), False
    for steps in range(_MOST_STEPS):
        worst = np.abs(guess.residual).max()
        if worst < equations.tolerance:
            return guess
        if stuck:
            step = equations.newton_step(guess, damping=min(worst, 1))
            guess = equations.at(guess.t - _shortened(step, guess, longest=2))
        elif steps < _MOST_STEPS / 5 and (better := _downhill(equations, guess)):
            guess = better
        else:
            stuck = True
    raise ConvergenceError(f"the fixed point's residual is still {worst:.1e}")


def _downhill(equations: _Equations, guess: _Guess) -> _Guess | None:
    step = _shortened(equations.newton_step(guess, damping=1e-13), guess, longest=5)
    for halvings in range(12):
        trial = equations.at(guess.t - step / 2**halvings)
        if np.linalg.norm(trial.residual) <= np.linalg.norm(guess.residual) * (1 + 1e-9):
            return trial
    return None


def _shortened(step: Floats, guess: _Guess, longest: float) -> Floats:
    """Where links are nearly interchangeable, a full step would be enormous."""
    felt = np.maximum(guess.t - step, _NO_LOAD) - np.maximum(guess.t, _NO_LOAD)
    return step * longest / max(np.abs(felt).max(), longest)
