"""The two bound models on a kept set.

List a state's neighbours in this order: a job fewer in the longest group, and so on down to the
shortest; the state itself; a job more in the shortest group, and so on up to the longest. Each is
smaller than the next in the order of Chapter 3. So for a mean, a move that would leave the set
goes to the nearest kept neighbour before its target (lower model) or after it (upper model).

A tail needs fewer jobs in every queue, or more in every queue. There the lower model turns an
arrival away, and the upper model blocks a departure.

Where those rules find nothing, the lower model takes jobs from the target's longest queues until it
is kept, and the upper model adds jobs to its shortest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qbounds._arrays import Floats, Ints
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.layered import Layered, Steps
from qbounds.errors import ConvergenceError
from qbounds.shortest_queue._sampled.rules import Groups, Rules
from qbounds.shortest_queue._sampled.states import KeptStates, States

_BATCH = 8192  # states whose moves are listed at a time, to stay within the cache

Small = NDArray[Any]  # 32-bit integers, which halve the memory


class Place(NamedTuple):
    """Kept states by number, and how many levels above the top level each really is."""

    number: Small
    rise: Small


class Moves(NamedTuple):
    """Moves of one kind, in order of source. An arrival's ``rate`` is its share of the arrivals.

    Attributes
    ----------
    target
        Where the lower model sends each move.
    spills, spill_height
        The moves that would leave the kept set, and the height of their groups.
    upper
        Where the upper model sends those.
    """

    source: Small
    rate: Floats
    target: Place
    spills: Ints
    spill_height: Ints
    upper: Place


class Part(NamedTuple):
    """Some states, and the moves out of them."""

    states: States
    departures: Moves
    arrivals: Moves


class Chain:
    """A state of the chain is a kept state and an arrival phase, and the phase varies fastest.

    Attributes
    ----------
    lower_part, tail
        The kept states; and those of the top level, one level higher.
    """

    def __init__(
        self, rules: Rules, kept: KeptStates, for_tails: bool, tick: Callable[[], None]
    ) -> None:
        self.rules, self.kept, self._for_tails, self._tick = rules, kept, for_tails, tick
        self.phases = rules.arrival_rates.size
        self.lower_part = self._part(kept.states)
        self.tail = self._part(kept.states[kept.first_on_top :].at_level(kept.top + 1))

    def _part(self, states: States) -> Part:
        starts = range(0, len(states), _BATCH)
        batches = [self._moves(states[start : start + _BATCH]) for start in starts]
        return Part(states, *(_joined(kind, starts) for kind in zip(*batches, strict=True)))

    def _moves(self, states: States) -> tuple[Moves, Moves]:
        self._tick()
        groups = self.rules.groups(states)
        itself = self._place(states)
        after_departure = states.moved(groups.state, groups.height, -1)
        after_arrival = states.moved(groups.state, groups.height, +1)
        fewer, more = self._place(after_departure), self._place(after_arrival)
        stay = _rows(itself, groups.state)

        def redirected(spills: Ints, among: Place, step: int) -> Place:
            if self._for_tails:
                return _rows(among, spills)
            return _nearest(groups, spills, among, step)

        spills = np.flatnonzero((fewer.number < 0) & (groups.serving > 0))
        lower, upper = redirected(spills, fewer, +1), redirected(spills, fewer, -1)
        self._complete(lower, after_departure[spills], States.without_longest)
        upper = _or_else(upper, _rows(stay, spills))
        departures = _listed(groups, groups.serving, fewer, spills, lower, upper)

        spills = np.flatnonzero((more.number < 0) & (groups.joined > 0))
        lower, upper = redirected(spills, more, -1), redirected(spills, more, +1)
        lower = _or_else(lower, _rows(stay, spills))
        self._complete(upper, after_arrival[spills], States.topped_up)
        return departures, _listed(groups, groups.joined, more, spills, lower, upper)

    def _place(self, states: States) -> Place:
        rise = np.maximum(states.level - self.kept.top, 0)
        return Place(self.kept.find(states).astype(np.int32), rise.astype(np.int32))

    def _complete(self, found: Place, targets: States, step: Callable[[States], States]) -> None:
        """Fill the gaps in ``found``, by repeating a step from each target until it is kept."""
        missing = np.flatnonzero(found.number < 0)
        states = targets[missing].with_room()
        # Either step ends with all queues equal, and such states are always kept.
        for _ in range(self.rules.servers * states.width + 1):
            if not missing.size:
                return
            states = step(states)
            found.number[missing], found.rise[missing] = self._place(states)
            still = np.flatnonzero(found.number[missing] < 0)
            missing, states = missing[still], states[still]
        raise ConvergenceError("a balanced state is not in the kept set: two hashes collided")

    def layered(self, side: Side) -> Layered:
        """Return one model, with its arrival phases."""
        phases, size = self.phases, len(self.kept) * self.phases
        on_top = self.kept.first_on_top * phases
        source, target, rise, rate = self._with_phases(self.lower_part, side, 0)
        up = np.flatnonzero(rise)
        climbs = Steps(source[up], target[up] - on_top, rise[up], rate[up])
        rate[up] = 0
        within = sparse.csr_array((rate, (source, target)), shape=(size, size))
        source, target, rise, rate = self._with_phases(self.tail, side, 1)
        tail = Steps(source, target - on_top, rise - 1, rate)
        return Layered(within, climbs, tail, np.arange(on_top, size))

    def _with_phases(self, part: Part, side: Side, rise: int) -> Steps:
        """List a part's moves, for each phase or change of phase that can go with them."""
        count = len(part.states)
        every = np.arange(count, dtype=np.int32)
        itself = Place(every + (len(self.kept) - count), np.full(count, rise, dtype=np.int32))
        departures, arrivals, phases = part.departures, part.arrivals, self.rules.phases
        pieces = []
        for source, target, rate, changes in [
            (departures.source, _target(departures, side), departures.rate, np.eye(self.phases)),
            (arrivals.source, _target(arrivals, side), arrivals.rate, phases.arriving),
            (every, itself, np.ones(count), phases.silent),
        ]:
            for before, after in np.argwhere(changes).tolist():
                pieces.append(
                    Steps(
                        source * self.phases + before,
                        target.number * self.phases + after,
                        target.rise,
                        rate * changes[before, after],
                    )
                )
        return Steps(*map(np.concatenate, zip(*pieces, strict=True)))


def _rows(places: Place, rows: Ints) -> Place:
    return Place(places.number[rows], places.rise[rows])


def _or_else(first: Place, second: Place) -> Place:
    found = first.number >= 0
    return Place(*(np.where(found, a, b) for a, b in zip(first, second, strict=True)))


def _nearest(groups: Groups, spills: Ints, among: Place, step: int) -> Place:
    """Find the nearest longer (``step`` is 1) or shorter group at which the same event is kept."""
    every = np.arange(groups.state.size)
    if step > 0:
        nearest = np.minimum.accumulate(np.where(among.number >= 0, every, every[-1])[::-1])[::-1]
    else:
        nearest = np.maximum.accumulate(np.where(among.number >= 0, every, 0))
    nearest = nearest[spills]
    return _rows(among, np.where(groups.state[nearest] == groups.state[spills], nearest, spills))


def _listed(
    groups: Groups, rate: Floats, target: Place, spills: Ints, lower: Place, upper: Place
) -> Moves:
    """Drop the moves that never happen."""
    target.number[spills], target.rise[spills] = lower
    real = np.flatnonzero(rate > 0)
    source, heights = groups.state[real].astype(np.int32), groups.height[spills]
    return Moves(source, rate[real], _rows(target, real), real.searchsorted(spills), heights, upper)


def _joined(batches: tuple[Moves, ...], starts: range) -> Moves:
    before = np.cumsum([0, *(batch.source.size for batch in batches)])

    def places(parts: list[Place]) -> Place:
        return Place(*map(np.concatenate, zip(*parts, strict=True)))

    return Moves(
        source=np.concatenate([b.source + start for b, start in zip(batches, starts, strict=True)]),
        rate=np.concatenate([batch.rate for batch in batches]),
        target=places([batch.target for batch in batches]),
        spills=np.concatenate([b.spills + n for b, n in zip(batches, before, strict=False)]),
        spill_height=np.concatenate([batch.spill_height for batch in batches]),
        upper=places([batch.upper for batch in batches]),
    )


def _target(moves: Moves, side: Side) -> Place:
    if side == "lower":
        return moves.target
    target = Place(moves.target.number.copy(), moves.target.rise.copy())
    target.number[moves.spills], target.rise[moves.spills] = moves.upper
    return target
