"""Choose the states to add to a kept set.

Each move that leaves the set is blamed for a part of the gap between the bounds. The blame is
followed outwards, move by move, and the states that collect the most are added. All this is a
heuristic: it decides how quickly the bounds close, never whether they hold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.shortest_queue._sampled.rules import Rules
from qbounds.shortest_queue._sampled.states import KeptStates, States

_MOST_STEPS = 60
_BATCH = 8192


class Front(NamedTuple):
    """States outside the set, with the blame and the probability that flow into each."""

    states: States
    blame: Floats
    flow: Floats

    def rows(self, rows: Ints | slice) -> "Front":
        return Front(self.states[rows], self.blame[rows], self.flow[rows])


def joined(fronts: list[Front]) -> Front:
    states, blame, flow = zip(*fronts, strict=True)
    return Front(States.joined(states), np.concatenate(blame), np.concatenate(flow))


def merged(front: Front, slots: int) -> Front:
    """Add up the flows into each state. The level ``slots`` stands for every higher one too."""
    states = front.states.at_level(np.minimum(front.states.level, slots))
    keys = states.keys()
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] + np.uint64(1)))
    if not starts.size:
        return front
    sums = (np.add.reduceat(amounts[order], starts) for amounts in (front.blame, front.flow))
    return Front(states[order[starts]], *sums)


@dataclass(frozen=True)
class Growth:
    """A state whose slots are all busy is added at ``copies`` levels, and costs that many.

    Each of those levels is about ``decay`` times as likely as the one below.
    """

    rules: Rules
    kept: KeptStates
    copies: int
    decay: float
    tick: Callable[[], None]

    def cost(self, front: Front) -> Ints:
        return np.where(front.states.level < self.rules.slots, 1, self.copies)

    def best(self, front: Front, cutoff: float, room: int) -> Front:
        """Return the states to add, at a cost of at most ``room``."""
        found = self._followed(front, cutoff, room)
        count = len(found.states)
        while count:
            added = self._with_ways_down(found.rows(slice(count)))
            cost = int(self.cost(added).sum())
            if cost <= room:
                return added
            count = int(0.97 * count * room / cost)
        return found.rows(slice(0))

    def _worth(self, front: Front) -> Floats:
        return front.blame / self.cost(front)

    def _followed(self, front: Front, cutoff: float, room: int) -> Front:
        """Return the states whose worth reaches the cutoff and that fit, the worthiest first."""
        found = front.rows(slice(0))
        for _ in range(_MOST_STEPS):
            new = front.rows(np.flatnonzero(self._worth(front) >= cutoff))
            candidates = joined([found, new])
            worth = self._worth(candidates)
            order = np.argsort(-worth, kind="stable")
            fits = int(np.cumsum(self.cost(candidates)[order]).searchsorted(room, side="right"))
            if fits < order.size:
                cutoff = float(worth[order[fits]])
            chosen = order[:fits]
            new = candidates.rows(chosen[chosen >= len(found.states)])
            found = candidates.rows(chosen)
            if not len(new.states):
                break
            known = KeptStates(candidates.states, self.rules.slots)
            batches = (slice(start, start + _BATCH) for start in range(0, len(new.states), _BATCH))
            onwards = [self._onwards(new.rows(batch), known, cutoff / 8) for batch in batches]
            front = merged(joined(onwards), self.rules.slots)
        return found

    def _onwards(self, front: Front, known: KeptStates, cutoff: float) -> Front:
        """Pass each flow on to the states beyond, in the ratio of their rates to the rates back."""
        self.tick()
        states, slots = front.states.with_room(), self.rules.slots
        groups = self.rules.groups(states)
        total, outwards, moves = np.zeros(len(states)), np.zeros(len(states)), []
        for rates, by in [(groups.serving, -1), (groups.joined * self.rules.offered, +1)]:
            real = np.flatnonzero(rates)
            source, rate = groups.state[real], rates[real]
            targets = states.moved(source, groups.height[real], by)
            total += np.bincount(source, rate, len(states))
            # A state that stands for many levels falls below them only from the lowest.
            sunk = np.flatnonzero((targets.level < slots) & (states.level[source] == slots))
            rate[sunk] *= 1 - self.decay
            source, rate = (
                np.append(source, source[sunk]),
                np.append(rate, rates[real[sunk]] * self.decay),
            )
            targets = States.joined([targets, targets[sunk].at_level(slots)])
            new = np.flatnonzero(self.kept.find(targets) < 0)
            new = new[known.find(targets[new]) < 0]
            outwards += np.bincount(source[new], rate[new], len(states))
            moves.append((source[new], rate[new], targets[new]))
        back = np.maximum(total - outwards, total / 2)
        fronts = []
        for source, rate, targets in moves:
            share = rate / back[source]
            onwards = Front(targets, front.blame[source] * share, front.flow[source] * share)
            fronts.append(onwards.rows(np.flatnonzero(onwards.blame >= cutoff)))
        return joined(fronts)

    def _with_ways_down(self, added: Front) -> Front:
        """Add the states that these need beside them, unless they are kept already.

        Each needs the state after a service at its longest queue, so that every state can empty.
        The state after an arrival at its shortest queue keeps top-ups short. One whose slots are
        all busy also needs its profile one level lower.
        """
        slots = self.rules.slots
        fronts, front = [added], added
        chosen = KeptStates(added.states, slots)
        while len(front.states):
            self.tick()
            high = front.rows(np.flatnonzero(front.states.level == slots))
            lower = high._replace(states=high.states.at_level(slots - 1))
            fewer = front._replace(states=front.states.without_longest())
            more = front._replace(states=front.states.topped_up())
            front = merged(joined([lower, fewer, more]), slots)
            for known in (self.kept, chosen):
                front = front.rows(np.flatnonzero(known.find(front.states) < 0))
            fronts.append(front)
        return merged(joined(fronts), slots)
