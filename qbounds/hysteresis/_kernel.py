"""The simulation kernel for the autoscaler."""

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.errors import ModelError
from qbounds.hysteresis.model import Hysteresis
from qbounds.simulation.compiling import compiled
from qbounds.simulation.driver import CHUNK, require_load, streams

_MOST_WAITING = 10_000_000


class ScalerKernel:
    """Jobs are reported as they leave. Time is in mean service times, from the chunk's start."""

    def __init__(self, scaler: Hysteresis, seed: int) -> None:
        require_load(scaler.load)
        self._offered = offered = scaler.arrival_rate / scaler.service_rate
        self._setup_rate = np.inf if scaler._instant else scaler.setup_rate / scaler.service_rate
        # These are indexed by level. No queue reaches the cap.
        self._forward = np.array([0, *(min(f, 2**62) for f in scaler.forward), -1])
        self._reverse = np.array([-1, 0, *(min(r, 2**62) for r in scaler.reverse)])
        self._gaps, self._draws, _ = streams(seed)
        self._counts = np.zeros(2, dtype=np.intp)  # active servers, and the level
        self._serving, self._waiting = np.zeros((scaler.servers, 2)), np.empty(0)

        self.arrival_rate, self.typical_response = scaler.arrival_rate, 1 / scaler.service_rate
        # The queue settles near the level that can keep up. It must cross that level's band and
        # the one below, by drift or else by diffusion, and wait for a set-up.
        needed = min(int(offered) + 1, scaler.servers)
        crossing = 0.0
        for level in range(max(needed - 1, 1), needed + 1):
            fewest, most = scaler._span(level)
            band = float(min(most, max(scaler.forward, default=0) + 1, 1e15) - fewest + 1)
            drift = max(abs(offered - level) / offered, 1e-9)
            crossing += min(band / drift, band**2, np.inf if needed > 1 else 2 / drift**2)
        setting_up = 0.0 if scaler.servers == 1 else offered / self._setup_rate
        relaxation = 2 * scaler.load / (1 - scaler.load) ** 2
        draining = setting_up / (1 - scaler.load)
        self.memory = min(relaxation + crossing + draining + needed, 1e15)

    def advance(self) -> tuple[Floats, Floats]:
        if self._waiting.size > _MOST_WAITING:
            raise ModelError(f"more than {_MOST_WAITING:,} jobs are waiting, too many to simulate")
        events = max(2 * CHUNK, self._waiting.size)
        waiting, done = np.append(self._waiting, np.empty(events)), np.empty((2, events))
        head, end, finished, clock = compiled(_run)(
            self._gaps.standard_exponential(events),
            self._draws.random(events),
            self._offered,
            self._setup_rate,
            self._forward,
            self._reverse,
            self._counts,
            self._serving,
            waiting,
            done,
        )
        self._waiting = waiting[head:end] - clock
        self._serving[:, 0] -= clock
        waits, responses = done[:, :finished] * self.typical_response
        return waits, responses


def _run(
    gaps: Floats,
    draws: Floats,
    offered: float,
    setup_rate: float,
    forward: Ints,
    reverse: Ints,
    counts: Ints,
    serving: Floats,
    waiting: Floats,
    done: Floats,
) -> tuple[int, int, int, float]:
    """Run one event for each gap.

    ``waiting`` starts with the arrival times of the jobs in line. ``serving`` has a row for each
    job in service: its wait's end and its wait. ``done`` gets the waits and response times.
    """
    active, level = counts[0], counts[1]
    head, end, finished, clock = 0, waiting.size - gaps.size, 0, 0.0
    for event in range(gaps.size):
        setups = (level - active) * setup_rate if level > active else 0.0
        total = offered + active + setups
        clock += gaps[event] / total
        pick, server = draws[event] * total, -1
        if pick < active:
            server = int(pick)
            done[0, finished] = serving[server, 1]
            done[1, finished] = serving[server, 1] + (clock - serving[server, 0])
            finished += 1
            if end - head + active - 1 == reverse[level]:
                level -= 1
            if active > level:
                active -= 1
                serving[server], server = serving[active], -1
        elif pick < active + setups:
            active, server = active + 1, active
        else:
            if end - head + active == forward[level]:
                level += 1
                if level == 1 or setup_rate == np.inf:
                    active, server = active + 1, active
            waiting[end] = clock
            end += 1
        if server >= 0:
            serving[server, 0], serving[server, 1] = clock, clock - waiting[head]
            head += 1
    counts[0], counts[1] = active, level
    return head, end, finished, clock
