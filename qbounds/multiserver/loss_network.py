"""Erlang loss networks: a call holds circuits on every link of its route, or is lost.

Calls arrive in Poisson streams, and only the means of their holding times matter. All three
functions take the network in the same way. ``routes[r][j]`` is the number of circuits that a call
on route r needs on link j, and may be a SciPy sparse array. ``loads[r]`` is the route's arrival
rate times its mean holding time. ``capacities[j]`` is the number of circuits on link j.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np
from scipy import sparse

from qbounds._arguments import count, exactly, non_negative, non_negative_array, one_of, whole
from qbounds._arrays import Floats, Ints, Matrix, as_matrix
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.multiserver._capacity_plan import Market, plan
from qbounds.multiserver._loss_checks import solved, verdict
from qbounds.multiserver._product_form import exact_losses, work
from qbounds.multiserver._reduced_load import Network

__all__ = ["Plan", "exact", "fixed_point", "plan_capacity"]

_Method = Literal["kaufman_roberts", "erlang"]

_MOST_CIRCUITS, _MOST_LOAD = 10**8, 1e30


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
    network = Network(_capacities(capacities, needs), needs, offered)
    max_work = whole("max_work", max_work)
    if (needed := work(network)) > max_work:
        raise ModelError(
            f"the exact solution needs about {Decimal(needed):.1e} operations, more than "
            f"max_work={max_work:,}; raise that, or use fixed_point"
        )
    return tuple(exact_losses(network).tolist())


def fixed_point(
    capacities: Iterable[int],
    routes: Matrix,
    loads: Iterable[float],
    *,
    method: _Method = "kaufman_roberts",
) -> tuple[float, ...]:
    """Approximate each route's loss, by treating the links as independent.

    Each link is offered the calls that the other links let through. The equations are solved by
    Newton's method, which also converges under overload, where repeated substitution can cycle.

    Parameters
    ----------
    capacities, routes, loads
        The network.
    method
        By default each link is solved exactly, by Kaufman and Roberts's recursion. With
        ``"erlang"``, a call counts as a separate request for each of its circuits. That is the
        survey's eq. 6, and can understate the loss of wide calls by many powers of ten. The two
        agree if no call needs more than one circuit on a link. Eq. 6 is also the fallback if the
        recursion would take over five million steps in each pass.

    Warns
    -----
    AccuracyWarning
        If some route's loss may be more than 10% off, as happens when links carry mostly the same
        calls. A small network is checked against `exact`, and a large one by an estimate of the
        error. Losses below one in a million are not judged.

    Examples
    --------
    >>> losses = fixed_point((20, 20), routes=((1, 1), (1, 0), (0, 1)), loads=(10, 11, 9))
    >>> [round(loss, 6) for loss in losses]
    [0.239926, 0.16016, 0.094977]
    >>> narrow, wide = fixed_point([155], routes=[[1], [24]], loads=[40, 2])
    >>> round(wide, 4)
    0.0808
    """
    needs, offered = _network(routes, loads)
    network = Network(_capacities(capacities, needs), needs, offered)
    solution = solved(network, _whole_calls(method))
    if trouble := verdict(network, solution).trouble:
        warnings.warn(trouble, AccuracyWarning, stacklevel=2)
    return tuple(solution.losses.tolist())


def plan_capacity(
    routes: Matrix,
    loads: Iterable[float],
    *,
    revenues: Iterable[float],
    costs: Iterable[float],
    method: _Method = "kaufman_roberts",
) -> Plan:
    """Choose the capacities that give the most profit, with losses by `fixed_point`.

    The search finds a local optimum: adding or removing one circuit on one link, or one call's
    worth along one route, gains nothing. It suits networks of up to a few dozen links.

    If the network is small, every design is then priced exactly. The best is returned instead, with
    its exact figures, if it earns 2% more than the plan, or if the fixed point has the plan's
    profit more than 5% off, or a loss more than 10%.

    Parameters
    ----------
    routes, loads
        The network.
    revenues
        For each route, what a call in progress earns per unit of time.
    costs
        For each link, what a circuit costs per unit of time.
    method
        As for `fixed_point`. A plan made with ``"erlang"`` is never replaced, only warned about.

    Warns
    -----
    AccuracyWarning
        If the plan's losses or its profit may be more than 10% off.

    Examples
    --------
    >>> plan_capacity(routes=[[1]], loads=[10], revenues=[1], costs=[0.2]).capacities
    (15,)
    >>> plan_capacity([[1], [24]], loads=[40, 2], revenues=[1, 24], costs=[0.2]).capacities
    (142,)
    """
    needs, offered = _network(routes, loads)
    earns = np.array(exactly(needs.shape[0], "revenues", revenues, non_negative)) * offered
    prices = np.array(exactly(needs.shape[1], "costs", costs, non_negative))
    if not prices.all():
        raise ModelError(f"costs[{prices.argmin()}] is 0, so more circuits would always pay")
    market = Market(needs, offered, earns, prices)
    start = _capacities(market.first_guess(), needs)
    design, trouble = plan(market, start, _whole_calls(method))
    if trouble:
        warnings.warn(trouble, AccuracyWarning, stacklevel=2)
    return Plan(
        capacities=tuple(design.sizes.tolist()),
        profit=design.profit,
        losses=tuple(design.losses.tolist()),
    )


def _whole_calls(method: str) -> bool:
    return one_of("method", method, ("kaufman_roberts", "erlang")) == "kaufman_roberts"


def _loads(loads: Iterable[float], routes: int) -> Floats:
    if type(loads) is np.ndarray and loads.dtype == float and loads.shape == (routes,):
        return non_negative_array("loads", loads)  # the same checks, all at once
    return np.array(exactly(routes, "loads", loads, non_negative))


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
    offered = _loads(loads, needs.shape[0])
    if offered.max() > _MOST_LOAD:
        raise ModelError(f"loads[{offered.argmax()}]={offered.max():g} is above {_MOST_LOAD:g}")
    return needs, offered


def _capacities(capacities: Iterable[int], needs: sparse.csr_array) -> Ints:
    sizes = exactly(needs.shape[1], "capacities", capacities, count)
    if max(sizes) > _MOST_CIRCUITS:
        raise ModelError(f"capacities must be at most {_MOST_CIRCUITS:,}, not {max(sizes):,}")
    return np.array(sizes)
