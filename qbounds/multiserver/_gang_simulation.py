"""Simulate a gang-scheduled machine, by following its Markov chain from jump to jump."""

from collections import deque
from typing import Any

import numpy as np

from qbounds._arrays import Floats
from qbounds.multiserver._gang_machine import Machine
from qbounds.simulation.compiling import compiled
from qbounds.simulation.driver import streams


class Run:
    """One run, which hands each class the mean response time of each batch of its jobs.

    By Little's law, that is the area under the class's number of jobs, over the number that left.
    """

    def __init__(self, machine: Machine, jumps: int, seed: int) -> None:
        self._machine, self._jumps = machine, jumps
        self._rng, *_ = streams(seed)
        self._jobs = np.zeros(machine.classes, dtype=np.int64)
        self._place = np.zeros(2, dtype=np.int64)
        self._area = np.zeros(machine.classes)
        self._batches: list[deque[tuple[int, float]]] = [deque() for _ in machine.arrivals]
        # While the machine is empty, this is the chance that a job comes during each switch.
        odds = machine.arrivals.sum() * machine.overheads
        self._ends_idling = odds / (1 + odds)

    def responses(self, which: int) -> Floats:
        while not self._batches[which]:
            left = np.zeros_like(self._jobs)
            state = self._jobs, self._place, self._area, left
            draws = self._rng.random((self._jumps, 2))
            compiled(_jump)(draws, *self._machine, self._ends_idling, *state)
            for c in np.flatnonzero(left):
                self._batches[c].append((int(left[c]), self._area[c] / left[c]))
                self._area[c] = 0
        return np.full(*self._batches[which].popleft())


class Kernel:
    """One class's view of a run, in the form that the simulation driver takes."""

    def __init__(self, run: Run, which: int, arrival_rate: float, relaxation: float) -> None:
        self._run, self._which = run, which
        self.arrival_rate, self.typical_response = arrival_rate, relaxation
        self.memory = 1 + arrival_rate * relaxation

    def advance(self) -> tuple[Floats, Floats]:
        responses = self._run.responses(self._which)
        return responses, responses


def _jump(
    draws: Any,
    arrivals: Any,
    services: Any,
    slots: Any,
    quanta: Any,
    overheads: Any,
    ends_idling: Any,
    jobs: Any,
    place: Any,
    area: Any,
    left: Any,
) -> None:
    """Make one jump for each row of draws. Each stay counts as its mean length."""
    classes, arriving, present = len(jobs), 0.0, 0
    for c in range(classes):
        arriving += arrivals[c]
        present += jobs[c]
    in_a_round = 0.0
    for c in range(classes):
        in_a_round += (1 - in_a_round) * ends_idling[c]
    turn, running = place[0], place[1]
    for row in range(len(draws)):
        ending = serving = 0.0
        if present == 0:  # skip to the switch during which the next job comes
            chance, so_far = draws[row, 1] * in_a_round, ends_idling[turn]
            for _ in range(classes - 1):
                if chance < so_far:
                    break
                turn = (turn + 1) % classes
                so_far += (1 - so_far) * ends_idling[turn]
        elif running:
            ending = 1 / quanta[turn]
            serving = services[turn] * min(jobs[turn], slots[turn])
        else:
            ending = 1 / overheads[turn]
        total = arriving + ending + serving
        stay = 1 / total
        for c in range(classes):
            area[c] += jobs[c] * stay
        pick = draws[row, 0] * total
        if pick < serving:
            jobs[turn] -= 1
            left[turn] += 1
            present -= 1
            running = 1 if jobs[turn] > 0 else 0
        elif pick < serving + ending:
            if running:
                running = 0
            else:
                turn = (turn + 1) % classes
                running = 1 if jobs[turn] > 0 else 0
        else:
            pick -= serving + ending
            comer = 0
            while comer < classes - 1 and pick >= arrivals[comer]:
                pick -= arrivals[comer]
                comer += 1
            jobs[comer] += 1
            present += 1
    place[0], place[1] = turn, running
