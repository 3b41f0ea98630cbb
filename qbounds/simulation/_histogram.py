"""Percentiles of a stream of positive times, in constant memory."""

import math

import numpy as np

from qbounds._arrays import Floats

# A float's leading bits are its exponent and the start of its mantissa, so they make bins of
# equal relative width: 512 to each doubling, or at most 0.2%.
_SHIFT = 52 - 9
_OCTAVES = 24  # on each side of the typical value; the end bins take whatever lies beyond
_BINS = 2 * _OCTAVES * 512


class Histogram:
    """Counts are kept for each batch of the run, so that a percentile can have an interval."""

    def __init__(self, typical: float, batches: int) -> None:
        self._first = (int(np.float64(typical).view(np.int64)) >> _SHIFT) - _BINS // 2
        self._counts, self._sums = np.zeros((batches, _BINS)), np.zeros(_BINS)

    def add(self, times: Floats, batch: int) -> None:
        bins = np.clip((times.view(np.int64) >> _SHIFT) - self._first, 0, _BINS - 1).astype(np.intp)
        self._counts[batch] += np.bincount(bins, minlength=_BINS)
        self._sums += np.bincount(bins, times, _BINS)

    def merge_pairs(self) -> None:
        """Make the batches twice as long, which leaves the later half of them empty."""
        merged = self._counts[::2] + self._counts[1::2]
        self._counts[:] = 0
        self._counts[: len(merged)] = merged

    def percentile(self, percent: float) -> float:
        """Return the mean of the times in the bin that holds the percentile."""
        found = self._bin(percent)
        return float(self._sums[found] / self._counts[:, found].sum())

    def beyond(self, percent: float) -> Floats:
        """Return a row for each batch: its jobs beyond the percentile's bin, and all its jobs.

        "Beyond" is away from the median.
        """
        found = self._bin(percent)
        outer = self._counts[:, found + 1 :] if percent >= 50 else self._counts[:, :found]
        return np.column_stack([outer.sum(axis=1), self._counts.sum(axis=1)])

    def between(self, low: float, high: float) -> tuple[float, float]:
        """Return the outer edges of the bins that hold two percentiles."""
        first = self._bin(low) if low > 0 else 0
        last = self._bin(high) if high < 100 else _BINS - 1
        return (
            self._edge(first) if first > 0 else 0.0,
            self._edge(last + 1) if last < _BINS - 1 else math.inf,
        )

    def _bin(self, percent: float) -> int:
        below = np.cumsum(self._counts.sum(axis=0))
        return int(below.searchsorted(below[-1] * percent / 100))

    def _edge(self, number: int) -> float:
        return float(np.int64(max(self._first + number, 0) << _SHIFT).view(np.float64))
