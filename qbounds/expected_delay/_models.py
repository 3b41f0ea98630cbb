"""The bound models on a kept set, in the form that the search for a tolerance needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from qbounds._arrays import Floats
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.ladder import LadderSolution
from qbounds.bounding.search import ROUGH_GAP, WIDEST_GAP, ModelMean, Shortfall, equal_shares
from qbounds.expected_delay._chain import Chain
from qbounds.expected_delay._growth import grow


@dataclass(frozen=True)
class Models:
    chain: Chain
    waiting: bool
    tick: Callable[[], None]

    @property
    def states(self) -> int:
        return self.chain.states

    def method(self, side: Side) -> str:
        return "removal" if side == "lower" else "blocking"

    def solve(
        self, side: Side, tolerance: float, tick: Callable[[], None]
    ) -> ModelMean[LadderSolution]:
        return self.chain.solve(side, self.waiting, tolerance, tick)

    def guess(self, upper: ModelMean[LadderSolution], offset: float) -> Shortfall | None:
        slots = self.chain.slots
        if 1 - slots.load <= ROUGH_GAP:
            return None
        flow = self._flow(upper.solution)
        if upper.high == math.inf:
            return Shortfall(WIDEST_GAP, flow)
        # Blocking takes the redirected flow out of the spare capacity, and the gap comes to about
        # two thirds of that share of the cost.
        spare = slots.rates.sum() - slots.arrival_rate
        return Shortfall(2 / 3 * flow.sum() / spare / (upper.high + offset), flow)

    def blame(self, lower: LadderSolution, upper: LadderSolution) -> Floats:
        return equal_shares(self._flow(lower), self._flow(upper))

    def _flow(self, solution: LadderSolution) -> Floats:
        return self.chain.spill_flow(solution, partial(self.chain.cost, self.waiting))

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        phases, full = grow(self.chain, blame, shrink, max_states, self.tick)
        if len(phases) == len(self.chain.phases):
            return self, full
        return replace(self, chain=Chain(self.chain.slots, phases)), full
