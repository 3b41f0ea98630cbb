"""The rates of a pool's events. Time is measured in mean service times."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds._arrivals import Phases
from qbounds.markov import stationary
from qbounds.shortest_queue._sampled.states import States


class Groups(NamedTuple):
    """Each group of equal queues in some states, state by state and shortest first.

    Attributes
    ----------
    serving
        The rate at which the group finishes jobs.
    joined
        The chance that an arrival joins it.
    """

    state: Ints
    height: Ints
    serving: Floats
    joined: Floats


@dataclass(frozen=True)
class Rules:
    """A pool. ``within[n]`` is the chance that an arrival joins one of the n longest queues."""

    servers: int
    slots: int
    within: Floats
    phases: Phases

    @cached_property
    def phase_shares(self) -> Floats:
        changes = self.phases.silent + self.phases.arriving
        np.fill_diagonal(changes, 0)
        return stationary(changes - np.diag(changes.sum(axis=1)))

    @cached_property
    def arrival_rates(self) -> Floats:
        """In each phase."""
        return self.phases.arriving.sum(axis=1)

    @cached_property
    def offered(self) -> float:
        return float(self.phase_shares @ self.arrival_rates)

    def groups(self, states: States) -> Groups:
        state, height = states.groups()
        size = states.profile[state, height].astype(np.intp)
        longer = self.servers * (state + 1) - np.cumsum(size, dtype=np.int64)
        return Groups(
            state=state,
            height=height,
            serving=size * np.minimum(states.level[state] + height, self.slots).astype(float),
            joined=self.within[longer + size] - self.within[longer],
        )
