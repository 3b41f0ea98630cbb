"""Identical servers with a queue each, where a job joins the shortest queue."""

from qbounds.shortest_queue.alternatives import (
    bernoulli_splitting,
    fork_join_approximation,
    round_robin,
)
from qbounds.shortest_queue.approximations import basic_approximation, improved_approximation
from qbounds.shortest_queue.bounds import (
    response_tail_bounds,
    threshold_bounds,
    waiting_tail_bounds,
)
from qbounds.shortest_queue.many_servers import mean_field_approximation
from qbounds.shortest_queue.model import ShortestQueue
from qbounds.shortest_queue.sizing import Sizing, fewest_servers

__all__ = [
    "ShortestQueue",
    "Sizing",
    "basic_approximation",
    "bernoulli_splitting",
    "fewest_servers",
    "fork_join_approximation",
    "improved_approximation",
    "mean_field_approximation",
    "response_tail_bounds",
    "round_robin",
    "threshold_bounds",
    "waiting_tail_bounds",
]
