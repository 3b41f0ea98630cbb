"""Erlang loss networks: a call holds circuits on every link of its route, or is lost.

Calls arrive in Poisson streams, and only the means of their holding times matter. All three
functions take the network in the same way. ``routes[r][j]`` is the number of circuits that a call
on route r needs on link j, and may be a SciPy sparse array. ``loads[r]`` is the route's arrival
rate times its mean holding time. ``capacities[j]`` is the number of circuits on link j.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from qbounds._arguments import count, exactly, non_negative, whole
from qbounds._arrays import Floats, Ints, Matrix, as_matrix
from qbounds._interruptible import interruptible
from qbounds._progress import Progress
from qbounds.errors import ConvergenceError, ModelError
from qbounds.multiserver._erlang import link_terms

__all__ = ["Plan", "exact", "fixed_point", "plan_capacity"]

_MOST_CIRCUITS, _MOST_LOAD = 10**8, 1e30
_DENSE_LINKS = 4000


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What `plan_capacity` found: ``capacities``, ``profit``, and each route's ``losses``.

    Examples
    --------
    >>> plan = plan_capacity(routes=[[1]], loads=[10], revenues=[1], costs=[0.2])
    >>> round(plan.profit, 3), round(plan.losses[0], 4)
    (6.635, 0.0365)
    """

    capacities: tuple[int, ...]
    profit: float
    losses: tuple[float, ...]


def exact(
    capacities: Iterable[int], routes: Matrix, loads: Iterable[float], *, max_work: int = 10**8
) -> tuple[float, ...]:
    """Return the probability that a call is lost, for each route, from the product form.

    The weights of the link occupancies ``c`` follow from
    ``c[j] q(c) = sum over r of routes[r][j] loads[r] q(c - routes[r])``. That takes the number of
    routes times the product of the ``capacities[j] + 1``, for each connected part of the network.
    If this is more than ``max_work``, `ModelError` is raised at once. The default allows a few
    seconds and under 1 GB.

    Examples
    --------
    >>> losses = exact(capacities=(20, 20), routes=((1, 1), (1, 0), (0, 1)), loads=(10, 11, 9))
    >>> [round(loss, 6) for loss in losses]
    [0.231968, 0.160977, 0.092645]
    """
    needs, offered = _network(routes, loads)
    sizes, max_work = _capacities(capacities, needs), whole("max_work", max_work)
    _, part_of = connected_components(needs.T @ needs)
    route_part = part_of[needs.indices[needs.indptr[:-1]]]
    parts = [
        (np.flatnonzero(part_of == p), np.flatnonzero(route_part == p)) for p in set(route_part)
    ]
    # A step of the recursion costs as much as a thousand of its entries.
    work = sum(
        (math.prod((sizes[links] + 1).tolist()) + 1000 * int(sizes[links].sum())) * (used.size + 3)
        for links, used in parts
    )
    if work > max_work:
        raise ModelError(
            f"the exact solution needs about {Decimal(work):.1e} operations, more than "
            f"max_work={max_work:,}; raise that, or use fixed_point"
        )
    losses, open_routes = np.empty(offered.size), _fits(needs, sizes)
    for links, used in parts:
        links = links[sizes[links] > 0] if (sizes[links] > 0).any() else links[:1]
        demands = needs[used][:, links].toarray().astype(np.intp)
        possible = open_routes[used]
        logs = _occupancy(sizes[links], demands, offered[used] * possible)
        weights = np.exp(logs - logs.max())
        losses[used] = [
            _blocked(weights, demand) / weights.sum() if fits else 1.0
            for demand, fits in zip(demands, possible, strict=True)
        ]
    return tuple(np.minimum(losses, 1).tolist())


def _occupancy(sizes: Ints, demands: Ints, offered: Floats) -> Floats:
    """Return log q, a slice of the first link's occupancy at a time."""
    if not sizes.size:
        return np.zeros(())
    logs, here = np.full(sizes + 1, -np.inf), demands[:, 0] > 0
    logs[0] = _occupancy(sizes[1:], demands[~here, 1:], offered[~here])
    steps: list[tuple[int, float, Any, Any]] = []
    for demand, load in zip(demands[here].tolist(), offered[here], strict=True):
        if load > 0:
            source = tuple(slice(0, -n or None) for n in demand[1:])
            target = tuple(slice(n, None) for n in demand[1:])
            steps.append((demand[0], math.log(demand[0] * load), source, target))
    for busy in range(1, sizes[0] + 1):
        for back, log_rate, source, target in steps:
            if back <= busy:
                term = logs[(busy - back, *source)] + (log_rate - math.log(busy))
                logs[(busy, *target)] = np.logaddexp(logs[(busy, *target)], term)
    return logs


def _blocked(weights: Floats, demand: Ints) -> float:
    """Sum the weights where the demand does not fit, by the first link that is too full."""
    total = 0.0
    for size, need in zip(weights.shape, demand, strict=True):
        total += weights[size - need :].sum()
        weights = weights[: size - need].sum(axis=0)
    return total


def fixed_point(
    capacities: Iterable[int], routes: Matrix, loads: Iterable[float]
) -> tuple[float, ...]:
    """Approximate each route's loss, by treating the links as independent (the survey's eq. 6).

    The equations are solved by Newton's method on the logarithms of the links' offered loads,
    which also converges under overload, where repeated substitution can cycle.

    Examples
    --------
    >>> losses = fixed_point((20, 20), routes=((1, 1), (1, 0), (0, 1)), loads=(10, 11, 9))
    >>> [round(loss, 6) for loss in losses]
    [0.239926, 0.16016, 0.094977]
    """
    needs, offered = _network(routes, loads)
    return tuple(_losses(_capacities(capacities, needs), needs, offered).tolist())


def _fits(needs: sparse.csr_array, sizes: Ints) -> NDArray[np.bool_]:
    """Which routes' calls would fit in the empty network."""
    return np.logical_and.reduceat(needs.data <= sizes[needs.indices], needs.indptr[:-1])


def _losses(sizes: Ints, needs: sparse.csr_array, offered: Floats) -> Floats:
    open_routes = _fits(needs, sizes)
    carrying = np.flatnonzero(open_routes & (offered > 0))
    links, y = np.unique(needs[carrying].indices), np.zeros(sizes.size)
    if links.size:
        busy = sizes[links].astype(float), needs[carrying][:, links], offered[carrying]
        y[links] = interruptible(lambda: _newton(*busy), links.size > 2000)
    return np.where(open_routes, -np.expm1(-(needs @ y)), 1.0)


def _newton(sizes: Floats, needs: sparse.csr_array, offered: Floats) -> Floats:
    """Return ``-log(1 - B)``, at which each link carries what its routes say it does."""
    by_link, log_offered = sparse.csr_array(needs.T), np.log(offered)
    link_of = np.repeat(np.arange(sizes.size), np.diff(by_link.indptr))

    def evaluate(t: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        y, slope, rest = link_terms(t, sizes)
        logs = (log_offered - needs @ y)[by_link.indices] + np.log(by_link.data)
        largest = np.maximum.reduceat(logs, by_link.indptr[:-1])
        shares = np.exp(logs - largest[link_of])
        total = np.add.reduceat(shares, by_link.indptr[:-1])
        return t - y - largest - np.log(total), y, slope, rest, shares / total[link_of]

    t = np.minimum(np.log(by_link @ offered), np.log(sizes))
    residual, y, slope, rest, shares = evaluate(t)
    for _ in range(500):
        if np.abs(residual).max() < 1e-13 * (10 + sizes.max() / 10):
            return y
        mix = sparse.csr_array((shares, by_link.indices, by_link.indptr), by_link.shape)
        jacobian = (mix @ needs) * slope + sparse.diags_array(rest + 1e-13)
        if sizes.size <= _DENSE_LINKS:
            step = np.linalg.solve(jacobian.toarray(), residual)
        else:
            step = spsolve(sparse.csc_array(jacobian), residual)
        # Where links are nearly interchangeable, a full step would be enormous.
        length, size = min(1.0, 5 / np.abs(step).max()), np.linalg.norm(residual)
        while np.linalg.norm((trial := evaluate(t - length * step))[0]) > size * (1 + 1e-9):
            length /= 2
        t, (residual, y, slope, rest, shares) = t - length * step, trial
    raise ConvergenceError(f"the fixed point's residual is still {np.abs(residual).max():.1e}")


def plan_capacity(
    routes: Matrix, loads: Iterable[float], *, revenues: Iterable[float], costs: Iterable[float]
) -> Plan:
    """Choose the capacities that give the most profit, with losses by `fixed_point`.

    The result is a local optimum: adding or removing one circuit on one link, or one call's worth
    along one route, gains nothing. It suits networks of up to a few dozen links. The fixed point
    understates the loss of calls that take a large part of a link, so check such a plan with
    `exact`.

    Parameters
    ----------
    routes, loads
        The network.
    revenues
        For each route, what a call in progress earns per unit of time.
    costs
        For each link, what a circuit costs per unit of time.

    Examples
    --------
    >>> plan_capacity(routes=[[1]], loads=[10], revenues=[1], costs=[0.2]).capacities
    (15,)
    """
    needs, offered = _network(routes, loads)
    earns = np.array(exactly(needs.shape[0], "revenues", revenues, non_negative)) * offered
    prices = np.array(exactly(needs.shape[1], "costs", costs, non_negative))
    if not prices.all():
        raise ModelError(f"costs[{prices.argmin()}] is 0, so more circuits would always pay")
    moves = np.unique(np.vstack([np.eye(prices.size), needs.toarray()]), axis=0).astype(np.intp)

    def profit(sizes: Ints) -> float:
        bar.tick()
        return float(earns @ (1 - _losses(sizes, needs, offered)) - prices @ sizes)

    # Start with room for the mean traffic of the routes that can pay for their circuits.
    traffic = needs.T @ (offered * (earns > offered * (needs @ prices)))
    sizes = _capacities(np.ceil(traffic), needs)
    with Progress("qbounds") as bar:
        best, step = profit(sizes), max(math.isqrt(sizes.max()) // 2, 1)
        while step:
            before = best
            # Closing a link or a route altogether can pay, though shrinking it a little does not.
            for move in [*moves * step, *moves * -step, *moves * -_MOST_CIRCUITS]:
                while (value := profit(trial := np.maximum(sizes + move, 0))) > best:
                    sizes, best = trial, value
            step = step if best > before else step // 2
    losses = tuple(_losses(sizes, needs, offered).tolist())
    return Plan(capacities=tuple(sizes.tolist()), profit=best, losses=losses)


def _network(routes: Matrix, loads: Iterable[float]) -> tuple[sparse.csr_array, Floats]:
    entries = sparse.coo_array(as_matrix("routes", routes))
    for i in np.flatnonzero((entries.data < 0) | (entries.data % 1 != 0))[:1]:
        count(f"routes[{entries.row[i]}][{entries.col[i]}]", float(entries.data[i]))
    if entries.max() > _MOST_CIRCUITS:
        raise ModelError(
            f"routes may need at most {_MOST_CIRCUITS:,} circuits, not {entries.max():g}"
        )
    needs = sparse.csr_array(entries)
    needs.eliminate_zeros()
    for empty in np.flatnonzero(np.diff(needs.indptr) == 0)[:1]:
        raise ModelError(f"routes[{empty}] uses no link")
    offered = np.array(exactly(needs.shape[0], "loads", loads, non_negative))
    if offered.max() > _MOST_LOAD:
        raise ModelError(f"loads[{offered.argmax()}]={offered.max():g} is above {_MOST_LOAD:g}")
    return needs, offered


def _capacities(capacities: Iterable[int], needs: sparse.csr_array) -> Ints:
    sizes = exactly(needs.shape[1], "capacities", capacities, count)
    if max(sizes) > _MOST_CIRCUITS:
        raise ModelError(f"capacities must be at most {_MOST_CIRCUITS:,}, not {max(sizes):,}")
    return np.array(sizes)
