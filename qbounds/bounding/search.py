"""Solve a lower and an upper bound model, and enlarge their kept set until they agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket, Witness
from qbounds.bounding.checker.arithmetic import Side

WIDEST_GAP = 1e3  # stands in for an infinite gap
ROUGH_GAP = 1e-8  # below this, round-off may matter, so a gap is measured and never guessed

# The most that one round tries to shrink the gap by: further than this, growth guesses badly.
_BOLDEST_SHRINK = 1e-6
_SMALL_PART = 0.1
_ROUND_OFF = 1e-12  # a solve to this tolerance is limited by round-off, and not by stopping

Solution = TypeVar("Solution")


@dataclass(frozen=True)
class ModelMean(Generic[Solution]):
    """An enclosure of one bound model's value, and the solution behind it."""

    low: float
    high: float
    solution: Solution


class Shortfall(NamedTuple):
    """The relative gap between two models, and how much each redirected move adds to it."""

    gap: float
    blame: Floats


class BoundModels(Protocol[Solution]):
    """A lower and an upper model on one kept set."""

    @property
    def states(self) -> int: ...

    def method(self, side: Side) -> str: ...

    def solve(
        self, side: Side, tolerance: float, tick: Callable[[], None]
    ) -> ModelMean[Solution]: ...

    def guess(self, upper: ModelMean[Solution], offset: float) -> Shortfall | None:
        """Guess the shortfall from the upper model alone, if that is a good enough guide."""
        ...

    def blame(self, lower: Solution, upper: Solution) -> Floats:
        """Share the gap out among the redirected moves, in any unit."""
        ...

    def grown(self, blame: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        """Return models with about ``shrink`` of the gap, or these if none is larger.

        The second result says whether ``max_states`` held the growth back.
        """
        ...


def tighten(
    bracket: Bracket,
    models: BoundModels[Solution],
    *,
    rtol: float,
    max_states: int,
    progress: Progress,
    ease: float = 0.0,
) -> bool:
    """Narrow the bracket towards ``rtol``.

    Models whose gap closes slowly may be solved only to the share ``ease`` of the last gap.
    Returns whether it was the state budget, rather than round-off or success, that ended it.
    """
    current = _Round(bracket, models, rtol, 1e-4, progress)
    stopped = False
    while shortfall := current.shortfall():
        shrink = min(max(rtol / shortfall.gap / 4, _BOLDEST_SHRINK), 1 / 4)
        larger, full = current.models.grown(shortfall.blame, shrink, max_states)
        if larger is current.models:
            stopped = current.measured() is not None and full
            break
        tolerance = min(shortfall.gap, 1.0) * max(shrink / 1000, ease)
        current = _Round(bracket, larger, rtol, tolerance, progress)
        if full:
            stopped = current.measured() is not None
            break
    current.polish()
    return stopped


class _Round(Generic[Solution]):
    """The work on one kept set. A shortfall of None means that a larger set would not help."""

    def __init__(
        self,
        bracket: Bracket,
        models: BoundModels[Solution],
        rtol: float,
        tolerance: float,
        progress: Progress,
    ) -> None:
        self.models = models
        self._bracket = bracket
        self._rtol = rtol
        self._progress = progress
        self._finest = max(min(rtol, 1.0) / 100, 1e-15)
        self._tolerance = max(tolerance, self._finest)
        self._solved: dict[Side, ModelMean[Solution]] = {}

        bracket.states = max(bracket.states, models.states)
        digits = math.log(bracket.gap) / math.log(rtol) if 0 < bracket.gap < 1 else 0.0
        progress.update(digits, f"{models.states:,} states, gap {bracket.gap:.0e}, aim {rtol:.0e}")

    def shortfall(self) -> Shortfall | None:
        """Guess while the gap is far too wide, which saves solving the lower model."""
        if self._upper_suffices():
            return None
        guess = self.models.guess(self._solve("upper"), self._bracket.offset)
        if guess is not None and guess.gap > max(4 * self._rtol, ROUGH_GAP):
            return guess
        return self.measured()

    def measured(self) -> Shortfall | None:
        """Solve both models."""
        if self._upper_suffices():
            return None
        lower, upper = self._solve("lower"), self._solve("upper")
        if self._bracket.gap <= self._rtol:
            return None
        if self._blurred(lower, upper):
            if self._tolerance <= self._finest:
                return None
            self._tolerance = self._finest
            self._solved.clear()
            return self.measured()
        base = lower.low + self._bracket.offset
        gap = min((upper.high - lower.low) / base, WIDEST_GAP) if base else WIDEST_GAP
        return Shortfall(gap, self.models.blame(lower.solution, upper.solution))

    def polish(self) -> None:
        """Solve again while stopping early is more than a small part of the bracket's width."""
        blur, before = self._blur(), math.inf
        while _SMALL_PART * (self._bracket.upper - self._bracket.lower) < blur < before / 2:
            if self._tolerance < _ROUND_OFF:
                return
            sides, self._solved = list(self._solved), {}
            self._tolerance /= 300
            for side in sides:
                self._solve(side)
            blur, before = self._blur(), blur

    def _blur(self) -> float:
        """How far the solves' own error has moved the ends outwards."""
        finite = [mean for mean in self._solved.values() if mean.high < math.inf]
        return sum(mean.high - mean.low for mean in finite) / 2

    def _solve(self, side: Side) -> ModelMean[Solution]:
        if side not in self._solved:
            mean = self.models.solve(side, self._tolerance, self._progress.tick)
            self._solved[side] = mean
            witness = Witness(self.models, mean.solution)
            if side == "lower":
                self._bracket.offer_lower(mean.low, self.models.method(side), witness)
            else:
                self._bracket.offer_upper(mean.high, self.models.method(side), witness)
        return self._solved[side]

    def _upper_suffices(self) -> bool:
        upper = self._solve("upper")
        underflows = upper.low == 0 and upper.high < math.inf
        return underflows or self._bracket.gap <= self._rtol

    def _blurred(self, lower: ModelMean[Solution], upper: ModelMean[Solution]) -> bool:
        """Whether the solves' own error is what stands in the way."""
        overlap = upper.high < math.inf and upper.low <= lower.high
        return overlap or lower.high - lower.low >= self._bracket.upper - self._bracket.lower


def equal_shares(*flows: Floats) -> Floats:
    """Add up the flows of several models, each scaled to sum to 1."""
    return np.sum([flow / flow.sum() if flow.sum() > 0 else flow for flow in flows], axis=0)
