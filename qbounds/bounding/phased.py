"""Ladders that have a gate for each phase of the arrivals.

This is the method of `qbounds.bounding.ladder`, with a small matrix in place of each number. A
climb can be made in a few *ways*, and each way lands in its own distribution over the next gate's
phases. Gaps that are independent need one way, and Markov-modulated arrivals one for each phase. So
there is a ``falling`` for each way, and a stage's ``ratio`` turns the flows that climb into it, way
by way, into those that climb out. The tail is geometric in the product of one level's ratios.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding.stages import Ladder, Stages, relative_change
from qbounds.markov import stationary
from qbounds.markov.sojourn import NEGLIGIBLE

_MAX_SWEEPS = 5000


class Ways(NamedTuple):
    """The rate at which each phase climbs in each way, and where each way lands."""

    rates: Floats
    landings: Floats


@dataclass(frozen=True)
class PhasedSolution:
    """The stationary distribution, up to a constant.

    Attributes
    ----------
    boundary
        The weights of the states below the repeating level.
    flow, ratio, level
        The weights ``k`` levels above the first repeating one are ``flow @ ratio**k @ level``.
    decay
        The largest eigenvalue of ``ratio``.
    error, ratio_error
        The relative error allowed for in each weight, and in each entry of ``ratio``.
    """

    boundary: Floats
    flow: Floats
    ratio: Floats
    level: Floats
    decay: float
    error: float
    ratio_error: float

    @property
    def stable(self) -> bool:
        return self.error < 0.5 and self.decay * (1 + self.ratio_error + 1e-14) < 1

    def mean(self, boundary: Floats, tail: Callable[[Floats, bool], float]) -> tuple[float, float]:
        """Enclose the mean of a non-negative cost, which is ``boundary`` below the repeating level.

        ``tail(ratio, upwards)`` weighs the costs of all the higher states with that ratio, and
        rounds up or down.
        """
        if not self.stable:
            return 0.0, math.inf
        slow, fast = self.ratio * (1 + self.ratio_error), self.ratio * (1 - self.ratio_error)
        margin = (1 + self.error) / (1 - self.error)
        below = float(self.boundary @ boundary)
        low = (below + tail(fast, False)) / self._mass(slow) / margin
        high = (below + tail(slow, True)) / self._mass(fast) * margin
        underflow = NEGLIGIBLE * max(float(boundary.max()), 1.0)
        return max(low - underflow, 0.0), high + underflow

    def _mass(self, ratio: Floats) -> float:
        return float(self.boundary.sum() + summed(self.flow, ratio) @ self.level.sum(axis=1))


def summed(flow: Floats, ratio: Floats) -> Floats:
    """Return ``flow @ (1 + ratio + ratio**2 + ...)``, doubling the terms with no subtraction."""
    for _ in range(64):
        if ratio.max() < 1e-40:
            break
        flow, ratio = flow + flow @ ratio, ratio @ ratio
    return flow


class _Solved(NamedTuple):
    """A stage's time in each state for each way in, its ratio, and the error in both."""

    times: Floats
    ratio: Floats
    error: float


class _Stage:
    def __init__(self, stages: Stages, ladder: Ladder, ways: Ways, start: int, stop: int) -> None:
        self.start, self.stop, self._ways = start, stop, ways
        self._phases = phases = len(ways.rates)
        self._sojourn = stages.sojourn(start, stop)
        source, target, rate, self.reach = stages.falls(start, stop)
        self._falls = sparse.csr_array((rate, (target, source)), (target.max() + 1, stop - start))
        self._fall_rates = np.bincount(source, rate, stop - start)
        after_gate = int(ladder.gates[ladder.gates.searchsorted(start)]) + 1 - start
        self._entry = np.zeros((stop - start, len(ways.landings)))
        self._entry[after_gate - phases : after_gate] = ways.landings.T
        self._from_below = self._sojourn.times(self._entry)
        self._climbs_out = self._from_below[-phases:].T @ ways.rates

    def solve(self, falling: Floats, reach: int, checked: bool) -> _Solved:
        """``falling`` has a column for each way. It is zero below ``reach``, and is passed on."""
        landing, passing = falling[self.start : self.stop], falling[reach : self.start]
        from_above = self._sojourn.times(landing)
        climbs_again = from_above[-self._phases :].T @ self._ways.rates
        falls_below = self._fall_rates @ from_above + passing.sum(axis=0)
        ratio = self._climbs_out @ _visits(climbs_again, falls_below)
        error = 0.0
        if checked:
            inflows = np.hstack([self._entry, landing])
            solves = np.hstack([self._from_below, from_above])
            error = 4 * len(ratio) * (self._sojourn.error(inflows, solves) + EPSILON)
        times = self._from_below + from_above @ ratio.T
        landing[:] = 0
        passing[:] = passing @ ratio.T
        falling[self.reach : self.reach + self._falls.shape[0]] += self._falls @ times
        return _Solved(times, ratio, error)


def _visits(again: Floats, leaves: Floats) -> Floats:
    """Invert ``1 - again``, whose rows sum to ``leaves``, with no subtraction."""
    if leaves.size == 1:
        return 1 / leaves[:, None]
    again, leaves, visits = again.copy(), leaves.copy(), np.eye(leaves.size)
    for way in range(leaves.size):
        again[way, way] = 0
        onwards = leaves[way] + again[way].sum()
        for part in (again, leaves, visits):
            part[way] /= onwards
        through = again[:, way].copy()
        again[:, way] = 0
        for part in (again, leaves, visits):
            part += np.multiply.outer(through, part[way])
    return visits


class _Sweep:
    """The ladder cut into stages, and the flow that falls in a pass down them."""

    def __init__(self, ladder: Ladder, ways: Ways, tick: Callable[[], None]) -> None:
        self._ladder, self._ways, self._tick = ladder, ways, tick
        self.stages = Stages(ladder, ways.rates.sum(axis=1))
        size, phases = self.stages.cuts[-1], len(ways.rates)
        # Any landing will do to start the iteration.
        self._falling, self._reach = np.zeros((size, len(ways.landings))), size - phases
        self._falling[-phases:] = ways.landings.T

    def stage(self, start: int, stop: int) -> _Stage:
        self._tick()
        return _Stage(self.stages, self._ladder, self._ways, start, stop)

    def descend(self, stages: Iterable[_Stage], checked: bool) -> list[_Solved]:
        """Solve the stages from the top down, and list them from the bottom up."""
        self._tick()
        solved = []
        for stage in stages:
            solved.append(stage.solve(self._falling, self._reach, checked))
            self._reach = min(self._reach, stage.reach)
        return solved[::-1]

    def lift(self) -> Floats:
        """Move the falling flow one level up, and return a copy of it as it was."""
        below = slice(self._reach, self._ladder.top)
        flow, lifted = self._falling[below].copy(), self._ladder.above[below]
        self._falling[below] = 0
        self._falling[lifted] = flow / flow.sum(axis=0)
        self._reach = int(lifted.min())
        return flow

    def bottom(self) -> tuple[Floats, Floats]:
        """After the last stage, return the first rung's weights and the flow out of it."""
        phases = len(self._ways.rates)
        times = self.stages.sojourn(0, phases).times(self._falling[:phases])
        next_way = times.T @ self._ways.rates
        np.fill_diagonal(next_way, 0)
        flow = stationary(next_way - np.diag(next_way.sum(axis=1)))
        return times @ flow, flow


def solve_phased(
    ladder: Ladder, ways: Ways, tolerance: float, tick: Callable[[], None]
) -> PhasedSolution:
    """Solve a ladder in which the gate and the states just before it are one gate's phases."""
    sweep = _Sweep(ladder, ways, tick)
    spans = sweep.stages.spans
    level = [sweep.stage(start, stop) for start, stop in spans if start >= ladder.top]

    sweep.descend(level, checked=False)
    flow, change, sweeps = sweep.lift(), math.inf, 1
    while sweeps < _MAX_SWEEPS:
        decay, sweeps = _decay(_product(sweep.descend(level, checked=False))), sweeps + 1
        flow_before, flow = flow, sweep.lift()
        change_before, change = change, relative_change(flow_before, flow)
        settled = change <= max(tolerance * abs(1 - decay) / sweeps**2, 4 * EPSILON)
        stalled = change_before <= change < 1e-11
        unstable = change < 1e-2 and decay * (1 - change * sweeps) > 1
        if settled or stalled or unstable:
            break

    repeating = sweep.descend(level, checked=True)
    # An iteration that settles slowly remembers each sweep's error for longer.
    ratio_error = (change + sum(stage.error for stage in repeating)) * (2 + sweeps / 2)
    stages = (sweep.stage(start, stop) for start, stop in spans[len(level) :])
    boundary = sweep.descend(stages, checked=True)
    weights, flow = _climbed(*sweep.bottom(), boundary)

    ratio, pieces = np.eye(flow.size), []
    for stage in repeating:
        pieces.append(ratio @ stage.times.T)
        ratio = _held(ratio @ stage.ratio)
    error = ratio_error + sum(stage.error for stage in boundary)
    return PhasedSolution(
        weights, flow, ratio, np.hstack(pieces), _decay(ratio), error, ratio_error
    )


def _climbed(bottom: Floats, flow: Floats, stages: list[_Solved]) -> tuple[Floats, Floats]:
    """Return the weights up to the top of the stages, and the flow out. The largest is about 1."""
    pieces, exponents = [bottom], [0]
    exponent = 0
    for stage in stages:
        pieces.append(stage.times @ flow)
        exponents.append(exponent)
        flow = flow @ stage.ratio
        shift = math.frexp(flow.max())[1]
        flow, exponent = np.ldexp(flow, -shift), exponent + shift
    largest = max(*exponents, exponent)
    scaled = [np.ldexp(piece, e - largest) for piece, e in zip(pieces, exponents, strict=True)]
    weights, flow = np.concatenate(scaled), np.ldexp(flow, exponent - largest)
    total = weights.sum() + flow.sum()
    return weights / total, flow / total


def _held(ratio: Floats) -> Floats:
    """Only a very unstable chain has a ratio this large, and then its size does not matter."""
    return np.minimum(ratio, 1e100)


def _product(stages: list[_Solved]) -> Floats:
    ratio = stages[0].ratio
    for stage in stages[1:]:
        ratio = _held(ratio @ stage.ratio)
    return ratio


def _decay(ratio: Floats) -> float:
    return float(ratio[0, 0] if ratio.size == 1 else np.abs(np.linalg.eigvals(ratio)).max())
