"""The fixed points of Section 6.2: loss networks, the plans made with them, and affinity.

The true losses come from adding up the product form one route at a time, with no recursion. The
library checks a doubtful answer by an exact solve if the network is small. The rows marked
"unchecked" switch that off, and so test the rule on which a large network has to rely.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numpy.typing import NDArray
from scipy.stats import poisson
from worst_case import Approximation, Comparison, Point, between

from qbounds.multiserver import affinity, loss_network

Array = NDArray[Any]

_NEGLIGIBLE = 1e-6  # smaller losses than this count as this


class Network(NamedTuple):
    capacities: Array
    routes: Array
    loads: Array

    def __str__(self) -> str:
        loads = ", ".join(f"{load:.3g}" for load in self.loads)
        return f"circuits {self.capacities.tolist()}, routes {self.routes.tolist()}, loads {loads}"


def _weights(network: Network) -> Array:
    """Return a multiple of the chance of each list of busy circuits."""
    shape = network.capacities + 1
    weights = np.zeros(shape)
    weights.flat[0] = 1
    for needs, load in zip(network.routes, network.loads, strict=True):
        most = (network.capacities[needs > 0] // needs[needs > 0]).min()
        logs = poisson.logpmf(np.arange(most + 1), load)
        before, weights = weights / weights.max(), np.zeros(shape)
        for calls, chance in enumerate(np.exp(logs - logs.max())):
            to = tuple(slice(busy, None) for busy in calls * needs)
            weights[to] += chance * before[tuple(map(slice, shape - calls * needs))]
    return weights


def true_losses(network: Network) -> Array:
    weights = _weights(network)
    room = np.maximum(network.capacities + 1 - network.routes, 0)
    return 1 - np.array([weights[tuple(map(slice, r))].sum() for r in room]) / weights.sum()


def small_network(
    point: Point, widest: int, largest: Sequence[int] = (250, 200, 36, 14)
) -> Network:
    """Up to four links, with a route on each, and three routes that cross several."""
    draws = iter(point)
    links = 1 + min(int(4 * next(draws) ** 0.8), 3)
    size, spread = between(next(draws) ** 0.5, 1, largest[links - 1]), next(draws) ** 2
    pressure = between(next(draws), 0.1, 10) ** (2 * abs(next(draws) - 0.5) * (4 / size) ** 0.25)
    capacities = np.array([max(round(size * 0.2 ** (spread * next(draws))), 1) for _ in range(4)])
    paths = np.vstack([[1, 1, 1, 1], [1, 1, 0, 0], [0, 1, 1, 0], np.eye(4, dtype=int)])[:, :links]
    crossing, breadth = between(next(draws), 0.003, 30), between(next(draws), 1, widest)
    routes, shares = [], []
    for path in paths:
        width, share = round(breadth ** next(draws)), between(next(draws) ** 0.5, 1e-3, 1)
        needs = np.minimum(path * width, capacities[:links])  # so a call's widths may differ
        if path.any():
            routes.append(needs)
            shares.append(share * (crossing if path.sum() > 1 else 1) / needs.max())
    # Each route's load is set by the links that it crosses.
    fullness = np.array(shares) @ routes / capacities[:links]
    fullest = np.array([fullness[needs > 0].max() for needs in routes])
    return Network(capacities[:links], np.array(routes), pressure * np.array(shares) / fullest)


def star(point: Point) -> tuple[Network, Array]:
    """A hub with up to 60 like spokes, and its true losses, found a spoke at a time."""
    draws = iter(point)
    spokes, size = round(between(next(draws), 2, 60)), round(between(next(draws), 2, 200))
    through, local = (min(round(between(next(draws) ** 2, 1, 24)), size) for _ in range(2))
    traffic = size * between(next(draws), 0.2, 5) ** (4 / size) ** 0.25
    share, alone = between(next(draws), 0.02, 0.99), between(next(draws), 0.01, 10)
    hub_traffic = spokes * min(traffic, size) * share * (1 + alone)
    hub = round(hub_traffic + (8 * next(draws) - 4) * (through * hub_traffic) ** 0.5)
    hub = max(hub, through)
    loads = [traffic * share / through, traffic * (1 - share) / local]
    loads.append(hub_traffic * alone / (1 + alone))
    eye = np.eye(spokes + 1, dtype=int)
    routes = np.vstack([through * (eye[0] + eye[1:]), local * eye[1:], eye[0]])
    network = Network(
        np.array([hub] + [size] * spokes), routes, np.repeat(loads, [spokes] * 2 + [1])
    )

    def spoke(circuits: int) -> Array:
        """The weight of each number of the hub's circuits that one spoke holds."""
        busy, weights = np.arange(0, circuits + 1, through), np.zeros(size + 1)
        room = poisson.cdf((circuits - busy) // local, loads[1])
        weights[busy] = poisson.pmf(busy // through, loads[0]) * room
        return weights

    others, usual = poisson.pmf(np.arange(hub + 1), loads[2]), spoke(size)
    for _ in range(spokes - 1):
        others = np.convolve(others, usual / usual.sum())[: hub + 1]
    totals = [
        np.convolve(others, spoke(size - on_spoke))[: hub + 1 - on_hub].sum()
        for on_hub, on_spoke in [(0, 0), (through, through), (0, local), (1, 0)]
    ]
    return network, np.repeat(1 - np.array(totals[1:]) / totals[0], [spokes] * 2 + [1])


@contextlib.contextmanager
def _checks(on: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        limits = "_loss_checks._SLIGHT_WORK", "_loss_checks._MOST_WORK", "_capacity_plan._MOST_WORK"
        for limit in () if on else limits:
            stack.enter_context(mock.patch(f"qbounds.multiserver.{limit}", 0))
        yield


def _floored(losses: Any) -> list[float]:
    return np.maximum(losses, _NEGLIGIBLE).tolist()


def _small(point: Point, widest: int, checked: bool, **options: Any) -> Comparison:
    network = small_network(point, widest)

    def losses() -> list[float]:
        with _checks(checked):
            return _floored(loss_network.fixed_point(*network, **options))

    return Comparison(str(network), losses, _floored(true_losses(network)))


def _large(point: Point) -> Comparison:
    network, truth = star(point)
    hub, spoke, *others = network.capacities
    widths = network.routes[[0, -2, -1]].max(axis=1).tolist()
    loads = ", ".join(f"{load:.3g}" for load in network.loads[[0, -2, -1]])
    return Comparison(
        f"a hub of {hub} and {len(others) + 1} spokes of {spoke}; through, spoke and hub calls of "
        f"widths {widths}, loads {loads}",
        lambda: _floored(loss_network.fixed_point(*network)),
        _floored(truth),
    )


def _plan(point: Point, checked: bool) -> Comparison | None:
    """Compare both what the plan promises and what it earns with the best profit of any design."""
    network = small_network(point, widest=24, largest=(150, 40, 8, 3))
    _, routes, loads = network
    draws = iter(point[-12:])
    margin = between(next(draws), 0.03, 0.9)
    costs = np.array([margin * between(next(draws), 0.3, 1) for _ in routes.T])
    revenues = np.array([route.sum() * between(next(draws), 0.5, 2) for route in routes])
    top = loads @ routes + 4 * np.sqrt(loads @ routes**2) + 2 * routes.max(axis=0)
    if top.prod() > 200_000:
        return None
    # The total weight of the states that fit in each design, and then each design's profit.
    totals = _weights(Network(top.astype(int), routes, loads))
    for link in range(totals.ndim):
        totals = totals.cumsum(axis=link)
    if totals.min() < 1e-250:
        return None
    profits = -np.tensordot(costs, np.indices(totals.shape), 1)
    for needs, earns in zip(routes, revenues * loads, strict=True):
        fits = tuple(slice(need, None) for need in needs)
        profits[fits] += earns * totals[tuple(map(slice, totals.shape - needs))] / totals[fits]
    # So that a profit of nothing can be compared, add a thousandth of the revenue on offer.
    least = revenues @ loads / 1000

    def promised_and_earned() -> list[float]:
        with _checks(checked):
            plan = loss_network.plan_capacity(routes, loads, revenues=revenues, costs=costs)
        return [plan.profit + least, profits[plan.capacities] + least]

    shown = ", ".join(
        f"{name} {np.round(values, 3).tolist()}"
        for name, values in {"loads": loads, "revenues": revenues, "costs": costs}.items()
    )
    return Comparison(
        f"routes {routes.tolist()}, {shown}", promised_and_earned, [profits.max() + least] * 2
    )


def _affinity(point: Point) -> Comparison | None:
    servers, odds = round(between(point[0] ** 1.5, 2, 2000)), between(point[1], 0.02, 100)
    load, slow = odds / (1 + odds), between(point[2] ** 2, 1, 0.001)
    threshold = round(between(point[3] ** 1.5, 1, 100))
    probes = round(between(point[4] ** 1.5, 1, 1000))
    pool: dict[str, Any] = {"servers": servers, "arrival_rate": servers * load, "service_rate": 1}
    pool |= {"migrated_rate": slow, "threshold": threshold, "probes": probes}
    for customers in (200_000, 2_000_000):
        if customers * (1 / load + min(probes, 30)) > 3e7:
            break
        run = affinity.simulate(**pool, customers=customers, seed=1)
        if run.converged and run.half_width < 0.03 * run.mean:
            return Comparison(
                f"{servers} servers, load {load:.3f}, migrated rate {slow:.3g}, threshold "
                f"{threshold}, {probes} probes",
                lambda: [affinity.fixed_point(**pool).response_time],
                [run.mean],
            )
    return None


_POINT, _PLAN = "`loss_network.fixed_point`", "`loss_network.plan_capacity`"
_CHECKED = "the exact check, or the estimate of the error, is within 10%"
_ESTIMATED = "the estimate of the error is within 10%"
_SUMS, _DESIGNS = "the product form", "the exact profit of every design"


def _row(name: str, region: str, compare: Callable[..., Any], cases: int) -> Approximation:
    is_plan = name.startswith(_PLAN)
    return Approximation(
        name, region, _DESIGNS if is_plan else _SUMS, 37 if is_plan else 25, compare, cases
    )


MAPS = [
    _row(f"{_POINT}, 1 to 4 links", _CHECKED, partial(_small, widest=60, checked=True), 600),
    _row(
        f"{_POINT}, the same, unchecked",
        _ESTIMATED,
        partial(_small, widest=60, checked=False),
        1200,
    ),
    _row(
        f"{_POINT}, calls of one circuit, unchecked",
        _ESTIMATED,
        partial(_small, widest=1, checked=False),
        800,
    ),
    Approximation(f"{_POINT}, 3 to 61 links", _CHECKED, _SUMS, 8, _large, 600),
    _row(
        f'{_POINT}, `method="erlang"`',
        _CHECKED,
        partial(_small, widest=60, checked=True, method="erlang"),
        400,
    ),
    _row(
        _PLAN,
        "the network is small, or the estimate is within 10%",
        partial(_plan, checked=True),
        150,
    ),
    _row(f"{_PLAN}, unchecked", _ESTIMATED, partial(_plan, checked=False), 200),
    Approximation(
        "`affinity.fixed_point`",
        "the pool is large enough for its policy, and has one regime",
        "simulation, to 3%",
        5,
        _affinity,
        300,
    ),
]
