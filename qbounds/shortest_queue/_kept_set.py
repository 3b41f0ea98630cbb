"""The states that a bound model keeps.

A state's *level* is its longest queue, and a queue's *depth* is how far it is below that. The
*phase* is ``(t1, t2, ...)``, where ``tj`` counts the queues of depth j or more, with trailing
zeros dropped. The queues (2, 4, 5, 5) have level 5 and phase (2, 1, 1). Then

- an arrival lowers the last entry, or, if all queues are equal, leads to (K - 1,) one level up;
- a departure at depth j raises entry j + 1, at the rate ``tj - t(j+1)`` with ``t0 = K``;
- when ``t1`` reaches K it is dropped, and the level falls.

A kept set is the same at every level, and is closed under arrivals and under departures from a
longest queue. So for each *shape* ``(t2, t3, ...)`` it holds every ``t1`` from some first value up
to K - 1, and is stored as a map from shapes to those first values.
"""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

Shape = tuple[int, ...]


def after_arrival(shape: Shape) -> Shape:
    return (*shape[:-1], shape[-1] - 1) if shape[-1] > 1 else shape[:-1]


def as_shape(entries: Iterable[int]) -> Shape:
    """Drop the zeros that pad a shape in an array."""
    return tuple(filter(None, entries))


class KeptSet:
    """A closed set of phases. The smallest holds the states whose queues differ by at most 1."""

    def __init__(self, servers: int, first: dict[Shape, int] | None = None) -> None:
        self.servers = servers
        self.first: dict[Shape, int] = first or {(): 0}

    @classmethod
    def box(cls, servers: int, threshold: int) -> Self:
        """Return the phases whose longest and shortest queues differ by at most ``threshold``."""
        first: dict[Shape, int] = {(): 0}
        for length in range(1, threshold if servers > 1 else 1):
            shapes = combinations_with_replacement(range(servers - 1, 0, -1), length)
            first.update((shape, shape[0]) for shape in shapes)
        return cls(servers, first)

    def with_phases(self, phases: Iterable[tuple[int, Shape]]) -> Self:
        """Return the smallest closed set that holds this one and each ``(t1, shape)``."""
        first = dict(self.first)
        pending = sorted(phases, reverse=True)  # the smallest t1 first, so a shape is set once
        while pending:
            t1, shape = pending.pop()
            if t1 < first.get(shape, self.servers):
                first[shape] = t1
                pending += [(t1, after_arrival(shape)), (shape[0], shape[1:])]
        return type(self)(self.servers, first)

    def after_removal(self, shape: Shape) -> tuple[int, Shape, int]:
        """Take jobs from the longest queues of an unkept phase until it is kept.

        Returns the ``t1`` and shape reached, and the number of levels lost.
        """
        t1, drop = 0, 0
        while shape not in self.first:
            t1, shape, drop = shape[0], shape[1:], drop + 1
        return max(t1, self.first[shape]), shape, drop

    def count_states(self, slots: int = 1) -> int:
        """Count the states up to the end of the first level at which no slot can be idle."""
        depth = np.fromiter(map(len, self.first), dtype=np.intp) + 1
        phases = self.servers - np.fromiter(self.first.values(), dtype=np.intp)
        return 1 + int(phases @ (depth.max() + 2 - depth)) + (slots - 1) * int(phases.sum())
