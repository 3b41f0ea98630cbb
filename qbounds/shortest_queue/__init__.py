"""Identical servers with a queue each, where a job joins the shortest queue."""

from qbounds.shortest_queue.bounds import threshold_bounds, waiting_tail_bounds
from qbounds.shortest_queue.model import ShortestQueue

__all__ = ["ShortestQueue", "threshold_bounds", "waiting_tail_bounds"]
