"""The bound models on a kept set, in the form that the search for a tolerance needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.bounding.layered import Hints, LayeredBound, LayeredSolver
from qbounds.bounding.search import ModelMean, Side
from qbounds.shortest_queue._general.chain import Chain, Moves, Part, Place
from qbounds.shortest_queue._general.growth import Front, followed, joined, merged, with_ways_down
from qbounds.shortest_queue._general.quantities import Quantity
from qbounds.shortest_queue._general.rules import Rules
from qbounds.shortest_queue._general.states import KeptStates, States

_MOST_GROWTH = 4  # the factor by which one round multiplies the states
_LEAST_GROWTH = 1.25
_SMALL_CHAIN = 1500  # up to this many states, LU is quick whatever the chain
LOG = [False]


class Solved(NamedTuple):
    """What growth needs from a solve. Arrays have a row for each state and a column for each phase.

    Attributes
    ----------
    positions
        The distribution over the top level's profiles, high in the tail.
    weights, in_tail
        The probabilities of the kept states, and of the tail; None and 1 if the model is unstable.
    beyond
        What the tail's cost is in doubt by.
    """

    positions: Floats
    weights: Floats | None = None
    in_tail: float = 1.0
    bound: LayeredBound | None = None
    beyond: float = 0.0


@dataclass
class GeneralModels:
    """``weights`` and ``positions`` are guesses at those of `Solved`, and improve as it is solved."""

    chain: Chain
    quantity: Quantity
    weights: Floats
    positions: Floats
    tick: Callable[[], None]

    @classmethod
    def smallest(cls, rules: Rules, quantity: Quantity, tick: Callable[[], None]) -> Self:
        top = rules.slots + 1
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
            if LOG[0]:
                print()
            return ModelMean(0.0, math.inf, Solved(positions))
        weights, in_tail = solver.probabilities
        self.weights, self.positions = weights.reshape(-1, chain.phases), positions
        found = self.quantity.bound(side, chain, solver)
        if LOG[0]:
            print(
                f"{found.low:.7g} {found.high:.7g} toll {found.bound.toll:.2g} tail {in_tail:.2g}"
            )
        solved = Solved(positions, self.weights, in_tail, found.bound, found.beyond)
        return ModelMean(found.low, found.high, solved)

    def _hints(self, part: Part, guess: Floats) -> Hints:
        """Group the states by their jobs and their phase, unless they are few or lie in a plane."""
        rules, phases = self.chain.rules, self.chain.phases
        if rules.servers <= 2 or guess.size <= _SMALL_CHAIN:
            return Hints(None, guess.ravel())
        jobs = part.states.level * rules.servers + part.states.jobs_above_level
        return Hints((jobs[:, None] * phases + np.arange(phases)).ravel(), guess.ravel())

    def guess(self, upper: ModelMean[Solved], offset: float) -> None:
        """The lower model's relative values are needed to price the moves."""

    def _kinds(self) -> Iterator[tuple[Part, Moves, int]]:
        for part in (self.chain.lower_part, self.chain.tail):
            yield part, part.departures, -1
            yield part, part.arrivals, +1

    def _flow(self, moves: Moves, by: int, weights: Floats) -> Floats:
        """Return the flow along each spill."""
        rates = self.chain.rules.arrival_rates if by > 0 else np.ones(self.chain.phases)
        return (weights @ rates)[moves.source[moves.spills]] * moves.rate[moves.spills]

    def blame(self, lower: Solved, upper: Solved) -> Floats:
        """Price each spill by how much worse the upper model's replacement is than the lower's.

        The last entry is the blame for the top level's being too low.
        """
        weights = self.weights if upper.weights is None else upper.weights
        in_tail = lower.in_tail if upper.weights is None else upper.in_tail
        blames = []
        for part, moves, by in self._kinds():
            better = Place(*(entries[moves.spills] for entries in moves.target))
            price = np.abs(self._value(lower, moves.upper) - self._value(lower, better))
            mass = upper.positions * in_tail if part is self.chain.tail else weights
            blames.append(self._flow(moves, by, mass) * price)
        too_low = sum(s.bound.toll + s.beyond for s in (lower, upper) if s.bound)
        if LOG[0]:
            print("   blame", [f"{b.sum():.2g}" for b in blames], f"{too_low:.2g}")
        if upper.weights is None and (tail := blames[2].sum() + blames[3].sum()) > 0:
            # Only a richer top level can make the upper model stable.
            boost = max(4 * (blames[0].sum() + blames[1].sum() + too_low) / tail, 1.0)
            blames[2:] = [blame * boost for blame in blames[2:]]
        return np.concatenate([*blames, [too_low]])

    def _value(self, lower: Solved, places: Place) -> Floats:
        """Return the lower model's relative value of these states, averaged over the phases."""
        kept, phases = self.chain.kept, self.chain.phases
        if lower.bound is None:
            jobs = (kept.states.level[places.number] + places.rise) * self.chain.rules.servers
            return (jobs + kept.states.jobs_above_level[places.number]).astype(float)
        shares = self.chain.rules.phase_shares
        values = (lower.bound.relative.reshape(-1, phases) @ shares)[places.number]
        high = np.flatnonzero(places.rise)
        position = (places.number[high] - kept.first_on_top)[:, None] * phases + np.arange(phases)
        floor: Ints = places.rise[high, None] - 1
        values[high] = lower.bound.relative_in_tail(floor, position) @ shares
        return values

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        chain, kept, total = self.chain, self.chain.kept, blame.sum()
        if not 0 < total < math.inf:
            return self, False
        budget = max_states // chain.phases
        most = min(max(_MOST_GROWTH * len(kept), _SMALL_CHAIN // chain.phases), budget)
        # The gap shrinks about as fast as the states grow, at worst.
        wanted = total * max(shrink, 1 / 30)
        levels = self._levels_to_add(blame[-1], wanted, most)
        size = len(kept) + levels * len(chain.tail.states)

        front = self._spilled(blame[:-1])
        ranked = np.sort(front.blame)
        ranked = ranked[ranked > 0]
        added, full = front.rows(slice(0)), budget <= size
        if ranked.size and size < most and ranked.sum() > wanted / 4:
            cutoff = ranked[min(np.cumsum(ranked).searchsorted(wanted), ranked.size - 1)]
            found = followed(chain.rules, kept, front, cutoff, most - size, self.tick)
            count = len(found.states)
            full = most == budget and count == most - size
            while count:
                added = with_ways_down(kept, found.rows(slice(count)))
                cost = len(added.states) + levels * int((added.states.level == kept.top).sum())
                if size + cost <= min(1.25 * most, budget):
                    break
                added, count = front.rows(slice(0)), int(0.95 * count * (most - size) / cost)
                full = most == budget
        if not levels and not len(added.states):
            return self, full or blame[-1] > wanted
        return self._with(added, levels), full

    def _levels_to_add(self, too_low: float, wanted: float, most: int) -> int:
        """Each level cuts that blame at least as much as it cuts the probability."""
        kept = self.chain.kept
        if too_low <= wanted / 2:
            return 0
        mass = np.bincount(kept.states.level, self.weights.sum(axis=1))
        decay = min(max(mass[-1] / mass[-2], 1e-3), 0.9)
        needed = math.ceil(math.log(wanted / too_low / 2) / math.log(decay * 0.7))
        return min(needed, kept.top + 1, (most - len(kept)) // len(self.chain.tail.states))

    def _spilled(self, blame: Floats) -> Front:
        fronts, start = [], 0
        for part, moves, by in self._kinds():
            targets = part.states.moved(moves.source[moves.spills], moves.spill_height, by)
            flow = self._flow(moves, by, self.weights[-len(part.states) :])
            fronts.append(Front(targets, blame[start : start + flow.size], flow))
            start += flow.size
        return merged(joined(fronts), self.chain.kept.top)

    def _with(self, added: Front, levels: int) -> Self:
        """Add these states, and then so many copies of the top level."""
        rules, top = self.chain.rules, self.chain.kept.top
        states = States.joined([self.chain.kept.states, added.states])
        guessed = np.outer(added.flow / rules.offered, rules.phase_shares)
        weights = np.concatenate([self.weights, guessed])
        on_top = np.flatnonzero(states.level == top)
        copies = [states[on_top].at_level(top + 1 + i) for i in range(levels)]
        weights = np.concatenate([weights, *[weights[on_top]] * levels])
        kept = KeptStates(States.joined([states, *copies]), top + levels)
        weights = weights[kept.order]
        chain = Chain(rules, kept, self.quantity.is_tail, self.tick)
        return type(self)(chain, self.quantity, weights, weights[kept.first_on_top :], self.tick)
