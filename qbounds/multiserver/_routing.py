"""Where a network's jobs go after service: the checks, and the sums over a job's whole route."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from qbounds._arguments import exactly, non_negative
from qbounds._arrays import Floats, Ints
from qbounds.errors import ModelError

Rows = tuple[tuple[float, ...], ...]

_SLIP = 1e-12  # a row that sums to within this of 1 lets no job leave


def checked_routing(routing: Any, size: int) -> Rows:
    def row(name: str, values: Any) -> tuple[float, ...]:
        chances = exactly(size, name, values, non_negative)
        if sum(chances) > 1 + _SLIP:
            raise ModelError(f"{name} must sum to at most 1, but {chances} sums to {sum(chances)}")
        return chances

    if sparse.issparse(routing):
        routing = routing.toarray()
    if getattr(routing, "ndim", 1) == 2:
        routing = list(np.asarray(routing))
    return exactly(size, "routing", routing, row)


@dataclass(frozen=True, eq=False)
class Routes:
    """The branches that a job may take. The outside counts as one more class, the last.

    Attributes
    ----------
    targets, chances
        A row for each class, and a column for each branch. Short rows end in chances of zero.
    """

    targets: Ints
    chances: Floats

    @classmethod
    def fixed(cls, next_classes: Sequence[int | None]) -> Self:
        size = len(next_classes)
        targets = np.array([[size if after is None else after] for after in next_classes])
        return cls(targets, np.ones((size, 1)))

    @classmethod
    def random(cls, routing: Rows) -> Self:
        leaving = 1 - np.sum(routing, axis=1)
        full = np.column_stack([routing, np.where(leaving > _SLIP, leaving, 0)])
        full /= np.where(leaving > _SLIP, 1, 1 - leaving)[:, None]
        width = (full > 0).sum(axis=1).max()
        targets = np.argsort(full == 0, axis=1, kind="stable")[:, :width]
        return cls(np.ascontiguousarray(targets), np.take_along_axis(full, targets, axis=1))

    @property
    def matrix(self) -> sparse.csr_array:
        """The chance of each move, with a last row and column for the outside."""
        size, (sources, branches) = len(self.targets), np.nonzero(self.chances)
        places = sources, self.targets[sources, branches]
        return sparse.csr_array((self.chances[sources, branches], places), shape=(size + 1,) * 2)

    def trapped(self) -> Ints:
        """Return the classes from which a job can never leave."""
        size = len(self.targets)
        can_leave = breadth_first_order(self.matrix.T, size, return_predecessors=False)
        return np.setdiff1d(np.arange(size), can_leave)

    def flows(self, arrivals: Sequence[float] | Floats) -> Floats:
        """Solve the traffic equations: a class gets its arrivals, and what the others send it."""
        return self._summed(self.matrix[:-1, :-1].T, arrivals)

    def to_come(self, amounts: Floats) -> Floats:
        """For a job in each class, add up the amounts over the visits that it has yet to make."""
        return self._summed(self.matrix[:-1, :-1], amounts)

    @staticmethod
    def _summed(step: sparse.csr_array, first: Sequence[float] | Floats) -> Floats:
        equations = sparse.csc_array(sparse.eye_array(len(first)) - step)
        return np.maximum(spsolve(equations, np.asarray(first, dtype=float)), 0.0)
