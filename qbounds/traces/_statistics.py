"""The measurements behind a diagnosis.

A departure from the model counts only if it is both beyond chance and large enough to matter.
Without the second condition, every long log would fail every test.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from qbounds._arrays import Floats, Ints
from qbounds.traces._trace import Trace, step_of

SHORTEST = 100  # requests; with fewer, the tests would pass almost any log
PARTS = 10  # the widest window is a tenth of the log
_FEWEST_IN_A_WINDOW = 3  # arrivals, on average
_FALSE_ALARMS = 0.01  # for each question that is asked of a log
_DISPERSION_FACTOR = 1.2  # a variance within this factor of Poisson's is near enough
_ORDER_FACTOR = 1.5  # and this is near enough to that of the same times shuffled
_RATE_MARGIN = 0.1
_DISTANCE_MARGIN = 0.02
_SCV_FACTOR = 1.15
_BLOCK = 20  # successive service times that are averaged to look for runs


@dataclass(frozen=True)
class Scale:
    """The counts of arrivals in windows of one width."""

    width: float
    asked: int  # the number of windows for which `counts` gives this width
    windows: int
    dispersion: float  # their variance over their mean, which is 1 for Poisson arrivals
    shuffled: float  # the same, with the log's gaps in a random order
    risk: float  # the chance of a false alarm that this scale may take, on each side

    @property
    def chance_range(self) -> tuple[float, float]:
        """Given their total, Poisson counts make ``(windows - 1) * dispersion`` a chi-square."""
        freedom = self.windows - 1
        return chdtri(freedom, 1 - self.risk) / freedom, chdtri(freedom, self.risk) / freedom

    @property
    def too_variable(self) -> bool:
        return bool(self.dispersion > max(self.chance_range[1], _DISPERSION_FACTOR))

    @property
    def too_regular(self) -> bool:
        return bool(self.dispersion < min(self.chance_range[0], 1 / _DISPERSION_FACTOR))

    @property
    def order_matters(self) -> bool:
        """Whether shuffling the gaps changes the variance."""
        freedom = self.windows - 1
        factor = max(fdtri(freedom, freedom, 1 - self.risk), _ORDER_FACTOR)
        smaller, larger = sorted([self.dispersion, self.shuffled])
        return bool(larger > factor * smaller + 0.25)  # even clockwork counts vary by a quarter


def counts(arrivals: Floats, windows: int, step: float) -> tuple[float, Ints]:
    """Cut the log into about that many windows. Return their width, and the arrivals in each.

    A window holds a whole number of the clock's steps, or some would hold one more than others.
    """
    span = max(float(arrivals[-1]) - step, step)  # the last step is only partly in the log
    width = span / windows
    if step:
        width = max(math.floor(width / step + 1e-9), 1) * step
        windows = math.floor(span / width + 1e-9)
    # This leaves out the first stamp, whose step is only partly in the log.
    edges = width * np.arange(windows + 1) + step / 2
    return width, np.diff(arrivals.searchsorted(edges, side="right"))


def scales(trace: Trace) -> tuple[Scale, ...]:
    """Measure the counts in windows that double in width, from a few gaps to a tenth of the log."""
    step = trace.resolution
    most = min(len(trace) / _FEWEST_IN_A_WINDOW, trace.span / step - 1 if step else math.inf)
    if most < PARTS or not trace.span:
        return ()
    doublings = math.floor(math.log2(most / PARTS))
    gaps = np.random.default_rng(0).permutation(np.diff(trace.arrivals))
    shuffled = np.concatenate([[0], np.cumsum(gaps)])
    found = []
    for power in range(doublings, -1, -1):
        asked = PARTS * 2**power
        width, own = counts(trace.arrivals, asked, step)
        _, other = counts(shuffled, asked, step)
        risk = _FALSE_ALARMS / 2 / (doublings + 1)
        found.append(Scale(width, asked, own.size, _dispersion(own), _dispersion(other), risk))
    return tuple(found)


def _dispersion(counts: Ints) -> float:
    return float(counts.var(ddof=1) / counts.mean()) if counts.any() else 0.0


def is_steady(counts: Ints) -> bool:
    """Whether the parts of the log have one rate, but for chance or a margin."""
    if not counts.any():
        return False
    freedom = counts.size - 1
    by_chance = _dispersion(counts) * freedom <= chdtri(freedom, _FALSE_ALARMS / 2)
    return bool(by_chance or np.abs(counts / counts.mean() - 1).max() <= _RATE_MARGIN)


def scv(times: Floats) -> float:
    """Return the squared coefficient of variation, which is 1 for exponential times."""
    return float(np.var(times / times.mean())) if times.any() else 0.0


def is_exponential(times: Floats) -> bool:
    """Compare the distribution function, and then the variance, which watches the far tail."""
    variability, mean, count = scv(times), times.mean(), times.size
    if variability < 1e-12:
        return False
    ordered = np.sort(times) / mean
    rounding = min(step_of(times) / mean, 0.25)
    ranks = np.arange(count) / count
    distance = max(
        (ranks + 1 / count + np.expm1(-(ordered + rounding))).max(),
        (-np.expm1(-np.maximum(ordered - rounding, 0)) - ranks).max(),
    )
    # Kolmogorov's limit for a known mean. Fitting the mean only makes false alarms rarer.
    by_chance = math.sqrt(math.log(2 / _FALSE_ALARMS) / (2 * count))
    # The logarithm of an exponential sample's scv has a standard deviation of 2 / sqrt(count).
    allowed = max(3.5 * 2 / math.sqrt(count), math.log(_SCV_FACTOR))
    return bool(
        distance <= max(by_chance, _DISTANCE_MARGIN) and abs(math.log(variability)) <= allowed
    )


def come_in_runs(times: Floats, trace: Trace) -> bool:
    """Whether means of successive gaps, or service times, vary more than independence allows."""
    # A coarse clock does not tell the order within a step, so a block spans several steps.
    in_a_step = trace.arrival_rate * trace.resolution if trace.resolution else 0
    block = max(_BLOCK, math.ceil(5 * in_a_step))
    blocks = times.size // block
    if blocks < 5:
        return False
    capped = np.minimum(times, np.percentile(times, 95))  # or a few outliers would decide it
    if scv(capped) < 1e-12:
        return False
    means = capped[: blocks * block].reshape(blocks, block).mean(axis=1)
    ratio = block * means.var(ddof=1) / capped.var()
    return bool(ratio > max(chdtri(blocks - 1, _FALSE_ALARMS / 2) / (blocks - 1), _ORDER_FACTOR))
