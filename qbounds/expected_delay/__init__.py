"""Servers of unequal speed, where a job joins the queue in which it expects to finish soonest."""

from qbounds.expected_delay.bounds import imbalance_bounds
from qbounds.expected_delay.capacity import (
    AggregatedModel,
    capacity_bounds,
    capacity_vector,
    full_service_model,
    majorization_model,
    suspension_model,
)
from qbounds.expected_delay.model import ExpectedDelay

__all__ = [
    "AggregatedModel",
    "ExpectedDelay",
    "capacity_bounds",
    "capacity_vector",
    "full_service_model",
    "imbalance_bounds",
    "majorization_model",
    "suspension_model",
]
