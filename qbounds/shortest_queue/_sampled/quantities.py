"""What is bounded: the mean wait, or the answer to a question about a tail."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.layered import Costs, LayeredBound, LayeredSolver
from qbounds.bounding.tails import Beyond, Interval, Percentile
from qbounds.shortest_queue._costs import TailRequest
from qbounds.shortest_queue._sampled.chain import Chain
from qbounds.shortest_queue._sampled.states import States

_TRIES = 5  # at a time that settles a percentile


class Value(NamedTuple):
    """A bound model's value. Only the outer end, ``low`` for a lower model, is proven.

    Attributes
    ----------
    scale
        A change of this much in the mean cost would change the value by about its own size.
    beyond
        How much of the distance from the truth is due to pricing the whole tail at one cost.
    """

    low: float
    high: float
    bound: LayeredBound
    scale: float
    beyond: float = 0.0


class Quantity(Protocol):
    is_tail: ClassVar[bool]

    def bound(self, side: Side, chain: Chain, solver: LayeredSolver) -> Value: ...


def _ends(side: Side, value: float, error: float) -> Interval:
    if side == "lower":
        return Interval(value, value + 2 * error)
    return Interval(max(value - 2 * error, 0.0) if value < math.inf else 0.0, value)


@dataclass(frozen=True)
class MeanWait:
    """By Little's law, the cost is the waiting jobs over the arrival rate."""

    is_tail: ClassVar[bool] = False
    offset: float

    def bound(self, side: Side, chain: Chain, solver: LayeredSolver) -> Value:
        rules = chain.rules

        def cost(states: States) -> Floats:
            waiting = np.zeros(len(states))
            for height, queues in enumerate(states.profile.T):
                waiting += queues * np.maximum(states.level + height - rules.slots, 0)
            return np.repeat(waiting / rules.offered, chain.phases)

        per_floor = rules.servers / rules.offered
        costs = Costs(cost(chain.lower_part.states), cost(chain.tail.states), per_floor)
        bound = solver.bound(side, costs, self.offset)
        return Value(*_ends(side, bound.value, bound.error), bound, bound.mean + self.offset)


@dataclass(frozen=True)
class TailAnswer:
    """The cost is the chance that an arrival is late, times the phase's share of the arrivals."""

    is_tail: ClassVar[bool] = True
    request: TailRequest

    def bound(self, side: Side, chain: Chain, solver: LayeredSolver) -> Value:
        model = _TailModel(self.request, side, chain, solver)
        question = self.request.question
        if isinstance(question, Beyond):
            return model.chance(question.t)
        return self._percentile(model, side, question)

    def _percentile(self, model: "_TailModel", side: Side, question: Percentile) -> Value:
        """Guess the time from the rough distribution, and move it until the bound confirms it."""
        sign = 1 if side == "upper" else -1
        share, margin = question.share, model.tolerance
        aim = share * (1 - sign * margin)
        settled = Interval(0.0, math.inf if side == "upper" else 0.0)
        for _ in range(_TRIES):
            asked = Percentile(100 - 100 * min(aim, 1.0))
            guess = asked.answer(model.rough_chance, self.request.typical)
            t = asked.time_in_question(guess)
            found = model.chance(t)
            proven = found.high if side == "upper" else found.low
            surplus = sign * (1 - proven / share)
            if surplus > 4 * EPSILON:
                settled = _ends(side, t, t * margin)
            if 4 * EPSILON < surplus < 4 * margin or (t == 0 and proven < share):
                break
            margin *= 1.5
            aim = model.rough_chance(t).low + share * (1 - sign * margin) - proven
            if guess.high == math.inf or not aim > share / 100:
                break
        scale = question.scale(model.rough_chance(0.0).low)
        return Value(*settled, found.bound, scale, found.beyond)


class _TailModel:
    """One bound model's tail.

    Above the kept levels, the upper model takes every job to be late, and the lower model charges
    what it would on the first floor.
    """

    def __init__(
        self, request: TailRequest, side: Side, chain: Chain, solver: LayeredSolver
    ) -> None:
        self._request, self._side, self._chain, self._solver = request, side, chain, solver
        self.tolerance = solver.tolerance
        rules = chain.rules
        self._arrivals = rules.arrival_rates / rules.offered
        self._below = self._joining(chain.lower_part.states)
        self._above = self._joining(chain.tail.states)
        weights, self._in_tail = solver.probabilities
        self._found_below = self._seen(weights) @ self._below
        self._found_above = self._seen(solver.likely_positions * self._in_tail) @ self._above

    def _joining(self, states: States) -> sparse.csr_array:
        """Return the chance that an arrival finds each number of jobs at its server, by state."""
        groups, longest = self._chain.rules.groups(states), self._chain.kept.top + states.width
        lengths = states.level[groups.state] + groups.height
        return sparse.csr_array(
            (groups.joined, (groups.state, lengths)), (len(states), longest + 1)
        )

    def _seen(self, weights: Floats) -> Floats:
        return weights.reshape(-1, self._chain.phases) @ self._arrivals

    def _late(self, t: float) -> tuple[Floats, Floats]:
        """Return what is charged behind each number of jobs: below the tail, and in it."""
        late = self._request.lateness(t).behind(np.arange(self._found_below.size))
        return late, np.ones(late.size) if self._side == "upper" else late

    def rough_chance(self, t: float) -> Interval:
        below, above = self._late(t)
        chance = float(self._found_below @ below + self._found_above @ above)
        return Interval(chance, chance)

    def chance(self, t: float) -> Value:
        below, above = self._late(t)
        costs = Costs(
            lower_part=np.outer(self._below @ below, self._arrivals).ravel(),
            first_floor=np.outer(self._above @ above, self._arrivals).ravel(),
            per_floor=0.0,
        )
        bound = self._solver.bound(self._side, costs)
        ends = self._request.widened(t, _ends(self._side, bound.value, bound.error))
        return Value(*ends, bound, bound.mean, float(self._found_above @ (1 - below)) / 2)
