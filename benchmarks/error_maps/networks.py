"""Fluid paths, fluid control, verdicts on stability, and solvers that cut off a chain or a sum.

The true values come from closed forms, or from solvers written here.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq, linprog
from scipy.stats import poisson
from worst_case import Approximation, Comparison, Point, between

import qbounds as qb
from qbounds.multiserver import bin_packing, compensation, coupled_processors, lyapunov, tandem
from qbounds.multiserver.fluid import optimal_draining
from qbounds.multiserver.network import Network, fluid_path

Floats = NDArray[np.float64]
Moves = Callable[[int, int], Iterator[tuple[int, int, float]]]


def shown(values: Sequence[float] | Floats) -> str:
    return "(" + ", ".join(f"{value:.3g}" for value in values) + ")"


def heavy(share: float, lightest: float, spare: float) -> float:
    """Turn a coordinate into a load, with half of the range for each end."""
    if share < 0.5:
        return between(2 * share, lightest, 0.5)
    return 1 - between(2 * share - 1, 0.5, spare)


def three_classes(point: Point, stations: Sequence[int], routing: Floats, load: float) -> Network:
    """Make a network whose service rates differ by up to 10,000 times, from three coordinates."""
    rates = np.array([between(share, 0.01, 100) for share in point])
    arrivals = np.array([1, 0.3, 0])
    flows = np.linalg.solve(np.eye(3) - routing.T, arrivals)
    arrivals *= load / np.bincount(stations, flows / rates).max()
    return Network(
        arrival_rates=tuple(arrivals),
        service_rates=tuple(rates),
        stations=tuple(stations),
        routing=tuple(map(tuple, routing)),
    )


def layout(share: float) -> tuple[int, ...]:
    return [(0, 1, 2), (0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 0, 0)][round(4 * share)]


def exact_fluid(network: Network, start: Floats) -> tuple[Floats, Floats]:
    """Return a path's corners, if jobs never move to an earlier class and earlier ones go first."""
    routing, rates = np.array(network.routing), np.array(network.service_rates)
    times, levels = [0.0], [start]
    while levels[-1].any():
        speed, free = np.array(network.arrival_rates), np.ones(3)
        for c, station in enumerate(network.stations):
            served = rates[c] * free[station]
            keeps_up = levels[-1][c] == 0 and speed[c] <= served * (1 - routing[c, c])
            if keeps_up:
                served = speed[c] / (1 - routing[c, c])
            free[station] = max(free[station] - served / rates[c], 0)
            speed += served * routing[c]
            speed[c] = 0 if keeps_up else speed[c] - served
        waits = np.divide(levels[-1], -speed, out=np.full(3, np.inf), where=speed < 0)
        times.append(times[-1] + waits.min())
        levels.append(np.where(waits == waits.min(), 0, levels[-1] + waits.min() * speed).clip(0))
    return np.array(times), np.array(levels)


def draining_path(point: Point) -> Comparison:
    again, skip = 1 - between(point[3], 1, 0.01), point[4]
    routing = np.array([[0, 1 - skip, skip], [0, again, 1 - again], [0, 0, 0]])
    load = heavy(point[5], 1e-6, 0.01)
    network = three_classes(point[:3], layout(point[6]), routing, load)
    start = np.array([between(share, 1e-3, 1e3) * (share > 0) for share in point[7:9]] + [1])
    costs = [between(share, 1e-3, 1e3) for share in point[9:11]] + [1]
    times, levels = exact_fluid(network, start)
    horizon, points = times[-1] * between(point[11], 0.01, 1e4), round(between(point[12], 1, 300))

    def total(at: Floats) -> Floats:
        return np.asarray(np.interp(at, times, levels.sum(axis=1)))

    corners = np.append(times[times < horizon], horizon)
    rate = np.interp(corners, times, levels @ costs)
    cost = np.diff(corners) @ (rate[1:] + rate[:-1]) / 2

    def approximate() -> list[float]:
        path = fluid_path(network, (0, 1, 2), start=start, horizon=horizon, points=points)
        # The total never rises for long here, so its errors are measured against its peak.
        peak = np.maximum.accumulate(total(path.times))
        off = (path.levels.sum(axis=1) - total(path.times)) / peak
        return [path.cost(costs), 1 + max(off, key=abs)]

    system = f"rates {shown(network.service_rates)}, load {load:.3g}, start {shown(start)}"
    return Comparison(f"{system}, costs {shown(costs)}", approximate, [cost, 1])


def crossed(slow: float, quick: float) -> Network:
    return Network(
        arrival_rates=(1, 0, 1, 0),
        service_rates=(1 / quick, 1 / slow) * 2,
        stations=(0, 1, 1, 0),
        next_classes=(1, None, 3, None),
    )


def swinging_path(point: Point) -> Comparison:
    """Each swing multiplies the backlog by slow / (1 - slow), and takes as long as its result."""
    slow = 0.5 + (1 if point[0] > 0.5 else -1) * between(point[1], 1e-4, 0.3)
    quick, swings = between(point[2], 1e-4, 0.15), round(between(point[3], 1, 100))
    backlogs = (slow / (1 - slow)) ** np.arange(1, swings + 1)
    peak = max(backlogs[-1], 1)

    def approximate() -> list[float]:
        given = {"start": (1, 0, 0, 0), "horizon": backlogs.sum(), "points": 10}
        path = fluid_path(crossed(slow, quick), (1, 3, 0, 2), **given)
        return [1 + (path.levels[-1].sum() - backlogs[-1]) / peak]

    return Comparison(f"slow step {slow:.5g}, {swings} swings", approximate, [1])


def cheapest_drain(network: Network, start: Floats, costs: Floats) -> float | None:
    """Solve for the amounts served, on a geometric grid of 400 times."""
    routing, rates = np.array(network.routing), np.array(network.service_rates)
    stations = np.eye(3)[list(network.stations)].T
    work = stations @ (np.linalg.solve(np.eye(3) - routing.T, start) / rates)
    spare = 1 - stations @ np.array(network.class_loads)
    first, last = (start / rates).min() / 30, 300 * (work / spare).sum()
    lengths = np.diff(np.append(0, np.geomspace(first, last, 400)))
    each, before = sparse.eye_array(lengths.size), sparse.eye_array(lengths.size, k=-1)
    inflow = np.kron(lengths, network.arrival_rates)
    inflow[:3] += start
    weights = np.kron(lengths + np.append(lengths[1:], 0), costs) / 2
    found = linprog(
        np.append(weights, 0 * weights),
        A_eq=sparse.hstack(
            [sparse.kron(each - before, np.eye(3)), sparse.kron(each, np.eye(3) - routing.T)]
        ),
        b_eq=inflow,
        A_ub=sparse.hstack([0 * sparse.kron(each, stations), sparse.kron(each, stations / rates)]),
        b_ub=np.repeat(lengths, 3),
    )
    if not found.success or found.x[weights.size - 30 : weights.size].max() > 1e-6 * start.max():
        return None  # fluid that is left at the end would escape its cost
    return float(found.fun + lengths[0] * (costs @ start) / 2)


def control(point: Point) -> Comparison | None:
    back, skip = 0.9 * point[3], point[4]
    routing = np.array([[0, 1 - skip, skip], [0, 0, 1], [back, 0, 0]])
    load = heavy(point[5], 1e-6, 0.001)
    network = three_classes(point[:3], layout(point[6]), routing, load)
    start = np.array([between(share, 1e-3, 1e3) for share in point[7:9]] + [1])
    costs = np.array([between(share, 0.01, 100) for share in point[9:11]] + [1])
    steps = round(between(point[11] ** 2, 10, 400))
    truth = cheapest_drain(network, start, costs)
    if truth is None:
        return None

    def approximate() -> list[float]:
        path = optimal_draining(network, start=start, holding_costs=costs, steps=steps)
        return [path.cost(costs)]

    system = f"rates {shown(network.service_rates)}, load {load:.3g}, {steps} steps"
    return Comparison(system, approximate, [truth])


def verdict(point: Point) -> Comparison:
    """The error is 100% for a wrong verdict, and an undecided one counts as a refusal."""
    slow = 0.5 + (1 if point[0] > 0.5 else -1) * between(point[1], 1e-12, 0.4)
    quick = between(point[2], 1e-6, 0.99) * min(slow, 1 - slow)
    policy = [None, (1, 3, 0, 2), (0, 2, 1, 3)][round(2 * point[3])]
    stable = slow < 0.5 or policy == (0, 2, 1, 3)

    def approximate() -> list[float]:
        found = lyapunov.stability(crossed(slow, quick), policy).verdict
        if found == "undecided":
            raise qb.ConvergenceError(found)
        return [float((found == "stable") == stable)]

    return Comparison(f"steps {quick:.3g} and {slow:.13g}, policy {policy}", approximate, [1])


def strip_means(moves: Moves, width: int) -> tuple[float, float] | None:
    """Solve a walk whose first length has no cap; None if the second reaches its cap too often."""
    rates = np.zeros((2, 3, width, width))  # by level 0 or more, then by step down, none or up
    for level, n in np.ndindex(2, width):
        for step, to, rate in moves(level, n):
            if to < width:
                rates[level, step + 1, n, to] += rate
                rates[level, 1, n, n] -= rate
    (_, boundary, boundary_up), (down, local, up) = rates
    try:
        solved = qb.markov.solve_qbd(
            up=up,
            local=local,
            down=down,
            boundary=boundary,
            boundary_up=boundary_up,
            boundary_down=down,
        )
    except (qb.ModelError, qb.ConvergenceError):
        return None
    rest = np.eye(width) - solved.rate_matrix.T
    above = np.linalg.solve(rest, solved.first)
    second = solved.boundary + above
    if second[-1] > 1e-8:
        return None
    return float(np.linalg.solve(rest, above).sum()), float(second @ np.arange(width))


def stocked(point: Point) -> Comparison | None:
    stock, first_rate = round(between(point[0], 1, 60)), between(point[1], 1e-6, 1e6)
    weights = min(first_rate, 1 / first_rate) ** np.arange(stock + 1.0)
    load = heavy(point[2], 1e-9, 0.005)
    arrival_rate = load * min(first_rate, 1) * (1 - weights[-1] / weights.sum())

    def moves(level: int, n: int) -> Iterator[tuple[int, int, float]]:
        yield 1, n, arrival_rate
        if level and n < stock:
            yield -1, n + 1, first_rate
        if n:
            yield 0, n - 1, 1

    truth = strip_means(moves, stock + 2)
    if truth is None:
        return None

    def approximate() -> Sequence[float]:
        return tandem.safety_stock(
            stock, arrival_rate=arrival_rate, service_rates=(first_rate, 1), holding_costs=(1, 1)
        ).jobs

    system = f"stock {stock}, first rate {first_rate:.3g}, load {load:.3g}"
    return Comparison(system, approximate, truth)


def value_iteration(arrival_rate: float, first_rate: float, dear: float) -> float | None:
    """Find the least mean cost. Values are carried past the first cap as a parabola."""
    first, second = np.indices((70, 45))
    values, clock = np.zeros(first.shape), arrival_rate + first_rate + 1
    for _ in range(20_000):
        passed = values.copy()
        passed[1:, :-1] = np.minimum(values[1:, :-1], values[:-1, 1:])
        arrived = np.vstack(
            [values[1:], 2 * values[-1] - values[-2] + values[-12] - 2 * values[-13] + values[-14]]
        )
        left = np.hstack([values[:, :1], values[:, :-1]])
        new = first + dear * second + (arrival_rate * arrived + first_rate * passed + left) / clock
        change, values = (new - values)[:20, :2], new - new[0, 0]
        if np.ptp(change) < 1e-6 * change[0, 0]:
            return float(change[0, 0])
    return None


def best_policy(point: Point) -> Comparison | None:
    dear = between(point[0], 1e-3, 1e3)
    truth: float | None
    if dear <= 1:  # idling cannot pay, which leaves two M/M/1 queues
        first_rate, load = between(point[1], 1e-6, 1e6), heavy(point[2], 1e-9, 0.1)
        arrival_rate = load * min(first_rate, 1)
        truth = arrival_rate / (first_rate - arrival_rate) + dear * arrival_rate / (
            1 - arrival_rate
        )
    else:
        first_rate, load = between(point[1], 0.2, 5), heavy(point[2], 1e-3, 0.35)
        arrival_rate = load * min(first_rate, 1)
        truth = value_iteration(arrival_rate, first_rate, dear)
    if truth is None:
        return None

    def approximate() -> list[float]:
        found = tandem.optimal(
            arrival_rate=arrival_rate, service_rates=(first_rate, 1), holding_costs=(1, dear)
        )
        return [found.cost]

    system = f"first rate {first_rate:.3g}, load {load:.3g}, second cost {dear:.3g}"
    return Comparison(system, approximate, [truth])


def coupled(point: Point) -> Comparison | None:
    """The second queue's load is at most 0.8 at either speed, so that a cap on it does no harm."""
    mu = 1.0, between(point[0], 1e-3, 1e3)
    if point[1] < 0.3:  # a shared capacity
        share = heavy(point[2], 1e-3, 1e-3)
        solo = mu[0] / share, mu[1] / (1 - share)
    else:
        solo = mu[0] * between(point[2], 0.01, 100), mu[1] * between(point[3], 0.01, 100)
    # Below a load of 1e-6, the QBD's own round-off would be the larger error.
    second = heavy(point[4], 1e-6, 0.2) * min(mu[1], solo[1])
    busy, load = second / mu[1], heavy(point[5], 1e-9, 1e-3)
    lam = load * (busy * mu[0] + (1 - busy) * solo[0]), second

    def moves(level: int, n: int) -> Iterator[tuple[int, int, float]]:
        yield 1, n, lam[0]
        yield 0, n + 1, lam[1]
        if level:
            yield -1, n, mu[0] if n else solo[0]
        if n:
            yield 0, n - 1, mu[1] if level else solo[1]

    # Needless states would only add their round-off to a very small mean.
    width = 2 + math.ceil(math.log(1e-9) / math.log(second / min(mu[1], solo[1])))
    truth = strip_means(moves, width)
    if truth is None:
        return None

    def approximate() -> Sequence[float]:
        return coupled_processors.solve(arrival_rates=lam, service_rates=mu, solo_rates=solo).jobs

    system = f"arrivals {shown(lam)}, rates {shown(mu)}, solo {shown(solo)}"
    return Comparison(system, approximate, truth)


def packing(point: Point) -> Comparison:
    """Sizes of 2 and 1 in bins of 2, or 3 and 2 in bins of 4, where the large have priority.

    The large are an M/D/1 queue. The small wait for the bins that those leave free, and their mean
    comes from a chain that is watched only at such bins.
    """
    capacity, sizes = [(2, (2, 1)), (4, (3, 2))][round(point[0])]
    large, load = heavy(point[1], 1e-30, 0.2), heavy(point[2], 1e-30, 0.01)
    small = load * 2 * (1 - large)
    truth = [large + large**2 / (2 * (1 - large)), small_items(large, small)]

    def approximate() -> Sequence[float]:
        return bin_packing.largest_first(
            capacity=capacity, sizes=sizes, arrival_rates=(large, small)
        ).items

    return Comparison(f"arrival rates {shown((large, small))}", approximate, truth)


def small_items(large: float, small: float) -> float:
    """Return the mean number of small items, two of which leave in each bin that has no large one.

    The slots from one such bin to the next have Borel's distribution. With G for the generating
    function of the small arrivals in them, the number left behind is fixed by the root of
    ``z**2 = G(z)`` between -1 and 0.
    """
    slots = np.arange(1, 4000)
    chances = poisson.pmf(slots - 1, large * slots) / slots
    mean, square = chances @ slots, chances @ slots**2
    if small < 1e-6:  # none is left behind
        return float(small * (square + mean) / (2 * mean))
    root = brentq(lambda z: z * z - chances @ np.exp(small * slots * (z - 1)), -1, 0, xtol=1e-15)
    left = 1 / (1 - root) + (small**2 * square - 2) / (2 * (2 - small * mean))
    return float(left + small * (square + mean) / (2 * mean))


def series(point: Point) -> Comparison:
    load = heavy(point[0], 1e-6, 1e-15)
    if load < 0.9999:
        queue = qb.ShortestQueue(servers=2, arrival_rate=2 * load, service_rate=1)
        truth = qb.bound(queue, "waiting_time", rtol=1e-6).midpoint
    else:  # M/M/2, which is within one service time
        truth = load**2 / (1 - load) / (1 + load)

    def approximate() -> list[float]:
        return [compensation.solve(arrival_rate=2 * load, service_rate=1).waiting_time]

    return Comparison(f"load {load:.16g}", approximate, [truth])


CHECKED = "a run with coarser steps agrees"
SOLVED = "everywhere; it refuses what it cannot solve"
MAPS = [
    Approximation(
        "`network.fluid_path`, draining: cost and total",
        CHECKED,
        "the exact path",
        13,
        draining_path,
        250,
    ),
    Approximation(
        "`network.fluid_path`, swinging: total", CHECKED, "a closed form", 4, swinging_path, 60
    ),
    Approximation(
        "`fluid.optimal_draining`",
        "its prices show it within 10%",
        "a finer grid",
        12,
        control,
        200,
    ),
    Approximation(
        "`lyapunov.stability`, where it decides",
        "everywhere",
        "the known limit of the crossed network",
        4,
        verdict,
        80,
    ),
    Approximation(
        "`tandem.safety_stock`",
        "the stock does not fall too low beyond the cap",
        "a QBD",
        3,
        stocked,
        60,
    ),
    Approximation("`tandem.optimal`", SOLVED, "value iteration, or M/M/1", 3, best_policy, 50),
    Approximation("`coupled_processors.solve`", "six digits settle", "a QBD", 6, coupled, 60),
    Approximation("`bin_packing.largest_first`", SOLVED, "a generating function", 3, packing, 50),
    Approximation("`compensation.solve`", "everywhere", "proven bounds, or M/M/2", 1, series, 40),
]
