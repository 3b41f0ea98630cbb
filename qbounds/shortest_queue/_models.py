"""Solve the bound models on a kept set, and grow the set until they agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qbounds._progress import Progress
from qbounds.markov._arrays import Floats
from qbounds.markov._ladder import solve_ladder
from qbounds.shortest_queue._chain import Chain, Redirection
from qbounds.shortest_queue._costs import Cost
from qbounds.shortest_queue._growth import grow, redirected_flow, starting_set
from qbounds.shortest_queue._kept_set import KeptSet

# The most that one round tries to shrink the gap by: further than this, growth guesses badly.
_BOLDEST_SHRINK = 1e-6
_WIDEST_GAP = 1e3  # stands in for an infinite gap
_ROUGH_GAP = 1e-8  # below this, round-off may matter, so a gap is measured and never guessed


class ModelMean(NamedTuple):
    """An enclosure of one bound model's mean cost, and the flow that the model redirects."""

    low: float
    high: float
    flow: Floats


def solve_model(
    chain: Chain,
    redirection: Redirection,
    cost: Cost,
    tolerance: float = 0.0,
    tick: Callable[[], None] = lambda: None,
) -> ModelMean:
    solution = solve_ladder(chain.ladder(redirection), tolerance, tick)
    low, high = solution.mean(partial(cost, chain))
    return ModelMean(low, high, redirected_flow(chain, solution, cost))


@dataclass
class Bracket:
    """The best bounds so far on the mean of a cost, and where they came from.

    Attributes
    ----------
    offset
        What is added to the cost's mean to give the measure that the tolerance applies to.
    """

    lower: float
    upper: float
    lower_method: str
    upper_method: str
    offset: float = 0.0
    states: int = 0

    @property
    def gap(self) -> float:
        """The relative width."""
        base = self.lower + self.offset
        return (self.upper - self.lower) / base if base else math.inf

    def offer_lower(self, value: float, method: str) -> None:
        if value > self.lower:
            self.lower, self.lower_method = value, method

    def offer_upper(self, value: float, method: str) -> None:
        if value < self.upper:
            self.upper, self.upper_method = value, method


def tighten(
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
    """Narrow the bracket towards ``rtol``, with ``redirection`` below and blocking above.

    Returns whether it was the state budget, rather than round-off or success, that ended it.
    """
    if bracket.gap <= rtol:
        return False
    if 2 * servers >= max_states:
        return True
    kept = starting_set(servers, offered)
    if kept.count_states() > max_states:
        return True
    finest = max(rtol / 20, 1e-15)
    tolerance, last_round = max(finest, 1e-4), False
    near_round_off = offered / servers > 1 - _ROUGH_GAP
    while True:
        chain = Chain(kept, offered)
        states = chain.level.size
        bracket.states = max(bracket.states, states)
        digits = math.log(bracket.gap) / math.log(rtol) if bracket.gap < 1 else 0.0
        progress.update(digits, f"{states:,} states, gap {bracket.gap:.0e}, aim {rtol:.0e}")

        upper = solve_model(chain, Redirection.BLOCKING, cost, tolerance, progress.tick)
        bracket.offer_upper(upper.high, "blocking")
        underflows = upper.low == 0 and upper.high < math.inf
        if bracket.gap <= rtol or underflows:
            return False

        # Blocking takes the redirected flow out of the spare capacity, and the gap comes to about
        # half that share of the cost. While that is far too wide, the lower model can wait.
        gap = _WIDEST_GAP
        if upper.high < math.inf:
            gap = upper.flow.sum() / (servers - offered) / 2 / (upper.high + bracket.offset)
        # Only the lower model can show that round-off is the obstacle.
        if not (last_round or near_round_off) and gap > max(4 * rtol, _ROUGH_GAP):
            kept, last_round, finer = _grown(chain, upper.flow, gap, rtol, max_states)
            if kept is not chain.kept:
                tolerance = max(finest, finer)
                continue

        lower = solve_model(chain, redirection, cost, tolerance, progress.tick)
        bracket.offer_lower(lower.low, redirection.name.lower())
        if bracket.gap <= rtol:
            return False
        overlap = upper.high < math.inf and upper.low <= lower.high
        if overlap or lower.high - lower.low >= bracket.upper - bracket.lower:
            # The solves' own error is what stands in the way, so more states cannot help.
            if tolerance <= finest:
                return False
            tolerance = finest
            continue
        if last_round:
            return True
        base = lower.low + bracket.offset
        gap = min((upper.high - lower.low) / base, _WIDEST_GAP) if base else _WIDEST_GAP
        flow = _share(lower.flow) + _share(upper.flow)
        kept, last_round, finer = _grown(chain, flow, gap, rtol, max_states)
        if kept is chain.kept:
            return last_round
        tolerance = max(finest, finer)


def _grown(
    chain: Chain, flow: Floats, gap: float, rtol: float, max_states: int
) -> tuple[KeptSet, bool, float]:
    """Return the next kept set, whether it fills the budget, and how well to solve it."""
    shrink = min(max(rtol / gap / 4, _BOLDEST_SHRINK), 1 / 4)
    kept, full = grow(chain, flow, shrink, max_states)
    grew = kept.count_states() > chain.level.size
    return kept if grew else chain.kept, full, min(gap, 1.0) * shrink / 1000


def _share(flow: Floats) -> Floats:
    total = flow.sum()
    return flow / total if total > 0 else np.zeros_like(flow)
