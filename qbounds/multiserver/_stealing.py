"""Cycle stealing for a known distribution of long jobs, as a boundary value problem.

Time is in mean short jobs, which arrive at the rate a. While the long server is busy, the short
jobs are an M/M/1 queue, whose generating function in z changes at the rate
``-s = -(1 - z)(a - 1/z)``. On the circle ``z = exp(i angle) / sqrt(a)`` that is real, and so is
every unknown term that comes from an empty queue. The imaginary part of the balance equation is
then a condition on one generating function alone, which Schwarz's integral solves. Section 6.3 of
the book derives it for immediate dispatch. A busy period enters only through its transform, at the
real points s.
"""

import math
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats
from qbounds.multiserver._mixtures import Mixture

# Long busy periods put fine detail near the angle 0, so the points are even in log tan(angle / 2).
# The trapezium rule is then good to round-off.
_STEP = 1 / 16
_TAN = np.exp(np.arange(-60, 36, _STEP))
_SIN = 2 * _TAN / (1 + _TAN**2)
_HALF = _TAN**2 / (1 + _TAN**2)  # the square of sin(angle / 2)
_WEIGHTS = 2 / math.pi * _STEP * _SIN  # for 2 / pi times an integral over the angle, from 0 to pi


class Streams(NamedTuple):
    """The arrival rates, and a long job's distribution and first two moments."""

    short: float
    long: float
    size: Mixture
    mean: float
    second: float

    @property
    def spare(self) -> float:
        """The share of its time that the long server does not need for long jobs."""
        return 1 - self.long * self.mean


class Solved(NamedTuple):
    """The mean number of short jobs, and what stealing adds to a long job's M/G/1 wait."""

    short_jobs: float
    delay: float


class _Circle:
    """What both policies need at each point of the upper half of the circle.

    Attributes
    ----------
    rate
        s.
    drain
        ``1 - a z``.
    shifted
        ``s + long * (1 - Y(s))``, where Y is the transform of the long jobs' own busy period.
    stretch, shortfall
        ``shifted / s``, and how far that is below its limit at s = 0, which is ``1 / spare``.
    """

    def __init__(self, streams: Streams) -> None:
        self.root = root = math.sqrt(streams.short)
        gap = (1 - streams.short) / (1 + root)
        self.rate = gap**2 + 4 * root * _HALF
        self.drain = gap + 2 * root * _HALF - 1j * root * _SIN
        # The busy period's equation is convex in `shifted`, so Newton's method falls to its root.
        shifted = np.minimum(self.rate / streams.spare, self.rate + streams.long)
        for _ in range(200):
            remainder, slope = streams.size.remainder(shifted)
            excess = streams.spare * shifted + streams.long * remainder - self.rate
            step = excess / (streams.spare + streams.long * slope)
            shifted = shifted - step
            if (np.abs(step) <= 1e-12 * shifted).all():
                break
        self.shifted = shifted
        self.stretch = shifted / self.rate
        remainder, _ = streams.size.remainder(shifted)
        self.shortfall = streams.long * remainder / self.rate / streams.spare


def immediate(streams: Streams) -> Solved:
    """Solve immediate dispatch: an M/M/1 queue, and an integral for its arrivals' bunching."""
    short, spare, circle = streams.short, streams.spare, _Circle(streams)
    idle = spare / (1 + short)
    odds = 1 / idle - 1  # of the long server being busy
    # `lower` is how far the rate of busy periods, times (1 - their transform) / s, is below `odds`.
    lower = circle.shortfall * (1 + short)
    lower += short * circle.stretch * circle.shifted / (1 + circle.shifted)
    real = 1 + (circle.stretch * (1 + short / (1 + circle.shifted)) - 1) * circle.drain
    steady = 1 + odds * circle.drain
    turn = np.arctan2(lower * circle.root * _SIN, (real * steady.conj()).real)
    bunching = circle.root * (_WEIGHTS @ (turn * _SIN / circle.rate**2))
    load = short * (1 - idle)
    if short > 1:  # the queue also climbs steadily through each busy period
        squares = 2 * short / spare**2 + (1 + short) * streams.long * streams.second / spare**3
        bunching += (short - 1) * squares / 2 * idle / (1 - load)
    stolen = short * idle
    return Solved(load / (1 - load) + stolen * bunching + stolen, stolen / spare)


def central(streams: Streams) -> Solved:
    """Solve the central queue."""
    # The formula is 0 / 0 at a short load of 1, so a narrow gap there is bridged by a line.
    gap = 1e-6 * math.sqrt(streams.spare)
    gap = min(gap, 1e-3 * streams.spare)
    if abs(streams.short - 1) >= gap:
        return _central(streams)
    below, above = (np.array(_central(streams._replace(short=1 + side))) for side in (-gap, gap))
    share = (streams.short - 1 + gap) / (2 * gap)
    return Solved(*map(float, below + share * (above - below)))


def _central(streams: Streams) -> Solved:
    """Solve for the states with no long job, which fix all the rest.

    Let them have the generating function ``1 + one z + P(z)``, up to a factor, and write ::

        F = (2 + long + a - a z) P
        k = 1 + stretch (1 - a z)
        d = 2 + a - a z + shifted - s
        H = k (F / d + 1 + one z) - 2 - one z

    Their balance equation says that H is a function of s alone, so it is real on the circle. The
    divisor d comes from the time for which a long job waits behind two short ones.
    """
    short, long, circle = streams.short, streams.long, _Circle(streams)
    root = circle.root
    waiting = 1 + short + circle.drain + circle.shifted - circle.rate
    factor = (1 + circle.stretch * circle.drain) / waiting
    # If E is analytic, with the argument of k / d on the circle, F E has a known imaginary part.
    argument = np.angle(factor)
    known = circle.stretch * _SIN * np.exp(_conjugate(argument)) / np.abs(factor)
    from_none, from_one = known * root, known * (2 * root - 1 - 4 * root * _HALF) / root
    one = -float(_WEIGHTS @ (from_none * _SIN) / (_WEIGHTS @ (from_one * _SIN)))  # F'(0) is 0

    # Of z = 1 and z = 1 / a, which have the same s, one is inside the circle.
    inside, rate = min(root, 1 / root), circle.rate / max(short, 1)
    narrow = abs(1 - short) / max(short, 1)
    value_kernel = _WEIGHTS * inside * _SIN / rate
    slope_kernel = value_kernel * narrow / rate  # for z times the derivative
    imaginary = from_none + one * from_one
    scale = math.exp(-value_kernel @ argument)
    value = float(value_kernel @ imaginary) * scale
    slope = float(slope_kernel @ imaginary) * scale - value * float(slope_kernel @ argument)
    if short > 1:
        value, slope = _reflected(streams, one, value, slope)

    crowded = value / (2 + long)  # P(1)
    crowded_jobs = (slope + short * crowded) / (2 + long)  # P'(1)
    total = (1 + one + crowded * (1 + long / 2)) / streams.spare
    # The mean square of the number of short jobs is steady, which gives its mean.
    on_both = (crowded_jobs * (1 + long / 2) + long * short * crowded / 4) / total
    # The long jobs see an M/G/1 queue with a set-up time, whose moments are waits / 2 each.
    waits = max(crowded, 0) / (1 + one + crowded)
    delay = (waits + long * waits / 2) / (2 + long * waits)
    return Solved((short - on_both) / (1 - short), delay)


def _reflected(streams: Streams, one: float, value: float, slope: float) -> tuple[float, float]:
    """Carry F and z F' from z = 1 / a to z = 1, by H(z) = H(1 / (a z))."""
    short, stretch = streams.short, 1 / streams.spare
    bend = -streams.long * streams.second * stretch**3 / 2  # the derivative of stretch in s
    # Each `_z` is z times a derivative in z. At z = 1 / a, k is 1 and H is F / d - 1.
    d = 1 + short
    d_z = -1 + (stretch - 1) * (short - 1)
    k_z = -stretch
    h = value / d - 1
    h_z = k_z * (value / d + 1 + one / short) + slope / d - value * d_z / d**2
    # At z = 1, d is 2.
    k = 1 + stretch * (1 - short)
    k_z = -stretch * short + bend * (1 - short) ** 2
    d_z = -short + (stretch - 1) * (1 - short)
    inner = (h + 2 + one) / k  # F / d + 1 + one z
    inner_z = (one - h_z - k_z * inner) / k
    ratio = inner - 1 - one
    return 2 * ratio, 2 * (inner_z - one) + d_z * ratio


def _conjugate(imaginary: Floats) -> Floats:
    """Return the real part, on the circle, of the analytic function that is 0 at its centre.

    The integral is singular at its own point, so it uses those an odd number of steps away.
    """
    steps = np.arange(1 - _TAN.size, _TAN.size)
    odd = steps % 2 == 1
    kernel = np.zeros(steps.size)
    kernel[odd] = -2 / np.expm1(2 * _STEP * steps[odd])
    return 2 / math.pi * _STEP * (np.convolve(kernel, imaginary, "valid") - imaginary @ _HALF)
