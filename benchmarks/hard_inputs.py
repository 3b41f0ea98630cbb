"""Time the answers to extreme inputs, and how long Ctrl-C can go unheard in a long computation.

Python runs a signal's handler only between calls into compiled code. So a timer rings every 10 ms,
and the longest gap between rings is the longest that Ctrl-C would wait. Windows has no such timer.
"""

import signal
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from hysteresis import spaced
from scipy import sparse
from timing import peak_megabytes, print_table, wants_limits

import qbounds as qb
from qbounds import multiserver as ms

PATIENCE = 15  # seconds, after which the call is interrupted
MILLION = 10**6
Call = Callable[[], Any]


def queue(servers: int, load: float) -> qb.ShortestQueue:
    return qb.ShortestQueue(servers=servers, arrival_rate=servers * load, service_rate=1)


def cluster(rates: Any, load: float) -> qb.ExpectedDelay:
    return qb.ExpectedDelay(service_rates=rates, arrival_rate=load * sum(rates))


def grid(side: int, dimensions: int) -> Any:
    line = sparse.diags_array([np.full(side - 1, 0.9), np.ones(side - 1)], offsets=[1, -1])
    whole = line = line - sparse.diags_array(line.sum(axis=1))
    for _ in range(dimensions - 1):
        whole = sparse.kronsum(whole, line)
    return whole


def dense_rate_matrix(phases: int) -> Any:
    up, local, down = np.random.default_rng(1).random((3, phases, phases))
    local -= np.diag((up + local + 2 * down).sum(axis=1))
    return qb.markov.rate_matrix(up=up, local=local, down=2 * down)


def draining() -> Any:
    line = ms.network.Network(
        arrival_rates=(0.7, 0, 0),
        service_rates=(3, 1, 2),
        stations=(0, 1, 0),
        next_classes=(1, 2, None),
    )
    return ms.fluid.optimal_draining(line, start=(3, 1, 2), holding_costs=(1, 3, 2), steps=20_000)


EIGHT = 3, 3, 3, 3, 2, 2, 1, 1
EXTREME: dict[str, Call] = {
    "a million servers at load 0.9999": lambda: qb.bound(queue(MILLION, 0.9999)),
    "the tail of their wait": lambda: qb.shortest_queue.waiting_tail_bounds(
        queue(MILLION, 0.9999), 1
    ),
    "a million servers of two speeds": lambda: qb.bound(cluster((2, 1) * (MILLION // 2), 0.9)),
    "a million servers, all different": lambda: qb.bound(cluster(np.linspace(1, 2, MILLION), 0.9)),
    "an autoscaler with a million servers": lambda: qb.bound(spaced(MILLION, 2, 0.9)[1]),
    "a threshold of a million": lambda: qb.shortest_queue.threshold_bounds(queue(2, 0.9), MILLION),
    "`rtol=1e-30`, 50 servers": lambda: qb.bound(queue(50, 0.95), rtol=1e-30),
    "`rtol=1e-30`, 8 unequal servers": lambda: qb.bound(cluster(EIGHT, 0.9), rtol=1e-30),
}
LONG: dict[str, Call] = {
    "`bound`, 10,000 servers at load 0.999": lambda: qb.bound(queue(10_000, 0.999)),
    "`bound`, rates 1 to 12": lambda: qb.bound(cluster(range(1, 13), 0.7)),
    "`threshold_bounds`, 1.9 million states": lambda: qb.shortest_queue.threshold_bounds(
        queue(8, 0.9), 17
    ),
    "`capacity_bounds`, 8 unequal servers": lambda: qb.expected_delay.capacity_bounds(
        cluster(EIGHT, 0.9), 8, 15
    ),
    "`exact`, 3 servers with thresholds 500,000 apart": lambda: qb.hysteresis.exact(
        spaced(3, 500_000, 0.9)[1]
    ),
    "`simulate`, a million servers": lambda: qb.simulate(queue(MILLION, 0.9), customers=10**12),
    "`stationary`, a million states in a square": lambda: qb.markov.stationary(grid(1000, 2)),
    "`stationary`, 125,000 states in a cube": lambda: qb.markov.stationary(grid(50, 3)),
    "`rate_matrix`, 4,000 phases": partial(dense_rate_matrix, 4000),
    "`tandem.optimal`, load 0.97": lambda: ms.tandem.optimal(
        arrival_rate=0.97, service_rates=(1.1, 1), holding_costs=(1, 1.5)
    ),
    "`priority.preemptive`, 3 classes on 12 servers": lambda: ms.priority.preemptive(
        servers=12, arrival_rates=(3, 6, 9), service_rates=(1, 2, 3)
    ),
    "`optimal_draining`, 20,000 steps": draining,
}
HEADS = ["call", "outcome", "seconds", "peak MB", "longest wait for Ctrl-C (s)"]


def row(name: str) -> list[str]:
    rings = [time.monotonic()]

    def ring(*_: object) -> None:
        rings.append(time.monotonic())
        if rings[-1] > rings[0] + PATIENCE:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    with warnings.catch_warnings(record=True) as caught:
        try:
            found = (EXTREME | LONG)[name]()
            outcome = str(found) if isinstance(found, qb.Bounds) else "solved"
        except (qb.ModelError, qb.ConvergenceError):
            outcome = "refused"
        except KeyboardInterrupt:
            outcome = "interrupted"
    signal.setitimer(signal.ITIMER_REAL, 0)
    times = np.array([*rings, time.monotonic()]) - rings[0]
    outcome += ", with a warning" * bool(caught)
    return [name, outcome, f"{times[-1]:.1f}", peak_megabytes(), f"{np.diff(times).max():.1f}"]


if __name__ == "__main__" and sys.platform != "win32":
    print_table(HEADS, row, [*EXTREME, *list(LONG) * wants_limits(__doc__)])
