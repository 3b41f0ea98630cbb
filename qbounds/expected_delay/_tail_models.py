"""The bound models for a tail or a percentile, in the form that the search needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding.bracket import round_off
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.ladder import LadderSolution
from qbounds.bounding.search import ModelMean, equal_shares
from qbounds.bounding.tails import MOST_SERVICES, Interval, Question
from qbounds.expected_delay._chain import Chain
from qbounds.expected_delay._costs import Lateness, Line, Marginal, Table, periods_reached
from qbounds.expected_delay._growth import grow
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.markov.sojourn import NEGLIGIBLE

_LONGEST_TABLE = 1_000_000  # slots


def typical_time(cluster: ExpectedDelay) -> float:
    return 1 / max(cluster.service_rates)


class _Means(NamedTuple):
    """Enclosures of one model's mean of each monotone cost."""

    with_credit: Interval
    credit: Interval
    envelope: Interval


class _Model:
    """One bound model, solved."""

    def __init__(self, chain: Chain, side: Side, solution: LadderSolution) -> None:
        self.solution, self._side = solution, side
        states, joins = np.arange(chain.states), chain.joins
        place = joins.slot.astype(np.intp) - 1
        self._joined = Marginal(chain, solution, joins.source, place, joins.share)
        self._filled = Marginal(chain, solution, states, chain.filled, np.ones(chain.states))

    def means(self, lateness: Lateness, slack: float) -> _Means:
        """The lower model takes the costs below the chance, and the upper one those above it."""
        below = self._side == "lower"
        chance = self._joined.mean(lateness.least if below else lateness.most)
        credit = self._filled.mean(lateness.credit)
        envelope = self._filled.mean(lateness.floor if below else lateness.ceiling)
        with_credit = Interval(chance.low + credit.low, chance.high + credit.high)
        means = (with_credit, credit, envelope)
        return _Means(*(Interval(low * (1 - slack), high * (1 + slack)) for low, high in means))


class Pair:
    """Both models on one kept set. Each end of the interval needs the two of them."""

    def __init__(
        self, chain: Chain, own: bool, clock: float, tolerance: float, tick: Callable[[], None]
    ) -> None:
        self.chain, self._clock, self._line = chain, clock, Line(chain.slots, own)
        self._lower = _Model(chain, "lower", chain.stationary("lower", tolerance, tick))
        self._upper = _Model(chain, "upper", chain.stationary("upper", tolerance, tick))
        self._stable = [m.solution for m in (self._lower, self._upper) if m.solution.stable]
        self._ends: dict[float, dict[Side, Interval]] = {}

    def solution(self, side: Side) -> LadderSolution:
        return (self._lower if side == "lower" else self._upper).solution

    def end(self, side: Side, t: float) -> Interval:
        """Enclose the exact value of one end of the interval for P(time > t)."""
        if t not in self._ends:
            self._ends[t] = self._both_ends(t)
        return self._ends[t][side]

    def uses_credit(self, side: Side, t: float) -> bool:
        """Whether that end comes from a difference of two means, and not from the envelope."""
        model = self._lower if side == "lower" else self._upper
        envelope, end = model.means(self._lateness(t), 0.0).envelope, self.end(side, t)
        return end.low > envelope.low if side == "lower" else end.high < envelope.high

    def _both_ends(self, t: float) -> dict[Side, Interval]:
        slots, lateness = self.chain.slots, self._lateness(t)
        # Round-off in the rates, and in a running sum, grows with the number of slots passed.
        steps = lateness.least.rows.size + min(t * self._clock, 1e3)
        slack = round_off(slots.servers, slots.load) + 32 * EPSILON * steps
        below, above = (model.means(lateness, slack) for model in (self._lower, self._upper))
        lower, upper = below.envelope, above.envelope
        if len(self._stable) == 2:
            lower = Interval(*map(max, lower, _difference(below.with_credit, above.credit)))
            upper = Interval(*map(min, upper, _difference(above.with_credit, below.credit)))
        if t * self._clock > MOST_SERVICES:  # the tables are for an earlier time
            lower = Interval(0.0, 0.0)
        # A difference may have lost all its digits, but the ends are in order.
        return {"lower": lower, "upper": Interval(max(upper.low, lower.low), upper.high)}

    def _lateness(self, t: float) -> Lateness:
        return self._line.lateness(min(t * self._clock, MOST_SERVICES), self.periods(t))

    def periods(self, t: float) -> int:
        """The tables may stop anywhere. They do where it no longer matters, or they grow long."""
        services, reached = min(t * self._clock, MOST_SERVICES), periods_reached(self.chain)
        decay = max([NEGLIGIBLE, *(solution.decay for solution in self._stable)])
        periods = min(
            self._line.periods_to_certainty(services),
            reached + math.ceil(math.log(NEGLIGIBLE) / math.log(decay)),
            _LONGEST_TABLE // self.chain.slots.period,
        )
        return max(periods, reached)

    def blame(self, t: float) -> Floats:
        """Share the gap at ``t`` out among the redirected departures."""
        chain, lateness = self.chain, self._lateness(t)
        ceiling, credit = lateness.ceiling, lateness.credit
        table = Table(ceiling.rows + credit.rows, ceiling.beyond + credit.beyond)

        def cost(decay: float) -> Floats:
            repeated = table.with_repeats(periods_reached(chain), decay)
            below = table.rows.ravel()[chain.filled[: chain.top]]
            return np.append(below, repeated[chain.filled[chain.top :]])

        models = (self._lower, self._upper)
        return equal_shares(*(chain.spill_flow(model.solution, cost) for model in models))


def _difference(first: Interval, second: Interval) -> Interval:
    return Interval(first.low - second.high, first.high - second.low)


class Answered(NamedTuple):
    pair: Pair
    t: float


@dataclass(frozen=True)
class TailModels:
    """The two ends of the interval, in the form that the search for a tolerance needs."""

    cluster: ExpectedDelay
    question: Question
    own: bool
    chain: Chain
    tick: Callable[[], None]
    _by_tolerance: dict[float, Pair] = field(default_factory=dict, init=False)

    @property
    def states(self) -> int:
        return self.chain.states

    def method(self, side: Side) -> str:
        return "removal" if side == "lower" else "blocking"

    def solve(self, side: Side, tolerance: float, tick: Callable[[], None]) -> ModelMean[Answered]:
        typical = typical_time(self.cluster)
        if tolerance not in self._by_tolerance:
            clock = max(self.cluster.service_rates)
            self._by_tolerance[tolerance] = Pair(self.chain, self.own, clock, tolerance, tick)
        pair = self._by_tolerance[tolerance]
        if not pair.solution(side).stable:
            return ModelMean(0.0, math.inf, Answered(pair, 0.0))
        answer = self.question.answer(partial(pair.end, side), typical)
        return ModelMean(*answer, Answered(pair, self.question.time_in_question(answer)))

    def guess(self, upper: ModelMean[Answered], offset: float) -> None:
        """A guess would save nothing, since both models are solved already."""

    def blame(self, lower: Answered, upper: Answered) -> Floats:
        return lower.pair.blame(lower.t)

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        phases, full = grow(self.chain, blame, shrink, max_states, self.tick)
        if len(phases) == len(self.chain.phases):
            return self, full
        return replace(self, chain=Chain(self.chain.slots, phases)), full
