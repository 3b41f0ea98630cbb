"""A ladder's moves, cut into runs of rungs that are solved one at a time."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from qbounds._arrays import Floats, Ints
from qbounds.markov.sojourn import NEGLIGIBLE, Sojourn

# Small rungs share a stage, to spread the fixed cost of a factorisation. The limit on rungs
# keeps a stage well conditioned and its probabilities within the range of a float.
_STAGE_STATES = 1000
_STAGE_RUNGS = 32


@dataclass(frozen=True)
class Ladder:
    """The states up to the end of the first repeating level, and the moves out of them.

    Attributes
    ----------
    source, target, rate
        Every move but the last gate's climb. There are no self-loops.
    gates
        The gate of each rung. The first rung is state 0 alone.
    climb
        The total rate from each gate to the next rung.
    top
        The first state of the repeating level.
    above
        For each state below ``top``, its counterpart one level up.
    """

    source: Ints
    target: Ints
    rate: Floats
    gates: Ints
    climb: float
    top: int
    above: Ints


class _Slice(NamedTuple):
    """Consecutive rows of a CSR array, or columns of a CSC array, without the cost of one."""

    rates: Floats
    indices: Ints
    starts: Ints

    @classmethod
    def of(cls, matrix: sparse.csr_array | sparse.csc_array, start: int, stop: int) -> Self:
        begin, end = matrix.indptr[start], matrix.indptr[stop]
        starts = matrix.indptr[start : stop + 1] - begin
        return cls(matrix.data[begin:end], matrix.indices[begin:end], starts)


class Falls(NamedTuple):
    """The moves down out of a stage. Targets are counted from ``reach``, the lowest of them."""

    source: Ints
    target: Ints
    rate: Floats
    reach: int


class Stages:
    """``leaving`` is the rate at which each of the last few states climbs out of the ladder.

    Attributes
    ----------
    cuts
        The state after the end of each stage. The first rung is a stage of its own.
    spans
        The start and the end of every other stage, from the top down.
    entering
        The rate at which each state is reached from the gate of the stage below.
    """

    def __init__(self, ladder: Ladder, leaving: Floats) -> None:
        size = int(ladder.gates[-1]) + 1
        self.cuts = _stage_cuts(ladder)
        self.spans = list(pairwise(self.cuts))[::-1]
        stage = np.repeat(np.arange(len(self.cuts)), np.diff([0, *self.cuts]))
        step = stage[ladder.target] - stage[ladder.source]
        outflow = np.bincount(ladder.source, ladder.rate, size).astype(float, copy=False)
        # SuperLU takes 32-bit indices.
        source, target = ladder.source.astype(np.int32), ladder.target.astype(np.int32)
        rate = ladder.rate
        outflow[-leaving.size :] += leaving
        inner, down, states = step == 0, step < 0, np.arange(size, dtype=np.int32)
        self._blocks = sparse.csc_array(
            (
                np.concatenate([outflow, -rate[inner]]),
                (np.concatenate([states, source[inner]]), np.concatenate([states, target[inner]])),
            ),
            shape=(size, size),
        )
        self._falls = sparse.csr_array((rate[down], (source[down], target[down])), (size, size))
        up = np.flatnonzero(step > 0)
        self.entering = np.bincount(target[up], rate[up], size)

    def sojourn(self, start: int, stop: int) -> Sojourn:
        block, size = _Slice.of(self._blocks, start, stop), stop - start
        entries = block.rates, block.indices - start, block.starts
        return Sojourn(sparse.csc_array(entries, (size, size)))

    def falls(self, start: int, stop: int) -> Falls:
        falls = _Slice.of(self._falls, start, stop)
        reach = int(falls.indices.min())
        source = np.repeat(np.arange(stop - start), falls.starts[1:] - falls.starts[:-1])
        return Falls(source, falls.indices - reach, falls.rates, reach)


def _stage_cuts(ladder: Ladder) -> list[int]:
    ends = ladder.gates + 1
    below_top = int(ends.searchsorted(ladder.top))
    cuts, rung = [int(ends[0])], 0
    while rung < ends.size - 1:
        fits = int(ends.searchsorted(cuts[-1] + _STAGE_STATES, side="right")) - 1
        last = below_top if rung < below_top else ends.size - 1
        rung = max(rung + 1, min(fits, rung + _STAGE_RUNGS, last))
        cuts.append(int(ends[rung]))
    return cuts


def relative_change(before: Floats, after: Floats) -> float:
    larger = np.maximum(before, after)
    matters = larger > NEGLIGIBLE
    return float((np.abs(after - before)[matters] / larger[matters]).max())
