"""What `qbounds.solve` can ask of a `ShortestQueue`. Every model's folder offers the same."""

from qbounds.shortest_queue._kernel import PoolKernel
from qbounds.shortest_queue._tails import tail_bounds
from qbounds.shortest_queue.bounds import mean_bounds
from qbounds.shortest_queue.model import ShortestQueue
from qbounds.simulation.driver import Kernel

__all__ = ["kernel", "mean_bounds", "tail_bounds"]


def kernel(queue: ShortestQueue, routing: str | None, choices: int | None, seed: int) -> Kernel:
    if routing is None:
        routing = "shortest_queue" if queue.choices is None else "power_of_d"
    if routing == "power_of_d" and choices is None:
        choices = queue.choices
    return PoolKernel(queue, routing, choices, seed)
