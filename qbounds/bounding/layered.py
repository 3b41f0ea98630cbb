"""Infinite chains whose top layer of states repeats for ever, with no gates.

A *lower part* holds the states up to and including the first copy of the top layer. Above it is
the *tail*, where a state is a *floor* 0, 1, 2, ... and a *position* in the layer. A move may climb
any number of floors, and fall one.

The bounds rest on one fact. If ``c + Q h <= g`` in every state, for any h whose size has a finite
mean, then the mean cost is at most g; and the same with the signs reversed. So h is built in any
way that works, and the inequality is then checked. In the tail h is a formula,

    h = bend * height**2 + slope * height + ripple[position],

where ``height`` is the floor plus an amount for the position that makes it fall at one steady
rate. That makes ``c + Q h`` the same on every floor, so finitely many checks cover them all.
In the lower part h is solved for, with every climb into the tail priced by the formula, plus a
*toll* that is just enough to cover the worst position at which the chain could come back.
Chapter 7 of the book derives this.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats, Ints
from qbounds.bounding.averages import FiniteChain, Values
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.checker.chain import Function

_ROUNDING = 32 * EPSILON  # in the rates and the sums, relative to the size of the terms
_LEAST_SLACK = 1e-3  # see `LayeredSolver._toll`


class Steps(NamedTuple):
    """Moves to a position in the top layer's pattern, which change the floor by ``rise``."""

    source: Ints
    position: Ints
    rise: Ints
    rate: Floats


@dataclass(frozen=True)
class Layered:
    """The moves of such a chain.

    Attributes
    ----------
    within
        The rates among the states of the lower part.
    climbs
        From the lower part into the tail. They start from floor -1.
    tail
        From each position, on any floor of the tail.
    top
        The state of the lower part that has each position. The first is a well-balanced one.
    """

    within: sparse.csr_array
    climbs: Steps
    tail: Steps
    top: Ints


class Hints(NamedTuple):
    """What `FiniteChain` needs to solve a part quickly."""

    groups: Ints | None
    guess: Floats


class Costs(NamedTuple):
    """The cost of each state of the lower part, and of each position on floor 0.

    Each floor costs ``per_floor`` more than the one below.
    """

    lower_part: Floats
    first_floor: Floats
    per_floor: float


@dataclass(frozen=True)
class LayeredBound:
    """One end of an enclosure of the mean cost.

    Attributes
    ----------
    value, mean
        The bound; and what it would be if h solved its equations exactly.
    error
        How much of its distance from the mean is due to the iteration and to round-off.
    toll
        About how much is due to the toll, which a higher lower part would cut.
    relative, relative_in_tail
        The function h: by state, and by floor and position.
    function
        The same h for the checker, given the factor by which its costs exceed these.
    """

    value: float
    mean: float
    error: float
    toll: float
    relative: Floats
    relative_in_tail: Callable[[Ints, Ints], Floats]
    function: Callable[[float], Function]


class _Excesses(NamedTuple):
    """The most by which ``c + Q h`` passes the mean, as a share of ``c + mean + offset``."""

    lower_part: float
    first_floor: float
    higher_floors: float


def _proven(side: Side, mean: float, offset: float, share: float) -> float:
    """The true mean g passes this one by at most ``share * (g + mean + offset)``."""
    unit = max(mean + offset, 1e-300)
    if side == "upper":
        return (mean + share * unit) / (1 - share) if share < 1 else math.inf
    return max((mean - share * unit) / (1 + share), 0.0) if share < math.inf else 0.0


class LayeredSolver:
    """The work that does not depend on the cost.

    Attributes
    ----------
    descent
        The least rate at which the height falls in the tail. If it is not positive, the chain is
        not shown to be stable, and only ``positions`` is known.
    positions
        Roughly the distribution of the position, high in the tail.
    """

    def __init__(
        self,
        chain: Layered,
        lower_part: Hints,
        tail: Hints,
        tolerance: float,
        tick: Callable[[], None],
    ) -> None:
        self._chain = chain
        self._hints = lower_part
        self._tick = tick
        self.tolerance = tolerance
        moves, size = chain.tail, chain.top.size
        rates = sparse.csr_array((moves.rate, (moves.source, moves.position)), (size, size))
        self._positions = FiniteChain(rates, tail.groups, tail.guess, np.ones(size), tick)
        self.positions = self._positions.probabilities / self._positions.probabilities.sum()

        rises = self._in_tail(moves.rise)
        self.descent = -float(self.positions @ rises)
        # A chain that is plainly unstable is worth no more work.
        if self.descent < -0.01 * float(self.positions @ self._in_tail(np.abs(moves.rise))):
            return
        # A position's lift is its part of the height, and a move's gain is its change of height.
        self._lift = self._positions.solve(rises, lambda mean: tolerance * mean / 4).relative
        self._lift -= self._lift[0]
        self._gain = moves.rise + self._lift[moves.position] - self._lift[moves.source]
        unsure = _ROUNDING * self._in_tail(
            np.abs(moves.rise) + 2 * np.abs(self._lift[moves.source])
        )
        self._falls = -self._in_tail(self._gain)
        self.descent = float((self._falls - unsure).min())
        self._fastest = float((self._falls + unsure).max())

    @cached_property
    def _lower_part(self) -> FiniteChain:
        """The lower part, with each climb sent back to the first position of its top layer."""
        within, climbs = self._chain.within, self._chain.climbs
        back = np.full(climbs.source.size, self._chain.top[0])
        rates = within + sparse.csr_array((climbs.rate, (climbs.source, back)), within.shape)
        # A climb also stands for the time that it takes to come back down.
        heights = self._height(climbs.rise - 1, climbs.position)
        duration = 1 + self._on_climbs(heights) / self.descent
        return FiniteChain(rates, self._hints.groups, self._hints.guess, duration, self._tick)

    @cached_property
    def decay(self) -> float:
        """Roughly how much less likely each floor is than the last, as if the height diffused."""
        variance = float(self.positions @ self._in_tail(self._gain**2))
        return math.exp(-min(2 * self.descent / variance, 30))

    @cached_property
    def likely_positions(self) -> Floats:
        """Roughly the distribution of the position on any one floor, where high ones are rarer."""
        weights = self.positions * self.decay ** np.clip(self._lift, -10, 10)
        return weights / weights.sum()

    @cached_property
    def probabilities(self) -> tuple[Floats, float]:
        """Roughly: the distribution over the lower part, and the probability of the tail."""
        weights = self._lower_part.probabilities.copy()
        climbs, tail = self._chain.climbs, self._chain.tail
        heights = self._height(climbs.rise - 1, climbs.position)
        away = max(float(weights @ self._on_climbs(heights)) / self.descent, 0.0)
        # What climbs falls back from floor 0. The rest of the descent is made in the top layer.
        climbing = float(weights @ self._on_climbs(np.ones(heights.size)))
        falling = float(self.likely_positions @ self._in_tail(tail.rise < 0))
        in_tail = min(climbing / max(falling * (1 - self.decay), 1e-300), away)
        weights[self._chain.top] += (away - in_tail) * self.likely_positions
        total = weights.sum() + in_tail
        return weights / total, in_tail / total

    def bound(self, side: Side, costs: Costs, offset: float = 0.0) -> LayeredBound:
        """Bound a stable chain's mean cost. The tolerance applies to that mean plus ``offset``."""
        chain, climbs, descent = self._chain, self._chain.climbs, self.descent
        weights, in_tail = self.probabilities
        scale = offset + float(weights @ costs.lower_part)
        scale += in_tail * float(self.likely_positions @ costs.first_floor)

        # Bending by a little too much, or too little, makes floor 0 the worst floor of the tail.
        bend = costs.per_floor / 2 / (descent if side == "upper" else self._fastest)
        squares = self._in_tail(self._gain**2) - 2 * self._lift * self._falls
        ripple = self._positions.solve(
            costs.first_floor + bend * squares,
            lambda _: self.tolerance * (costs.first_floor + scale),
        )

        def formula(floor: Ints, position: Ints, mean: float) -> Floats:
            """Return h, less its value at the first position of floor -1."""
            height = self._height(floor, position)
            slope = (ripple.mean - mean) / descent
            ripples = ripple.relative[position] - ripple.relative[0]
            return (bend * (height - 2) + slope) * height + ripples

        free = self._lower_part.solve(
            costs.lower_part + self._on_climbs(formula(climbs.rise - 1, climbs.position, 0.0)),
            lambda mean: self.tolerance * (costs.lower_part + mean + offset),
        )
        every = np.arange(chain.top.size)
        on_top = free.relative[chain.top] - free.relative[chain.top[0]]
        mismatch = on_top - formula(np.full(every.size, -1), every, free.mean)
        toll, tolled = self._toll(side, mismatch, costs.first_floor, scale)
        mean = max(free.mean + toll * tolled.mean, 0.0)
        relative = free.relative + toll * tolled.relative
        base = float(relative[chain.top[0]]) + toll

        def relative_in_tail(floor: Ints, position: Ints) -> Floats:
            return base + formula(floor, position, mean)

        shares = self._excesses(side, costs, mean, offset, relative, relative_in_tail)
        value = _proven(side, mean, offset, max(shares))
        error = min(max(shares.lower_part, shares.higher_floors), 1.0) * (2 * mean + offset)
        spread = abs(toll - float(self.likely_positions @ mismatch)) * abs(tolled.mean)
        if shares.first_floor > 4 * max(shares.lower_part, shares.higher_floors, self.tolerance):
            spread += min(shares.first_floor, 1.0) * 2 * scale  # no toll was enough
        lift, slope = self._lift + 1, (ripple.mean - mean) / descent - 2 * bend
        ripples, share = base + (ripple.relative - ripple.relative[0]), max(shares)

        def function(factor: float) -> Function:
            """Stretching h makes up for an excess that is a share of the cost."""
            factor /= max(1 - share, 1e-9) if side == "upper" else 1 + share
            return Function(
                factor * relative, factor * bend, factor * slope, lift, factor * ripples
            )

        return LayeredBound(value, mean, error, spread, relative, relative_in_tail, function)

    def _toll(
        self, side: Side, mismatch: Floats, cost: Floats, scale: float
    ) -> tuple[float, Values]:
        """Return the toll, and the solution for a cost of 1 a climb.

        At each position that the tail can fall to, h must be no higher than the formula (or no
        lower, for a lower bound). The toll raises the formula by 1 and h by less than 1, and the
        difference is that position's slack.
        """
        top, tail = self._chain.top, self._chain.tail
        landing = np.unique(tail.position[tail.rise < 0])
        climbing = self._on_climbs(np.ones(self._chain.climbs.rate.size))
        allowed = self.tolerance * scale / max(np.abs(mismatch[landing]).max(), 1e-300)
        tolled = self._lower_part.solve(climbing, lambda _: min(allowed, 1e-3 * self.descent))
        raised = tolled.relative[top[landing]] - tolled.relative[top[0]]
        slack = 1 - raised - tolled.mean * self._lift[landing] / self.descent
        # A mismatch this small costs the bound no more than the tolerance does.
        grace = self.tolerance * (cost[landing] + scale) / self._in_tail(tail.rise < 0).max()
        excess = mismatch[landing] - grace * (1 if side == "upper" else -1)
        needed = excess / np.maximum(slack, _LEAST_SLACK)
        return float(needed.max() if side == "upper" else needed.min()), tolled

    def _excesses(
        self,
        side: Side,
        costs: Costs,
        mean: float,
        offset: float,
        relative: Floats,
        relative_in_tail: Callable[[Ints, Ints], Floats],
    ) -> _Excesses:
        """Check h in every state, however it was found."""
        chain, climbs, tail = self._chain, self._chain.climbs, self._chain.tail
        outflow = chain.within @ np.ones(relative.size) + self._on_climbs(np.ones(climbs.rate.size))
        above = relative_in_tail(climbs.rise - 1, climbs.position)
        change = chain.within @ relative + self._on_climbs(above) - outflow * relative
        terms = chain.within @ np.abs(relative) + self._on_climbs(np.abs(above))
        checks = [(costs.lower_part, change, terms + outflow * np.abs(relative))]

        # Floor 0 is checked twice: as it is, and with the formula below it, for the floors above.
        start = relative_in_tail(np.zeros_like(tail.source), tail.source)
        by_formula = relative_in_tail(tail.rise, tail.position)
        as_it_is = np.where(tail.rise < 0, relative[chain.top[tail.position]], by_formula)
        for end in (as_it_is, by_formula):
            terms = self._in_tail(np.abs(end) + np.abs(start))
            checks.append((costs.first_floor, self._in_tail(end - start), terms))

        sign, unit = (1 if side == "upper" else -1), max(mean + offset, 1e-300)
        shares = []
        for cost, change, terms in checks:
            excess = sign * (cost + change - mean) + _ROUNDING * (cost + terms + mean)
            with np.errstate(over="ignore"):
                share = float(np.max(excess / (cost + unit), initial=0.0))
            shares.append(math.inf if math.isnan(share) else share)
        return _Excesses(*shares)

    def _height(self, floor: Ints, position: Ints) -> Floats:
        """Return the height, counted from the first position of floor -1."""
        return floor + 1 + self._lift[position]

    def _in_tail(self, amounts: ArrayLike) -> Floats:
        """Return the rate at which each position collects an amount for each of its moves."""
        moves = self._chain.tail
        return np.bincount(
            moves.source, moves.rate * np.asarray(amounts), self._chain.top.size
        ).astype(float)

    def _on_climbs(self, amounts: Floats) -> Floats:
        climbs, size = self._chain.climbs, self._chain.within.shape[0]
        return np.bincount(climbs.source, climbs.rate * amounts, size).astype(float)
