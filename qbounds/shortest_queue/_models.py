"""The ladder's bound models, in the form that the search for a tolerance needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

from qbounds._arrays import Floats
from qbounds.bounding.ladder import LadderSolution, solve_ladder
from qbounds.bounding.search import ROUGH_GAP, WIDEST_GAP, ModelMean, Shortfall, Side, equal_shares
from qbounds.bounding.tails import Interval, Percentile
from qbounds.shortest_queue._chain import Chain, Redirection
from qbounds.shortest_queue._costs import Cost, TailRequest, waiting_time
from qbounds.shortest_queue._growth import grow


class Solved(NamedTuple):
    """A solution, and the cost that matters.

    A change of ``scale`` in that cost's mean would change the answer by about its own size.
    """

    ladder: LadderSolution
    cost: Cost
    scale: float


def solve_model(
    chain: Chain,
    redirection: Redirection,
    cost: Cost,
    tolerance: float = 0.0,
    tick: Callable[[], None] = lambda: None,
) -> ModelMean[Solved]:
    solution = solve_ladder(chain.ladder(redirection), tolerance, tick)
    low, high = solution.mean(partial(cost, chain))
    return ModelMean(low, high, Solved(solution, cost, high))


@dataclass(frozen=True)
class LadderModels:
    """Blocking above; and below, jockeying for the mean wait, or removal for a ``request``."""

    chain: Chain
    request: TailRequest | None

    @property
    def states(self) -> int:
        return self.chain.level.size

    def _redirection(self, side: Side) -> Redirection:
        if side == "upper":
            return Redirection.BLOCKING
        return Redirection.REMOVAL if self.request else Redirection.JOCKEYING

    def method(self, side: Side) -> str:
        return self._redirection(side).name.lower()

    def solve(self, side: Side, tolerance: float, tick: Callable[[], None]) -> ModelMean[Solved]:
        if self.request is None:
            return solve_model(self.chain, self._redirection(side), waiting_time, tolerance, tick)
        solution = solve_ladder(self.chain.ladder(self._redirection(side)), tolerance, tick)
        return self._answer(self.request, solution)

    def _answer(self, request: TailRequest, solution: LadderSolution) -> ModelMean[Solved]:
        if not solution.stable:
            return ModelMean(0.0, math.inf, Solved(solution, waiting_time, math.inf))

        def tail(t: float) -> Interval:
            chance = solution.mean(partial(request.lateness(t), self.chain))
            return request.widened(t, Interval(*chance))

        question = request.question
        answer = question.answer(tail, request.typical)
        scale = answer.high
        if isinstance(question, Percentile):  # as if the tail were exponential
            scale = question.share * max(math.log(tail(0.0).high / question.share), 0.1)
        cost = request.lateness(question.time_in_question(answer))
        return ModelMean(*answer, Solved(solution, cost, scale))

    def guess(self, upper: ModelMean[Solved], offset: float) -> Shortfall | None:
        capacity = self.chain.servers * self.chain.slots
        spare = capacity - self.chain.offered
        if spare <= ROUGH_GAP * capacity:
            return None
        flow = self._flow(upper.solution)
        if upper.high == math.inf:
            return Shortfall(WIDEST_GAP, flow)
        # Blocking takes the redirected flow out of the spare capacity, and the gap comes to about
        # half that share of the cost.
        return Shortfall(flow.sum() / spare / 2 / (upper.solution.scale + offset), flow)

    def blame(self, lower: Solved, upper: Solved) -> Floats:
        return equal_shares(self._flow(lower), self._flow(upper))

    def _flow(self, solved: Solved) -> Floats:
        """Return the flow along each redirected move, weighted by the cost at stake."""
        chain = self.chain
        spill, state = chain.spill_states
        stakes = solved.ladder.stakes(partial(solved.cost, chain))
        busy = chain.busy_slots(chain.level[state], chain.spills.depth[spill])
        return stakes[state] * chain.spills.rate[spill] * busy

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        kept, full = grow(self.chain, blame, shrink, max_states)
        if kept.count_states(self.chain.slots) == self.states:
            return self, full
        return replace(self, chain=Chain(kept, self.chain.offered, self.chain.slots)), full
