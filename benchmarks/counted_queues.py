"""True values for `error_maps/priority.py`: chains that count every job, and simulations.

Nothing here comes from `qbounds`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np

Phase = tuple[Any, ...]
Move = tuple[int, Phase, float]
Moves = Callable[[int, Phase], Iterator[Move]]
Random = np.random.Generator
Loop = TypeVar("Loop")


def compiled(loop: Loop) -> Loop:
    return cast(Loop, numba.njit(loop))


def mean_level(
    moves: Moves, phases: Sequence[Phase], repeats_from: int
) -> tuple[float, np.ndarray]:
    """Solve a QBD by logarithmic reduction; return its mean level and its phases' probabilities.

    ``moves(level, phase)`` yields a step in level, a new phase and a rate. A move to a phase that
    is not listed is dropped.
    """
    index, eye = {phase: i for i, phase in enumerate(phases)}, np.eye(len(phases))

    def blocks(level: int) -> np.ndarray:
        rates = np.zeros((3, len(phases), len(phases)))
        for phase, i in index.items():
            for step, target, rate in moves(level, phase):
                if target in index:
                    rates[1 - step, i, index[target]] += rate
        rates[1] -= np.diag(rates.sum(axis=(0, 2)))
        return rates

    up, local, down = blocks(repeats_from)
    rise, fall = np.linalg.solve(-local, up), np.linalg.solve(-local, down)
    passage, climbed = fall, rise
    for _ in range(60):
        again = np.linalg.inv(eye - rise @ fall - fall @ rise)
        rise, fall = again @ rise @ rise, again @ fall @ fall
        passage, climbed = passage + climbed @ fall, climbed @ rise
        if climbed.max() < 1e-14:
            break
    passage /= passage.sum(axis=1, keepdims=True)
    watched = local + up @ passage
    # From each phase of a level: the weight of that level and those above, and their total height.
    weight = np.linalg.inv(eye + up @ np.linalg.inv(watched))
    height = (repeats_from - 1) * weight.sum(axis=1) + weight @ weight.sum(axis=1)
    for level in range(repeats_from - 1, -1, -1):
        up, local, lower = blocks(level)
        ratio = up @ np.linalg.inv(-watched)
        watched, down = local + ratio @ down, lower
        watched -= np.diag(watched.sum(axis=1) + down.sum(axis=1))
        weight, height = eye + ratio @ weight, level + ratio @ height
    watched[:, 0] = weight.sum(axis=1)
    bottom = np.linalg.solve(watched.T, eye[0])
    return float(bottom @ height), bottom @ weight


@compiled
def priority_run(
    rng: Random, servers: int, arrivals: np.ndarray, services: np.ndarray, jumps: int
) -> np.ndarray:
    """Return each class's response time in each of 21 parts of a run under preemptive priority."""
    size = arrivals.size
    jobs, rates = np.zeros(size), np.concatenate((arrivals, arrivals))
    area, came = np.zeros((21, size)), np.full((21, size), 1e-9)
    for part in range(21):
        for _ in range(jumps // 21):
            free = float(servers)
            for c in range(size):
                rates[size + c] = services[c] * min(jobs[c], free)
                free -= min(jobs[c], free)
            total = rates.sum()
            for c in range(size):
                area[part, c] += jobs[c] / total
            pick, event = rng.random() * total, 0
            while event < 2 * size - 1 and pick >= rates[event]:
                pick -= rates[event]
                event += 1
            if event < size:
                jobs[event] += 1
                came[part, event] += 1
            else:
                jobs[event - size] -= 1
    return area / came


@compiled
def stealing_run(
    rng: Random, central: bool, short: float, long: float, long_times: np.ndarray, jumps: int
) -> np.ndarray:
    """Return both classes' response times in each of 21 parts of a run of cycle stealing."""
    shorts = longs = 0  # `shorts` counts a stolen job too
    stolen, left = False, np.inf  # `left` is what is left of the long job in service
    area, came = np.zeros((21, 2)), np.full((21, 2), 1e-9)
    for part in range(21):
        for _ in range(jumps // 21):
            if central:
                serving = min(shorts, 2 if left == np.inf else 1)
            else:
                serving = min(shorts - stolen, 1) + stolen
            total = short + long + serving
            stay = rng.exponential() / total
            area[part, 0] += shorts * min(stay, left)
            area[part, 1] += longs * min(stay, left)
            pick, freed = rng.random() * total, False
            if left < stay:
                longs, left, freed = longs - 1, np.inf, True
            else:
                left -= stay
                if pick < short:
                    stolen = stolen or (not central and longs == 0)
                    shorts += 1
                    came[part, 0] += 1
                elif pick < short + long:
                    longs += 1
                    came[part, 1] += 1
                else:
                    shorts, freed = shorts - 1, True
                    stolen = stolen and pick >= short + long + 1
            may_start = (freed or shorts < 2) if central else not stolen
            if longs > 0 and left == np.inf and may_start:
                left = long_times[int(rng.random() * long_times.size)]
    return area / came


@compiled
def gang_run(
    rng: Random,
    arrivals: np.ndarray,
    services: np.ndarray,
    slots: np.ndarray,
    quanta: np.ndarray,
    overheads: np.ndarray,
    jumps: int,
) -> np.ndarray:
    """Return each class's response time in each of 21 parts of a run of gang scheduling."""
    size, arriving = arrivals.size, arrivals.sum()
    jobs, turn, running = np.zeros(size), 0, False
    area, came = np.zeros((21, size)), np.full((21, size), 1e-9)
    for part in range(21):
        for _ in range(jumps // 21):
            serving = services[turn] * min(jobs[turn], slots[turn]) if running else 0.0
            ending = 1 / (quanta[turn] if running else overheads[turn])
            stay = 1 / (arriving + serving + ending)
            for c in range(size):
                area[part, c] += jobs[c] * stay
            pick = rng.random() / stay
            if pick < arriving:
                comer = 0
                while comer < size - 1 and pick >= arrivals[comer]:
                    pick -= arrivals[comer]
                    comer += 1
                jobs[comer] += 1
                came[part, comer] += 1
            elif pick < arriving + serving:
                jobs[turn] -= 1
                running = jobs[turn] > 0
            elif running:
                running = False
            else:
                turn = (turn + 1) % size
                running = jobs[turn] > 0
    return area / came


def settled(parts: np.ndarray) -> list[float] | None:
    """Return a run's means after its first part, if their standard errors are below 1%."""
    means = parts[1:].mean(axis=0)
    return (
        means.tolist() if (parts[1:].std(axis=0, ddof=1) / 20**0.5 < 0.01 * means).all() else None
    )
