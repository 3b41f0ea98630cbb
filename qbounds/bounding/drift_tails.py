"""Tails and percentiles from the drift of a Lyapunov function.

The chance that an arrival is late is a cost like any other, and need not be monotone. It depends
only on the *place* that the arrival takes, so the probabilities of the places give a whole tail,
roughly. That shows at which times a percentile's two ends can be proved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from scipy import sparse

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding.bracket import Bracket
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.checker.questions import settles
from qbounds.bounding.tails import Beyond, Interval, Question
from qbounds.markov.enclosing import SOLVE_SHARE, Measured, Proof, relative
from qbounds.markov.exploration import Region
from qbounds.markov.priced_exits import PricedRegion, Witness

_ATTEMPTS = 4
_STEP = 0.01  # the relative change in a time over which the tail's slope is measured


class Chances(NamedTuple):
    """Limits on the chance that a job in each place is late."""

    least: Floats
    most: Floats


class Places(NamedTuple):
    """Where arrivals go, in a region.

    Attributes
    ----------
    shares
        From each state to each place: the rate of arrivals that take it, over the mean rate.
    chances
        For any deadline.
    """

    shares: sparse.csr_array
    chances: Callable[[float], Chances]


@dataclass
class TailGoal:
    """Narrows a bracket on the answer to a question.

    Attributes
    ----------
    peak
        The most that a state's shares add up to.
    typical
        A time from which to search.
    proofs
        What each end of the bracket rests on, if it came from here.
    """

    bracket: Bracket
    question: Question
    places_in: Callable[[Region], Places]
    peak: float
    typical: float
    proofs: dict[str, Proof] = field(default_factory=dict)
    _last: tuple[Region, Places] | None = None

    def forecast(self, priced: PricedRegion, leak: float) -> float:
        tail = self._rough_tail(priced)
        low, high = self._answer(tail, *self._doubts(priced, tail, leak))
        return relative(high - low, low)

    def measure(self, priced: PricedRegion, leak: float, gap: float) -> Measured:
        tail = self._rough_tail(priced)
        tolerance = SOLVE_SHARE * min(gap, 0.1) * self._sensitivity(tail)
        if not isinstance(self.question, Beyond):
            priced.sharpen(tolerance / self.question.share)
            tail = self._rough_tail(priced)
        below, above = self._doubts(priced, tail, leak)
        witnesses = (
            self._prove("lower", priced, tail, below + 2 * tolerance, tolerance),
            self._prove("upper", priced, tail, above + 2 * tolerance, tolerance),
        )
        return Measured(self.bracket.gap, witnesses)

    def _prove(
        self,
        side: Side,
        priced: PricedRegion,
        tail: Callable[[float], Interval],
        doubt: float,
        tolerance: float,
    ) -> Witness:
        """Offer one end, if the bound on the tail there is about ``doubt`` from the rough tail."""
        question, places = self.question, self._places(priced.region)
        for _ in range(_ATTEMPTS):
            if isinstance(question, Beyond):
                t = question.t
            elif side == "lower":
                t = self._answer(tail, doubt, 0.0).low
            else:
                t = min(self._answer(tail, 0.0, doubt).high, 1e300)
            chances = places.chances(t)
            if side == "lower":
                witness = priced.lower(places.shares @ chances.least, tolerance)
                missed_by = tail(t).low - witness.bound
            else:
                scale = self.peak / priced.margin * (1 + 4 * EPSILON)
                witness = priced.upper(places.shares @ chances.most, scale, tolerance)
                missed_by = witness.bound - tail(t).high
            end = end_from(question, side, t, witness.bound)
            if end is not None:
                self._offer(side, end, Proof(priced.region, witness, t))
                break
            if not 0 < t < 1e300 and (t > 0 or side == "lower"):
                break
            doubt = 1.2 * max(missed_by, doubt)
        return witness

    def _offer(self, side: Side, end: float, proof: Proof) -> None:
        before = self.bracket.lower, self.bracket.upper
        if side == "lower":
            self.bracket.offer_lower(end, "drift")
        else:
            self.bracket.offer_upper(end, "drift")
        if before != (self.bracket.lower, self.bracket.upper):
            self.proofs[side] = proof

    def _places(self, region: Region) -> Places:
        if self._last is None or self._last[0] is not region:
            self._last = region, self.places_in(region)
        return self._last[1]

    def _rough_tail(self, priced: PricedRegion) -> Callable[[float], Interval]:
        places = self._places(priced.region)
        return partial(_weighted, priced.weights @ places.shares, places)

    def _doubts(
        self, priced: PricedRegion, tail: Callable[[float], Interval], leak: float
    ) -> tuple[float, float]:
        """Guess how far the exits put the bounds below and above the rough tail."""
        question = self.question
        chance = tail(question.t).low if isinstance(question, Beyond) else question.share
        return 1.1 * chance * leak / priced.margin, self.peak * leak / priced.margin

    def _answer(self, tail: Callable[[float], Interval], below: float, above: float) -> Interval:
        def doubted(t: float) -> Interval:
            low, high = tail(t)
            return Interval(low - below, high + above)

        if not isinstance(self.question, Beyond) and not above < self.question.share:
            return Interval(self._answer(tail, below, 0.0).low, math.inf)
        return self.question.answer(doubted, self.typical)

    def _sensitivity(self, tail: Callable[[float], Interval]) -> float:
        """Return the change in the tail that changes the answer by its own size, to first order."""
        if isinstance(self.question, Beyond):
            return tail(self.question.t).low
        t = self._answer(tail, 0.0, 0.0).low
        return max(self.question.share - tail(t * (1 + _STEP)).low, 0.0) / (_STEP if t else 1)


def _weighted(weights: Floats, places: Places, t: float) -> Interval:
    least, most = places.chances(t)
    return Interval(float(weights @ least), float(weights @ most))


def end_from(question: Question, side: Side, t: float, chance: float) -> float | None:
    """Return the end of the answer that a bound on the tail at ``t`` proves, if it proves one."""
    if isinstance(question, Beyond):
        return chance
    return t if settles(question.percent, side, chance) else None
