"""Read a column in each way that it might be meant, until its cells rule out all ways but one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from qbounds.traces._reading._rows import Cells, quoted

Way = TypeVar("Way")
Mask = NDArray[np.bool_]


class Readings(Generic[Way]):
    """The values so far under each way that is still possible.

    Attributes
    ----------
    disputed
        Names the first cell on which those ways differ, if there is one.
    """

    def __init__(self, ways: Iterable[Way]) -> None:
        self._parts: dict[Way, list[Any]] = {way: [] for way in ways}
        self.disputed = ""

    @property
    def ways(self) -> list[Way]:
        return list(self._parts)

    def add(self, values: Mapping[Way, Any], cells: Cells, lines: Sequence[int]) -> Mask:
        """Keep the ways that read most of these cells, and return those that they cannot read.

        A value is NaN, or NaT, where its way fails.
        """
        failed = {way: np.isnan(values[way]) for way in self._parts}
        best = min(failed, key=lambda way: (failed[way].sum(), -failed[way].argmax()))
        for way in self.ways:
            if not np.array_equal(failed[way], failed[best]):
                del self._parts[way]
                continue
            self._parts[way].append(values[way])
            differing = np.flatnonzero((values[way] != values[best]) & ~failed[best])
            if differing.size and not self.disputed:
                self.disputed = f"line {lines[differing[0]]}: {quoted(cells[differing[0]])}"
        return failed[best]

    def values(self, way: Way, kept: Mask) -> Any:
        return np.concatenate(self._parts[way])[kept]
