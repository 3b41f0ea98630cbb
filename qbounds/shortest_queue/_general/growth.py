"""Choose the states to add to a kept set.

Each move that leaves the set is blamed for a part of the gap between the bounds. The blame is
followed outwards, move by move, and the states that collect the most are added. All this is a
heuristic: it decides how quickly the bounds close, never whether they hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.shortest_queue._general.rules import Rules
from qbounds.shortest_queue._general.states import KeptStates, States

_MOST_STEPS = 60
_BATCH = 8192


class Front(NamedTuple):
    """States outside the set, the blame that flows into each, and the probability that does."""

    states: States
    blame: Floats
    flow: Floats

    def rows(self, rows: Ints | slice) -> "Front":
        return Front(self.states[rows], self.blame[rows], self.flow[rows])


def joined(fronts: list[Front]) -> Front:
    states, blame, flow = zip(*fronts, strict=True)
    return Front(States.joined(states), np.concatenate(blame), np.concatenate(flow))


def merged(front: Front, top: int) -> Front:
    """Add up the flows into each state."""
    states = front.states.at_level(np.minimum(front.states.level, top))
    keys = states.keys()
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] + np.uint64(1)))
    if not starts.size:
        return front
    sums = (np.add.reduceat(amounts[order], starts) for amounts in (front.blame, front.flow))
    return Front(states[order[starts]], *sums)


def followed(
    rules: Rules, kept: KeptStates, front: Front, cutoff: float, room: int, tick: Callable[[], None]
) -> Front:
    """Return at most ``room`` states whose blame reaches the cutoff, the most blamed first.

    Their ``flow`` is turned into a guess at their probability.
    """
    found = front.rows(slice(0))
    for _ in range(_MOST_STEPS):
        blames = np.concatenate([found.blame, front.blame])
        if blames.size > room:
            cutoff = max(cutoff, float(np.partition(blames, -room)[-room]))
        front = front.rows(np.flatnonzero(front.blame >= cutoff))
        if not len(front.states):
            break
        everything = joined([found.rows(np.flatnonzero(found.blame >= cutoff)), front])
        known = KeptStates(everything.states, kept.top)
        onwards = []
        for start in range(0, len(front.states), _BATCH):
            tick()
            onwards.append(
                _onwards(rules, front.rows(slice(start, start + _BATCH)), kept, known, cutoff / 8)
            )
        found, front = everything, merged(joined(onwards), kept.top)
    return found.rows(np.argsort(-found.blame, kind="stable")[:room])


def _onwards(
    rules: Rules, front: Front, kept: KeptStates, known: KeptStates, cutoff: float
) -> Front:
    """Pass each flow on to the states beyond, in the ratio of their rates to the rates back."""
    states = front.states.with_room()
    groups = rules.groups(states)
    back, total, moves = np.zeros(len(states)), np.zeros(len(states)), []
    for rates, by in [(groups.serving, -1), (groups.joined * rules.offered, +1)]:
        real = np.flatnonzero(rates)
        source, rate = groups.state[real], rates[real]
        targets = states.moved(source, groups.height[real], by)
        new = np.flatnonzero(kept.find(targets) < 0)
        new = new[known.find(targets[new]) < 0]
        total += np.bincount(source, rate, len(states))
        back -= np.bincount(source[new], rate[new], len(states))
        moves.append((source[new], rate[new], targets[new]))
    back = np.maximum(back + total, total * SHARE[0])
    fronts = []
    for source, rate, targets in moves:
        share = rate / back[source]
        onwards = Front(targets, front.blame[source] * share, front.flow[source] * share)
        fronts.append(onwards.rows(np.flatnonzero(onwards.blame >= cutoff)))
    return joined(fronts)


SHARE = [0.5]


def with_ways_down(kept: KeptStates, added: Front) -> Front:
    """Add the states that services at a longest queue lead to, so that every state can empty."""
    fronts, front = [added], added
    if not len(added.states):
        return added
    known = KeptStates(added.states, kept.top)
    while len(front.states):
        front = merged(front._replace(states=front.states.without_longest()), kept.top)
        front = front.rows(np.flatnonzero(kept.find(front.states) < 0))
        front = front.rows(np.flatnonzero(known.find(front.states) < 0))
        fronts.append(front)
    return merged(joined(fronts), kept.top)
