"""Identical servers with a queue each, where a job joins the shortest queue."""

from qbounds.shortest_queue.alternatives import (
    bernoulli_splitting,
    fork_join_approximation,
    round_robin,
)
from qbounds.shortest_queue.approximations import basic_approximation, improved_approximation
from qbounds.shortest_queue.bounds import threshold_bounds, waiting_tail_bounds
from qbounds.shortest_queue.model import ShortestQueue

__all__ = [
    "ShortestQueue",
    "basic_approximation",
    "bernoulli_splitting",
    "fork_join_approximation",
    "improved_approximation",
    "round_robin",
    "threshold_bounds",
    "waiting_tail_bounds",
]
