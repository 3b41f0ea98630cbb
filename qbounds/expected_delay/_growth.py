"""Choose the phases to keep.

The gap between the bounds is roughly proportional to the flow that is redirected. So the largest
such flows are followed outwards, departure by departure, until they fade, and the phases that
they pass through are added. All this is a heuristic: it decides how quickly the bounds close,
never whether they hold.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbounds._arrays import Floats, Ints
from qbounds.expected_delay._chain import Chain, Extent
from qbounds.expected_delay._slots import Rows, Slots
from qbounds.expected_delay._state_set import StateSet, hashed

_LEAST_GROWTH, _MOST_GROWTH = 1.3, 5  # the factor by which one round multiplies the states
_SMALL_CHAIN = 25_000  # a round may always go up to this many states


class _Front(NamedTuple):
    """Flows into phases."""

    rows: Rows
    flow: Floats


def starting_phases(slots: Slots, max_states: int, tick: Callable[[], None]) -> Rows:
    """Return the staircase, and round it about enough phases to keep blocking stable."""
    known = StateSet(slots.staircase())
    cutoff = (1 - slots.load) / 10
    most = min(max(_SMALL_CHAIN, 30 * slots.period), max_states)
    front = _departures(slots, _Front(known.rows, _usual_flows(slots, known.rows)), cutoff)
    found = _follow(slots, known, front, cutoff, most, tick)
    return _best_that_fit(slots, known, found, cutoff, most, tick)[0]


def _usual_flows(slots: Slots, rows: Rows) -> Floats:
    """Share a unit of flow among the states that arrivals alone lead to, for each count of jobs."""
    jobs = slots.filled(rows)
    return 1 / np.bincount(jobs)[jobs]


def grow(
    chain: Chain, flow: Floats, shrink: float, max_states: int, tick: Callable[[], None]
) -> tuple[Rows, bool]:
    """Add phases, so that about ``shrink`` of the flow along the spills is still redirected.

    If that would pass ``max_states``, the most important additions that fit are made. The second
    result says whether that happened.
    """
    slots, known = chain.slots, chain.phases
    if not flow.sum() > 0:
        return known.rows, False
    front = _merged(_Front(chain.spill_rows, flow / flow.sum()), 0.0)
    ranked = np.sort(front.flow)
    cutoff = ranked[np.cumsum(ranked).searchsorted(shrink / 2)]
    # A solve costs as much for the old states as for the new, so a small step is a wasted one.
    # A long step rests on a poor guess at the flows.
    most = min(max(_MOST_GROWTH * chain.states, _SMALL_CHAIN), max_states)
    room = len(known) * most // chain.states
    for _ in range(4):
        found = _follow(slots, known, front, cutoff, room, tick)
        phases, trimmed = _best_that_fit(slots, known, found, cutoff, most, tick)
        if trimmed or Extent(slots, phases).states >= _LEAST_GROWTH * chain.states:
            break
        cutoff /= 10
    return phases, trimmed and most == max_states


def _follow(
    slots: Slots, known: StateSet, front: _Front, cutoff: float, room: int, tick: Callable[[], None]
) -> _Front:
    """Return the new phases that flows of at least ``cutoff`` reach, with those flows."""
    found, count = [], 0
    while True:
        tick()
        front = _merged(front, cutoff / 2)
        outside = known.find(front.rows) < 0
        front = _Front(front.rows[outside], front.flow[outside])
        found.append(front)
        count += front.flow.size
        if not front.flow.size or count > 4 * room:
            return _merged(_Front(*map(np.concatenate, zip(*found, strict=True))), cutoff)
        front = _departures(slots, front, cutoff / 8)


def _departures(slots: Slots, front: _Front, cutoff: float) -> _Front:
    """Pass each flow on to the departures that come before it turns back towards the set."""
    rows, count = front.rows, len(front.rows)
    source, server, rate = slots.departures(rows)
    rank, first_empty = rows[source, server], slots.first_empty(rows)[source]
    # A server that is idle where the phase first occurs is busy only a period higher up.
    higher = np.maximum((first_empty - 1) // slots.period - (rank - 1) // slots.period, 0)
    rate = rate * slots.load ** (slots.period * higher)
    # An arrival or a departure of the top job turns a flow back. A departure that makes no new
    # lowest hole only diverts it, and counts half.
    top = rank == rows.max(axis=1)[source]
    turning = np.bincount(source, rate * np.where(top, 1, (rank > first_empty) / 2), count)
    leaving = np.maximum(slots.arrival_rate + turning, np.bincount(source, rate, count))
    flow = rate * (front.flow / leaving)[source]
    go = np.flatnonzero((flow >= cutoff) & ~top)
    return _Front(slots.after_departure(rows[source[go]], server[go]), flow[go])


def _merged(front: _Front, cutoff: float) -> _Front:
    """Add up the flows into each phase, and keep the sums that reach the cutoff."""
    keys = hashed(front.rows)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] - 1))
    flow = np.add.reduceat(front.flow[order], starts) if starts.size else front.flow
    return _Front(front.rows[order[starts[flow >= cutoff]]], flow[flow >= cutoff])


def _best_that_fit(
    slots: Slots,
    known: StateSet,
    found: _Front,
    cutoff: float,
    max_states: int,
    tick: Callable[[], None],
) -> tuple[Rows, bool]:
    """Add the phases with the largest flows that fit, and say whether any were left out."""
    order = np.argsort(-found.flow, kind="stable")
    rows = found.rows[order]
    rows = rows[_worth_their_depth(slots, known, rows, found.flow[order], cutoff)]
    if not len(rows):
        return known.rows, False
    closure, needed_by = _closure(slots, known, rows, tick)

    def first(count: int) -> Rows:
        return np.concatenate([known.rows, closure[needed_by < count]])

    if Extent(slots, first(len(rows))).states <= max_states:
        return first(len(rows)), False
    fits, too_many = 0, len(rows)
    while too_many > 1.05 * fits + 1:
        middle = math.isqrt(fits * too_many) + 1 if fits else too_many // 2
        middle = min(middle, too_many - 1)
        if Extent(slots, first(middle)).states <= max_states:
            fits = middle
        else:
            too_many = middle
    return first(fits), True


def _worth_their_depth(
    slots: Slots, known: StateSet, rows: Rows, flow: Floats, cutoff: float
) -> NDArray[np.bool_]:
    """A phase that reaches deeper than any other lengthens the boundary for all of them."""
    if not len(rows):
        return np.zeros(0, dtype=bool)
    reach = Extent(slots, known.rows).repeats_from - 1
    extra = np.maximum(Extent(slots, rows).highest_idle - reach, 0)
    per_rung = (len(known) + len(rows)) / slots.period
    gain = np.cumsum(np.bincount(extra, flow)[1:] - cutoff * per_rung / 10)
    return extra <= np.argmax(np.append(0, gain))


def _closure(
    slots: Slots, known: StateSet, rows: Rows, tick: Callable[[], None]
) -> tuple[Rows, Ints]:
    """Add what arrivals and top departures lead to; also return the first row that needs each."""
    keys = np.empty(0, dtype=np.int64)
    found, first = rows[:0], np.empty(0, dtype=np.intp)
    need = np.arange(len(rows))
    while len(rows):
        tick()
        new_keys = hashed(rows)
        order = np.lexsort((need, new_keys))
        order = order[np.diff(new_keys[order], prepend=new_keys[order[0]] - 1) != 0]
        rows, need, new_keys = rows[order], need[order], new_keys[order]
        place = keys.searchsorted(new_keys)
        seen = np.append(keys, 0)[place] == new_keys
        sooner = seen & (need < np.append(first, 0)[place])
        first[place[sooner]] = need[sooner]
        new = ~seen & (known.find(rows) < 0)
        keys = np.insert(keys, place[new], new_keys[new])
        found = np.insert(found, place[new], rows[new], axis=0)
        first = np.insert(first, place[new], need[new])
        rows, need = rows[new | sooner], need[new | sooner]
        arrivals = slots.arrivals(rows)
        onwards = np.concatenate([slots.after_arrival(rows, arrivals), slots.without_top(rows)])
        rows, need = slots.normalised(onwards)[0], np.append(need[arrivals.source], need)
    return found, first
