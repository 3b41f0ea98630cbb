"""Drain a fluid network at the least holding cost, by linear programming.

A control gives each class a share ``u`` of its station's time. The buffers then change at the rate
``arrival_rates + M u``, where M takes ``service_rates[c] * u[c]`` from class c, and shares it
among the classes that come next.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from qbounds._arguments import exactly, instance, non_negative, positive, whole
from qbounds._arrays import Floats
from qbounds._interruptible import interruptible
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError
from qbounds.multiserver.network import Network, Path

__all__ = ["myopic_draining", "optimal_draining"]

_MOST_VARIABLES = 200_000
_AIM, _MOST_REFINED = 0.02, 5000  # a grid is halved for this share, while it has fewer levels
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
        routing = network._routes.matrix[:-1, :-1].toarray().T
        self.moves = (routing - np.eye(size)) * network.service_rates / self._speed
        self.stations = np.eye(len(network.loads))[list(network.stations)].T

    def path(self, times: Floats, levels: Floats) -> Path:
        return Path(times * (self._amount / self._speed), np.maximum(levels, 0) * self._amount)


def optimal_draining(
    network: Network, *, start: Iterable[float], holding_costs: Iterable[float], steps: int = 400
) -> Path:
    """Return the cheapest way to empty the network, among controls that change only on a grid.

    The path is one that the fluid can really follow, so its cost is never below the optimum over
    all controls. The excess falls with about the square of ``steps``. The program's prices put a
    floor under the optimum, and the grid is made finer if the cost is over 2% from that floor.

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

    Warns
    -----
    AccuracyWarning
        If the cost is still more than 10% from the floor.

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
        plan = _on_grid(problem, times[np.diff(times, prepend=-1) > 1e-9 * times])
        if plan.levels[plan.times > 0.9 * horizon].max() < 1e-7:
            break
        horizon *= 1.5
    else:
        raise ConvergenceError("the cheapest control leaves fluid in the network for too long")
    while plan.doubt > _AIM and size * plan.times.size < _MOST_REFINED:
        middles = (plan.times[1:] + plan.times[:-1]) / 2
        earlier = middles[0] * np.geomspace(0.05, 0.9, 12)
        plan = _on_grid(problem, np.unique(np.concatenate([earlier, middles, plan.times])))
    if plan.doubt > 0.1:
        warnings.warn(
            f"the least cost may be as much as {min(plan.doubt, 1):.0%} below this path's; use "
            "more steps, or rates, costs and amounts that are nearer in size",
            AccuracyWarning,
            stacklevel=2,
        )
    return problem.path(plan.times, plan.levels)


@dataclass(frozen=True, eq=False)
class _Plan:
    """The best path on a grid. ``doubt`` is the most that any other could save, as a share."""

    times: Floats
    levels: Floats
    doubt: float


def _on_grid(problem: _Problem, times: Floats) -> _Plan:
    size, lengths = problem.size, np.diff(times)
    each = sparse.eye_array(lengths.size)
    change = sparse.kron(each - sparse.eye_array(lengths.size, k=-1), sparse.eye_array(size))
    capacity = sparse.kron(each, problem.stations)
    inflow = np.kron(lengths, problem.arrivals)
    inflow[:size] += problem.start
    # The unknowns are the levels at the end of each interval, then the time that it gives
    # to each class. A level's weight is that of the trapezoid rule.
    unit = lengths.min() ** 0.5 * lengths.max() ** 0.5
    weights = (lengths + np.append(lengths[1:], 0)) / unit
    found = _solved(
        np.append(np.kron(weights, problem.costs), np.zeros(inflow.size)),
        A_ub=sparse.hstack([sparse.csr_array(capacity.shape), capacity]),
        b_ub=np.repeat(lengths, len(problem.stations)),
        A_eq=sparse.hstack([change, sparse.kron(each, -problem.moves)]),
        b_eq=inflow,
    )
    levels = np.vstack([problem.start, found.x[: inflow.size].reshape(-1, size)])
    cost = Path(times, np.maximum(levels, 0)).cost(problem.costs)
    prices = found.eqlin.marginals.reshape(-1, size) * unit / 2
    return _Plan(times, levels, abs(1 - _floor(problem, times, prices) / cost))


def _floor(problem: _Problem, times: Floats, prices: Floats) -> float:
    """Return a cost that no control can beat, given a price for each class in each interval.

    Let the prices p end at 0, and never fall faster than the holding costs. Integrating by parts,
    every path x costs at least ``p(0) @ x(0)`` plus the integral of ``p @ dx/dt``. That is least
    if each station always does what lowers the fluid's price fastest. The program's own prices,
    joined by straight lines, make this tight.
    """
    knots = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    prices = np.vstack([prices[0] + problem.costs * knots[1], prices, 0 * prices[0]])
    for k in range(knots.size - 2, -1, -1):
        prices[k] = np.minimum(prices[k], prices[k + 1] + problem.costs * (knots[k + 1] - knots[k]))
    gains = prices @ problem.moves
    best = sum((gains * serves).min(axis=1, initial=0) for serves in problem.stations)
    # This is concave between the knots, so the trapezoid rule errs on the safe side.
    rate = prices @ problem.arrivals + best
    return float(prices[0] @ problem.start + np.diff(knots) @ (rate[1:] + rate[:-1]) / 2)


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
        best = slopes @ _solved(slopes, A_ub=rows, b_ub=limits).x
        rows, limits = np.vstack([rows, slopes]), np.append(limits, best)
        efforts = _solved(-np.ones(problem.size), A_ub=rows, b_ub=limits).x
        speed = problem.arrivals + problem.moves @ efforts
        falling = ~empty & (speed < 0)
        length = (levels[-1][falling] / -speed[falling]).min()
        after = levels[-1] + length * speed
        times.append(times[-1] + length)
        levels.append(np.where(after < 1e-10, 0.0, after))
    return np.array(times), np.array(levels)


def _solved(costs: Floats, **constraints: Any) -> OptimizeResult:
    result = interruptible(lambda: linprog(costs, method="highs", **constraints), costs.size > 5000)
    if not result.success:
        raise ConvergenceError(f"the linear program failed: {result.message}")
    return result
