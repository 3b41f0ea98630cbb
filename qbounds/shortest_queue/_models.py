"""The bound models on a kept set, in the form that the search for a tolerance needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket, ModelMean, Side, tighten
from qbounds.bounding.ladder import LadderSolution, solve_ladder
from qbounds.shortest_queue._chain import Chain, Redirection
from qbounds.shortest_queue._costs import Cost
from qbounds.shortest_queue._growth import grow, starting_set


def solve_model(
    chain: Chain,
    redirection: Redirection,
    cost: Cost,
    tolerance: float = 0.0,
    tick: Callable[[], None] = lambda: None,
) -> ModelMean:
    solution = solve_ladder(chain.ladder(redirection), tolerance, tick)
    return ModelMean(*solution.mean(partial(cost, chain)), solution)


@dataclass(frozen=True)
class _Models:
    upper_can_lead: ClassVar[bool] = True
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

    def solve(self, side: Side, tolerance: float, tick: Callable[[], None]) -> ModelMean:
        return solve_model(self.chain, self._redirection(side), self.cost, tolerance, tick)

    def flow(self, solution: LadderSolution) -> Floats:
        spill, state = self.chain.spill_states
        stakes = solution.stakes(partial(self.cost, self.chain))
        return stakes[state] * self.chain.spills.rate[spill]

    def grown(self, flow: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        kept, full = grow(self.chain, flow, shrink, max_states)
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
        arrival_rate=offered,
        service_rate=servers,
        rtol=rtol,
        max_states=max_states,
        progress=progress,
    )
