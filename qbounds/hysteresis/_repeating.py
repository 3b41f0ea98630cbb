"""The repeating part: all servers are wanted, and the phase is how many of them are active.

The phase only rises, so R is upper triangular (eqs. 15 to 17). Its diagonal entries are roots of
quadratics, and each column follows from those before it. Time is in mean service times.
"""

import numpy as np
from scipy.linalg import solve_triangular

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.hysteresis.model import Hysteresis


class Tail:
    """R, computed with no subtraction that loses digits.

    Attributes
    ----------
    returns
        ``R A_2`` off its diagonal: the rates at which excursions above a level change its phase.
    error
        The relative error allowed for in any sum over the tail.
    """

    def __init__(self, scaler: Hysteresis) -> None:
        servers, offered = scaler.servers, scaler.arrival_rate / scaler.service_rate
        active = np.arange(1.0, servers + 1)
        # With instant set-up only the last phase occurs, and any rate will do for the others.
        setup_rate = 1.0 if scaler._instant else scaler.setup_rate / scaler.service_rate
        setups = (servers - active) * setup_rate
        # The roots of active r^2 - (offered + active + setups) r + offered are 1 - below and
        # 1 + above. The larger of the two distances comes first, and their product gives the other.
        excess = offered + setups - active
        spread = np.hypot(excess, 2 * np.sqrt(active * setups))
        larger = (spread + np.abs(excess)) / 2
        above = np.where(excess >= 0, larger / active, setups / larger)
        self._below = below = np.where(excess >= 0, setups / larger, larger / active)

        self.rate_matrix = matrix = np.diag(offered / active / (1 + above))
        for j in range(1, 1 if scaler._instant else servers):
            system = -matrix[:j, :j]
            np.fill_diagonal(system, above[j] + below[:j])
            inflow = matrix[:j, j - 1] * (setups[j - 1] / active[j])
            matrix[:j, j] = solve_triangular(system, inflow, check_finite=False)
        self.returns = np.triu(matrix, 1) * active
        self.error = 16 * EPSILON * (servers**2 + float((offered / spread).max()))

    def summed(self, first: Floats) -> Floats:
        """Return ``first (R + R^2 + ...)``."""
        system = -self.rate_matrix
        np.fill_diagonal(system, self._below)
        return solve_triangular(system, first @ self.rate_matrix, trans="T", check_finite=False)
