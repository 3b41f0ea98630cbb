"""Turn a network's Lyapunov function into geometric bounds on its jobs (section 6.5 of the book).

Every number here is worked out afresh from the weights, with a margin for round-off. So no bound
rests on the tolerances of the linear program that proposed them.
"""

import math
from dataclasses import dataclass

import numpy as np

from qbounds._arrays import Floats
from qbounds.multiserver._pieces import Pieces, best_mixture
from qbounds.multiserver.network import Network

_MARGIN = 1e-12


@dataclass(frozen=True, kw_only=True)
class Staircase:
    """A bound on P(jobs > x) that is 1 below ``level``, and falls by ``ratio`` with each step."""

    level: float
    ratio: float
    step: float

    def at(self, x: float) -> float:
        falls = math.floor(min((x - self.level) / self.step, 1e18)) + 1
        return float(self.ratio ** max(falls, 0))

    @property
    def area(self) -> float:
        return self.level + self.step * self.ratio / (1 - self.ratio)


def from_pieces(network: Network, pieces: Pieces) -> Staircase | None:
    """Bound the jobs from above by the pieces' soft maximum; None if it does not drift down."""
    weights = pieces.weights / pieces.weights.max()
    # The largest piece is at least this much for each job.
    per_job = (best_mixture(weights, np.zeros(weights.shape[1])) @ weights).min() * (1 - _MARGIN)
    if not per_job > 0:
        return None
    excess = np.where(pieces.groups, 0, weights - (1 - pieces.gap) * pieces.mixtures @ weights)
    gap = pieces.gap - (max(excess.max(), 0) + _MARGIN) / per_job
    if not gap > 0:
        return None
    moves = _Moves(network, weights)
    found = []
    for sharpness in 2.0 ** np.arange(4, -40, -0.5):
        pull, push = moves.soft_drifts(pieces, sharpness)
        if pull <= 0:
            continue
        # The drift is at most -pull + worst * exp(-sharpness * gap * height).
        worst = len(weights) * (pull + push)
        for kept in (0.5, 0.9, 0.999):
            level = math.log(max(worst / ((1 - kept) * pull), 1)) / (sharpness * gap)
            if pieces.groups.all():  # one piece is its own soft maximum
                level = 0.0
            found.append(_staircase(level, kept * pull, moves.rises, moves.span, per_job))
    return min(filter(None, found), key=lambda stairs: stairs.area, default=None)


def under_max_pressure(network: Network) -> Staircase | None:
    """Bound the jobs from above by the length of the state, as a vector."""
    size, stations = len(network.stations), np.array(network.stations)
    rates, arrivals = np.array(network.service_rates), sum(network.arrival_rates)
    # Every class could take this many more arrivals, with no load above 1.
    extra_loads = np.bincount(stations, network._routes.flows(np.ones(size)) / rates)
    spare_time = 1 - np.array(network.loads) - _MARGIN * _visits(network)
    room = (spare_time[extra_loads > 0] / extra_loads[extra_loads > 0]).min()
    if not room > 0:
        return None
    serving = sum(rates[stations == station].max() for station in set(stations))
    level = 2 * (arrivals / 2 + serving) / room
    rises = arrivals + serving
    return _staircase(level, room / 2, rises, 2.0, 1 / math.sqrt(size))


def from_workloads(network: Network) -> list[Staircase]:
    """Bound the jobs from below by each station's work to come, which falls no faster than time."""
    arrivals, found = np.array(network.arrival_rates), []
    for station, load in enumerate(network.loads):
        here = np.equal(network.stations, station)
        work = network._routes.to_come(here / np.array(network.service_rates))
        fall = 1 - load + _MARGIN * _visits(network)
        for rise in np.unique(work[(arrivals > 0) & (work > 0)]):
            push = arrivals[work >= rise].sum() * rise / 2
            ratio = float(push / (push + fall)) * (1 - _MARGIN)
            step = float(rise / work.max() / 2) * (1 - _MARGIN)
            if step > 0:
                found.append(Staircase(level=0.0, ratio=ratio, step=step))
    return found


def _visits(network: Network) -> float:
    return float(network._routes.to_come(np.ones(len(network.stations))).max())


def _staircase(
    level: float, pull: float, rises: float, span: float, per_job: float
) -> Staircase | None:
    """Apply the theorem to a function that is at least ``per_job`` times the number of jobs."""
    wider = 1 + _MARGIN
    ratio = rises / (rises + pull) * wider
    if not ratio < 1:
        return None
    return Staircase(
        level=float(level / per_job * wider), ratio=float(ratio), step=float(span / per_job * wider)
    )


class _Moves:
    """How each arrival and each branch of a service changes each piece.

    Attributes
    ----------
    rises
        The most that the rises alone can add to the soft maximum's drift.
    span
        Its largest rise in one move, plus its largest fall.
    """

    def __init__(self, network: Network, weights: Floats) -> None:
        routes, clock = network._routes, max(network.service_rates)
        self._weights = weights
        self._arrivals = np.divide(network.arrival_rates, clock)
        self._rates = routes.chances * np.divide(network.service_rates, clock)[:, None]
        self._at_station = np.equal.outer(np.unique(network.stations), network.stations)
        after = np.pad(weights, ((0, 0), (0, 1)))[:, routes.targets]
        self._changes = np.where(routes.chances > 0, after - weights[:, :, None], 0)

        arrival_rises = np.where(self._arrivals > 0, weights.max(axis=0), 0)
        service_rises = np.maximum(self._changes.max(axis=0), 0)
        by_class = (self._rates * service_rises).sum(axis=1)
        self.rises = self._arrivals @ arrival_rises + self._by_station(by_class[None]).sum()
        self.span = max(arrival_rises.max(), service_rises.max()) - self._changes.min()

    def soft_drifts(self, pieces: Pieces, sharpness: float) -> tuple[float, float]:
        """Return the least pull down on a piece whose group has a job, and the most push up.

        A move's change d counts as ``(exp(sharpness * d) - 1) / sharpness``, which is a bit more.
        """
        arriving = np.expm1(sharpness * self._weights) @ self._arrivals / sharpness
        terms = self._rates * np.expm1(sharpness * self._changes) / sharpness
        serving = terms.sum(axis=2) + _MARGIN * np.abs(terms).sum(axis=2)
        most = self._by_station(serving)
        away = ~(pieces.groups @ self._at_station.T)
        rest = (arriving + (most * away).sum(axis=1)) * (1 + _MARGIN)
        own = np.where(pieces.groups, serving, -np.inf).max(axis=1)
        return float(-(rest + own).max()), float((rest + (most * ~away).sum(axis=1)).max())

    def _by_station(self, by_class: Floats) -> Floats:
        """For each row, return the most that each station can add. It may also idle."""
        return np.column_stack([by_class[:, at].max(axis=1, initial=0) for at in self._at_station])
