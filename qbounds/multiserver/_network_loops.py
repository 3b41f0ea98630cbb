"""The inner loops of `network`, in the plain form that Numba can compile.

A state has one more entry, always zero, for the outside. A class's ``rank`` is its claim on its
station, and ranks of zero stand for max pressure. ``targets`` and ``chances`` are as in `Routes`.
"""

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.simulation.compiling import helper

_BATCH = 10_000


@helper
def _pressure(c: int, state: Floats, rates: Floats, targets: Ints, chances: Floats) -> float:
    ahead = 0.0
    for branch in range(targets.shape[1]):
        ahead += chances[c, branch] * state[targets[c, branch]]
    pressure: float = rates[c] * (state[c] - ahead)
    return pressure


def jump(
    events: Ints,
    state: Floats,
    sums: Floats,
    rank: Floats,
    rates: Floats,
    stations: Ints,
    targets: Ints,
    chances: Floats,
) -> None:
    """Apply uniformised events: an arrival to each class, then a service for each branch.

    Add to ``sums`` the state after each event.
    """
    size, width = targets.shape
    for c in range(size):
        sums[c] += state[c] * events.size
    for k, event in enumerate(events):
        remaining = events.size - k
        if event < size:
            state[event] += 1
            sums[event] += remaining
            continue
        called = (event - size) // width
        if state[called] == 0:
            continue
        served, best = -1, 0.0
        for c in range(size):
            if stations[c] == stations[called] and state[c] > 0:
                claim = rank[c] if rank[c] else _pressure(c, state, rates, targets, chances)
                if claim > best:
                    served, best = c, claim
        if served == called:
            state[served] -= 1
            sums[served] -= remaining
            after = targets[served, (event - size) % width]
            if after < size:
                state[after] += 1
                sums[after] += remaining


def flow(
    left: float,
    speed: float,
    longest: float,
    share: float,
    drained: float,
    arrivals: Floats,
    state: Floats,
    held: Floats,
    areas: Floats,
    rank: Floats,
    rates: Floats,
    stations: Ints,
    targets: Ints,
    chances: Floats,
) -> tuple[float, float, int]:
    """Take a batch of steps, and return the time still left, the speed and the steps taken.

    In each step, every station gives its time to its classes in order, until it runs out. The
    ``speed`` is about the fastest flow, which in one step moves the ``share`` of all the fluid.
    ``areas`` integrates what is ``held`` in each buffer, which leaves out what is just passing.
    """
    size, width = targets.shape
    claims, order = rank.copy(), np.argsort(-rank, kind="mergesort")
    time_left, passed = np.zeros(size), np.zeros(size + 1)
    inflow = 0.0
    for rate in arrivals:
        inflow += rate
    for step in range(_BATCH):
        total = 0.0
        for level in state:
            total += level
        if total <= drained:
            state[:] = 0
        if left <= 0 or total <= drained:
            return left, speed, step
        length = min(longest, share * total / speed)
        if left < 1000 * length:  # a short last step would leave some fluid stranded
            length = left / np.ceil(left / length)
        left -= length
        if not rank[0]:
            for c in range(size):
                claims[c] = _pressure(c, state, rates, targets, chances)
            order = np.argsort(-claims, kind="mergesort")
        time_left[:], passed[:], moved, most = length, 0.0, 0.0, 0.0
        for c in order:
            state[c] += arrivals[c] * length
            if claims[c] > 0:
                served = min(state[c], rates[c] * time_left[stations[c]])
                time_left[stations[c]] = max(time_left[stations[c]] - served / rates[c], 0.0)
                state[c] -= served
                moved += served
                most = max(most, served)
                for branch in range(width):
                    passed[targets[c, branch]] += served * chances[c, branch]
        for c in range(size):
            areas[c] += (held[c] + state[c]) * length / 2
            held[c] = state[c]
            state[c] += passed[c]
        if length > 0:
            speed = max(inflow + max(most, moved / 10) / length, speed / 2)
    return left, speed, _BATCH
