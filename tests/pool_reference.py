"""A pool with slots, choices and arrival phases, solved state by state. It uses no qbounds."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np
from reference import changed, solve_by_states
from scipy.linalg import expm

POISSON = [(0, 0, 1.0, True)]


def erlang(stages):
    """List (phase, next phase, rate, whether a job arrives), for one arrival a unit of time."""
    return [(i, (i + 1) % stages, stages, i + 1 == stages) for i in range(stages)]


def hyperexponential(scv):
    rare = (1 - np.sqrt((scv - 1) / (scv + 1))) / 2
    chances = (rare, 1 - rare)  # with balanced means, the rates are twice these
    return [(i, j, 2 * chances[i] * chances[j], True) for i in (0, 1) for j in (0, 1)]


def modulated(rates, switching):
    values, vectors = np.linalg.eig((np.array(switching) - np.diag(np.sum(switching, axis=1))).T)
    shares = vectors[:, np.argmax(values.real)].real
    mean = shares @ rates / shares.sum()
    arrivals = [(i, i, rate / mean, True) for i, rate in enumerate(rates)]
    changes = [
        (i, j, r / mean, False) for i, row in enumerate(switching) for j, r in enumerate(row)
    ]
    return [event for event in arrivals + changes if event[2]]


@dataclass
class Pool:
    """An arrival is lost if its queue holds ``cap`` jobs. `lost` says how often that is."""

    servers: int
    load: float
    slots: int = 1
    choices: int | None = None
    replacement: bool = False
    clock: tuple = tuple(POISSON)
    cap: int = 30

    @property
    def arrival_rate(self):
        return self.load * self.servers * self.slots

    @cached_property
    def ranks(self):
        """The chance of joining each place in the sorted list, by listing every sample."""
        if self.choices is None:
            return {0: 1.0}
        places = range(self.servers)
        if self.replacement:
            samples = list(product(places, repeat=self.choices))
        else:
            samples = list(permutations(places, self.choices))
        return {rank: n / len(samples) for rank, n in Counter(map(min, samples)).items()}

    def moves(self, state):
        queues, phase = state
        for place, length in enumerate(queues):
            if length:
                yield (changed(queues, place, -1), phase), min(length, self.slots)
        for before, after, rate, arrives in self.clock:
            for rank, chance in self.ranks.items() if before == phase else ():
                joins = arrives and queues[rank] < self.cap
                yield (changed(queues, rank, joins), after), rate * self.arrival_rate * chance

    @cached_property
    def found(self):
        """The distribution of the number of jobs that an arrival finds at its server."""
        found = np.zeros(self.cap + 1)
        for (queues, phase), p in solve_by_states(self.moves, ((0,) * self.servers, 0)).items():
            rate = sum(r for before, _, r, arrives in self.clock if arrives and before == phase)
            for rank, chance in self.ranks.items():
                found[queues[rank]] += p * rate * chance
        return found

    @property
    def lost(self):
        return self.found[-1]

    @property
    def mean_wait(self):
        """From what arrivals find, and not by Little's law as in the package."""
        return self.found @ np.maximum(np.arange(self.cap + 1) - self.slots + 1, 0) / self.slots

    def tail(self, t, own_service):
        """Follow the job through a chain whose state is the departures that it waits for."""
        size = self.cap - self.slots + 2
        generator = self.slots * (np.eye(size, k=-1) - np.eye(size))
        generator[0, 0] = -1
        counted = np.append(own_service, np.ones(size - 1))
        start = np.append(self.found[: self.slots].sum(), self.found[self.slots :])
        return float(start @ expm(generator * t) @ counted)
