"""Every design of a small autoscaler, solved at once. It imports nothing of qbounds.

The chain is cut by the number of jobs, and its phase is (level, active servers). Working down from
a long queue, we find where the chain is when it first has one job fewer, and what it has earned by
then. At one job that gives the totals for a busy period. The service rate is 1.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Designs(NamedTuple):
    """A row of thresholds, and an entry of each measure, for each design."""

    forward: np.ndarray
    reverse: np.ndarray
    jobs: np.ndarray
    running: np.ndarray
    start_rate: np.ndarray

    def costs(
        self, holding_cost: float = 0, running_cost: float = 0, start_cost: float = 0
    ) -> np.ndarray:
        return holding_cost * self.jobs + running_cost * self.running + start_cost * self.start_rate


def every_design(servers: int, largest: int, arrival_rate: float, setup_rate: float) -> Designs:
    """Solve all the designs that have no threshold above ``largest``."""
    rows = np.array(list(combinations(range(1, largest + 1), servers - 1)))
    up, down = np.nonzero((rows[:, None] > rows[None]).all(axis=2))
    return solved(rows[up], rows[down], arrival_rate, setup_rate)


def solved(
    forward: ArrayLike, reverse: ArrayLike, arrival_rate: float, setup_rate: float
) -> Designs:
    """Solve a design for each row of thresholds. An instant set-up is taken as a very quick one."""
    forward, reverse = np.array(forward), np.array(reverse)
    servers = forward.shape[1] + 1
    phases = [(k, j) for k in range(1, servers + 1) for j in range(1, k + 1)]
    level, active = np.array(phases).T
    same = np.eye(len(phases))
    raised = [phases.index((min(k + 1, servers), j)) for k, j in phases]
    lowered = same[[phases.index((max(k - 1, 1), min(j, max(k - 1, 1)))) for k, j in phases]]
    readied = same[[phases.index((k, min(j + 1, k))) for k, j in phases]]
    setups = readied * ((level - active) * min(setup_rate, 1e8))[:, None]

    def leaving(returns: np.ndarray) -> np.ndarray:
        """Minus the generator at one queue length, given where an arrival's excursion ends."""
        moves = (setups + arrival_rate * returns) * (1 - same)
        return np.asarray(same * (moves.sum(axis=-1) + active)[..., None] - moves)

    def earnings(jobs: int, rises: np.ndarray) -> np.ndarray:
        """The rates of time, of jobs present, of servers running, and of set-ups begun."""
        return np.stack(np.broadcast_arrays(1.0, jobs, level, arrival_rate * rises), axis=-1)

    # Above every threshold the rates repeat, and what is earned is linear in the number of jobs.
    landing, before = same, 0 * same
    while np.abs(landing - before).max() > 1e-14:
        landing, before = np.linalg.solve(leaving(landing[raised]), np.diag(active)), landing
    top = int(forward.max()) + 1
    net = leaving(landing[raised]) - arrival_rate * same[raised]
    slope = np.linalg.solve(net, np.tile([0.0, 1, 0, 0], (len(phases), 1)))
    earned = np.linalg.solve(net, earnings(top + 1, level < servers) + arrival_rate * slope[raised])

    rise_at = np.pad(forward, ((0, 0), (0, 1)), constant_values=top + 1)[:, level - 1]
    fall_at = np.pad(reverse, ((0, 0), (1, 0)))[:, level - 1] + 1
    ahead = np.hstack([landing, earned])[None]
    for jobs in range(top, 0, -1):
        rises = jobs >= rise_at
        ahead = np.where(rises[..., None], ahead[:, raised], ahead)
        departures = np.where((jobs <= fall_at)[..., None], lowered, same) * active[:, None]
        gains = earnings(jobs, rises) + arrival_rate * ahead[..., -4:]
        ahead = np.linalg.solve(leaving(ahead[..., :-4]), np.concatenate([departures, gains], -1))
    busy, *totals = ahead[:, 0, -4:].T
    return Designs(forward, reverse, *(total / (busy + 1 / arrival_rate) for total in totals))
