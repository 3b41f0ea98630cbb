"""The paper's set S_0: the states within a capacity and an imbalance, as a finite ladder."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qbounds._arguments import entries, instance, whole
from qbounds._arrays import Floats, Ints
from qbounds.bounding.ladder import solve_finite_ladder
from qbounds.bounding.stages import Ladder
from qbounds.errors import ModelError
from qbounds.expected_delay._limits import (
    most_rungs,
    most_states,
    period_advice,
    require_fixed_ties,
)
from qbounds.expected_delay._slots import Slots
from qbounds.expected_delay._state_set import StateSet
from qbounds.expected_delay.model import ExpectedDelay


class Conditional(NamedTuple):
    """The distribution given that the system is in S_0, and the relative error allowed for."""

    probabilities: Floats
    error: float


class CapacitySet:
    """S_0, from the empty state (first) to the full one (last).

    Attributes
    ----------
    capacity
        The jobs in the full state: the paper's C_0, or C_f.
    jobs, busy
        The number of each in each state.
    spill_source, spill_rate
        The departures that would break the limit on the imbalance.
    """

    def __init__(
        self,
        cluster: ExpectedDelay,
        imbalance: int,
        capacity: int | Iterable[int],
        lumped: bool,
        max_states: int,
    ) -> None:
        require_fixed_ties(instance("cluster", cluster, ExpectedDelay))
        imbalance, max_states = whole("imbalance", imbalance), whole("max_states", max_states)
        if not cluster._period_within(most_rungs(cluster, max_states)):
            raise ModelError(
                f"even the smallest capacity needs more than max_states={max_states:,} allows"
                f"{period_advice(cluster, max_states)}"
            )
        self.capacity, rows = _total(cluster, capacity), None
        self._slots = slots = Slots(cluster, lumped)
        if self.capacity <= most_rungs(cluster, max_states):
            tops, budget = np.arange(self.capacity + 1), most_states(cluster, max_states)
            rows = slots.within(min(imbalance, self.capacity), tops, budget, shortest=0)
        if rows is None:
            raise ModelError(
                f"imbalance={imbalance} with a capacity of {self.capacity:,} jobs needs more than "
                f"max_states={max_states:,} allows; lower them, or use qbounds.bound"
            )
        self._set = states = StateSet(rows)
        rows = states.rows
        self.jobs, self.busy = slots.lengths(rows).sum(axis=1), (rows > 0).sum(axis=1)

        source, server, rate = slots.departures(rows)
        real = rows[source, server] > 0
        source, server, rate = source[real], server[real], rate[real]
        target = states.find(slots.after_departure(rows[source], server))
        kept = target >= 0
        arrival = states.find(slots.after_arrival(rows[:-1], slots.arrivals(rows[:-1])))
        self._moves = (
            np.concatenate([np.arange(arrival.size), source[kept]]),
            np.concatenate([arrival, target[kept]]),
            np.concatenate([np.full(arrival.size, slots.arrival_rate), rate[kept]]),
        )
        self.spill_source, self._spill_rate = source[~kept], rate[~kept]
        self.spill_rate = self._spill_rate / slots.arrival_rate  # in units of the arrival rate

    def solve(
        self, spill_target: Ints | None, overflow_target: int, tick: Callable[[], None]
    ) -> Conditional:
        """Fold the moves out of the set back into it (lemma 2), and solve.

        The spills go to ``spill_target``, or are blocked if that is None. An arrival at the full
        state goes to ``overflow_target``.
        """
        source, target, rate = self._moves
        if spill_target is not None:
            source, target = np.append(source, self.spill_source), np.append(target, spill_target)
            rate = np.append(rate, self._spill_rate)
        gates = np.flatnonzero(np.diff(self._set.tops, append=self.capacity + 1))
        climb, size = self._slots.arrival_rate, len(self._set)
        ladder = Ladder(source, target, rate, gates, climb, size, gates[:0])
        return Conditional(*solve_finite_ladder(ladder, overflow_target, tick))

    def next_longer(self) -> Ints:
        """For equal servers, where each spill goes if it is taken from the next longer queue."""
        rows = self._set.rows[self.spill_source]
        lengths = self._slots.lengths(rows)
        longer = np.where(lengths > lengths.min(axis=1, keepdims=True), lengths, self.capacity + 1)
        last_of_them = lengths.shape[1] - 1 - longer[:, ::-1].argmin(axis=1)
        return self._set.find(self._slots.after_departure(rows, last_of_them))


def _total(cluster: ExpectedDelay, capacity: int | Iterable[int]) -> int:
    """Check the capacity against definition 1, and return its sum."""
    weights = cluster.weights
    if isinstance(capacity, Iterable) and getattr(capacity, "ndim", None) != 0:
        given, unit = entries("capacity", capacity, whole), weights
    else:
        given, unit = (whole("capacity", capacity),), (max(weights),)
    multiple = max(sum(given) // sum(unit), 1)
    if given != tuple(multiple * weight for weight in unit):
        shown = [tuple(k * weight for weight in unit) for k in (1, multiple)]
        least, near = shown if unit is weights else (shown[0][0], shown[1][0])
        raise ModelError(
            f"capacity={capacity!r} must be in proportion to the rates: a whole multiple of "
            f"{least}, such as {near}"
        )
    return multiple * cluster.period
