"""Nelson and Philips's two formulas, for 1 to 3,000 servers and every family of shapes.

The mean number of jobs is the response time times the arrival rate, so it has the same error.
A case is left out where the truth is not known to within 2%. That loses the simulations at the
heaviest loads and with the heaviest tails, and those of a wait that hardly a job has.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from worst_case import Approximation, Comparison, Point, between

import qbounds as qb
from qbounds.distributions import Distribution
from qbounds.results import Measure
from qbounds.shortest_queue import basic_approximation, improved_approximation

T = TypeVar("T")
Formula = Callable[[qb.ShortestQueue, Measure], float]
Truth = Callable[[qb.ShortestQueue, Measure], float | None]

_KNOWN_WITHIN = 0.02


def _one_of(share: float, options: list[T]) -> T:
    return options[min(int(share * len(options)), len(options) - 1)]


def _two_phases(size: float, skew: float) -> Distribution:
    """From nearly simultaneous events to a rare, very long time."""
    rare = between(skew, 0.002, 0.9)
    return qb.Hyperexponential(probabilities=(rare, 1 - rare), rates=(1, between(size, 1.5, 300)))


def _two_values(size: float, skew: float) -> Distribution:
    long = round(between(skew, 2, 900))
    times = np.repeat([1, between(size, 1.5, 300)], [1000 - long, long])
    return qb.Empirical(times / times.mean())


def _pareto(size: float) -> Distribution:
    """Measurements of a power law."""
    times = np.linspace(1e-4, 1, 5000) ** (-1 / between(1 - size, 1.2, 6))
    return qb.Empirical(times / times.mean())


def _shape(family: float, size: float, skew: float) -> Distribution:
    makers: list[Callable[[], Distribution]] = [
        qb.Exponential,
        qb.Exponential,
        qb.Deterministic,
        lambda: qb.Uniform(size),
        lambda: qb.Erlang(round(between(size, 2, 20))),
        lambda: qb.Hyperexponential(between(size**2, 1, 100)),
        lambda: qb.Lognormal(between(size, 0.05, 30)),
        lambda: _two_phases(size, skew),
        lambda: _two_values(size, skew),
        lambda: _pareto(size),
    ]
    return _one_of(family, makers)()


def _pool(point: Point, least_spare: float, **shapes: Any) -> qb.ShortestQueue:
    servers = round(between(point[0] ** 2, 1, 3000))
    if point[1] < 0.5:  # the more servers, the higher the load at which jobs begin to wait
        load = 0.001 + 0.7 * (2 * point[1]) ** (servers**-0.3)
    else:
        load = 1 - between(2 * point[1] - 1, 0.3, least_spare)
    return qb.ShortestQueue(servers=servers, arrival_rate=servers * load, service_rate=1, **shapes)


def exponential_times(point: Point) -> qb.ShortestQueue:
    return _pool(point, 1e-4)


def exponential_service(point: Point) -> qb.ShortestQueue:
    size, skew = point[3:5]
    gaps = [
        qb.Erlang(round(between(size, 2, 10))),
        qb.Hyperexponential(between(size, 1.1, 100)),
        _two_phases(size, skew),
    ]
    return _pool([0.65 * point[0], point[1]], 1e-4, interarrival=_one_of(point[2], gaps))


def any_times(point: Point) -> qb.ShortestQueue:
    poisson_more_often = max(1.25 * point[2] - 0.25, 0)
    gaps = _shape(poisson_more_often, *point[3:5])
    return _pool(point, 0.02, interarrival=gaps, service=_shape(*point[5:8]))


def _bounded(queue: qb.ShortestQueue, measure: Measure) -> float | None:
    found = qb.bound(queue, measure, rtol=5e-3, max_states=3000)
    known = found.lower > 0 and found.upper <= (1 + 2 * _KNOWN_WITHIN) * found.lower
    return found.midpoint if known else None


def _simulated(queue: qb.ShortestQueue, measure: Measure) -> float | None:
    pilot = qb.simulate(queue, measure, customers=200_000, seed=1)
    if pilot.half_width >= 8 * _KNOWN_WITHIN * pilot.mean:
        return None
    run = qb.simulate(queue, measure, customers=4_000_000, rtol=0.01, seed=2)
    return run.mean if run.half_width < _KNOWN_WITHIN * run.mean else None


def _in_words(shape: Distribution) -> str:
    return f"{type(shape).__name__} (scv {shape.scv:.2g})"


def _compare(
    formula: Formula,
    measure: Measure,
    system: Callable[[Point], qb.ShortestQueue],
    truth: Truth,
    point: Point,
) -> Comparison | None:
    queue = system(point)
    true_value = truth(queue, measure)
    if true_value is None:
        return None
    servers = "one server" if queue.servers == 1 else f"{queue.servers:,} servers"
    words = f"{servers} at load {queue.load:.4g}"
    if not queue.interarrival.is_exponential:
        words += f", {_in_words(queue.interarrival)} gaps"
    if not queue.service.is_exponential:
        words += f", {_in_words(queue.service)} service"
    return Comparison(words, lambda: [formula(queue, measure)], [true_value])


def _exponential_truth(queue: qb.ShortestQueue, measure: Measure) -> float | None:
    return _bounded(queue, measure) or _simulated(queue, measure)


_WORDS: dict[Measure, str] = {"response_time": "response time or jobs", "waiting_time": "wait"}
_AS_PRINTED = partial(improved_approximation, as_printed=True)
_FOR_EXPONENTIAL: list[tuple[str, Formula, Measure, str]] = [
    (
        "basic_approximation",
        basic_approximation,
        "response_time",
        "up to 12 servers; with more, load up to 0.8 or very near 1",
    ),
    (
        "basic_approximation",
        basic_approximation,
        "waiting_time",
        "up to 2 servers; with more, load near 0 or 1",
    ),
    (
        "improved_approximation",
        improved_approximation,
        "response_time",
        "up to 24 servers; with more, load up to 0.9 or very near 1",
    ),
    (
        "improved_approximation",
        improved_approximation,
        "waiting_time",
        "up to 4 servers; with more, a part of the loads",
    ),
    (
        "improved_approximation(as_printed=True)",
        _AS_PRINTED,
        "response_time",
        "up to 24 servers; with more, load up to 0.9 or very near 1",
    ),
    (
        "improved_approximation(as_printed=True)",
        _AS_PRINTED,
        "waiting_time",
        "up to 4 servers; with more, a part of the loads",
    ),
]
_FOR_ANY: dict[Measure, str] = {
    "response_time": "mostly a few servers with scvs up to about 1, and light or heavy traffic",
    "waiting_time": "mostly heavy traffic, or a few servers with Poisson arrivals",
}

MAPS = [
    Approximation(
        f"`{name}`: {_WORDS[measure]}, exponential times",
        region,
        "`bound`, or else `simulate`",
        2,
        partial(_compare, formula, measure, exponential_times, _exponential_truth),
        60,
    )
    for name, formula, measure, region in _FOR_EXPONENTIAL
]
MAPS += [
    Approximation(
        f"`basic_approximation`: {_WORDS[measure]}, {times}",
        region,
        against,
        dimensions,
        partial(_compare, basic_approximation, measure, system, truth),
        cases,
    )
    for times, against, dimensions, system, truth, cases in [
        ("exponential service", "`bound`", 5, exponential_service, _bounded, 100),
        ("any times", "`simulate`", 8, any_times, _simulated, 250),
    ]
    for measure, region in _FOR_ANY.items()
]
