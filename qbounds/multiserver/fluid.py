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
from qbounds._arrays import Floats
from qbounds._interruptible import interruptible
from qbounds.errors import ConvergenceError, ModelError
from qbounds.multiserver.network import Network, Path

__all__ = ["myopic_draining", "optimal_draining"]

_MOST_VARIABLES = 200_000
_WIDEST_SPREAD = 1e4  # beyond it, the solver's tolerances could hide a rate times a cost


class _Problem:
    """The checked arguments, in units that make the start, the rates and the costs about 1."""

    def __init__(
        self, network: Network, start: Iterable[float], holding_costs: Iterable[float]
    ) -> None:
        self.size = size = len(instance("network", network, Network).stations)
        levels = np.array(exactly(size, "start", start, non_negative))
        costs = np.array(exactly(size, "holding_costs", holding_costs, positive))
        for name, values in {
            "service_rates": network.service_rates,
            "holding_costs": costs,
        }.items():
            if max(values) > _WIDEST_SPREAD * min(values) * (1 + 1e-9):
                raise ModelError(f"{name} may differ by a factor of at most {_WIDEST_SPREAD:g}")
        self._amount, self._speed = levels.max() or 1.0, max(network.service_rates)
        self.start, self.costs = levels / self._amount, costs / costs.max()
        self.arrivals = np.divide(network.arrival_rates, self._speed)
        routing = np.eye(size + 1)[network._next, :size].T
        self.moves = (routing - np.eye(size)) * network.service_rates / self._speed
        self.stations = np.eye(len(network.loads))[list(network.stations)].T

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
        The even intervals in the grid. It also has shorter ones near the start, and the myopic
        policy's switching times, so the result is never worse than that policy.

    Examples
    --------
    >>> one = Network(arrival_rates=[1], service_rates=[3], stations=[0], next_classes=[None])
    >>> round(optimal_draining(one, start=[1], holding_costs=[1]).cost([1]), 6)
    0.25
    """
    problem, steps = _Problem(network, start, holding_costs), whole("steps", steps, minimum=10)
    size = problem.size
    if 3 * size * steps > _MOST_VARIABLES:
        raise ModelError(f"steps={steps:,} needs more than {_MOST_VARIABLES:,} variables")
    myopic, _ = _myopic(problem)
    horizon = 1.25 * myopic[-1]
    if not horizon:
        return problem.path(myopic, problem.start[None])
    for _ in range(40):
        early = np.geomspace(myopic[1] / 10, horizon, steps // 2)
        times = np.unique(np.concatenate([myopic, early, np.linspace(0, horizon, steps + 1)]))
        times = times[np.diff(times, prepend=-1) > 1e-9 * times]
        lengths = np.diff(times)
        each = sparse.eye_array(lengths.size)
        change = sparse.kron(each - sparse.eye_array(lengths.size, k=-1), sparse.eye_array(size))
        capacity = sparse.kron(each, problem.stations)
        inflow = np.kron(lengths, problem.arrivals)
        inflow[:size] += problem.start
        # The unknowns are the levels at the end of each interval, then the time that it gives
        # to each class. A level's weight is that of the trapezoid rule.
        weights = (
            (lengths + np.append(lengths[1:], 0)) / lengths.min() ** 0.5 / lengths.max() ** 0.5
        )
        found = _solved(
            np.append(np.kron(weights, problem.costs), np.zeros(inflow.size)),
            A_ub=sparse.hstack([sparse.csr_array(capacity.shape), capacity]),
            b_ub=np.repeat(lengths, len(problem.stations)),
            A_eq=sparse.hstack([change, sparse.kron(each, -problem.moves)]),
            b_eq=inflow,
        )
        levels = np.vstack([problem.start, found[: inflow.size].reshape(-1, size)])
        if levels[times > 0.9 * horizon].max() < 1e-7:
            return problem.path(times, levels)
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
    return problem.path(*_myopic(problem))


def _myopic(problem: _Problem) -> tuple[Floats, Floats]:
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
    return np.array(times), np.array(levels)


def _solved(costs: Floats, **constraints: Any) -> Floats:
    result = interruptible(lambda: linprog(costs, method="highs", **constraints), costs.size > 5000)
    if not result.success:
        raise ConvergenceError(f"the linear program failed: {result.message}")
    return np.asarray(result.x)
