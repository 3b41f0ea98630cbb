"""The bound models on a kept set, in the form that the search for a tolerance needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket
from qbounds.bounding.ladder import LadderSolution, solve_ladder
from qbounds.bounding.search import (
    ROUGH_GAP,
    WIDEST_GAP,
    ModelMean,
    Shortfall,
    Side,
    equal_shares,
    tighten,
)
from qbounds.shortest_queue._chain import Chain, Redirection
from qbounds.shortest_queue._costs import Cost
from qbounds.shortest_queue._growth import grow, starting_set


def solve_model(
    chain: Chain,
    redirection: Redirection,
    cost: Cost,
    tolerance: float = 0.0,
    tick: Callable[[], None] = lambda: None,
) -> ModelMean[LadderSolution]:
    solution = solve_ladder(chain.ladder(redirection), tolerance, tick)
    return ModelMean(*solution.mean(partial(cost, chain)), solution)


@dataclass(frozen=True)
class _Models:
    chain: Chain
    cost: Cost
    below: Redirection

    @property
    def states(self) -> int:
        return self.chain.level.size

    def _redirection(self, side: Side) -> Redirection:
        return self.below if side == "lower" else Redirection.BLOCKING

    def method(self, side: Side) -> str:
        return self._redirection(side).name.lower()

    def solve(
        self, side: Side, tolerance: float, tick: Callable[[], None]
    ) -> ModelMean[LadderSolution]:
        return solve_model(self.chain, self._redirection(side), self.cost, tolerance, tick)

    def guess(self, upper: ModelMean[LadderSolution], offset: float) -> Shortfall | None:
        spare = self.chain.servers - self.chain.offered
        if spare <= ROUGH_GAP * self.chain.servers:
            return None
        flow = self._flow(upper.solution)
        if upper.high == math.inf:
            return Shortfall(WIDEST_GAP, flow)
        # Blocking takes the redirected flow out of the spare capacity, and the gap comes to about
        # half that share of the cost.
        return Shortfall(flow.sum() / spare / 2 / (upper.high + offset), flow)

    def blame(self, lower: LadderSolution, upper: LadderSolution) -> Floats:
        return equal_shares(self._flow(lower), self._flow(upper))

    def _flow(self, solution: LadderSolution) -> Floats:
        """Return the flow along each redirected move, weighted by the cost at stake."""
        spill, state = self.chain.spill_states
        stakes = solution.stakes(partial(self.cost, self.chain))
        return stakes[state] * self.chain.spills.rate[spill]

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        kept, full = grow(self.chain, blame, shrink, max_states)
        if kept.count_states() == self.states:
            return self, full
        return replace(self, chain=Chain(kept, self.chain.offered)), full


def search(
    bracket: Bracket,
    servers: int,
    offered: float,
    cost: Cost,
    redirection: Redirection,
    *,
    rtol: float,
    max_states: int,
    progress: Progress,
) -> bool:
    """Call `tighten`, from the starting set, with ``redirection`` below and blocking above."""
    if bracket.gap <= rtol:
        return False
    if 2 * servers >= max_states:
        return True
    kept = starting_set(servers, offered)
    return kept.count_states() > max_states or tighten(
        bracket,
        _Models(Chain(kept, offered), cost, redirection),
        rtol=rtol,
        max_states=max_states,
        progress=progress,
    )
