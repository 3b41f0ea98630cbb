"""From the Laplace transform of a tagged job's tail back to the tail, with a proven error.

The tail, damped and wrapped round a period, has a Fourier series whose coefficients are values of
the transform. Averaging its partial sums makes it converge fast (Euler summation). The time is a
mixture of sums of exponential stages, and Chapter 5 bounds the error by the number of stages alone.
So neither very fast nor very slow rates cost anything.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qbounds._arguments import EPSILON
from qbounds.bounding.tails import Interval
from qbounds.hysteresis._tagged import TaggedChain

_CHERNOFF_SLACK = 1e-3  # the share of a tolerance to aim for, as errors scale with Chernoff's bound
_NEAR = 0.05  # a series is as good as any other within this share of its own time


class _Tilt(NamedTuple):
    """A rate below all the chain's, and the log of the transform at minus that rate."""

    rate: float
    log_transform: float

    def chernoff(self, t: float) -> float:
        """Return C such that the tail at ``t + x`` is at most ``C exp(-rate x)``, for x >= 0."""
        exponent = min(self.rate * t, 1e300)
        size = abs(exponent)
        log_length = math.log(-math.expm1(-size) / abs(self.rate) if size > 1e-20 else t)
        return _exp(self.log_transform - max(exponent, 0.0) - log_length) * (1 + 1e-9)


class _Series:
    """The Fourier series that suits times near ``centre``.

    Its period is ``2 * stride`` times that. A longer one magnifies round-off less.
    """

    def __init__(self, chain: TaggedChain, tilt: _Tilt, centre: float, accuracy: float) -> None:
        self.centre, self._tilt, self._stages = centre, tilt, chain.stages
        self._stride = stride = 1 if accuracy > 1e-8 else 2 if accuracy > 1e-10 else 4
        self._period = 2 * stride * centre
        self._wrap_error = accuracy
        damping = math.log1p(1 / accuracy)
        self._abscissa = damping / self._period - tilt.rate

        # Choose the number of averagings that needs the fewest terms.
        log_aim = math.log(accuracy) - damping / (2 * stride)
        plain = {n: self._plain_terms(n, log_aim) for n in range(4, 41, 2)}
        self._averagings = min(plain, key=lambda n: plain[n] + stride * n)
        self._plain = plain[self._averagings]
        self._orders = np.arange(self._plain + stride * self._averagings)
        points = self._abscissa + 2j * math.pi * self._orders / self._period
        self._terms = chain.transform(points)
        self._terms[0] /= 2

    def __call__(self, t: float) -> Interval:
        if not 0.1 < t / self.centre < 1.9:
            return Interval(0.0, 1.0)
        stride, angle = self._stride, 2 * math.pi * t / self._period
        sums = np.cumsum(self._terms * np.exp(1j * angle * self._orders))[self._plain - 1 :: stride]
        turn = np.exp(1j * angle * stride)
        for _ in range(self._averagings):
            sums = (sums[1:] - turn * sums[:-1]) / (1 - turn)

        log_scale = self._abscissa * t + math.log(2 / self._period)
        log_gain = self._averagings * math.log(2 / abs(1 - turn))
        log_rest = self._tilt.log_transform + self._log_remainder(self._averagings, self._plain)
        # No term is larger than the first, even with every path's share taken at its modulus.
        largest, total = 2 * abs(self._terms[0]), float(sums[0].real)
        if not (largest > 0 and math.isfinite(total)):
            return Interval(0.0, 1.0)
        size = _exp(log_scale + math.log(largest))
        round_off = 4 * EPSILON * (self._stages + self._orders.size) * self._orders.size
        error = _exp(log_scale + log_gain + log_rest) + size * round_off * math.exp(log_gain)
        if error == math.inf:
            return Interval(0.0, 1.0)
        value = size * (total / largest)
        wrapped = self._wrap_error * self._tilt.chernoff(t)
        return Interval(max(value - error - wrapped, 0.0), min(value + error, 1.0))

    def _log_remainder(self, averagings: int, plain: int) -> float:
        """The log of what the series leaves out at its centre, over the tilt's transform."""
        slope = averagings / self._stages  # the squared tangent of the best angle for Cauchy
        sine = math.sqrt(slope / (1 + slope))
        return (
            math.lgamma(averagings + 1)
            + self._stages / 2 * math.log1p(slope)
            + averagings * math.log(self._stride / (2 * plain * sine))
            + math.log1p(plain / (averagings - 1))
        )

    def _plain_terms(self, averagings: int, log_aim: float) -> int:
        """How many terms to take before the averaging begins."""
        plain = 4
        while self._log_remainder(averagings, plain) > log_aim:
            plain += 1 + plain // 16
        return plain


class ChainTail:
    """Encloses the probability that a chain's time exceeds t, making new series only at need.

    Parameters
    ----------
    tolerance
        The relative width to aim for.
    suffices
        Says whether a wider interval will do.
    """

    def __init__(
        self, chain: TaggedChain, tolerance: float, suffices: Callable[[Interval], bool]
    ) -> None:
        self._chain, self._tolerance, self._suffices = chain, tolerance, suffices
        self._accuracy = min(max(tolerance * _CHERNOFF_SLACK, 1e-12), 1e-4)
        self._tilts: list[_Tilt] = []
        self._series: list[_Series] = []

    def __call__(self, t: float) -> Interval:
        chain = self._chain
        # By this time the tail has underflowed.
        centre = min(t, (2 * chain.stages + 2000) / chain.slowest)
        served = any(abs(centre - series.centre) < _NEAR * centre for series in self._series)
        if served or centre * chain.fastest < EPSILON or self._will_do(t):
            return self._known(t)
        if (tilt := self._best_tilt(centre)) is not None:
            self._tilts.append(tilt)
            if not self._will_do(t):
                self._series.append(_Series(chain, tilt, centre, self._accuracy))
        return self._known(t)

    def _known(self, t: float) -> Interval:
        low = self._chain.positive * math.exp(-self._chain.fastest * t)
        high = self._chain.positive
        if t > 0:
            high = min([high, *(tilt.chernoff(t) for tilt in self._tilts)])
        for series in self._series:
            found = series(t)
            low, high = max(low, found.low), min(high, found.high)
        return Interval(low, high)

    def _will_do(self, t: float) -> bool:
        known = self._known(t)
        return known.high - known.low <= self._tolerance * known.low or self._suffices(known)

    def _best_tilt(self, t: float) -> _Tilt | None:
        """The best rate is below the slowest by 1 / t at least, and ``stages / t`` at most."""
        steps = np.arange(1, math.isqrt(self._chain.stages) + 2)
        rates = self._chain.slowest - steps**2 / t
        rates = np.append(rates, -1 / t)  # at this one, nothing can overflow
        values = self._chain.transform(-rates)
        tilts = [
            _Tilt(float(rate), math.log(value))
            for rate, value in zip(rates, values, strict=True)
            if 0 < value < math.inf
        ]
        return min(tilts, key=lambda tilt: tilt.log_transform - tilt.rate * t, default=None)


def _exp(exponent: float) -> float:
    return math.exp(exponent) if exponent < 700 else math.inf
