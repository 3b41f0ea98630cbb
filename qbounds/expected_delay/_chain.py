"""The block-and-remove pair: two bound models on any kept set that repeats with the period.

A *phase* is a state shifted by whole periods until its top is in the first period; its queue
lengths may then be negative. The kept set is every state whose phase is listed. It must hold the
gates, and be closed under arrivals and under departures of the top job.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.ladder import LadderSolution, solve_ladder
from qbounds.bounding.search import ModelMean
from qbounds.bounding.stages import Ladder
from qbounds.errors import ConvergenceError
from qbounds.expected_delay._slots import Arrivals, Rows, Slots
from qbounds.expected_delay._state_set import Numbering, StateSet
from qbounds.markov.sojourn import NEGLIGIBLE


class Redirections(NamedTuple):
    """Moves between states. Of equal servers with equal queues, the last stands for all."""

    source: Ints
    server: Ints
    destination: Ints


class Extent:
    """Which shifts of some phases are states, up to the end of the first repeating level.

    Attributes
    ----------
    first, last
        The least and greatest shift of each phase, in periods.
    repeats_from
        The first rung from which on no server is ever idle.
    """

    def __init__(self, slots: Slots, phases: Rows) -> None:
        period, tops = slots.period, phases.max(axis=1).astype(np.intp)
        lowest = slots.lowest_last_job(phases)
        self.first = -((slots.first_empty(phases) - 1) // period)
        self.highest_idle = slots.group_end(tops) + -lowest // period * period
        self.repeats_from = int(self.highest_idle.max()) + 1
        self._period, self._tops = period, tops
        self.last = self._last(tops.size)
        self.states = self.states_of_first(tops.size)

    def _last(self, count: int) -> Ints:
        return (self.highest_idle[:count].max() + self._period - self._tops[:count]) // self._period

    def states_of_first(self, count: int) -> int:
        """Return the number of states there would be with only the first so many phases."""
        return int((self._last(count) - self.first[:count] + 1).sum())


class Chain:
    """The kept states up to the first repeating level, and the moves between them."""

    def __init__(self, slots: Slots, phases: Rows) -> None:
        slots, phases = slots.with_room(phases)
        self.slots, self.phases = slots, StateSet(phases)
        self.extent = extent = Extent(slots, self.phases.rows)
        # The empty state is the last gate, shifted by -1.
        shifts = np.arange(-1, extent.last.max() + 1)[:, None]
        exists = (extent.first <= shifts) & (shifts <= extent.last)
        self._number = (np.cumsum(exists) - 1).reshape(exists.shape)
        row, self.phase = np.nonzero(exists)
        self._shift = row - 1
        rung = slots.group_end(self.phases.tops)[self.phase] + self._shift * slots.period
        self._gates = np.flatnonzero(np.diff(rung, append=rung[-1] + 1))
        self.top, self.states = int(rung.searchsorted(extent.repeats_from)), rung.size

        rows = self.phases.rows
        self._departures = source, column, _ = slots.departures(rows)
        targets = slots.after_departure(rows.take(source, axis=0), column)
        self._target, self._lift = self._locate(targets)
        self.spills = np.flatnonzero(self._target < 0)
        self.spill_rows = targets[self.spills]
        # A departure needs a shift at which its server is busy.
        self._busy_from = -((rows[source, column] - 1) // slots.period)

    def _locate(self, rows: Rows) -> tuple[Ints, Rows]:
        phases, lift = self.slots.normalised(rows)
        return self.phases.find(phases), lift

    def _instances(self, source: Ints, first: Ints) -> tuple[Ints, Ints]:
        """Repeat each move of a phase for each shift from ``first``; return (move, shift)."""
        counts = self.extent.last[source] - first + 1
        move = np.repeat(np.arange(source.size), counts)
        return move, np.arange(move.size) + (first + counts - np.cumsum(counts))[move]

    def _departure_instances(self, moves: Ints) -> tuple[Ints, Ints]:
        source = self._departures.source[moves]
        first = np.maximum(self._busy_from[moves], self.extent.first[source])
        return self._instances(source, first)

    def _state(self, phase: Ints, shift: Ints) -> Ints:
        return self._number[shift + 1, phase]

    def _moves(self, moves: Ints, target: Ints, lift: Rows) -> tuple[Ints, Ints, Floats]:
        move, shift = self._departure_instances(moves)
        source, rate = self._departures.source[moves][move], self._departures.rate[moves][move]
        return self._state(source, shift), self._state(target[move], shift + lift[move]), rate

    @cached_property
    def _kept_moves(self) -> list[tuple[Ints, Ints, Floats]]:
        kept = np.flatnonzero(self._target >= 0)
        return [self._arrival_moves(), self._moves(kept, self._target[kept], self._lift[kept])]

    def _arrival_moves(self) -> tuple[Ints, Ints, Floats]:
        arrivals = self.slots.arrivals(self.phases.rows)
        target, lift = self._locate(self.slots.after_arrival(self.phases.rows, arrivals))
        if target.min() < 0:
            raise ConvergenceError("an arrival leaves the kept set, because two hashes collided")
        state, move = self._from_each_state(arrivals)
        count = state.searchsorted(self.states - 1)  # the ladder knows the last climb
        state, move = state[:count], move[:count]
        rate = self.slots.arrival_rate * arrivals.share[move]
        return state, self._state(target[move], self._shift[state] + lift[move]), rate

    def _from_each_state(self, arrivals: Arrivals) -> tuple[Ints, Ints]:
        """Repeat each arrival of a phase for each of its states; return (state, arrival)."""
        if not self.slots.grouped:
            return np.arange(self.states), self.phase
        counts = np.bincount(arrivals.source)
        last, counts = np.cumsum(counts)[self.phase], counts[self.phase]
        state = np.repeat(np.arange(self.states), counts)
        return state, np.arange(state.size) + (last - np.cumsum(counts))[state]

    @cached_property
    def joins(self) -> Arrivals:
        """The slots that an arrival may fill, with states for their sources."""
        arrivals = self.slots.arrivals(self.phases.rows)
        state, move = self._from_each_state(arrivals)
        slot = arrivals.slot[move] + self._shift[state] * self.slots.period
        return Arrivals(state, slot, arrivals.share[move])

    @cached_property
    def filled(self) -> Ints:
        """`Slots.filled`, for each state."""
        return self.slots.filled(self.phases.rows)[self.phase] + self._shift * self.slots.period

    def _removals(self) -> tuple[Ints, Ints, Floats]:
        """After each departure that leaves the set, remove top jobs until the state is kept."""
        # The paths down merge, so each row outside the set is numbered and followed only once.
        outside = Numbering(self.spill_rows.shape[1])
        start, followed = outside.add(self.spill_rows), 0
        steps = [(start[:0], start[:0], self._lift[:0])]
        while followed < len(outside):
            onwards = np.arange(followed, len(outside))  # a path's end points at itself
            rows, followed = self.slots.without_top(outside.rows[followed:]), len(outside)
            target, lift = self._locate(rows)
            onwards[target < 0] = outside.add(rows[target < 0])
            steps.append((onwards, target, lift))
        onwards, target, lift = map(np.concatenate, zip(*steps, strict=True))
        while (target[onwards] < 0).any():
            onwards = onwards[onwards]
        target, lift = target[onwards[start]], lift[onwards[start]]
        return self._moves(self.spills, target, lift)

    def ladder(self, side: Side) -> Ladder:
        """Return the model that removes (lower) or blocks (upper)."""
        moves = self._kept_moves + ([self._removals()] if side == "lower" else [])
        source, target, rate = map(np.concatenate, zip(*moves, strict=True))
        above = self._state(self.phase[: self.top], self._shift[: self.top] + 1)
        return Ladder(source, target, rate, self._gates, self.slots.arrival_rate, self.top, above)

    def redirections(self, side: Side) -> Redirections:
        """List the departures that would leave the set, and where that model takes them."""
        move, shift = self._departure_instances(self.spills)
        phase, column = self._departures.source[self.spills], self._departures.column[self.spills]
        source = self._state(phase[move], shift)
        server = self.slots.server_of(self.phases.rows[phase, column])[move]
        return Redirections(source, server, self._removals()[1] if side == "lower" else source)

    def stationary(self, side: Side, tolerance: float, tick: Callable[[], None]) -> LadderSolution:
        return solve_ladder(self.ladder(side), tolerance, tick)

    def solve(
        self, side: Side, waiting: bool, tolerance: float, tick: Callable[[], None]
    ) -> ModelMean[LadderSolution]:
        """Enclose one model's mean of `cost`."""
        solution = self.stationary(side, tolerance, tick)
        return ModelMean(*solution.mean(partial(self.cost, waiting)), solution)

    def cost(self, waiting: bool, decay: float) -> Floats:
        """The number of jobs, or of waiting jobs, in the form that `LadderSolution.mean` takes."""
        jobs = (self._jobs - self._busy if waiting else self._jobs).astype(float)
        jobs[self.top :] += self.slots.period * decay / (1 - decay)
        jobs[self.top :] /= 1 - decay
        return jobs

    @cached_property
    def _jobs(self) -> Ints:
        rows = self.phases.rows
        in_phase = (self.slots.lengths(rows) * self.slots.sizes(rows)).sum(axis=1)
        return in_phase[self.phase] + self._shift * self.slots.period

    @cached_property
    def _busy(self) -> Ints:
        idle_up_to = -self._shift * self.slots.period
        busy, rows = np.zeros(self.states, dtype=np.intp), self.phases.rows
        for ranks, sizes in zip(rows.T, self.slots.sizes(rows).T, strict=True):
            busy += sizes[self.phase] * (ranks[self.phase] > idle_up_to)
        return busy

    def queue_lengths(self) -> Rows:
        """Return the jobs at each server, a row for each state."""
        lengths = self.slots.queue_lengths(self.phases.rows)[self.phase]
        lengths += np.outer(self._shift.astype(np.int32), self.slots.weights.astype(np.int32))
        return lengths

    def spill_flow(self, solution: LadderSolution, cost: Callable[[float], Floats]) -> Floats:
        """Return the flow along each departure that leaves the set, times the cost at stake.

        An unstable model needs a lower decay rate, to which every rung matters alike. So its flows
        are measured against the flow up from their own rung.
        """
        weights = solution.stakes(cost)
        if not solution.stable:
            at_gate = np.repeat(weights[self._gates], np.diff(self._gates, prepend=-1))
            weights = np.divide(
                weights, at_gate, out=np.zeros(self.states), where=at_gate > NEGLIGIBLE
            )
        move, shift = self._departure_instances(self.spills)
        source = self._state(self._departures.source[self.spills][move], shift)
        mass = np.bincount(move, weights[source], self.spills.size)
        return mass * self._departures.rate[self.spills]
