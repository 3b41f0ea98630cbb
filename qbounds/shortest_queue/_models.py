"""The ladder's bound models, in the form that the search for a tolerance needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

from qbounds._arrays import Floats
from qbounds._arrivals import Phases
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.search import ROUGH_GAP, WIDEST_GAP, ModelMean, Shortfall, equal_shares
from qbounds.bounding.tails import Interval, Percentile
from qbounds.shortest_queue._chain import Chain, Redirection
from qbounds.shortest_queue._costs import Cost, TailRequest, waiting_time
from qbounds.shortest_queue._distributions import WithPhases, WithPoisson
from qbounds.shortest_queue._growth import grow


class Solved(NamedTuple):
    """A solution, and the cost that matters.

    A change of ``scale`` in that cost's mean would change the answer by about its own size.
    """

    model: WithPoisson | WithPhases
    cost: Cost
    scale: float


@dataclass(frozen=True)
class LadderModels:
    """Blocking above; and below, jockeying for the mean wait, or removal for a ``request``."""

    chain: Chain
    request: TailRequest | None
    phases: Phases | None = None

    @property
    def _phase_count(self) -> int:
        return 1 if self.phases is None else len(self.phases.silent)

    @property
    def states(self) -> int:
        return self.chain.level.size * self._phase_count

    def redirection(self, side: Side) -> Redirection:
        if side == "upper":
            return Redirection.BLOCKING
        return Redirection.REMOVAL if self.request else Redirection.JOCKEYING

    def method(self, side: Side) -> str:
        return self.redirection(side).name.lower()

    def solve(self, side: Side, tolerance: float, tick: Callable[[], None]) -> ModelMean[Solved]:
        model: WithPoisson | WithPhases
        if self.phases is None:
            model = WithPoisson(self.chain, self.redirection(side), tolerance, tick)
        else:
            model = WithPhases(self.chain, self.redirection(side), self.phases, tolerance, tick)
        if self.request is None or not model.by_queues.stable:
            wait = model.mean_wait()
            return ModelMean(*wait, Solved(model, waiting_time, wait.high))
        return self._answer(self.request, model)

    def _answer(self, request: TailRequest, model: WithPoisson | WithPhases) -> ModelMean[Solved]:
        def tail(t: float) -> Interval:
            return request.widened(t, model.chance(request.lateness(t)))

        question = request.question
        answer = question.answer(tail, request.typical)
        scale = answer.high
        if isinstance(question, Percentile):
            scale = question.scale(tail(0.0).high)
        cost = request.lateness(question.time_in_question(answer))
        return ModelMean(*answer, Solved(model, cost, scale))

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
        stakes = solved.model.by_queues.stakes(partial(solved.cost, chain))
        busy = chain.busy_slots(chain.level[state], chain.spills.depth[spill])
        return stakes[state] * chain.spills.rate[spill] * busy

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        kept, full = grow(self.chain, blame, shrink, max_states // self._phase_count)
        if kept.count_states(self.chain.slots) == self.chain.level.size:
            return self, full
        return replace(self, chain=Chain(kept, self.chain.offered, self.chain.slots)), full
