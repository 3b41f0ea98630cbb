"""The bound models on a kept set, in the form that the search for a tolerance needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.bounding.layered import Hints, LayeredBound, LayeredSolver
from qbounds.bounding.search import WIDEST_GAP, ModelMean, Shortfall, Side
from qbounds.shortest_queue._general.chain import Chain, Moves, Part, Place
from qbounds.shortest_queue._general.growth import Front, Growth, joined, merged
from qbounds.shortest_queue._general.quantities import Quantity, Value
from qbounds.shortest_queue._general.rules import Rules
from qbounds.shortest_queue._general.states import KeptStates, States

_MOST_GROWTH = 4  # the factor by which one round multiplies the states
_LEAST_GROWTH = 1.25
_SMALL_CHAIN = 1500  # up to this many states, LU is quick whatever the chain
_USUAL_POWER = 1.5
_AIM = 0.6
LOG = [False]
PR=[0.7]
GR=[0]


class Solved(NamedTuple):
    """What growth needs from a solve. Arrays have a row for each state and a column for each phase.

    Attributes
    ----------
    positions
        The distribution over the top level's profiles, high in the tail.
    weights, in_tail
        The probabilities of the kept states, and of the tail; 0 and 1 if the model is unstable.
    value
        None if it is unstable.
    """

    positions: Floats
    weights: Floats
    in_tail: float
    value: Value | None


@dataclass
class GeneralModels:
    """``weights`` and ``positions`` are guesses at those of `Solved`, and improve as it is solved."""

    chain: Chain
    quantity: Quantity
    weights: Floats
    positions: Floats
    tick: Callable[[], None]
    before: tuple[int, float] | None = None
    _stable: bool = False
    _decay: float = 1.0

    @classmethod
    def smallest(cls, rules: Rules, quantity: Quantity, tick: Callable[[], None]) -> Self:
        top = rules.slots
        kept = KeptStates(States.balanced(rules.servers, np.arange(top + 1)), top)
        weights = np.outer(np.ones(len(kept)), rules.phase_shares)
        chain = Chain(rules, kept, quantity.is_tail, tick)
        return cls(chain, quantity, weights, weights[kept.first_on_top :], tick)

    @property
    def states(self) -> int:
        return self.weights.size

    def method(self, side: Side) -> str:
        if self.quantity.is_tail:
            return "removal" if side == "lower" else "topping up"
        return "better moves" if side == "lower" else "worse moves"

    def solve(self, side: Side, tolerance: float, tick: Callable[[], None]) -> ModelMean[Solved]:
        chain = self.chain
        hints = self._hints(chain.lower_part, self.weights), self._hints(chain.tail, self.positions)
        solver = LayeredSolver(chain.layered(side), *hints, tolerance, tick)
        positions = solver.positions.reshape(-1, chain.phases)
        if LOG[0]:
            import time

            from qbounds.bounding.averages import COUNT

            print(
                side,
                self.states,
                "top",
                chain.kept.top,
                np.bincount(chain.kept.states.level)[-9:],
                f"descent {solver.descent:.3g} t={time.process_time():.1f} mv={COUNT[0] / self.states:.0f}",
                end=" ",
            )
            COUNT[0] = 0
        if not solver.descent > 0:
            self.positions = positions
            if LOG[0]:
                print()
            return ModelMean(0.0, math.inf, Solved(positions, 0 * self.weights, 1.0, None))
        weights, in_tail = solver.probabilities
        if side == "upper":
            self._decay = solver.decay
        self.weights, self.positions = weights.reshape(-1, chain.phases), positions
        found = self.quantity.bound(side, chain, solver)
        if LOG[0]:
            print(
                f"{found.low:.7g} {found.high:.7g} toll {found.bound.toll:.2g} tail {in_tail:.2g}"
            )
        solved = Solved(solver.likely_positions.reshape(-1, chain.phases), self.weights, in_tail, found)
        return ModelMean(found.low, found.high, solved)

    def _hints(self, part: Part, guess: Floats) -> Hints:
        """Group the states by their jobs and their phase, unless they are few or lie in a plane."""
        rules, phases = self.chain.rules, self.chain.phases
        if rules.servers <= 2 or guess.size <= _SMALL_CHAIN:
            return Hints(None, guess.ravel())
        jobs = part.states.level * rules.servers + part.states.jobs_above_level
        return Hints((jobs[:, None] * phases + np.arange(phases)).ravel(), guess.ravel())

    def guess(self, upper: ModelMean[Solved], offset: float) -> Shortfall:
        """The blames add up to about the gap."""
        blame = self._blame(upper.solution, upper.solution)
        value = upper.solution.value
        if value is None or not value.scale > 0:
            return Shortfall(WIDEST_GAP, blame)
        return Shortfall(min(float(blame.sum()) / value.scale, WIDEST_GAP), blame)

    def blame(self, lower: Solved, upper: Solved) -> Floats:
        return self._blame(lower if lower.value else upper, upper)

    def _blame(self, priced_by: Solved, upper: Solved) -> Floats:
        """Price each spill by how much worse the upper model's replacement is than the lower's.

        The last entry is the blame for the top level's being too low.
        """
        self._stable = upper.value is not None
        blames = []
        for part, moves, by in self._kinds():
            better = Place(*(entries[moves.spills] for entries in moves.target))
            higher = part is self.chain.tail
            worse = self._value(priced_by, moves.upper, higher)
            price = np.abs(worse - self._value(priced_by, better, higher))
            mass = upper.positions * upper.in_tail if part is self.chain.tail else upper.weights
            blames.append(self._flow(moves, by, mass) * price)
        too_low = sum(s.value.bound.toll + s.value.beyond for s in (priced_by, upper) if s.value)
        if LOG[0]: print("   blame", [f"{b.sum():.2g}" for b in blames], f"{too_low:.2g}")
        return np.concatenate([*blames, [too_low]])

    def _kinds(self) -> Iterator[tuple[Part, Moves, int]]:
        for part in (self.chain.lower_part, self.chain.tail):
            yield part, part.departures, -1
            yield part, part.arrivals, +1

    def _flow(self, moves: Moves, by: int, weights: Floats) -> Floats:
        """Return the flow along each spill."""
        rates = self.chain.rules.arrival_rates if by > 0 else np.ones(self.chain.phases)
        return (weights @ rates)[moves.source[moves.spills]] * moves.rate[moves.spills]

    def _value(self, model: Solved, places: Place, in_tail: bool) -> Floats:
        """Return the relative value of these states, or failing that their number of jobs."""
        kept, phases = self.chain.kept, self.chain.phases
        if model.value is None:
            jobs = (kept.states.level[places.number] + places.rise) * self.chain.rules.servers
            return (jobs + kept.states.jobs_above_level[places.number]).astype(float)
        shares = self.chain.rules.phase_shares
        values = (model.value.bound.relative.reshape(-1, phases) @ shares)[places.number]
        high = np.flatnonzero(places.rise + in_tail)
        position = (places.number[high] - kept.first_on_top)[:, None] * phases + np.arange(phases)
        floor: Ints = places.rise[high, None] - 1
        values[high] = model.value.bound.relative_in_tail(floor, position) @ shares
        return values

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        chain, kept, total = self.chain, self.chain.kept, float(blame.sum())
        if not 0 < total < math.inf:
            return self, False
        budget = max_states // chain.phases
        power = self._power(total)
        factor = min(max((_AIM * 4 * shrink) ** (-1 / power), _LEAST_GROWTH), _MOST_GROWTH)
        most = min(max(int(factor * len(kept)), _SMALL_CHAIN // chain.phases), budget)
        wanted = total * _AIM * 4 * shrink

        levels = self._levels_to_add(float(blame[-1]), wanted, total)
        levels = min(levels, (budget - len(kept)) // len(chain.tail.states))
        size = len(kept) + levels * len(chain.tail.states)
        room = min(max(most - size, len(kept) // 4), budget - size)
        copies = kept.top + levels - chain.rules.slots + 1
        growth = Growth(chain.rules, kept, copies, self._decay, self.tick)
        added = self._spilled(blame[:-1])
        if added.blame.sum() < max(wanted, blame[-1] if levels else 0) / 10:
            room = 0
        added = growth.best(added, wanted / 30 / most, room)
        if not levels and not len(added.states):
            return self, most == budget
        full = size + growth.cost(added).sum() > 0.9 * budget
        return self._with(added, levels, total), bool(full)

    def _power(self, total: float) -> float:
        """Guess the power of the states at which the gap falls, from the last round."""
        if self.before is None or not self._stable:
            return _USUAL_POWER
        states, blame = self.before
        return min(max(math.log(blame / total) / math.log(self.states / states), 0.8), 6.0)

    def _levels_to_add(self, too_low: float, wanted: float, total: float) -> int:
        """Each level cuts that blame a little more than it cuts the probability."""
        kept = self.chain.kept
        if not self._stable or too_low <= max(wanted / 4, total / 10):
            return 0
        decay = self._decay * PR[0]
        needed = math.ceil(math.log(wanted / too_low / 8) / math.log(decay))
        return min(needed, kept.top - self.chain.rules.slots + 1)

    def _spilled(self, blame: Floats) -> Front:
        fronts, start = [], 0
        for part, moves, by in self._kinds():
            targets = part.states.moved(moves.source[moves.spills], moves.spill_height, by)
            flow = self._flow(moves, by, self.weights[-len(part.states) :])
            fronts.append(Front(targets, blame[start : start + flow.size], flow))
            start += flow.size
        return merged(joined(fronts), self.chain.rules.slots)

    def _with(self, added: Front, levels: int, blame: float) -> Self:
        """Add these states, and then so many copies of the top level."""
        rules, top = self.chain.rules, self.chain.kept.top
        busy = added.rows(np.flatnonzero(added.states.level == rules.slots))
        higher = range(rules.slots + 1, top + 1)
        added = joined([added, *(busy._replace(states=busy.states.at_level(n)) for n in higher)])
        states = States.joined([self.chain.kept.states, added.states])
        guessed = np.outer(added.flow / rules.offered, rules.phase_shares)
        weights = np.concatenate([self.weights, guessed])
        on_top = np.flatnonzero(states.level == top)
        copies = [states[on_top].at_level(top + 1 + i) for i in range(levels)]
        weights = np.concatenate([weights, *[weights[on_top]] * levels])
        kept = KeptStates(States.joined([states, *copies]), top + levels)
        weights = np.maximum(weights[kept.order], 1e-100)
        chain = Chain(rules, kept, self.quantity.is_tail, self.tick)
        before = (self.states, blame) if self._stable and not levels else None
        positions = weights[kept.first_on_top :]
        return type(self)(chain, self.quantity, weights, positions, self.tick, before)
