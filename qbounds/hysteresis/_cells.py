"""The pairs (level, jobs) of the boundary, and how arrivals and departures move among them."""

import numpy as np

from qbounds._arguments import instance, whole
from qbounds.errors import ModelError
from qbounds.hysteresis.model import Hysteresis

MAX_STATES = 5_000_000


def count_states(scaler: Hysteresis) -> int:
    """Count the boundary B_0 of eq. 13, or the entries of R's triangle if they are more."""
    lows = (0, *scaler.reverse)
    highs = (*scaler.forward, max(scaler.forward, default=0) + 1)
    widths = [high - low for low, high in zip(lows, highs, strict=True)]
    if scaler._instant:
        return max(1 + sum(widths), scaler.servers * (scaler.servers + 1) // 2)
    return 1 + sum(level * width for level, width in enumerate(widths, 1))


class Cells:
    """The cells of levels 1 to K, each level in order of jobs. The last cell borders on the tail.

    Attributes
    ----------
    level, jobs
        Of each cell.
    first
        The first cell of each level, indexed from level 1, and then the number of cells.
    up, down
        The cell that an arrival, and a departure, leads to; or -1.
    """

    def __init__(self, scaler: Hysteresis, max_states: int) -> None:
        instance("scaler", scaler, Hysteresis)
        self.states, max_states = count_states(scaler), whole("max_states", max_states)
        if self.states > max_states:
            raise ModelError(
                f"the boundary has {self.states:,} states, more than max_states={max_states:,}"
            )
        lows = np.array([0, *scaler.reverse]) + 1
        highs = np.array([*scaler.forward, max(scaler.forward, default=0) + 1])
        widths = highs - lows + 1
        self.first = np.concatenate([[0, 0], np.cumsum(widths)])
        self.level = np.repeat(np.arange(1, scaler.servers + 1), widths)
        cell, zero = np.arange(self.level.size), self.first[1:-1] - lows
        self.jobs = cell - zero[self.level - 1]
        self.up, self.down = cell + 1, cell - 1
        self.up[self.first[2:] - 1] = np.append(zero[1:] + highs[:-1] + 1, -1)
        self.down[self.first[1:-1]] = np.append(-1, zero[:-1] + lows[1:] - 1)

    def from_above(self, level: int) -> int:
        """The cell at which a level is entered from the next one up."""
        return int(self.down[self.first[level + 1]])

    def from_below(self, level: int) -> int:
        return int(self.up[self.first[level] - 1]) if level > 1 else 0
