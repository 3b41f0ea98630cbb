"""A set of states, in an order that keeps sparse LU from filling in."""

import functools

import numpy as np
from numpy.typing import NDArray

from qbounds._arrays import Ints
from qbounds.expected_delay._slots import Rows


class StateSet:
    """Distinct rows, sorted as binary numbers with a digit for each slot.

    A departure lowers that number, and an arrival moves to the last of a run of states that share
    their leading digits. So elimination in this order adds few entries. A rung's gate comes last.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows[np.lexsort(np.sort(rows, axis=1).T)]
        self.tops = self.rows.max(axis=1)
        keys = hashed(self.rows)
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, rows: Rows) -> Ints:
        """Return the position of each row, or -1. A match of hashes is checked, never trusted."""
        keys = hashed(rows)
        order, found = np.argsort(keys), np.empty(len(rows), dtype=np.intp)
        found[order] = self._by_key[self._keys.searchsorted(keys[order]) % len(self)]
        return np.where((self.rows[found] == rows).all(axis=1), found, -1)


def numbered(rows: Rows, known: dict[bytes, int]) -> tuple[Ints, Rows]:
    """Number the rows, adding to ``known``. Also return the new ones, in the order of number."""
    before, keys = len(known), np.ascontiguousarray(rows).view(f"V{4 * rows.shape[1]}").ravel()
    numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], dtype=np.intp)
    distinct, first = np.unique(numbers, return_index=True)
    return numbers, rows[first[distinct >= before]]


def hashed(rows: Rows) -> NDArray[np.int64]:
    return np.einsum("ij,j->i", rows, _multipliers(rows.shape[1]))


@functools.cache
def _multipliers(count: int) -> NDArray[np.int64]:
    return np.random.default_rng(0).integers(-(2**63), 2**63, count, dtype=np.int64) | 1
