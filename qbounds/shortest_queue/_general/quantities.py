"""What is bounded: the mean wait, or the answer to a question about a tail."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding.layered import Costs, LayeredBound, LayeredSolver
from qbounds.bounding.search import Side
from qbounds.bounding.tails import Beyond, Interval, Percentile
from qbounds.shortest_queue._costs import TailRequest
from qbounds.shortest_queue._general.chain import Chain
from qbounds.shortest_queue._general.states import States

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
        share, bias, margin = question.share, 1.0, model.tolerance
        settled = Interval(0.0, math.inf)
        for _ in range(_TRIES):
            aim = Percentile(100 - 100 * min(share / bias * (1 - sign * margin), 1.0))
            guess = aim.answer(model.rough_chance, self.request.typical)
            t = aim.time_in_question(guess)
            found, rough = model.chance(t), model.rough_chance(t).low
            proven = found.high if side == "upper" else found.low
            surplus = sign * (1 - proven / share)
            if surplus > 4 * EPSILON or (side == "lower" and t == 0):
                settled = _ends(side, t, t * margin)
                if t == 0 or surplus < 4 * margin:
                    break
            if guess.high == math.inf or not 0 < proven < math.inf or not rough:
                break
            bias, margin = proven / rough, margin * 1.5
        # This is the scale if the tail is exponential.
        scale = share * max(math.log(max(model.rough_chance(0.0).low / share, 1.0)), 0.1)
        return Value(*settled, found.bound, scale, found.beyond)


class _TailModel:
    """One bound model's tail. Above the kept levels, a job is late for sure in the upper model."""

    def __init__(
        self, request: TailRequest, side: Side, chain: Chain, solver: LayeredSolver
    ) -> None:
        self._request, self._side, self._chain, self._solver = request, side, chain, solver
        self.tolerance = solver.tolerance
        rules = chain.rules
        self._arrivals = rules.arrival_rates / rules.offered
        self._groups = rules.groups(chain.kept.states)
        self._lengths = chain.kept.states.level[self._groups.state] + self._groups.height
        weights, self._in_tail = solver.probabilities
        by_state = weights.reshape(-1, chain.phases) @ self._arrivals
        self._found = np.bincount(self._lengths, by_state[self._groups.state] * self._groups.joined)

    def _late(self, t: float) -> tuple[Floats, float, float]:
        """Return the chance behind each number of jobs; what is charged above; and its doubt."""
        top = self._chain.kept.top
        late = self._request.lateness(t).behind(np.arange(max(self._found.size, top + 2)))
        return late, 1.0 if self._side == "upper" else late[top + 1], 1 - late[top + 1]

    def rough_chance(self, t: float) -> Interval:
        late, above, _ = self._late(t)
        chance = float(self._found @ late[: self._found.size]) + self._in_tail * above
        return Interval(chance, chance)

    def chance(self, t: float) -> Value:
        late, above, doubt = self._late(t)
        by_state = np.bincount(self._groups.state, self._groups.joined * late[self._lengths])
        costs = Costs(
            np.outer(by_state, self._arrivals).ravel(),
            np.tile(above * self._arrivals, len(self._chain.tail.states)),
            per_floor=0.0,
        )
        bound = self._solver.bound(self._side, costs)
        ends = self._request.widened(t, Interval(*_ends(self._side, bound.value, bound.error)))
        return Value(*ends, bound, bound.mean, self._in_tail * doubt / 2)
