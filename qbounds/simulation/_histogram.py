"""Percentiles of a stream of positive times, in constant memory."""

import numpy as np

from qbounds.markov._arrays import Floats

# A float's leading bits are its exponent and the start of its mantissa, so they make bins of
# equal relative width: 512 to each doubling, or at most 0.2%.
_SHIFT = 52 - 9
_OCTAVES = 24  # on each side of the typical value; the end bins take whatever lies beyond


class Histogram:
    def __init__(self, typical: float) -> None:
        self._bins = 2 * _OCTAVES * 512
        self._first = (int(np.float64(typical).view(np.int64)) >> _SHIFT) - self._bins // 2
        self._counts, self._sums = np.zeros(self._bins), np.zeros(self._bins)

    def add(self, times: Floats) -> None:
        bins = np.clip((times.view(np.int64) >> _SHIFT) - self._first, 0, self._bins - 1)
        self._counts += np.bincount(bins, minlength=self._bins)
        self._sums += np.bincount(bins, times, self._bins)

    def percentile(self, percent: float) -> float:
        """Return the mean of the times in the bin that holds the percentile."""
        below = np.cumsum(self._counts)
        found = below.searchsorted(below[-1] * percent / 100)
        return float(self._sums[found] / self._counts[found])
