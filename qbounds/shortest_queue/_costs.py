"""What a job pays for the queue that it joins, and the cost of each state of a ladder.

A ladder's cost takes a chain and a decay rate. A state of the repeating level stands for all its
repetitions, as `LadderSolution.mean` requires. Time is measured in mean service times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaln, hyp1f1, xlogy

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats, Ints
from qbounds.bounding.bracket import round_off
from qbounds.bounding.tails import (
    MOST_SERVICES,
    Interval,
    Question,
    stages_exceed,
    too_few_stages,
    with_repeats,
)
from qbounds.markov.sojourn import NEGLIGIBLE
from qbounds.shortest_queue._chain import Chain
from qbounds.shortest_queue.model import ShortestQueue

Cost = Callable[[Chain, float], Floats]

_UNDERFLOW = 750  # no service takes this long, as far as a float can tell


@dataclass(frozen=True)
class Lateness:
    """The chance that a job's wait, with its own service if ``own``, is longer than ``t``."""

    t: float
    own: bool
    slots: int

    def behind(self, jobs: Ints) -> Floats:
        """For a job that finds this many others at its server."""
        return self.after(np.maximum(jobs - self.slots + 1, 0))

    def after(self, departures: Ints) -> Floats:
        """For a job that needs this many departures, each at the rate ``slots``, to get a slot."""
        ticks = self.slots * self.t
        if self.slots == 1 or not self.own:
            return stages_exceed(departures + self.own, ticks)
        # Its own service ends at each later tick of the same clock with the chance 1 / slots.
        survives = 1 - 1 / self.slots
        return stages_exceed(departures, ticks) + _in_service(departures, ticks, survives)

    def __call__(self, chain: Chain, decay: float) -> Floats:
        shortest = chain.level - chain.depth[chain.phase]
        below = self.behind(np.arange(chain.top_level))[shortest[: chain.top]]
        ticks = self.slots * self.t
        # A wait cut short by 750 service times underflows, however long the job's own service.
        zero_below = too_few_stages(max(ticks - self.slots * _UNDERFLOW * self.own, 0))
        first = shortest[chain.top :] - self.slots + 1
        return np.append(below, with_repeats(self.after, first, 1, decay, ticks, zero_below))


@dataclass(frozen=True)
class TailRequest:
    """A question about a queue's waits, or its response times if ``own``, on the caller's clock."""

    queue: ShortestQueue
    question: Question
    own: bool

    @property
    def typical(self) -> float:
        return 1 / self.queue.service_rate

    def lateness(self, t: float) -> Lateness:
        slots = self.queue.slots
        return Lateness(min(t * self.queue.service_rate, MOST_SERVICES / slots), self.own, slots)

    def widened(self, t: float, chance: Interval) -> Interval:
        """Allow for the round-off in the load and in `lateness`, and for its limit on the time."""
        queue = self.queue
        ticks = t * queue.service_rate * queue.slots
        digits_lost = min(ticks, 1e3) + (min(ticks, MOST_SERVICES) * 30 if queue.slots > 1 else 0)
        slack = round_off(queue.servers * queue.slots, queue.load) + 4 * EPSILON * digits_lost
        low = max(chance.low * (1 - slack) - NEGLIGIBLE, 0.0) if ticks <= MOST_SERVICES else 0.0
        return Interval(low, chance.high * (1 + slack) + NEGLIGIBLE)


def waiting_time(chain: Chain, decay: float) -> Floats:
    """Waiting jobs over the arrival rate; by Little's law its mean is the mean wait."""
    waiting = chain.waiting.astype(float)
    waiting[chain.top :] += chain.servers * decay / (1 - decay)
    waiting[chain.top :] /= 1 - decay
    return waiting / chain.offered


def _in_service(departures: Ints, ticks: float, survives: float) -> Floats:
    """Sum ``survives**(j - n)`` times the Poisson(ticks) probability of j, over j >= n."""
    thinned = survives * ticks
    sums, many = np.empty(departures.shape), departures >= thinned
    n = departures[many]
    sums[many] = np.exp(xlogy(n, ticks) - ticks - gammaln(n + 1)) * hyp1f1(1, n + 1, thinned)
    n = departures[~many]
    sums[~many] = np.exp(xlogy(-n, survives) - ticks * (1 - survives)) * gammainc(n, thinned)
    return sums
