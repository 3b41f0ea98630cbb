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

# The most that one round tries to shrink the gap by: further than this, growth guesses badly.
_BOLDEST_SHRINK = 1e-6


class ModelMean(NamedTuple):
    """An enclosure of one bound model's mean cost, and the flow that the model redirects."""

    low: float
    high: float
    flow: Floats


def solve_model(
    chain: Chain, redirection: Redirection, cost: Cost, tolerance: float = 0.0
) -> ModelMean:
    solution = solve_ladder(chain.ladder(redirection), tolerance)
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
    while True:
        chain = Chain(kept, offered)
        bracket.states = max(bracket.states, chain.level.size)
        report = _reporter(progress, bracket, rtol, chain.level.size)

        report()
        upper = solve_model(chain, Redirection.BLOCKING, cost, tolerance)
        bracket.offer_upper(upper.high, "blocking")
        if bracket.gap <= rtol:
            return False
        report()
        lower = solve_model(chain, redirection, cost, tolerance)
        bracket.offer_lower(lower.low, redirection.name.lower())
        if bracket.gap <= rtol:
            return False

        report()
        # Once the two enclosures overlap, more states cannot help.
        overlap = upper.high < math.inf and upper.low <= lower.high
        if not (overlap or last_round):
            base = lower.low + bracket.offset
            gap = min((upper.high - lower.low) / base, 1e3) if base else 1e3
            shrink = min(max(rtol / gap / 4, _BOLDEST_SHRINK), 1 / 4)
            flow = _share(lower.flow) + _share(upper.flow)
            kept, last_round = grow(chain, flow, shrink, max_states)
        if kept.count_states() > chain.level.size:
            tolerance = max(finest, min(gap, 1.0) * shrink / 1000)
        elif overlap and tolerance > finest:
            tolerance = finest
        else:
            return last_round and not overlap


def _share(flow: Floats) -> Floats:
    total = flow.sum()
    return flow / total if total > 0 else np.zeros_like(flow)


def _reporter(progress: Progress, bracket: Bracket, rtol: float, states: int) -> Callable[[], None]:
    def report() -> None:
        digits = math.log(bracket.gap) / math.log(rtol) if bracket.gap < 1 and rtol < 1 else 0.0
        progress.update(digits, f"gap {bracket.gap:.1e} of {rtol:.1e}, {states:,} states")

    return report
