"""Solve a lower and an upper bound model, and enlarge their kept set until they agree."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.bounding.ladder import LadderSolution
from qbounds.errors import AccuracyWarning
from qbounds.results import Bounds

MAX_STATES = 2_000_000
AIM = 0.99  # the share of rtol that the models may use; the rest is for round-off afterwards

# The most that one round tries to shrink the gap by: further than this, growth guesses badly.
_BOLDEST_SHRINK = 1e-6
_WIDEST_GAP = 1e3  # stands in for an infinite gap
_ROUGH_GAP = 1e-8  # below this, round-off may matter, so a gap is measured and never guessed
_FINEST_RTOL = 8 * EPSILON  # every interval is widened by at least this
_QUICK_STATES = 50_000

Side = Literal["lower", "upper"]


class ModelMean(NamedTuple):
    """An enclosure of one bound model's mean cost, and the solution behind it."""

    low: float
    high: float
    solution: LadderSolution


class BoundModels(Protocol):
    """A lower model and an upper model that blocks departures, on one kept set.

    Attributes
    ----------
    upper_can_lead
        Whether the upper model's flows alone are a good guide to growth. They are not if its
        blocking keeps it in states that the real system hardly visits.
    """

    upper_can_lead: ClassVar[bool]

    @property
    def states(self) -> int: ...

    def method(self, side: Side) -> str: ...

    def solve(self, side: Side, tolerance: float, tick: Callable[[], None]) -> ModelMean: ...

    def flow(self, solution: LadderSolution) -> Floats:
        """Return the flow along each redirected move, weighted by the cost at stake."""
        ...

    def grown(self, flow: Floats, shrink: float, max_states: int) -> tuple[Self, bool]:
        """Return models that redirect about ``shrink`` of the flow, or these if none is larger.

        The second result says whether ``max_states`` held the growth back.
        """
        ...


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

    def as_bounds(self, lower: float, upper: float, measure: str, rtol: float) -> Bounds:
        """Report the bracket, with its ends as converted to the measure."""
        return Bounds(
            lower=lower,
            upper=upper,
            measure=measure,
            method=f"{self.lower_method} below and {self.upper_method} above",
            states=self.states,
            converged=rtol == math.inf or upper - lower <= rtol * lower,
        )


def tighten(
    bracket: Bracket,
    models: BoundModels,
    *,
    arrival_rate: float,
    service_rate: float,
    rtol: float,
    max_states: int,
    progress: Progress,
) -> bool:
    """Narrow the bracket towards ``rtol``. The two rates are totals, on the models' clock.

    Returns whether it was the state budget, rather than round-off or success, that ended it.
    """
    spare, finest = service_rate - arrival_rate, max(rtol / 20, 1e-15)
    tolerance, upper = max(finest, 1e-4), None
    full = stuck = False
    while True:
        bracket.states = max(bracket.states, models.states)
        digits = math.log(bracket.gap) / math.log(rtol) if bracket.gap < 1 else 0.0
        progress.update(digits, f"{models.states:,} states, gap {bracket.gap:.0e}, aim {rtol:.0e}")

        upper = upper or models.solve("upper", tolerance, progress.tick)
        bracket.offer_upper(upper.high, models.method("upper"))
        underflows = upper.low == 0 and upper.high < math.inf
        if bracket.gap <= rtol or underflows:
            return False

        # Blocking takes the redirected flow out of the spare capacity, and the gap comes to about
        # half that share of the cost. While that is far too wide, the lower model can wait.
        flow, gap = models.flow(upper.solution), _WIDEST_GAP
        if upper.high < math.inf:
            gap = flow.sum() / spare / 2 / (upper.high + bracket.offset)
        far = gap > max(4 * rtol, _ROUGH_GAP) and spare > _ROUGH_GAP * service_rate
        if full or stuck or not (far and models.upper_can_lead):
            lower = models.solve("lower", tolerance, progress.tick)
            bracket.offer_lower(lower.low, models.method("lower"))
            blurred = _blurred(lower, upper, bracket)
            if bracket.gap <= rtol or (blurred and tolerance <= finest):
                return False
            if blurred:
                tolerance, upper = finest, None
                continue
            if full or stuck:
                return full
            base = lower.low + bracket.offset
            gap = min((upper.high - lower.low) / base, _WIDEST_GAP) if base else _WIDEST_GAP
            flow = _share(models.flow(lower.solution)) + _share(flow)

        shrink = min(max(rtol / gap / 4, _BOLDEST_SHRINK), 1 / 4)
        larger, full = models.grown(flow, shrink, max_states)
        stuck = larger is models
        if not stuck:
            models, upper, tolerance = larger, None, max(finest, min(gap, 1.0) * shrink / 1000)


def _blurred(lower: ModelMean, upper: ModelMean, bracket: Bracket) -> bool:
    """Whether the solves' own error is what stands in the way, so that more states cannot help."""
    overlap = upper.high < math.inf and upper.low <= lower.high
    return overlap or lower.high - lower.low >= bracket.upper - bracket.lower


def _share(flow: Floats) -> Floats:
    total = flow.sum()
    return flow / total if total > 0 else np.zeros_like(flow)


def round_off(servers: int, load: float) -> float:
    """The relative error to allow in a closed form, or from rounding the load."""
    return min(16 * EPSILON * (servers + 1 / (1 - load) - math.log(load)), 1.0)


def worth_using(max_states: int, rtol: float) -> int:
    """Cut the budget if no number of states could meet the tolerance."""
    return max_states if rtol >= _FINEST_RTOL else min(max_states, _QUICK_STATES)


def warn_if_wide(
    result: Bounds, rtol: float, max_states: int | None, stacklevel: int, advice: str = ""
) -> None:
    if result.converged:
        return
    limit = "floating-point arithmetic"
    if max_states is not None and rtol >= _FINEST_RTOL:
        limit = f"max_states={max_states:,}"
    elif max_states is not None:
        advice = f", so the search stopped at {max_states:,} states; 1e-9 is usually within reach"
    warnings.warn(
        f"{result.measure} is in {result}, a relative width of {result.relative_width:.1e}; "
        f"{limit} does not allow rtol={rtol:g}{advice}",
        AccuracyWarning,
        stacklevel=stacklevel,
    )
