"""The simulation kernel for a pool of identical servers, under four routing rules."""

import numpy as np

from qbounds._arrays import Floats
from qbounds._arrivals import MarkovModulated
from qbounds.distributions import Distribution
from qbounds.errors import ModelError
from qbounds.shortest_queue.model import ShortestQueue
from qbounds.simulation.driver import CHUNK, require_load, streams
from qbounds.simulation.pool import Pool


class PoolKernel:
    """Draws the jobs of a `ShortestQueue`. Time is in mean service times."""

    def __init__(self, queue: ShortestQueue, routing: str, choices: int | None, seed: int) -> None:
        self._queue = queue
        arrivals, services, draws = streams(seed)
        self._streams = {
            "interarrival": queue.interarrival._stream(arrivals),
            "service": queue.service._stream(services),
        }
        self._pool = Pool(
            servers=queue.servers,
            slots=queue.slots,
            routing=routing,
            choices=choices,
            rng=draws,
            replacement=queue.replacement,
        )
        require_load(queue.load)

        self.arrival_rate, self.typical_response = queue.arrival_rate, 1 / queue.service_rate
        self.memory = _memory(queue, routing, self._pool.choices)

    def advance(self) -> tuple[Floats, Floats]:
        queue = self._queue
        count = max(CHUNK, queue.servers * queue.slots)
        times = np.cumsum(self._draw("interarrival", count))
        times *= queue.service_rate / queue.arrival_rate
        services = self._draw("service", count)
        waits = self._pool.serve(times, services)
        responses, mean_service = waits + services, 1 / queue.service_rate
        waits *= mean_service
        responses *= mean_service
        return waits, responses

    def _draw(self, name: str, count: int) -> Floats:
        """Sample a shape. The loops index by these times, so a user's own shape is checked."""
        shape = getattr(self._queue, name)
        drawn = np.ascontiguousarray(self._streams[name](count), dtype=float)
        if type(shape).__module__ in (Distribution.__module__, MarkovModulated.__module__):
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
    variability = queue.interarrival._long_run_scv + queue.service.scv + (1 if at_random else 0)
    relaxation = variability * queue.load / (1 - queue.load) ** 2
    turnover = queue.servers * queue.slots * (1 + queue.service.scv) / 2
    # Routing that looks at lengths makes the pool act as one queue; blind routing does not.
    if at_random or routing == "round_robin":
        relaxation *= queue.servers
    elif routing == "power_of_d":
        turnover /= 1 - queue.load
    # A run must also meet the rare long services many times, or its spread will not show them.
    rare = queue.service._tail_weight + queue.interarrival._memory
    return min(relaxation + turnover + rare, 1e15)
