"""Search by linear programming for a Lyapunov function that is the largest of several linear ones.

Each linear *piece* has a *group* of classes, all at one station, which the policy serves whenever
one of them has a job. The piece must meet two conditions (section 6.5 of the book).

- While its group has a job, it drifts down, whatever the other stations do.
- While its group is empty, it is at most ``1 - gap`` times a *mixture* of the other pieces.

For given mixtures and a given gap, both are linear in the pieces' weights. With a group for each
station and even mixtures, this is the program that Bertsimas, Gamarnik and Tsitsiklis (2001) use.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from qbounds._arrays import Floats
from qbounds._interruptible import interruptible
from qbounds.multiserver.network import Network

Groups = NDArray[np.bool_]  # a row for each piece, and a column for each class

_LEAST_GAP = 2.0**-20
_LARGEST_WEIGHT = 1e9  # beyond it, round-off would hide a drift of -1
_MOST_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Pieces:
    """What the programs propose. It proves nothing until its drifts have been checked."""

    groups: Groups
    weights: Floats
    mixtures: Floats
    gap: float


def proposals(network: Network, groups: Groups) -> Iterator[Pieces]:
    """Yield functions for smaller and smaller gaps, or none if no mixtures are found to work."""
    program = _Program(network, groups)
    for first in _first_mixtures(network, groups):
        mixtures = _improved(program, first)
        if mixtures is None:
            continue
        gap = 0.5
        while gap >= _LEAST_GAP:
            weights = program.smallest(mixtures, gap)
            if weights is not None:
                yield Pieces(groups, weights, mixtures, gap)
            gap /= 2
        return


def best_mixture(weights: Floats, target: Floats) -> Floats:
    """Return the mixture of the rows whose least excess over the target is the largest."""
    rows, columns = weights.shape
    found = _solved(
        np.append(np.zeros(rows), -1),
        A_ub=np.column_stack([-weights.T, np.ones(columns)]),
        b_ub=-target,
        A_eq=[np.append(np.ones(rows), 0)],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    shares = np.ones(rows) if found is None else np.maximum(found[:-1], 0)
    return np.asarray(shares / shares.sum())


def _first_mixtures(network: Network, groups: Groups) -> Iterator[Floats]:
    """Mix the pieces that feed a group, which suits one class a station; then mix them evenly."""
    moves = network._routes.matrix[:-1, :-1].toarray()
    flows = network._routes.flows(np.ones(len(moves)))
    feeding = (groups @ moves.T) * flows * ~groups
    # A class speaks through the smallest group that it is in.
    owner = np.where(groups, groups.sum(axis=1, keepdims=True), np.inf).argmin(axis=0)
    others = 1 - np.eye(len(groups))
    fed = feeding @ np.eye(len(groups))[owner]
    fed = np.where(fed.any(axis=1, keepdims=True), fed, others)
    for shares in (fed, others)[: 1 if len(groups) <= 2 else 2]:
        yield shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)


def _improved(program: "_Program", mixtures: Floats) -> Floats | None:
    """Choose the weights and the mixtures in turn, until no piece is above its mixture."""
    before = np.inf
    for _ in range(_MOST_ROUNDS):
        nearest = program.nearest(mixtures)
        if nearest is None:
            return None
        weights, excess = nearest
        if excess < 1e-9:
            return mixtures
        if excess > 0.98 * before:
            return None
        before, mixtures = excess, np.zeros_like(mixtures)
        for piece, group in enumerate(program.groups):
            others = np.arange(len(weights)) != piece
            if not group.all():
                outside = weights[:, ~group]
                mixtures[piece, others] = best_mixture(outside[others], outside[piece])
    return None


class _Program:
    """The constraints, on a clock that makes the slowest service rate 1.

    The unknowns are the weights, piece by piece; then the most that each station can add to each
    piece's drift; and last those that an objective needs.
    """

    def __init__(self, network: Network, groups: Groups) -> None:
        self.groups, stations = groups, np.array(network.stations)
        clock, size = min(network.service_rates), stations.size
        moves = network._routes.matrix[:-1, :-1].toarray() - np.eye(size)
        serving = moves * np.divide(network.service_rates, clock)[:, None]
        arriving = np.divide(network.arrival_rates, clock)
        at_station = np.equal.outer(stations, np.unique(stations)).astype(float)
        on_weights, on_stations, limits = [], [], []
        for group in groups:
            away = stations != stations[group][0]
            elsewhere = np.tile(at_station[away].any(axis=0), (group.sum(), 1))
            on_weights.append(
                sparse.csr_array(np.vstack([serving[group] + arriving, serving[away]]))
            )
            on_stations.append(sparse.csr_array(np.vstack([elsewhere, -at_station[away]])))
            limits += [-1.0] * group.sum() + [0.0] * away.sum()
        self._drifts = [sparse.block_diag(on_weights), sparse.block_diag(on_stations)]
        self._limits = np.array(limits)
        self._outside = np.flatnonzero(~groups)

    def nearest(self, mixtures: Floats) -> tuple[Floats, float] | None:
        """Return the weights that exceed their mixtures by the least, and that excess."""
        pieces, size = self.groups.shape
        excesses = sparse.eye_array(pieces, format="csr")[self._outside // size]
        rows = [[*self._drifts, None], [self._above(mixtures, _LEAST_GAP), None, -excesses]]
        return self._least(rows, pieces)

    def smallest(self, mixtures: Floats, gap: float) -> Floats | None:
        """Return the weights that meet both conditions with the smallest largest weight."""
        count = self.groups.size
        rows = [
            [*self._drifts, None],
            [self._above(mixtures, gap), None, None],
            [sparse.eye_array(count), None, sparse.csr_array(-np.ones((count, 1)))],
        ]
        found = self._least(rows, 1)
        return None if found is None else found[0]

    def _above(self, mixtures: Floats, gap: float) -> sparse.csr_array:
        pieces, size = self.groups.shape
        difference = sparse.csr_array(np.eye(pieces) - (1 - gap) * mixtures)
        return sparse.csr_array(sparse.kron(difference, sparse.eye_array(size)))[self._outside]

    def _least(self, rows: list[list[Any]], last: int) -> tuple[Floats, float] | None:
        """Minimise the sum of the last unknowns, and return the weights and that sum."""
        matrix = sparse.block_array(rows, format="csr")
        costs = np.append(np.zeros(matrix.shape[1] - last), np.ones(last))
        limits = np.append(self._limits, np.zeros(matrix.shape[0] - self._limits.size))
        found = _solved(costs, A_ub=matrix, b_ub=limits, bounds=(0, _LARGEST_WEIGHT))
        if found is None:
            return None
        weights = np.maximum(found[: self.groups.size], 0).reshape(self.groups.shape)
        return weights, float(costs @ found)


def _solved(costs: Floats, **constraints: Any) -> Floats | None:
    result = interruptible(lambda: linprog(costs, method="highs", **constraints), costs.size > 1000)
    return np.asarray(result.x) if result.success else None
