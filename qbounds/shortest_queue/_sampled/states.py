"""Many states of a pool at once, and their moves.

A state's *level* here is its shortest queue. Its *profile* counts the queues that are 0, 1, 2, ...
jobs longer than that. The queues (2, 2, 3, 5) have level 2 and the profile (2, 1, 0, 1). Queues of
one length form a *group*, and a group's *height* is its place in the profile.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qbounds._arrays import Ints

Counts = NDArray[np.unsignedinteger[Any]]
Keys = NDArray[np.uint64]


@dataclass(frozen=True)
class States:
    """Levels, and profiles as rows. A row is a whole number of 8-byte words, and ends in 0."""

    level: Ints
    profile: Counts

    @classmethod
    def balanced(cls, servers: int, levels: Ints) -> Self:
        """Return the states at these levels whose queues differ by at most one job."""
        longer = np.tile(np.arange(servers), levels.size)
        profile = np.zeros((longer.size, 8), dtype=np.min_scalar_type(servers))
        profile[:, 0], profile[:, 1] = servers - longer, longer
        return cls(np.repeat(levels, servers), profile)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        width = max(part.width for part in parts)
        profile = np.concatenate([part.resized(width).profile for part in parts])
        return cls(np.concatenate([part.level for part in parts]), profile)

    def __len__(self) -> int:
        return self.level.size

    def __getitem__(self, rows: Ints | slice) -> Self:
        if isinstance(rows, slice):
            return type(self)(self.level[rows], self.profile[rows])
        return type(self)(self.level[rows], self.profile.take(rows, axis=0))

    @property
    def width(self) -> int:
        return self.profile.shape[1]

    @property
    def words(self) -> Keys:
        return self.profile.view(np.uint64)

    @cached_property
    def jobs_above_level(self) -> Ints:
        return np.einsum("ij,j->i", self.profile, np.arange(self.width), dtype=np.intp)

    def at_level(self, level: Ints | int) -> Self:
        return type(self)(np.broadcast_to(level, len(self)).astype(np.intp), self.profile)

    def resized(self, width: int) -> Self:
        if width == self.width:
            return self
        profile = np.zeros((len(self), width), dtype=self.profile.dtype)
        profile[:, : min(width, self.width)] = self.profile[:, :width]
        return type(self)(self.level, profile)

    def with_room(self) -> Self:
        """Widen the rows if a move could take one past its end."""
        return self.resized(self.width + 8) if self.profile[:, -1].any() else self

    def groups(self) -> tuple[Ints, Ints]:
        """Return the state and the height of each group, state by state and shortest first."""
        return np.divmod(np.flatnonzero(self.profile), self.width)

    def tallest(self) -> Ints:
        return self.width - 1 - (self.profile[:, ::-1] > 0).argmax(axis=1)

    def moved(self, state: Ints, height: Ints, by: int) -> Self:
        """Add a job to a queue of each of these groups (``by`` is 1), or take one away (-1)."""
        level, profile = self.level[state], self.profile.take(state, axis=0)
        if by < 0:
            sunk = np.flatnonzero(height == 0)
            profile[sunk] = np.roll(profile[sunk], 1, axis=1)
            level[sunk] -= 1
            height = np.maximum(height, 1)
        cells = np.arange(state.size) * self.width + height
        profile.ravel()[cells] -= 1
        profile.ravel()[cells + by] += 1
        if by > 0:
            risen = np.flatnonzero(profile[:, 0] == 0)
            profile[risen] = np.roll(profile[risen], -1, axis=1)
            level[risen] += 1
        return type(self)(level, profile)

    def without_longest(self) -> Self:
        """Take a job from a longest queue."""
        return self.moved(np.arange(len(self)), self.tallest(), -1)

    def topped_up(self) -> Self:
        """Add a job to a shortest queue."""
        return self.moved(np.arange(len(self)), np.zeros(len(self), dtype=np.intp), +1)

    def keys(self) -> Keys:
        """Hash each state. The padding of its row makes no difference."""
        words = self.words
        multipliers = _multipliers(words.shape[1] + 1)
        keys = _mixed(self.level.astype(np.uint64), multipliers[0])
        for column, multiplier in zip(words.T, multipliers[1:], strict=True):
            keys += _mixed(column, multiplier)
        return keys


class KeptStates:
    """A kept set. The states of its ``top`` level stand for those of every higher level too.

    They are in order of level and then of jobs, so each level starts with its queues all equal.
    """

    def __init__(self, states: States, top: int) -> None:
        order = np.lexsort((states.jobs_above_level, states.level))
        self.states, self.top, self.order = states[order].with_room(), top, order
        self.first_on_top = int(self.states.level.searchsorted(top))
        keys = self.states.keys()
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]
        # Where each range of keys starts, so that most searches take one step.
        bits = keys.size.bit_length() + 1
        self._shift = np.uint64(64 - bits)
        counts = np.bincount((self._keys >> self._shift).astype(np.intp), minlength=2**bits)
        self._starts = np.minimum(np.cumsum(counts) - counts, keys.size - 1).astype(np.int32)

    def __len__(self) -> int:
        return len(self.states)

    def find(self, sought: States) -> Ints:
        """Return the number of each state, or -1. A match of hashes is checked, never trusted."""
        sought = sought.at_level(np.minimum(sought.level, self.top))
        keys, last = sought.keys(), len(self) - 1
        place = self._starts.take((keys >> self._shift).astype(np.intp)).astype(np.intp)
        behind = np.flatnonzero((self._keys.take(place) < keys) & (place < last))
        while behind.size:
            place[behind] += 1
            behind = behind[(self._keys[place[behind]] < keys[behind]) & (place[behind] < last)]
        found = self._by_key.take(place)
        match = self.states[found]
        same = match.level == sought.level
        # Both rows count every server, so they are equal if the shorter starts the longer.
        for ours, theirs in zip(match.words.T, sought.words.T, strict=False):
            same &= ours == theirs
        return np.where(same, found, -1)


def _mixed(words: Keys, multiplier: np.uint64) -> Keys:
    mixed = words * multiplier
    mixed ^= mixed >> np.uint64(32)
    mixed *= multiplier
    return mixed


@cache
def _multipliers(count: int) -> Keys:
    return np.random.default_rng(0).integers(0, 2**64, count, dtype=np.uint64) | np.uint64(1)
