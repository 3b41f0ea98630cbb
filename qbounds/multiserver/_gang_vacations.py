"""Gang scheduling by decomposition, after Squillante, Wang and Papaefthymiou (1996).

To one class, the others' turns are a vacation. Each class is solved as a queue with vacations,
which gives the length of its own turns, and that is repeated until the classes agree. It takes
successive turns to be independent, so by itself it can be several times too low.
"""

import math
from typing import NamedTuple

import numpy as np

from qbounds._arguments import overloaded
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import ConvergenceError
from qbounds.multiserver._gang_machine import Machine
from qbounds.multiserver._levels import Blocks, Levels

_MOST_ROUNDS = 3000


class Decomposed(NamedTuple):
    """The fixed point, with an entry for each class.

    Attributes
    ----------
    queues
        The class's queue with vacations; None if it cannot keep up.
    turns
        The mean length of its turn, counting those that it skips.
    used
        The share of its turns that it uses.
    strains
        Its load on the time that it would get by using all its quanta.
    """

    queues: list[Levels | None]
    turns: Floats
    used: Floats
    strains: Floats

    @property
    def jobs(self) -> Floats:
        return np.array([queue.mean if queue else math.inf for queue in self.queues])

    def relaxation(self, machine: Machine) -> float:
        """Return roughly how long the machine takes to forget its state."""
        own = self.jobs / machine.arrivals * (1 + self.jobs / machine.slots)
        # The decomposition misses how slowly the total work changes.
        sizes = 1 / machine.services / machine.slots
        shared = machine.loads @ sizes / (1 - machine.loads.sum()) ** 2
        return 2 * float(max(own.max(), shared))


def decompose(machine: Machine) -> Decomposed:
    """Start from turns that fill their slots. Real ones are longer, so the iteration rises."""
    size, switches = machine.classes, machine.overheads
    turns = np.minimum(machine.loads * machine.shortest_round, machine.quanta)
    used = np.minimum(turns / np.minimum(machine.quanta, 1 / machine.services), 1)
    found = Decomposed([None] * size, turns, used, np.zeros(size))
    with Progress("qbounds") as bar:
        for done in range(_MOST_ROUNDS):
            bar.update(done / _MOST_ROUNDS, f"round {done:,}")
            before = np.append(turns, used)
            for c in range(size):
                later = np.roll(np.arange(size), -c)
                away = switches.sum() + turns[later[1:]].sum()
                found.strains[c] = machine.loads[c] * (1 + away / machine.quanta[c])
                if overloaded(found.strains[c]):
                    found.queues[c], turns[c], used[c] = None, machine.quanta[c], 1
                    continue
                cycle = _vacation(switches[later], turns[later], used[later])
                queue = found.queues[c] = _alone(machine, c, cycle)
                with_work = queue.low[1:].sum(axis=0) + queue.high
                used[c] = with_work[-1] / (with_work[-1] + queue.low[0, -1])
                turns[c] = away * with_work[0] / (1 - with_work[0])
            if np.allclose(np.append(turns, used), before, rtol=1e-6, atol=0):
                return found
    raise ConvergenceError(
        f"the classes' turns did not settle in {_MOST_ROUNDS:,} rounds; the load is too near 1"
    )


def _vacation(switch: Floats, turn: Floats, used: Floats) -> Floats:
    """Return the rates round a cycle whose even phases are turns, and odd phases switches.

    The class's own turn is phase 0, and its rate out is left for the caller.
    """
    size = 2 * switch.size
    rates = np.zeros((size, size))
    for k in range(1, switch.size):
        rates[2 * k - 1, 2 * k : 2 * k + 2] = np.array([used[k], 1 - used[k]]) / switch[k - 1]
        rates[2 * k, 2 * k + 1] = used[k] / turn[k]
    rates[-1, 0] = 1 / switch[-1]
    return rates


def _alone(machine: Machine, which: int, cycle: Floats) -> Levels:
    """Solve one class's queue with vacations."""
    slots = int(machine.slots[which])

    def blocks(level: int) -> Blocks:
        local, down = cycle.copy(), np.zeros_like(cycle)
        local[0, 1] = 1 / machine.quanta[which]
        # The last job ends the turn.
        down[0, int(level == 1)] = machine.services[which] * min(level, slots)
        if level == 0:  # an empty turn is skipped
            local[-1, 1], local[-1, 0] = local[-1, 1] + local[-1, 0], 0
        return machine.arrivals[which] * np.eye(len(cycle)), local, down

    return Levels(blocks, max(slots, 2))
