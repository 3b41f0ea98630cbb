"""Drain a fluid network at the least holding cost, by linear programming.

A control gives each class a share ``u`` of its station's time. The buffers then change at the rate
``arrival_rates + M u``, where M takes ``service_rates[c] * u[c]`` from class c to its next class.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from qbounds._arguments import exactly, instance, non_negative, positive, whole
from qbounds.errors import ConvergenceError, ModelError
from qbounds.markov._arrays import Floats
from qbounds.multiserver.network import Network, Path

__all__ = ["myopic_draining", "optimal_draining"]

_MOST_VARIABLES = 200_000


class _Problem:
    """The checked arguments, in units that make the start, the rates and the costs about 1."""

    def __init__(
        self, network: Network, start: Iterable[float], holding_costs: Iterable[float]
    ) -> None:
        self.size = size = len(instance("network", network, Network).stations)
        levels = np.array(exactly(size, "start", start, non_negative))
        costs = np.array(exactly(size, "holding_costs", holding_costs, positive))
        self._amount, self._speed = levels.max() or 1.0, max(network.service_rates)
        self.start, self.costs = levels / self._amount, costs / costs.max()
        self.arrivals = np.divide(network.arrival_rates, self._speed)
        routing = np.eye(size + 1)[network._next, :size].T
        self.moves = (routing - np.eye(size)) * network.service_rates / self._speed
        self.stations = np.eye(len(network.loads))[list(network.stations)].T
        work = self.stations @ np.linalg.solve(-self.moves, self.start)
        self.least_time = float((work / (1 - np.array(network.loads))).max())

    def path(self, times: Floats, levels: Floats) -> Path:
        return Path(times * (self._amount / self._speed), np.maximum(levels, 0) * self._amount)


def optimal_draining(
    network: Network, *, start: Iterable[float], holding_costs: Iterable[float], steps: int = 400
) -> Path:
    """Return the cheapest way to empty the network, among controls that change only on a grid.

    The path is one that the fluid can really follow, so its cost is never below the optimum over
    all controls. The excess falls with about the square of ``steps``.

    Parameters
    ----------
    network
        The system.
    start
        The fluid in each buffer at time 0.
    holding_costs
        For each class, per unit of fluid and of time.
    steps
        The intervals in the grid. It is lengthened until the buffers are empty well before its end.

    Examples
    --------
    >>> one = Network(arrival_rates=[1], service_rates=[3], stations=[0], next_classes=[None])
    >>> round(optimal_draining(one, start=[1], holding_costs=[1]).cost([1]), 6)
    0.25
    """
    problem, steps = _Problem(network, start, holding_costs), whole("steps", steps, minimum=10)
    size, horizon = problem.size, 1.25 * problem.least_time
    if 2 * size * steps > _MOST_VARIABLES:
        raise ModelError(f"steps={steps:,} needs more than {_MOST_VARIABLES:,} variables")
    if not horizon:
        return problem.path(np.zeros(1), problem.start[None])
    each = sparse.eye_array(steps)
    change = sparse.kron(each - sparse.eye_array(steps, k=-1), sparse.eye_array(size))
    capacity = sparse.kron(each, problem.stations)
    for _ in range(40):
        # The unknowns are the levels at the end of each interval, then the controls during it.
        inflow = np.tile(problem.arrivals * horizon / steps, steps)
        inflow[:size] += problem.start
        found = _solved(
            np.append(np.tile(problem.costs, steps), np.zeros(size * steps)),
            A_ub=sparse.hstack([sparse.csr_array(capacity.shape), capacity]),
            b_ub=np.ones(capacity.shape[0]),
            A_eq=sparse.hstack([change, sparse.kron(each, -problem.moves * horizon / steps)]),
            b_eq=inflow,
        )
        levels = np.vstack([problem.start, found[: size * steps].reshape(steps, size)])
        if levels[-(steps // 10) :].max() < 1e-9:
            return problem.path(np.linspace(0, horizon, steps + 1), levels)
        horizon *= 1.5
    raise ConvergenceError("the cheapest control leaves fluid in the network for too long")


def myopic_draining(
    network: Network, *, start: Iterable[float], holding_costs: Iterable[float]
) -> Path:
    """At each moment, make the holding cost fall as fast as it can (Chen and Yao, 1993).

    The control changes only when a buffer empties, so the path is exact. Among controls that are
    equally good, it takes one that works the most. The arguments are as for `optimal_draining`.

    Examples
    --------
    >>> one = Network(arrival_rates=[1], service_rates=[3], stations=[0], next_classes=[None])
    >>> myopic_draining(one, start=[1], holding_costs=[1]).times
    array([0. , 0.5])
    """
    problem = _Problem(network, start, holding_costs)
    slopes, times, levels = problem.costs @ problem.moves, [0.0], [problem.start]
    while levels[-1].any():
        if len(times) > 2000:
            raise ConvergenceError("the myopic control still has fluid left after 2,000 changes")
        empty = levels[-1] == 0
        rows = np.vstack([problem.stations, -problem.moves[empty]])
        limits = np.append(np.ones(len(problem.stations)), problem.arrivals[empty])
        best = slopes @ _solved(slopes, A_ub=rows, b_ub=limits)
        rows, limits = np.vstack([rows, slopes]), np.append(limits, best)
        speed = problem.arrivals + problem.moves @ _solved(
            -np.ones(problem.size), A_ub=rows, b_ub=limits
        )
        falling = ~empty & (speed < 0)
        length = (levels[-1][falling] / -speed[falling]).min()
        after = levels[-1] + length * speed
        times.append(times[-1] + length)
        levels.append(np.where(after < 1e-10, 0.0, after))
    return problem.path(np.array(times), np.array(levels))


def _solved(costs: Floats, **constraints: Any) -> Floats:
    result = linprog(costs, method="highs", **constraints)
    if not result.success:
        raise ConvergenceError(f"the linear program failed: {result.message}")
    return np.asarray(result.x)
