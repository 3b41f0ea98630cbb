"""Classes that a priority policy never serves at the same time, though their stations differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qbounds._arrays import Floats
from qbounds.multiserver._routing import Routes

Pairs = NDArray[np.bool_]

MOST_CLASSES = 100


@dataclass(frozen=True)
class VirtualStation:
    classes: tuple[int, ...]
    load: float

    @property
    def overloaded(self) -> bool:
        """True only if the excess is more than round-off."""
        return self.load > 1 + 1e-9

    def __str__(self) -> str:
        return (
            f"classes {self.classes} are never served together, but need {self.load:.6g} of "
            "the time"
        )


def outranks(stations: Sequence[int], order: Sequence[int]) -> Pairs:
    """Mark the pairs (a, b) of one station in which a has priority over b."""
    place = np.argsort(order)
    return np.asarray(np.equal.outer(stations, stations) & np.less.outer(place, place))


def busiest(
    arrivals: Sequence[float],
    stations: Sequence[int],
    routes: Routes,
    loads: Floats,
    order: Sequence[int],
) -> VirtualStation:
    """Grow a virtual station from each pair that is never busy together, and keep the busiest."""
    apart = _never_both_busy(np.greater(arrivals, 0), routes, outranks(stations, order))
    exclusive = apart | np.equal.outer(stations, stations)
    np.fill_diagonal(exclusive, False)
    best = VirtualStation((), 0.0)
    for first, second in np.argwhere(np.triu(apart)):
        members, fits = [first, second], exclusive[first] & exclusive[second]
        while fits.any():
            members.append(np.where(fits, loads, -1).argmax())
            fits &= exclusive[members[-1]]
        if loads[members].sum() > best.load:
            best = VirtualStation(tuple(sorted(map(int, members))), float(loads[members].sum()))
    return best


def _never_both_busy(entered: Pairs, routes: Routes, blocks: Pairs) -> Pairs:
    """Mark the pairs of classes that never both have jobs, if the network starts empty.

    While b has jobs, nothing may enter a, and the other way round. So a has no arrivals, and each
    class that feeds it is either outranked by b, or is itself empty while b has jobs.
    """
    feeds = routes.matrix[:-1, :-1].toarray() > 0
    apart = np.outer(~entered, ~entered)
    np.fill_diagonal(apart, False)
    while True:
        may_run = ~(blocks | apart)  # [b, f]: f may be served while b has jobs
        may_fill = may_run @ feeds
        kept = apart & ~may_fill & ~may_fill.T
        if (kept == apart).all():
            return apart
        apart = kept
