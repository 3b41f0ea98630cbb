"""Replay one log on pools of many sizes, to find the smallest that meets a goal."""

import math
from dataclasses import dataclass

import numpy as np

from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds._search import first_passing
from qbounds.errors import ConvergenceError
from qbounds.simulation.pool import MAX_SLOTS
from qbounds.traces._replay import Setup
from qbounds.traces._trace import Trace

_USUAL_REPLAYS = 25  # for the progress bar


@dataclass(frozen=True)
class Goal:
    """The most that a percentile, or else the mean, of a measure may be."""

    target: float
    percentile: float | None
    measure: str

    def __str__(self) -> str:
        statistic = "mean" if self.percentile is None else f"p{self.percentile:.10g}"
        return f"{statistic} {self.measure.replace('_', ' ')}"

    def value(self, trace: Trace, waits: Floats) -> float:
        times = waits if self.measure == "waiting_time" else waits + trace.service_times
        if self.percentile is None:
            return float(times.mean())
        return float(np.percentile(times, self.percentile))

    def floor(self, trace: Trace) -> float:
        """Return the value if no request waits, which no pool can better."""
        return self.value(trace, np.zeros(len(trace)))

    def is_met_by(self, value: float) -> bool:
        return value <= self.target * (1 + 1e-12)  # a log in milliseconds can hit it exactly


@dataclass(frozen=True)
class Outcome:
    value: float
    overloaded: bool
    met: bool


class Search:
    """Each size is replayed once under each of the seeds that it needs, and remembered."""

    def __init__(self, trace: Trace, setup: Setup, goal: Goal, seeds: range, bar: Progress) -> None:
        self._trace, self._setup, self._goal = trace, setup, goal
        self._seeds, self._bar = seeds, bar
        self._known: dict[tuple[int, int], Outcome] = {}

    def outcomes(self, servers: int) -> list[Outcome]:
        return [self._outcome(servers, seed) for seed in self._seeds_for(servers)]

    def fewest(self) -> int:
        """Return a size that meets the goal under every seed, where one fewer does not."""

        def once(servers: int) -> bool:
            return self._outcome(servers, self._seeds[0]).met

        def always(servers: int) -> bool:
            return all(self._outcome(servers, seed).met for seed in self._seeds_for(servers))

        busy = math.floor(min(self._setup.load(self._trace, 1), len(self._trace)))
        busy = min(busy, MAX_SLOTS // self._setup.slots)
        # Fewer servers than are kept busy can do only for a log of a few requests.
        too_few = 0 if busy == 0 or once(busy) else busy
        servers = first_passing(once, too_few, math.isqrt(too_few) + 1)
        servers = servers and first_passing(always, servers - 1, 1)
        if servers is None:
            raise self._out_of_reach()
        return servers

    def _seeds_for(self, servers: int) -> range:
        return self._seeds if self._setup.is_random(servers) else self._seeds[:1]

    def _outcome(self, servers: int, seed: int) -> Outcome:
        if (servers, seed) not in self._known:
            if servers > 1 and servers * self._setup.slots > MAX_SLOTS:
                raise self._out_of_reach()
            done = len(self._known)
            self._bar.update(done / max(_USUAL_REPLAYS, done + 3), f"{servers:,} servers")
            waits = self._setup.waits(self._trace, servers, seed, self._bar)
            value = self._goal.value(self._trace, waits)
            overloaded = self._setup.overloaded(self._trace, servers, waits)
            met = self._goal.is_met_by(value) and not overloaded
            self._known[servers, seed] = Outcome(value, overloaded, met)
        return self._known[servers, seed]

    def _out_of_reach(self) -> ConvergenceError:
        return ConvergenceError(
            f"no pool of up to {MAX_SLOTS:,} slots was found to meet target={self._goal.target:g} "
            f"with routing={self._setup.routing!r}"
        )
