"""Section 6.7: pooling in heavy traffic, square-root staffing, and two parallel servers."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import poisson
from worst_case import Approximation, Comparison, Point, between

import qbounds as qb
from qbounds.multiserver import heavy_traffic, parallel_servers, staffing

State = tuple[int, int, tuple[int, ...]]  # the jobs, the gap's phase, and the services' phases


class Shape(NamedTuple):
    """A time with mean 1, which starts in a random phase and may move on through the later ones."""

    scv: float
    first: tuple[float, ...]
    rates: tuple[float, ...]
    in_series: bool

    def ends_after(self, phase: int) -> bool:
        return not self.in_series or phase == len(self.rates) - 1


def _shape(share: float, most_stages: int) -> Shape:
    """Erlang, exponential, or two phases with balanced means and an scv of up to 100."""
    if share < 0.6:
        stages = round(between(max(1 - share / 0.4, 0), 1, most_stages))
        return Shape(1 / stages, (1.0,) + (0.0,) * (stages - 1), (stages,) * stages, True)
    scv = between((share - 0.6) / 0.4, 1, 100)
    quick = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    return Shape(scv, (quick, 1 - quick), (2 * quick, 2 - 2 * quick), False)


class Queue(NamedTuple):
    jobs: float
    more_than: Callable[[int], float]


def _shared_queue(servers: int, arrival_rate: float, gaps: Shape, service: Shape) -> Queue:
    """Solve it as a QBD, whose repeating blocks are read off a few levels of the chain."""

    def begun(busy: tuple[int, ...]) -> list[tuple[tuple[int, ...], float]]:
        return [(tuple(sorted((*busy, i))), p) for i, p in enumerate(service.first) if p]

    def moves(jobs: int, gap: int, busy: tuple[int, ...]) -> Iterator[tuple[State, float]]:
        rate = arrival_rate * gaps.rates[gap]
        if gaps.ends_after(gap):
            for after, p in begun(busy) if jobs < servers else [(busy, 1.0)]:
                for phase in np.flatnonzero(gaps.first).tolist():
                    yield (jobs + 1, phase, after), rate * p * gaps.first[phase]
        else:
            yield (jobs, gap + 1, busy), rate
        for phase in set(busy):
            rate, place = busy.count(phase) * service.rates[phase], busy.index(phase)
            others = busy[:place] + busy[place + 1 :]
            if service.ends_after(phase):
                for after, p in begun(others) if jobs > servers else [(others, 1.0)]:
                    yield (jobs - 1, gap, after), rate * p
            else:
                yield (jobs, gap, tuple(sorted((*others, phase + 1)))), rate

    def capped(state: State) -> list[tuple[State, float]]:
        return [move for move in moves(*state) if move[0][0] <= servers + 3]

    chain = qb.markov.build_chain(capped, (0, 0, ()))
    order = sorted(range(len(chain.states)), key=chain.states.__getitem__)
    counts = np.array([chain.states[i][0] for i in order])
    rates = chain.generator[order][:, order]
    low = np.flatnonzero(counts <= servers)
    first, second = (np.flatnonzero(counts == servers + above) for above in (1, 2))
    solved = qb.markov.solve_qbd(
        up=rates[first][:, second].toarray(),
        local=rates[first][:, first].toarray(),
        down=rates[second][:, first].toarray(),
        boundary=rates[low][:, low],
        boundary_up=rates[low][:, first],
        boundary_down=rates[first][:, low],
    )
    above = np.linalg.solve(np.eye(first.size) - solved.rate_matrix, np.ones(first.size))

    def more_than(jobs: int) -> float:
        power = np.linalg.matrix_power(solved.rate_matrix, max(jobs - servers, 0))
        return solved.boundary[counts[low] > jobs].sum() + solved.first @ power @ above

    return Queue(solved.mean(boundary=counts[low], first=servers + 1, slope=1), more_than)


def _load(share: float) -> float:
    """From 0.001 to 0.9999, and mostly near the edge of the region."""
    return 1 - between(share**0.5, 1e-4, 0.999)


def _pooled(with_tail: bool, point: Point) -> Comparison:
    size, load, gaps_share, service_share, depth = point
    gaps, service = _shape(gaps_share, 12), _shape(service_share, 12)
    most = {1: 300, 2: 16, 3: 5, 4: 3, 5: 2, 6: 2}.get(len(service.rates), 1)
    servers = round(between(size, 1, most))
    arrival_rate = servers * _load(load)
    truth = _shared_queue(servers, arrival_rate, gaps, service)
    pooled = partial(
        heavy_traffic.pooled,
        servers=servers,
        arrival_rate=arrival_rate,
        service_rate=1,
        arrival_scv=gaps.scv,
        service_scv=service.scv,
    )
    system = f"{servers} servers, load {_load(load):.4g}, scvs {gaps.scv:.3g} and {service.scv:.3g}"
    if not with_tail:
        return Comparison(system, lambda: [pooled().jobs], [truth.jobs])
    jobs = int(between(depth, 0.01, 30) * truth.jobs)
    tail = [max(truth.more_than(jobs), 1e-300)]
    return Comparison(f"{system}, over {jobs} jobs", lambda: [pooled().tail(jobs)], tail)


def _pooled_shortest_queue(point: Point) -> Comparison:
    servers, load = round(between(point[0], 1, 16)), _load(point[1])
    rates: dict[str, Any] = {"servers": servers, "arrival_rate": servers * load, "service_rate": 1}
    truth = qb.bound(qb.ShortestQueue(**rates), "jobs", rtol=1e-3).midpoint
    system = f"{servers} servers, load {load:.4g}"
    return Comparison(system, lambda: [heavy_traffic.pooled(**rates).jobs], [truth])


def _waits(servers: int, load: float) -> float:
    """Erlang's C formula, from the Poisson distribution."""
    queued = poisson.pmf(servers, load) * servers / (servers - load)
    return float(queued / (queued + poisson.cdf(servers - 1, load)))


def _square_root(point: Point) -> Comparison:
    load, target = between(point[0], 0.01, 1e6), between(point[1] ** 2, 0.999, 1e-12)
    needed = int(load) + 1
    for step in (1000, 30, 1):
        while _waits(needed + step - 1, load) > target:
            needed += step

    def hired() -> list[float]:
        servers = staffing.square_root(load, target)
        return [servers, max(_waits(servers, load), target)]

    return Comparison(f"{load:.3g} erlangs, target {target:.3g}", hired, [needed, target])


def _halfin_whitt(point: Point) -> Comparison:
    """The limit takes no load, so it cannot warn. This keeps to the loads that its help allows."""
    beta = between(point[0], 0.01, 6)
    least = between(point[1] ** 2, 1, 1000) * 4 * (2 * beta + beta**3) ** 2
    servers = math.ceil(least + beta * math.sqrt(least))
    load = (math.sqrt(servers + beta**2 / 4) - beta / 2) ** 2
    system = f"{servers:,} servers, β = {beta:.3g}"
    return Comparison(system, lambda: [staffing.halfin_whitt(beta)], [_waits(servers, load)])


def _threshold_policy(point: Point) -> Comparison | None:
    threshold = round(between(point[0], 1, 20))
    help_rate, home_rate = between(point[1], 0.01, 100), between(point[2], 0.01, 100)
    first_rate = (1 + help_rate) * between(point[3], 0.001, 0.8)
    spare = min(1 + help_rate - first_rate, help_rate) / help_rate
    second_rate = home_rate * spare * between(point[4], 0.001, 0.8)

    first, second = np.indices((170, 170)).reshape(2, -1)
    helping = first > np.where(second > 0, threshold, 1)
    rates = sparse.diags_array(
        [
            (first_rate * (first < 169))[:-170],
            (second_rate * (second < 169))[:-1],
            (1 + help_rate * helping)[170:],
            (home_rate * (second > 0) * ~helping)[1:],
        ],
        offsets=[170, 1, -170, -1],
    )
    balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsc()
    weights = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    weights /= weights.sum()
    if not np.abs(weights[np.maximum(first, second) > 160]).sum() < 1e-9:
        return None
    solve = partial(
        parallel_servers.threshold_policy,
        threshold,
        arrival_rates=(first_rate, second_rate),
        service_rates=(1, help_rate, home_rate),
    )
    system = (
        f"threshold {threshold}, arrivals ({first_rate:.3g}, {second_rate:.3g}), "
        f"service (1, {help_rate:.3g}, {home_rate:.3g})"
    )
    return Comparison(system, lambda: solve().jobs, [weights @ first, weights @ second])


_NEARLY_FULL = "1 − load is well below 1 / servers"
_PHASES = "one shared queue, with Erlang or two-phase times, as a QBD"
MAPS = [
    Approximation("`heavy_traffic.pooled`", _NEARLY_FULL, _PHASES, 5, partial(_pooled, False), 600),
    Approximation(
        name="`heavy_traffic.pooled`, for the shortest queue",
        region=_NEARLY_FULL,
        against="`qb.bound`",
        dimensions=2,
        compare=_pooled_shortest_queue,
        cases=100,
    ),
    Approximation(
        name="`heavy_traffic.Brownian.tail`",
        region="the same, and not too far out",
        against=_PHASES,
        dimensions=5,
        compare=partial(_pooled, True),
        cases=600,
    ),
    Approximation(
        name="`staffing.square_root`: the servers, and the share who wait",
        region="a check by Erlang C finds both within 10%",
        against="the Poisson distribution",
        dimensions=2,
        compare=_square_root,
        cases=1000,
    ),
    Approximation(
        name="`staffing.halfin_whitt`, and its inverse `safety_factor`",
        region="it is given no load, so cannot warn; tried from 4(2β + β³)² erlangs up",
        against="the Poisson distribution",
        dimensions=2,
        compare=_halfin_whitt,
        cases=1000,
    ),
    Approximation(
        name="`parallel_servers.threshold_policy`, which cuts off one queue",
        region="everywhere",
        against="the chain, with both queues capped",
        dimensions=5,
        compare=_threshold_policy,
        cases=100,
    ),
]
