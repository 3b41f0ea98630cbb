"""The simulation kernel for a pool of identical servers, under four routing rules."""

from typing import Literal, get_args

import numpy as np

from qbounds._arguments import one_of, whole
from qbounds.distributions import Distribution
from qbounds.errors import ModelError
from qbounds.markov._arrays import Floats
from qbounds.shortest_queue._loops import index, route_blindly, route_by_length
from qbounds.shortest_queue.model import ShortestQueue
from qbounds.simulation._compile import compiled
from qbounds.simulation._driver import CHUNK, require_load, streams

Routing = Literal["shortest_queue", "bernoulli", "round_robin", "power_of_d"]

_MAX_SERVERS = 10_000_000
_MAX_DRAWS = 4_000_000  # routing draws held at a time


class PoolKernel:
    """Time is in mean service times, and restarts from zero with each chunk to keep its digits."""

    def __init__(self, queue: ShortestQueue, routing: str, choices: int | None, seed: int) -> None:
        servers = queue.servers
        if servers > _MAX_SERVERS:
            raise ModelError(
                f"servers={servers:,} is more than the {_MAX_SERVERS:,} that can be simulated"
            )
        require_load(queue.load)
        self._queue, self._routing = queue, one_of("routing", routing, get_args(Routing))
        self._choices = _checked_choices(choices, routing, servers)
        self._arrivals, self._services, self._draws = streams(seed)
        self._free, self._order = np.zeros(servers), np.arange(servers, dtype=index)
        self._leaves, self._server_of = np.empty(0), np.empty(0, dtype=index)
        self._next_in_turn = 0

        self.arrival_rate, self.typical_response = queue.arrival_rate, 1 / queue.service_rate
        self.memory = _memory(queue, routing, self._choices)

    def advance(self) -> tuple[Floats, Floats]:
        queue = self._queue
        count = max(CHUNK, queue.servers)
        times = np.cumsum(self._draw("interarrival", self._arrivals, count))
        times *= queue.service_rate / queue.arrival_rate
        services = self._draw("service", self._services, count)
        waits = np.empty(count)
        if self._routing == "bernoulli":
            chosen = self._draws.integers(queue.servers, size=count, dtype=np.intp)
            compiled(route_blindly)(times, services, chosen, self._free, waits)
        elif self._routing == "round_robin" or queue.servers == 1:
            chosen = (self._next_in_turn + np.arange(count)) % queue.servers
            self._next_in_turn = int(chosen[-1]) + 1
            compiled(route_blindly)(times, services, chosen, self._free, waits)
        else:
            step = max(_MAX_DRAWS // self._choices, 1)
            for part in (slice(first, first + step) for first in range(0, count, step)):
                self._route_by_length(times[part], services[part], waits[part])
        self._free -= times[-1]
        self._leaves -= times[-1]
        responses, mean_service = waits + services, 1 / queue.service_rate
        waits *= mean_service
        responses *= mean_service
        return waits, responses

    def _draw(self, name: str, rng: np.random.Generator, count: int) -> Floats:
        """Sample a shape. The loops index by these times, so a user's own shape is checked."""
        shape = getattr(self._queue, name)
        drawn = np.ascontiguousarray(shape.sample(rng, count), dtype=float)
        if type(shape).__module__ == Distribution.__module__:
            return drawn
        if drawn.shape != (count,) or not 0 <= drawn.min() <= drawn.max() < 1e100:
            raise ModelError(
                f"{name}={shape!r} must draw as many times as asked, finite and not negative"
            )
        # One huge draw can honestly lift the mean, so draws are capped for the test from above.
        margin = 1e-6 + 10 * np.sqrt(shape.scv / count)
        if drawn.mean() < 1 - margin or np.minimum(drawn, 10).mean() > 1 + margin:
            raise ModelError(
                f"{name}={shape!r} must draw times with mean 1, not {drawn.mean():.3g}"
            )
        return drawn

    def _route_by_length(self, times: Floats, services: Floats, waits: Floats) -> None:
        sampled = self._routing == "power_of_d"
        lengths = np.bincount(self._server_of, minlength=self._queue.servers).astype(index)
        if not sampled:
            self._order = np.argsort(lengths, kind="stable").astype(index)
        draws = self._draws.random((times.size, self._choices))
        size = self._leaves.size + times.size
        leaves, server_of = np.empty(size), np.empty(size, dtype=index)
        leaves[: self._leaves.size], server_of[: self._leaves.size] = self._leaves, self._server_of
        compiled(route_by_length)(
            times,
            services,
            draws,
            sampled,
            self._free,
            lengths,
            self._order,
            leaves,
            server_of,
            waits,
        )
        staying = np.flatnonzero(leaves > times[-1])
        self._leaves, self._server_of = leaves[staying], server_of[staying]


def _memory(queue: ShortestQueue, routing: str, choices: int) -> float:
    """Return roughly how many jobs pass while the pool forgets its state."""
    at_random = routing == "bernoulli" or (routing == "power_of_d" and choices == 1)
    # In heavy traffic a queue relaxes over (variability) / (1 - load)**2 of its own jobs.
    variability = queue.interarrival.scv + queue.service.scv + (1 if at_random else 0)
    relaxation = variability * queue.load / (1 - queue.load) ** 2
    turnover = queue.servers * (1 + queue.service.scv) / 2
    # Routing that looks at lengths makes the pool act as one queue; blind routing does not.
    if at_random or routing == "round_robin":
        relaxation *= queue.servers
    elif routing == "power_of_d":
        turnover /= 1 - queue.load
    # A run must also meet the rare long services many times, or its spread will not show them.
    return min(relaxation + turnover + queue.service._tail_weight, 1e15)


def _checked_choices(choices: int | None, routing: str, servers: int) -> int:
    """Return the number of random draws that routing a job takes."""
    if routing != "power_of_d":
        if choices is not None:
            raise ModelError(f"choices={choices!r} needs routing='power_of_d', not {routing!r}")
        return 1
    if choices is None:
        return min(2, servers)
    if whole("choices", choices) > servers:
        raise ModelError(f"choices must be at most servers={servers}, not {choices!r}")
    return int(choices)
