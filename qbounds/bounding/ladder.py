"""Infinite chains that climb through one state at a time.

The states are numbered upwards and cut into *rungs*. The last state of a rung is its *gate*. The
chain may move freely inside a rung and may fall any distance, but it climbs only from a gate, and
only to the next rung. From some rung on, the pattern repeats; one repetition is a *level*.

Take any run of rungs, a *stage*, with ``M`` the negated block of the generator on it. Let
``falling`` be the flow from the states above the stage to those in or below it, scaled to sum to
1. Per unit of flow into it from below, the stage holds the probability

    x = (e + ratio * falling) M^-1,

where ``e`` is the distribution of the state that a climb lands in, and ``ratio`` is the flow out
of the last gate. What climbs past a cut falls back across it, so

    ratio = P(climb out | start as e) / P(fall below | start as falling).

That gives ``falling`` for the next stage down, and one sweep from top to bottom solves the chain.
In the repeating part ``falling`` is the same at every level. It is found by sweeping one level
over and over, which is a power iteration, and the product of that level's ratios is the decay
rate of the geometric tail.

Outside the stages' LU factors nothing is subtracted, so relative errors add from stage to stage
and small probabilities are as accurate as large ones.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding.stages import Ladder, Stages, relative_change
from qbounds.markov.sojourn import NEGLIGIBLE

_MAX_SWEEPS = 5000


@dataclass(frozen=True)
class LadderSolution:
    """The stationary distribution, up to a constant.

    Attributes
    ----------
    weights
        For the ladder's states. ``k`` levels further up, the states from ``top`` on weigh
        ``decay**k`` times as much. An unstable chain has all its weight in the repeating level.
    error, decay_error
        The relative error allowed for in each weight, and in ``decay``.
    """

    weights: Floats
    top: int
    decay: float
    error: float
    decay_error: float

    @property
    def stable(self) -> bool:
        return self.error < 0.5 and self.decay * (1 + self.decay_error) < 1

    def mean(self, cost: Callable[[float], Floats]) -> tuple[float, float]:
        """Enclose the mean of a non-negative cost.

        ``cost(decay)`` gives each state's cost, where a state from ``top`` on stands for all
        its repetitions: the sum over k >= 0 of ``decay**k`` times the cost k levels up.
        """
        if not self.stable:
            return 0.0, math.inf
        slow, fast = self.decay * (1 + self.decay_error), self.decay * (1 - self.decay_error)
        margin = (1 + self.error) / (1 - self.error)
        least, most = cost(fast), cost(slow)
        low = float((self.weights * least).sum()) / self._mass(slow) / margin
        high = float((self.weights * most).sum()) / self._mass(fast) * margin
        underflow = NEGLIGIBLE * max(float(most.max()), 1.0)
        return max(low - underflow, 0.0), high + underflow

    def stakes(self, cost: Callable[[float], Floats]) -> Floats:
        """Return each state's weight, times the mean cost at and above it.

        An error in passing a rung shifts the weight of everything above it, so this is what a
        wrong move out of the state puts at stake.
        """
        mass = self.weights.copy()
        if not self.stable:
            return mass
        cost_above = np.cumsum((mass * cost(self.decay))[::-1])[::-1]
        mass[self.top :] /= 1 - self.decay
        mass_above = np.cumsum(mass[::-1])[::-1]
        return cost_above * np.divide(mass, mass_above, out=np.zeros_like(mass), where=mass > 0)

    def _mass(self, decay: float) -> float:
        return float(self.weights[: self.top].sum() + self.weights[self.top :].sum() / (1 - decay))


class _Stage:
    """A run of rungs, factorised."""

    def __init__(self, stages: Stages, start: int, stop: int, climb: float) -> None:
        self.start, self.stop = start, stop
        self._sojourn = stages.sojourn(start, stop)
        self._fall_source, self._fall_target, self._fall_rate, self.reach = stages.falls(
            start, stop
        )
        self._entry = stages.entering[start:stop] / climb
        self._from_below = self._sojourn.times(self._entry)
        self._climbs_out = climb * float(self._from_below[-1])

    def solve(self, falling: Floats, reach: int, checked: bool) -> tuple[Floats, float, float]:
        """Return ``x``, ``ratio`` and the error, and pass ``falling`` on below the stage.

        ``falling`` is zero below ``reach``.
        """
        landing, passing = falling[self.start : self.stop], falling[reach : self.start]
        from_above = self._sojourn.times(landing)
        falls_below = (from_above[self._fall_source] * self._fall_rate).sum() + passing.sum()
        ratio = self._climbs_out / float(falls_below)
        error = 0.0
        if checked:
            # Each of the two solves enters twice: in ratio and in x.
            inflows, solves = (
                np.array([self._entry, landing]),
                np.array([self._from_below, from_above]),
            )
            error = 4 * self._sojourn.error(inflows.T, solves.T)
        times = self._from_below + ratio * from_above
        landing[:] = 0
        passing *= ratio
        fallen = np.bincount(self._fall_target, times[self._fall_source] * self._fall_rate)
        falling[self.reach : self.reach + fallen.size] += fallen
        return times, ratio, error


class _Sweep:
    """The ladder cut into stages, and what a pass down them has found."""

    def __init__(self, ladder: Ladder, tick: Callable[[], None], landing: int = -1) -> None:
        self._ladder, self._tick = ladder, tick
        size = int(ladder.gates[-1]) + 1
        self.stages = Stages(ladder, np.array([ladder.climb]))
        # What climbs out at the top comes back at `landing`. It is always zero below `_reach`.
        self._falling = np.zeros(size)
        self._falling[landing], self._reach = 1.0, landing % size
        self.times = np.full(size, 1 / ladder.climb)

    def stage(self, start: int, stop: int) -> _Stage:
        self._tick()
        return _Stage(self.stages, start, stop, self._ladder.climb)

    def descend(self, stages: Iterable[_Stage], checked: bool) -> tuple[list[float], float]:
        """Solve the stages in the order given, and return their ratios and summed error."""
        ratios, total_error = [], 0.0
        for stage in stages:
            times, ratio, error = stage.solve(self._falling, self._reach, checked)
            self.times[stage.start : stage.stop] = times
            self._reach = min(self._reach, stage.reach)
            ratios.append(ratio)
            total_error += error
        return ratios, total_error

    def lift(self) -> Floats:
        """Move the falling flow one level up, and return a copy of it as it was."""
        below = slice(self._reach, self._ladder.top)
        flow, lifted = self._falling[below].copy(), self._ladder.above[below]
        self._falling[below] = 0
        self._falling[lifted] = flow
        self._reach = int(lifted.min())
        return flow


def solve_ladder(ladder: Ladder, tolerance: float, tick: Callable[[], None]) -> LadderSolution:
    """Solve a ladder, iterating on its tail until means are good to about ``tolerance``.

    ``tick`` is called every so often, to show progress.
    """
    sweep = _Sweep(ladder, tick)  # any landing will do to start the iteration
    spans = sweep.stages.spans
    level = [sweep.stage(start, stop) for start, stop in spans if start >= ladder.top]

    sweep.descend(level, checked=False)
    flow, change, sweeps = sweep.lift(), math.inf, 1
    while sweeps < _MAX_SWEEPS:
        ratios, _ = sweep.descend(level, checked=False)
        decay, sweeps = _product(ratios), sweeps + 1
        flow_before, flow = flow, sweep.lift()
        change_before, change = change, relative_change(flow_before, flow)
        settled = change <= max(tolerance * abs(1 - decay) / sweeps, 4 * EPSILON)
        stalled = change_before <= change < 1e-11
        # The true decay rate is within `change` of this one (Collatz-Wielandt).
        unstable = change < 1e-2 and decay * (1 - change) > 1
        if settled or stalled or unstable:
            break

    ratios, level_error = sweep.descend(level, checked=True)
    # An iteration that settles slowly remembers each sweep's error for longer.
    decay_error = change + level_error
    tail_error = decay_error * (2 + sweeps / 4)
    boundary = (sweep.stage(start, stop) for start, stop in spans[len(level) :])
    boundary_ratios, boundary_error = sweep.descend(boundary, checked=True)

    decay, sizes = _product(ratios), np.diff([0, *sweep.stages.cuts])
    scales = _running_products([1.0, *reversed((ratios + boundary_ratios)[1:])])
    if decay >= 1:
        scales[: -len(level)] = 0
        scales[-len(level) :] = _running_products(ratios[:0:-1])
    weights = sweep.times * np.repeat(scales, sizes)
    return LadderSolution(
        weights=weights / weights.sum(),
        top=ladder.top,
        decay=decay,
        error=tail_error + boundary_error,
        decay_error=decay_error,
    )


def solve_finite_ladder(
    ladder: Ladder, landing: int, tick: Callable[[], None]
) -> tuple[Floats, float]:
    """Solve a ladder with no repeating level, whose last climb leads to the state ``landing``.

    Returns the stationary probabilities, and the relative error allowed for in each.
    """
    sweep = _Sweep(ladder, tick, landing)
    stages = (sweep.stage(start, stop) for start, stop in sweep.stages.spans)
    ratios, error = sweep.descend(stages, checked=True)
    scales = _running_products([1.0, *reversed(ratios[1:])])
    weights = sweep.times * np.repeat(scales, np.diff([0, *sweep.stages.cuts]))
    return weights / weights.sum(), 2 * error


def _exact_products(factors: list[float]) -> tuple[list[float], list[int]]:
    """Return 1 and the running products, as mantissas and exponents that cannot overflow."""
    mantissas, exponents = [1.0], [0]
    for factor in factors:
        mantissa, exponent = math.frexp(mantissas[-1] * factor)
        mantissas.append(mantissa)
        exponents.append(exponents[-1] + exponent)
    return mantissas, exponents


def _product(factors: list[float]) -> float:
    mantissas, exponents = _exact_products(factors)
    return math.ldexp(mantissas[-1], min(exponents[-1], 100))


def _running_products(factors: list[float]) -> Floats:
    """Return 1 and the running products, scaled so that the largest is about 1."""
    mantissas, exponents = _exact_products(factors)
    return np.ldexp(mantissas, np.array(exponents) - max(exponents))
