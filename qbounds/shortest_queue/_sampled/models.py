"""The bound models on a kept set, in the form that the search for a tolerance needs.

The kept set has the same profiles at every level from the one at which all slots are busy. It
grows by more profiles, and by solving more of those levels before the formula takes over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qbounds._arrays import Floats
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.layered import Hints, LayeredSolver
from qbounds.bounding.search import WIDEST_GAP, ModelMean, Shortfall
from qbounds.shortest_queue._sampled.blame import Solved, blames, spilled
from qbounds.shortest_queue._sampled.chain import Chain, Part
from qbounds.shortest_queue._sampled.growth import Front, Growth, joined
from qbounds.shortest_queue._sampled.quantities import Quantity
from qbounds.shortest_queue._sampled.rules import Rules
from qbounds.shortest_queue._sampled.states import KeptStates, States

_LEAST_GROWTH, _MOST_GROWTH = 1.25, 4  # the factor by which one round multiplies the states
_SMALL_CHAIN = 1500  # up to this many states, LU is quick whatever the chain
_USUAL_POWER = 1.5  # the gap falls about as fast as this power of the states rises
_AIM = 0.6  # the share of the tolerance that a last round aims at


class _Round(NamedTuple):
    """The size of a round, and how far off it was: its blame, or its waste if it was unstable."""

    states: int
    stable: bool
    error: float


@dataclass
class SampledModels:
    """Two models that are solved in turn, and share their guesses.

    Attributes
    ----------
    weights, positions
        Guesses at the distribution over the kept states, and over the tail's positions.
    before
        The last round, if it can show how fast growth pays.
    """

    chain: Chain
    quantity: Quantity
    weights: Floats
    positions: Floats
    tick: Callable[[], None]
    before: _Round | None = None
    # These are the upper model's, once it is solved.
    _descent: float = 0.0
    _decay: float = 1.0

    @classmethod
    def smallest(cls, rules: Rules, quantity: Quantity, tick: Callable[[], None]) -> Self:
        kept = KeptStates(States.balanced(rules.servers, np.arange(rules.slots + 1)), rules.slots)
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
        lower_part = self._hints(chain.lower_part, self.weights)
        tail = self._hints(chain.tail, self.positions)
        solver = LayeredSolver(chain.layered(side), lower_part, tail, tolerance, tick)
        self.positions = solver.positions.reshape(-1, chain.phases)
        if side == "upper":
            self._descent = solver.descent
            self._decay = solver.decay if solver.descent > 0 else 1.0
        if not solver.descent > 0:
            return ModelMean(0.0, math.inf, Solved(self.positions, 0 * self.weights, 1.0, None))
        weights, in_tail = solver.probabilities
        self.weights = weights.reshape(-1, chain.phases)
        value = self.quantity.bound(side, chain, solver)
        likely = solver.likely_positions.reshape(-1, chain.phases)
        return ModelMean(value.low, value.high, Solved(likely, self.weights, in_tail, value))

    def _hints(self, part: Part, guess: Floats) -> Hints:
        """Group the states by their jobs and their phase, unless they are few or lie in a plane."""
        rules, phases = self.chain.rules, self.chain.phases
        if rules.servers <= 2 or guess.size <= _SMALL_CHAIN:
            return Hints(None, guess.ravel())
        jobs = part.states.level * rules.servers + part.states.jobs_above_level
        return Hints((jobs[:, None] * phases + np.arange(phases)).ravel(), guess.ravel())

    def guess(self, upper: ModelMean[Solved], offset: float) -> Shortfall:
        """The blames add up to about the gap."""
        blame, value = blames(self.chain, upper.solution, upper.solution), upper.solution.value
        if value is None or not value.scale > blame.sum() / WIDEST_GAP:
            return Shortfall(WIDEST_GAP, blame)
        return Shortfall(float(blame.sum()) / value.scale, blame)

    def blame(self, lower: Solved, upper: Solved) -> Floats:
        return blames(self.chain, lower if lower.value else upper, upper)

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        chain, kept, total = self.chain, self.chain.kept, float(blame.sum())
        if not 0 < total < math.inf:
            return self, False
        stable = self._descent > 0
        now = _Round(self.states, stable, total if stable else self._spare - self._descent)
        if not stable and self._hopeless(now, max_states):
            return self, True

        # The search asks for a quarter of what would just do.
        wanted, budget = total * _AIM * 4 * shrink, max_states // chain.phases
        power = min(max(self._power(now) or _USUAL_POWER, 0.8), 6.0)
        factor = min(max((total / wanted) ** (1 / power), _LEAST_GROWTH), _MOST_GROWTH)
        # With many servers, one new state brings a long way down with it.
        least = max(_SMALL_CHAIN // chain.phases, 2 * chain.rules.servers**2)
        most = min(max(int(factor * len(kept)), least), budget)

        levels = self._levels_to_add(float(blame[-1]), wanted, total)
        levels = min(levels, (budget - len(kept)) // len(chain.tail.states))
        size = len(kept) + levels * len(chain.tail.states)
        room = min(max(most - size, len(kept) // 4), budget - size)
        if levels and total - blame[-1] < max(wanted, blame[-1]) / 10:
            room = 0
        copies = kept.top + levels - chain.rules.slots + 1
        growth = Growth(chain.rules, kept, copies, self._decay, self.tick)
        added = growth.best(spilled(chain, blame, self.weights), wanted / 30 / most, room)
        if not levels and not len(added.states):
            return self, True
        full = size + int(growth.cost(added).sum()) > 0.9 * budget
        return self._with(added, levels, None if levels else now), full

    @property
    def _spare(self) -> float:
        """The rate at which the real system's level falls, high up."""
        rules = self.chain.rules
        return rules.slots - rules.offered / rules.servers

    def _power(self, now: _Round) -> float | None:
        """Return the power of the states at which the error fell in the last round."""
        before = self.before
        if before is None or before.stable != now.stable or min(before.error, now.error) <= 0:
            return None
        return math.log(before.error / now.error) / math.log(now.states / before.states)

    def _hopeless(self, now: _Round, max_states: int) -> bool:
        """Whether the upper model would stay unstable, even if growth paid twice as well."""
        power = self._power(now)
        if power is None or now.states < 10 * _SMALL_CHAIN:
            return False
        return now.error * (now.states / max_states) ** (2 * max(power, 0)) > self._spare

    def _levels_to_add(self, too_low: float, wanted: float, total: float) -> int:
        """Each level cuts that blame a little more than it cuts the probability."""
        if too_low <= max(wanted / 4, total / 10):
            return 0
        needed = math.ceil(math.log(wanted / too_low / 8) / math.log(0.7 * self._decay))
        return min(needed, self.chain.kept.top - self.chain.rules.slots + 1)

    def _with(self, added: Front, levels: int, before: _Round | None) -> Self:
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
        positions = weights[kept.first_on_top :]
        return type(self)(chain, self.quantity, weights, positions, self.tick, before)
