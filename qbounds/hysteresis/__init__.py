"""An autoscaler: one queue whose servers start and stop at thresholds, with set-up times."""

from qbounds.hysteresis._decomposition import decomposition
from qbounds.hysteresis._exact import exact
from qbounds.hysteresis.design import Design, best_thresholds
from qbounds.hysteresis.model import Hysteresis
from qbounds.hysteresis.solution import Solution

__all__ = ["Design", "Hysteresis", "Solution", "best_thresholds", "decomposition", "exact"]
