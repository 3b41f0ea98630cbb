"""The simulation kernel for a pool of identical servers, under four routing rules."""

import numpy as np

from qbounds._arrays import Floats
from qbounds.distributions import Distribution
from qbounds.errors import ModelError
from qbounds.shortest_queue.model import ShortestQueue
from qbounds.simulation.driver import CHUNK, require_load, streams
from qbounds.simulation.pool import Pool


class PoolKernel:
    """Draws the jobs of a `ShortestQueue`. Time is in mean service times."""

    def __init__(self, queue: ShortestQueue, routing: str, choices: int | None, seed: int) -> None:
        self._queue = queue
        self._arrivals, self._services, draws = streams(seed)
        self._pool = Pool(
            servers=queue.servers, slots=1, routing=routing, choices=choices, rng=draws
        )
        require_load(queue.load)

        self.arrival_rate, self.typical_response = queue.arrival_rate, 1 / queue.service_rate
        self.memory = _memory(queue, routing, self._pool.choices)

    def advance(self) -> tuple[Floats, Floats]:
        queue = self._queue
        count = max(CHUNK, queue.servers)
        times = np.cumsum(self._draw("interarrival", self._arrivals, count))
        times *= queue.service_rate / queue.arrival_rate
        services = self._draw("service", self._services, count)
        waits = self._pool.serve(times, services)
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
