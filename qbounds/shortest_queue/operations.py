"""What `qbounds.solve` can ask of a `ShortestQueue`. Every model's folder offers the same."""

from qbounds.shortest_queue._kernel import PoolKernel
from qbounds.shortest_queue.bounds import mean_bounds
from qbounds.shortest_queue.model import ShortestQueue
from qbounds.simulation.driver import Kernel

__all__ = ["kernel", "mean_bounds"]


def kernel(queue: ShortestQueue, routing: str | None, choices: int | None, seed: int) -> Kernel:
    return PoolKernel(queue, "shortest_queue" if routing is None else routing, choices, seed)
