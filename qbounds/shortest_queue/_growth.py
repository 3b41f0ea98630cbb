"""Choose the states to add to a kept set.

The gap between the bounds is roughly proportional to the flow that is redirected. So the largest
such flows are followed outwards, departure by departure, until they fade, and the phases that
they pass through are added. All this is a heuristic: it decides how quickly the bounds close,
never whether they hold.
"""

import math
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.shortest_queue._chain import Chain
from qbounds.shortest_queue._kept_set import KeptSet, Shape, as_shape

_REACH = 16  # the most layers of depth that one round adds
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 4  # the factor by which one round multiplies the states
_SMALL_CHAIN = 25_000  # a round may always go up to this many states


class _Front(NamedTuple):
    """Flows into phases. Each row is ``(level, t1, t2, ..., 0)``."""

    rows: Ints
    flow: Floats


def starting_set(servers: int, offered: float) -> KeptSet:
    """Return a set of depth 2 that is about wide enough to keep blocking stable.

    For a given ``t1``, ``t2`` behaves like an M/M/1 queue with load ``t1 / offered``. It is
    given so much room that blocking takes only part of the spare capacity.
    """
    spare = 1 - offered / servers
    room = max(math.log(0.5 / spare), 1.0)
    widest = min(5 / spare, servers - offered + 3 * math.sqrt(servers), servers - 1)
    return KeptSet(servers).with_phases(
        (max(t2, int(offered * (1 - room / t2))), (t2,)) for t2 in range(1, int(widest) + 1)
    )


def grow(chain: Chain, flow: Floats, shrink: float, max_states: int) -> tuple[KeptSet, bool]:
    """Enlarge the kept set so that about ``shrink`` of the flow is still redirected.

    If that would pass ``max_states``, the most important additions that fit are made. The
    second result says whether that happened.
    """
    if not flow.sum() > 0:
        return chain.kept, False
    flow = flow / flow.sum()
    ranked = np.sort(flow)
    cutoff = min(ranked[np.cumsum(ranked).searchsorted(shrink / 2)], shrink / 32)
    # A solve costs as much for the old states as for the new, so a small step is a wasted one.
    # A long step rests on a poor guess at the flows.
    slots = chain.slots
    least = _LEAST_GROWTH * chain.level.size
    most = min(max(_MOST_GROWTH * chain.level.size, _SMALL_CHAIN), max_states)
    for _ in range(4):
        found = _follow(chain, flow, cutoff, most)
        kept = _enlarged(chain, found, cutoff)
        if kept.count_states(slots) > most:
            return _trimmed(chain, found, cutoff, most), most == max_states
        if kept.count_states(slots) >= least:
            break
        cutoff /= 100
    return kept, False


def _enlarged(chain: Chain, found: _Front, cutoff: float) -> KeptSet:
    """Add the phases whose flows reach the cutoff.

    A new layer of depth costs a whole level of states, so it must have several times that flow.
    """
    rows, flow = found.rows[found.flow >= cutoff], found.flow[found.flow >= cutoff]
    depth = np.count_nonzero(rows[:, 1:], axis=1)
    worthwhile = np.flatnonzero(np.bincount(depth, flow) >= 8 * cutoff)
    deepest = worthwhile.max(initial=chain.deepest)
    return chain.kept.with_phases(_first_phases(rows[depth <= deepest]))


def _trimmed(chain: Chain, found: _Front, too_low: float, max_states: int) -> KeptSet:
    """Bisect for the lowest cutoff whose additions fit."""
    best, enough = chain.kept, 2 * found.flow.max()
    for _ in range(7):
        middle = math.sqrt(too_low) * math.sqrt(enough)
        trial = _enlarged(chain, found, middle)
        if trial.count_states(chain.slots) <= max_states:
            best, enough = trial, middle
        else:
            too_low = middle
    return best


def _follow(chain: Chain, flow: Floats, cutoff: float, max_states: int) -> _Front:
    """Return the phases that flows of at least ``cutoff`` reach, with those flows."""
    spill, state = chain.spill_states
    start = np.flatnonzero(flow >= cutoff / chain.top_level)
    spill, level = spill[start], chain.level[state[start]]
    entries = chain.entries(chain.spills.source[spill])
    # The repeating level stands for all those above it, where queues can fall further behind.
    level = np.where(level == chain.top_level, level + _REACH, level)
    rows = np.zeros((start.size, entries.shape[1] + _REACH + 2), dtype=np.int32)
    rows[:, 0], rows[:, 1 : entries.shape[1] + 1] = level, entries
    rows[np.arange(start.size), chain.spills.depth[spill] + 1] += 1

    front, found, count = _Front(rows, flow[start]), [], 0
    for _ in range(2 * _REACH + 8 * math.isqrt(chain.servers)):
        front = _merged(front, cutoff)
        found.append(front)
        count += front.flow.size
        if not front.flow.size or count > max_states:
            break
        front = _departures(front, chain, cutoff / 4)
    rows, flow = map(np.concatenate, zip(*found, strict=True))
    return _Front(_without_empty_columns(rows), flow)


def _departures(front: _Front, chain: Chain, cutoff: float) -> _Front:
    """Pass each flow on to the departures that come before it turns back towards the set."""
    level, entries = front.rows[:, :1], front.rows[:, 1:]
    deepest = np.count_nonzero(entries, axis=1)[:, None]
    depth = np.arange(1, deepest.max() + 1)
    rates = np.where(depth < level, entries[:, depth - 1] - entries[:, depth], 0)
    rates *= chain.busy_slots(level, depth)
    # An arrival or a departure from a longest queue turns a flow back. A departure above the two
    # lowest layers only diverts it, and counts half: a share that suits 3 to 1,000 servers.
    diverted = (rates * (depth < deepest - 1)).sum(axis=1) / 2
    from_longest = (chain.servers - entries[:, 0]) * np.minimum(level[:, 0], chain.slots)
    leaving = chain.offered + from_longest + diverted
    flows = rates * (front.flow / np.maximum(leaving, rates.sum(axis=1)))[:, None]
    # Each layer beyond the repeating level needs the system to be one level higher.
    decay = (chain.offered / chain.servers / chain.slots) ** chain.servers
    flows[(depth == deepest) & (depth >= chain.top_level)] *= decay
    parent, column = np.nonzero(flows >= cutoff)
    rows = front.rows[parent]
    rows[np.arange(parent.size), column + 2] += 1
    return _Front(rows, flows[parent, column])


def _merged(front: _Front, cutoff: float) -> _Front:
    """Add up the flows into each phase, and keep the sums that reach the cutoff."""
    level, entries = front.rows[:, 0], _without_empty_columns(front.rows)[:, 1:]
    # A flow that has emptied a queue can go no deeper, so it is kept apart from the others.
    keys = 2 * _keys(entries) + (level == np.count_nonzero(entries, axis=1))
    order = np.lexsort((-front.flow, keys))
    starts = _group_starts(keys[order])
    flow = np.add.reduceat(front.flow[order], starts) if starts.size else front.flow
    return _Front(front.rows[order[starts[flow >= cutoff]]], flow[flow >= cutoff])


def _first_phases(rows: Ints) -> list[tuple[int, Shape]]:
    """Return the least ``t1`` that occurs with each shape."""
    keys = _keys(rows[:, 2:])
    order = np.lexsort((rows[:, 1], keys))
    firsts = rows[order[_group_starts(keys[order])]].tolist()
    return [(row[1], as_shape(row[2:])) for row in firsts]


def _without_empty_columns(rows: Ints) -> Ints:
    return rows[:, : np.count_nonzero(rows.any(axis=0))]


def _keys(rows: Ints) -> Ints:
    """Hash each row. A collision could only make the choice of states a little worse."""
    multipliers = np.cumprod(np.full(rows.shape[1], 1_000_003, dtype=np.int64))
    return np.asarray(rows @ multipliers)


def _group_starts(sorted_keys: Ints) -> Ints:
    return np.flatnonzero(np.diff(sorted_keys, prepend=sorted_keys[:1] - 1))
