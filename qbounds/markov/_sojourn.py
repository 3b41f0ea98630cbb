"""Expected times spent in a set of states before leaving it, by sparse LU."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qbounds._arguments import EPSILON
from qbounds.markov._arrays import Floats

# Below this a probability is too near underflow to keep its relative accuracy.
NEGLIGIBLE = 1e-280


class Sojourn:
    """Solves ``x M = inflow``, where ``-M`` is the generator's block on a set that is left.

    ``M`` is a diagonally dominant M-matrix, so it is factorised with no pivoting. Its inverse
    is non-negative, which turns a residual into a limit on the error of every entry.

    Parameters
    ----------
    block
        ``M``.
    ordering
        SuperLU's column ordering. By default states are eliminated in the order given.
    """

    def __init__(self, block: sparse.csc_array, ordering: str = "NATURAL") -> None:
        self._block = block
        self._factors = splu(
            block,
            permc_spec=ordering,
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1 if ordering == "NATURAL" else None,
            options={"SymmetricMode": True, "Equil": False},
        )

    def times(self, inflow: Floats) -> Floats:
        return np.asarray(self._factors.solve(inflow, trans="T"))

    def error(self, inflow: Floats, times: Floats) -> float:
        """Return the largest relative error in ``times``, to first order.

        The arguments have a column for each solve.

        The residual is increased by what round-off in computing it, and in the rates
        themselves, could hide.
        """
        outflow = self._block.diagonal()[:, None] * times
        residual = np.abs(inflow - self._block.T @ times) + 8 * EPSILON * np.abs(outflow)
        matters = np.abs(times) > NEGLIGIBLE
        return float(np.abs(self.times(residual)[matters] / times[matters]).max(initial=0.0))
