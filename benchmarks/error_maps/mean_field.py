"""The mean-field limit of a dispatcher that samples."""

from functools import partial

from worst_case import Approximation, Comparison, Point, between

import qbounds as qb
from qbounds.results import Measure

_MOST_NOISE = 0.02  # a run whose half-width is a larger share of its mean is left out


def compare(measure: Measure, point: Point) -> Comparison | None:
    servers, slots = round(between(point[0], 2, 1000)), round(between(point[1], 1, 32))
    choices, replacement = round(between(point[2], 2, 8)), point[3] > 0.5
    load = 1 - between(point[4], 0.9, 0.02)
    pool = qb.ShortestQueue(
        servers=servers,
        slots=slots,
        choices=choices if replacement else min(choices, servers),
        replacement=replacement,
        arrival_rate=load * servers * slots,
        service_rate=1,
    )
    run = qb.simulate(pool, measure, seed=1, rtol=0.01, customers=4_000_000, warm_up=400_000)
    if not 0 < run.half_width < _MOST_NOISE * run.mean:
        return None
    system = f"{servers} servers of {slots} slots, {pool.choices} choices, load {load:.2f}"
    approximate = qb.shortest_queue.mean_field_approximation
    return Comparison(system, lambda: [approximate(pool, measure)], [run.mean])


MAPS = [
    Approximation(
        name=f"`mean_field_approximation`, {words}",
        region="enough servers that their swings add under 8%",
        against="simulation",
        dimensions=5,
        compare=partial(compare, measure),  # type: ignore[arg-type]
        cases=100,
    )
    for measure, words in [("response_time", "response time"), ("waiting_time", "wait")]
]
