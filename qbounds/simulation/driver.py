"""Run a model's kernel, and turn its jobs into an estimate with a confidence interval.

Successive jobs are correlated, so their own spread says little about the error of their mean.
After a warm-up, one long run is cut into 20 batches. If each is much longer than the system's
memory, their means are nearly independent and normal, and Student's t gives the interval. Only
the sums of 160 cells are stored, which also shows whether the batches are long enough.
"""

import math
import secrets
import warnings
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.special import stdtrit

from qbounds._arguments import whole
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.results import Estimate, Measure
from qbounds.simulation._histogram import Histogram

CHUNK = 8192  # jobs drawn at a time: enough to hide NumPy's overhead, and few enough for the cache
_LIGHTEST_LOAD = 1e-100  # below this the arrival times could overflow
BATCHES = 20
_CELLS = 8 * BATCHES
_WARM_UP_MEMORIES = 20
_RUN_MEMORIES = 400  # a shorter run is not trusted; the coverage benchmark supports the figure
_FIRST_STAGE = 100_000
_TAIL_MEMORIES = 10  # slow jobs come in clumps, so a percentile needs this many memories beyond it
_IDLE_RUN = 10_000_000  # if no job has waited by then, a longer run is not tried


class Kernel(Protocol):
    """What a model supplies: a system that starts empty, and runs on when asked.

    Attributes
    ----------
    arrival_rate
        For Little's law.
    memory
        Roughly how many jobs pass while the system forgets its state and meets its rare events.
    typical_response
        Any time within a factor of a million of most response times.
    """

    arrival_rate: float
    memory: float
    typical_response: float

    def advance(self) -> tuple[Floats, Floats]:
        """Return the waiting and response times of the next few thousand jobs."""
        ...


def streams(seed: int) -> list[np.random.Generator]:
    """Return streams for arrivals, services and choices, so that all rules meet the same jobs."""
    return np.random.Generator(np.random.SFC64(seed)).spawn(3)


def require_load(load: float, least: float = _LIGHTEST_LOAD) -> None:
    if load < least:
        raise ModelError(f"the load {load:g} is too light to simulate; the least is {least:g}")


def checked_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else whole("seed", seed, minimum=0)


def mean_response(kernel: Kernel, customers: int, seed: int) -> Estimate:
    """Estimate the response time, with the usual warm-up and no extras."""
    customers = whole("customers", customers, minimum=BATCHES)
    return estimate(kernel, "response_time", customers=customers, seed=seed, stacklevel=4)


class _Jobs:
    """The kernel's jobs, handed out in any quantity."""

    def __init__(self, kernel: Kernel, progress: Progress) -> None:
        self._kernel, self._progress = kernel, progress
        self._waits = self._responses = np.empty(0)
        self.taken, self.goal = 0, 1

    def take(self, count: int) -> Iterator[tuple[Floats, Floats]]:
        while count:
            if not self._waits.size:
                self._progress.update(self.taken / self.goal, f"{self.taken:,} jobs")
                self._waits, self._responses = self._kernel.advance()
            waits, self._waits = self._waits[:count], self._waits[count:]
            responses, self._responses = self._responses[:count], self._responses[count:]
            count, self.taken = count - waits.size, self.taken + waits.size
            yield waits, responses


def estimate(
    kernel: Kernel,
    measure: Measure,
    *,
    customers: int,
    seed: int,
    rtol: float | None = None,
    warm_up: int | None = None,
    percentiles: tuple[float, ...] = (),
    progress: bool = True,
    stacklevel: int = 3,
) -> Estimate:
    """Run ``customers`` jobs; or, given ``rtol``, up to that many until it is met."""
    enough = math.ceil(_RUN_MEMORIES * kernel.memory)
    length = customers
    while rtol is not None and length // 2 >= max(enough, _FIRST_STAGE):
        length //= 2
    if warm_up is None:
        warm_up = min(math.ceil(_WARM_UP_MEMORIES * kernel.memory), length)
    histogram = Histogram(kernel.typical_response, BATCHES) if percentiles else None
    scale = kernel.arrival_rate if measure == "jobs" else 1.0

    with Progress("qbounds", progress) as bar:
        jobs = _Jobs(kernel, bar)

        def cells(count: int, total: int, before: int = 0) -> Floats:
            """Run ``total`` jobs, and return a row of (sum, size) for each of ``count`` cells.

            The run already has ``before`` cells.
            """
            rows = np.zeros((count, 2))
            for i, row in enumerate(rows):
                for waits, responses in jobs.take((total + i) // count):
                    row += (
                        scale * (waits if measure == "waiting_time" else responses).sum(),
                        waits.size,
                    )
                    if histogram is not None:
                        histogram.add(responses, (before + i) * BATCHES // (before + count))
            return rows

        jobs.goal = warm_up + length
        for _ in jobs.take(warm_up):
            pass
        run = cells(_CELLS if length >= _CELLS else BATCHES, length)
        while True:
            mean, half_width = _interval(run)
            doubt = _doubt(run, mean, half_width, kernel.memory, percentiles)
            if rtol is not None and half_width > rtol * mean:
                doubt = (
                    doubt or f"the half-width is {half_width / mean:.1e} of the mean, not {rtol:g}"
                )
                expected = min(length * (half_width / mean / rtol) ** 2, customers)
                jobs.goal = warm_up + int(expected)
            if not doubt or 2 * length > customers or (mean == 0 and length >= _IDLE_RUN):
                break
            jobs.goal = max(jobs.goal, warm_up + 2 * length)
            if histogram is not None:
                histogram.merge_pairs()
            merged = run[::2] + run[1::2]
            run = np.concatenate([merged, cells(_CELLS // 2, length, before=len(merged))])
            length *= 2

    if doubt:
        message = f"a run of {length:,} customers is too short: {doubt}"
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)
    return Estimate(
        mean=mean,
        low=max(mean - half_width, 0.0),
        high=mean + half_width,
        measure=measure,
        customers=length,
        seed=seed,
        converged=not doubt,
        percentiles={p: histogram.percentile(p) for p in percentiles} if histogram else {},
        percentile_intervals=(
            {p: _percentile_interval(histogram, p) for p in percentiles} if histogram else {}
        ),
    )


def _interval(cells: Floats) -> tuple[float, float]:
    sums, sizes = cells.reshape(BATCHES, -1, 2).sum(axis=1).T
    mean = float(sums.sum() / sizes.sum())
    swings = sums / sizes / mean - 1 if mean else sums
    spread = float(swings.std(ddof=1))
    if spread == 0:
        return mean, 0.0
    # Batch means of delays are skewed, and a run that has missed the rare long queues has both a
    # low mean and a low spread. Widen t by the first Cornish-Fisher term for that skew.
    skew = abs(float(np.mean((swings / spread) ** 3))) * BATCHES**2 / (BATCHES - 1) / (BATCHES - 2)
    t = float(stdtrit(BATCHES - 1, 0.975))
    t += skew * (2 * t**2 + 1) / (6 * math.sqrt(BATCHES))
    return mean, t * spread * mean / math.sqrt(BATCHES)


def _percentile_interval(histogram: Histogram, percent: float) -> tuple[float, float]:
    """Turn an interval for a mean into one for a percentile.

    The share of jobs beyond a fixed time is a mean, so the batches give it an interval. If the
    share beyond the 99th percentile is 1% ± 0.1%, that percentile lies between the run's 98.9th
    and its 99.1st.
    """
    batches = histogram.beyond(percent)
    # The batches show no spread if hardly a job lies beyond. Independent jobs would have this much.
    least = 1.96 * math.sqrt(percent * (100 - percent) / batches[:, 1].sum())
    margin = max(100 * _interval(batches)[1], least)
    return histogram.between(percent - margin, percent + margin)


def _doubt(
    cells: Floats, mean: float, half_width: float, memory: float, percentiles: tuple[float, ...]
) -> str:
    """Return the reason not to trust a run, or an empty string."""
    sums, sizes = cells.T
    if sizes.sum() < _RUN_MEMORIES * memory:
        enough = float(f"{_RUN_MEMORIES * memory:.2g}")
        return f"with this load and variability, the system needs about {enough:,.0f}"
    if mean == 0:
        return "no job waited, so there is no sign of how rare that is"
    if half_width > mean / 3:
        return "the batches differ too much for their means to be near normal"
    swings = sums / sizes / mean - 1
    if half_width > 1e-9 * mean and swings[1:] @ swings[:-1] > swings @ swings / 2:
        return "successive parts of the run are still strongly correlated"
    for percent in percentiles:
        if sizes.sum() * min(percent, 100 - percent) / 100 < _TAIL_MEMORIES * memory:
            return f"too few jobs lie beyond percentile {percent:g}"
    return ""
