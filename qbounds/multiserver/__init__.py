"""The systems of Squillante's survey, "Stochastic analysis of multiserver systems"."""

from qbounds.multiserver import (
    affinity,
    compensation,
    coupled_processors,
    cycle_stealing,
    fork_join,
    gang_scheduling,
    loss_network,
    moments,
    priority,
)
from qbounds.multiserver._classes import ClassMeans

__all__ = [
    "ClassMeans",
    "affinity",
    "compensation",
    "coupled_processors",
    "cycle_stealing",
    "fork_join",
    "gang_scheduling",
    "loss_network",
    "moments",
    "priority",
]
