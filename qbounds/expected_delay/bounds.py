"""Proven bounds for unequal servers, by blocking a departure or removing jobs after it.

Both models rest on one fact, lemmas 1 and 3 of Lui, Muntz and Towsley (1993): under this routing,
a system with no more jobs in any queue stays that way. Chapter 4 of the book has the proofs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from qbounds._arguments import instance, one_of, whole
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.bounding.bracket import (
    AIM,
    MAX_STATES,
    Bracket,
    ModelMean,
    Side,
    tighten,
    warn_if_wide,
    worth_using,
)
from qbounds.bounding.ladder import LadderSolution
from qbounds.errors import ModelError
from qbounds.expected_delay._chain import Chain, Extent
from qbounds.expected_delay._closed_forms import closed_forms, in_measure
from qbounds.expected_delay._growth import grow, starting_phases
from qbounds.expected_delay._limits import fits_period, most_states, period_advice
from qbounds.expected_delay._slots import Slots
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.results import MEASURES, Bounds, Measure


def imbalance_bounds(
    cluster: ExpectedDelay,
    imbalance: int,
    measure: Measure = "response_time",
    *,
    lumped: bool = True,
    max_states: int = MAX_STATES,
    progress: bool = True,
) -> Bounds:
    """Bound a mean by two models that limit the imbalance, and have no capacity.

    The upper model blocks a departure that would take `ExpectedDelay.imbalance` past the limit.
    The lower model allows it, and then removes jobs from the queue that is furthest ahead until
    the limit holds. `qbounds.bound` reaches the same accuracy with far fewer states.

    Parameters
    ----------
    cluster
        The system.
    imbalance
        The limit, 1 or more.
    measure
        ``"response_time"``, ``"waiting_time"`` or ``"jobs"``.
    lumped
        Whether to merge states that differ only in the order of equal servers. That changes the
        cost, and not the result.
    max_states
        More states than this, up to the first repeating level, raise `ModelError`.
    progress
        As for `qbounds.bound`.

    Returns
    -------
    Bounds
        With ``upper`` infinite if blocking makes the system unstable.

    Examples
    --------
    >>> cluster = ExpectedDelay(service_rates=(3, 3, 2, 1), arrival_rate=7)
    >>> print(imbalance_bounds(cluster, imbalance=5))
    [0.8483, 0.8512]
    """
    instance("cluster", cluster, ExpectedDelay)
    imbalance, max_states = whole("imbalance", imbalance), whole("max_states", max_states)
    waiting = one_of("measure", measure, MEASURES) == "waiting_time"
    budget, phases = most_states(cluster, max_states), None
    if fits_period(cluster, max_states) and imbalance * cluster.period <= budget:
        slots = Slots(cluster, lumped)
        phases = slots.within(imbalance, np.arange(1, slots.period + 1), budget)
    if phases is None or Extent(slots, phases).states > budget:
        cure = "; lower it, or use qbounds.bound" if fits_period(cluster, max_states) else ""
        raise ModelError(
            f"imbalance={imbalance} needs more than max_states={max_states:,} allows{cure}"
            f"{period_advice(cluster, max_states)}"
        )
    with Progress("qbounds", progress) as bar:
        chain = Chain(slots, phases)
        bar.update(0, f"removal on {chain.states:,} states")
        lower = chain.solve("lower", waiting, 0.0, bar.tick).low
        bar.update(1 / 2, f"blocking on {chain.states:,} states")
        upper = chain.solve("upper", waiting, 0.0, bar.tick).high
    bracket = Bracket(lower, upper, "removal", "blocking", states=chain.states)
    return in_measure(bracket, cluster, measure, rtol=math.inf)


def mean_bounds(
    cluster: ExpectedDelay, measure: Measure, rtol: float, max_states: int, progress: bool
) -> Bounds:
    """Do the work of `qbounds.bound`, on arguments that it has checked."""
    waiting, max_states = measure == "waiting_time", worth_using(max_states, rtol)
    bracket, out_of_states = closed_forms(cluster, waiting), True
    if bracket.gap > rtol * AIM and fits_period(cluster, max_states):
        slots, budget = Slots(cluster), most_states(cluster, max_states)
        with Progress("qbounds", progress) as bar:
            chain = Chain(slots, starting_phases(slots, budget, bar.tick))
            out_of_states = tighten(
                bracket,
                _Models(chain, waiting, bar.tick),
                arrival_rate=slots.arrival_rate,
                service_rate=slots.rates.sum(),
                rtol=rtol * AIM,
                max_states=budget,
                progress=bar,
            )
    result = in_measure(bracket, cluster, measure, rtol)
    if not result.converged:
        advice = period_advice(cluster, max_states) if out_of_states else ""
        warn_if_wide(result, rtol, max_states if out_of_states else None, 4, advice)
    return result


@dataclass(frozen=True)
class _Models:
    upper_can_lead: ClassVar[bool] = False
    chain: Chain
    waiting: bool
    tick: Callable[[], None]

    @property
    def states(self) -> int:
        return self.chain.states

    def method(self, side: Side) -> str:
        return "removal" if side == "lower" else "blocking"

    def solve(self, side: Side, tolerance: float, tick: Callable[[], None]) -> ModelMean:
        return self.chain.solve(side, self.waiting, tolerance, tick)

    def flow(self, solution: LadderSolution) -> Floats:
        return self.chain.spill_flow(solution.stakes(partial(self.chain.cost, self.waiting)))

    def grown(self, flow: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        phases, full = grow(self.chain, flow, shrink, max_states, self.tick)
        if len(phases) == len(self.chain.phases):
            return self, full
        return replace(self, chain=Chain(self.chain.slots, phases)), full
