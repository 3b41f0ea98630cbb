"""Throughput in a random wireless network, under a cell scheme in the manner of Gupta and Kumar.

Nodes lie at random in a unit square, and each sends to the next in a random cycle. The square is
cut into cells. A packet hops from cell to cell, first across and then up or down. Cells take turns
to transmit, one packet a slot, and those that share a turn are far enough apart not to interfere.
"""

import math
from dataclasses import dataclass

import numpy as np

from qbounds._arguments import non_negative, positive, whole
from qbounds._arrays import Floats, Ints
from qbounds.errors import ModelError
from qbounds.simulation.driver import checked_seed, streams

__all__ = ["Layout", "cell_scheme"]

_MOST = 10**7  # nodes, and cells


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Layout:
    """One random network, as made by `cell_scheme`.

    Attributes
    ----------
    throughput
        The packets a slot that every node can send at once. It is 0 if a route crosses an empty
        cell.
    hops
        The mean number of transmissions that a packet needs.
    spacing
        Cells transmit together if their rows and columns agree modulo this.
    positions
        A row (x, y) for each node. Node i sends to node i + 1, and the last to the first.
    transmissions
        For each cell, indexed by column and then row, how many routes transmit from it.

    Examples
    --------
    >>> layout = cell_scheme(1000, seed=1)
    >>> layout.transmissions.shape, layout.spacing
    ((8, 8), 6)
    """

    throughput: float
    hops: float
    spacing: int
    positions: Floats
    transmissions: Ints

    def __repr__(self) -> str:
        cells = self.transmissions.size
        return f"Layout({cells:,} cells, throughput={self.throughput:.4g}, hops={self.hops:.4g})"


def cell_scheme(
    nodes: int, *, density: float = 2.0, guard: float = 0.5, seed: int | None = None
) -> Layout:
    """Place the nodes, route all their traffic, and find the rate that the busiest cell allows.

    Parameters
    ----------
    nodes
        2 or more.
    density
        A cell holds at least ``density * log(nodes)`` nodes on average. Much below 1, some are
        empty.
    guard
        A packet is received if every other sender is ``1 + guard`` times as far away as its own.
    seed
        A whole number that makes the layout repeatable.

    Examples
    --------
    >>> cell_scheme(10_000, seed=1)
    Layout(529 cells, throughput=6.013e-05, hops=15.42)
    """
    nodes, density = whole("nodes", nodes, minimum=2), positive("density", density)
    cells = nodes / density / math.log(nodes)
    if max(nodes, cells) > _MOST:
        raise ModelError(
            f"nodes={nodes:,} at density={density} gives over {_MOST:,} nodes or cells"
        )
    side = max(math.isqrt(int(cells)), 1)
    # A hop is at most sqrt(5) cells long, and another sender is at least spacing - 2 cells away.
    spacing = min(math.ceil(min((1 + non_negative("guard", guard)) * math.sqrt(5), side)) + 2, side)
    positions = streams(checked_seed(seed))[0].random((nodes, 2))
    x, y = (positions * side).astype(np.intp).T
    to_x, to_y = np.roll(x, -1), np.roll(y, -1)

    def senders(line: Ints, start: Ints, end: Ints) -> Ints:
        """Count, along each line of cells, the stretches that pass a cell and do not end in it."""
        marks, back = np.zeros((side, side + 1), dtype=np.intp), end < start
        np.add.at(marks, (line, np.minimum(start, end) + back), 1)
        np.add.at(marks, (line, np.maximum(start, end) + back), -1)
        return np.cumsum(marks, axis=1)[:, :side]

    transmissions = senders(y, x, to_x).T + senders(to_x, y, to_y)
    near = (x == to_x) & (y == to_y)
    np.add.at(transmissions, (x[near], y[near]), 1)
    occupied = np.bincount(x * side + y, minlength=side**2).reshape(side, side) > 0
    connected = bool(occupied[transmissions > 0].all())
    return Layout(
        throughput=connected / (spacing**2 * int(transmissions.max())),
        hops=float(transmissions.sum() / nodes),
        spacing=spacing,
        positions=positions,
        transmissions=transmissions,
    )
