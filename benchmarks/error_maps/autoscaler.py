"""The autoscaler: the search for thresholds, and the paper's two modified models."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from worst_case import Approximation, Comparison, Point, between

import qbounds as qb
from qbounds.hysteresis.model import Variant
from tests.threshold_reference import Designs, every_design, solved

# For each number of servers, the largest threshold that the exhaustive search tries.
LARGEST = {2: 40, 3: 16, 4: 11}


def _pick(share: float, choices: int) -> int:
    return min(int(share * choices), choices - 1)


def _setup_rate(share: float) -> float:
    return math.inf if share == 1 else between(share, 0.01, 100)


class Problem(NamedTuple):
    start: qb.Hysteresis
    costs: dict[str, float]
    limit: float | None
    designs: Designs


def design_problem(point: Point) -> Problem:
    size, load, setup, start, kind, holding, running, price, slack = point
    servers = 2 + _pick(size, 3)
    arrival_rate, setup_rate = servers * (0.05 + 0.9 * load), _setup_rate(setup)
    designs = every_design(servers, LARGEST[servers], arrival_rate, setup_rate)
    first = _pick(start, len(designs.jobs))
    scaler = qb.Hysteresis(
        arrival_rate=arrival_rate,
        service_rate=1,
        setup_rate=setup_rate,
        forward=designs.forward[first],
        reverse=designs.reverse[first],
    )
    costs = {"start_cost": between(price, 0.1, 1000)}
    if kind > 0.5:
        costs["holding_cost"] = between(holding, 0.01, 1)
    if running > 0.6:
        costs["running_cost"] = between((running - 0.6) / 0.4, 0.1, 100)
    if kind > 0.8:
        return Problem(scaler, costs, None, designs)
    # From a limit that only the quickest design meets, to one that most of them do.
    limit = np.quantile(designs.jobs, 0.8 * slack**2) / arrival_rate
    return Problem(scaler, costs, float(limit) * (1 + 1e-4), designs)


def _search(point: Point) -> Comparison:
    scaler, costs, limit, designs = design_problem(point)
    most_jobs = (limit or math.inf) * scaler.arrival_rate
    least = designs.costs(**costs)[designs.jobs <= most_jobs].min()

    def found() -> list[float]:
        try:
            best = qb.hysteresis.best_thresholds(
                scaler, response_time=limit, progress=False, **costs
            ).scaler
        except qb.ModelError:  # some design meets the limit, so a refusal is wrong
            return [math.inf]
        again = solved([best.forward], [best.reverse], best.arrival_rate, best.setup_rate)
        if again.jobs[0] > most_jobs * (1 + 1e-6):
            return [math.inf]
        # With larger thresholds than the exhaustive search tries, it may do better.
        return [max(again.costs(**costs)[0], least)]

    prices = ", ".join(f"{name} {value:.3g}" for name, value in costs.items())
    target = f", limit {limit:.4g}" if limit else ""
    return Comparison(f"{_in_words(scaler)}, {prices}{target}", found, [least])


def _in_words(scaler: qb.Hysteresis) -> str:
    return f"{scaler.servers} servers, load {scaler.load:.3g}, set-up rate {scaler.setup_rate:.3g}"


def _decomposed(variant: Variant, point: Point) -> Comparison:
    size, load, setup, gap, width, *steps = point
    servers = 3 + _pick(size, 4)
    gaps = [round(between(gap * step, 1, 20)) for step in steps[: servers - 1]]
    reverse = np.cumsum(gaps)
    forward = reverse + np.sort([round(between(width * s, 1, 50)) for s in steps[1 - servers :]])
    arrival_rate = servers * (0.01 + 0.98 * load)
    scaler = qb.Hysteresis(
        arrival_rate=arrival_rate,
        service_rate=1,
        setup_rate=_setup_rate(setup),
        forward=forward,
        reverse=tuple(reverse),
    )
    jobs = solved([forward], [reverse], arrival_rate, scaler.setup_rate).jobs[0]

    def means() -> list[float]:
        model = qb.hysteresis.decomposition(scaler, variant)
        return [model.response_time, model.waiting_time]

    system = f"{_in_words(scaler)}, forward {scaler.forward}, reverse {scaler.reverse}"
    return Comparison(system, means, [jobs / arrival_rate, jobs / arrival_rate - 1])


MAPS = [
    Approximation(
        name="`hysteresis.best_thresholds`, its cost",
        region="everywhere; it is a search, and proves nothing",
        against="every design with thresholds up to 40, 16 or 11, for 2, 3 or 4 servers",
        dimensions=9,
        compare=_search,
        cases=334,  # the first 200 are at random
    ),
    *(
        Approximation(
            name=f"`hysteresis.decomposition`, {variant}",
            region="the mean wait is within 10% of `exact`, and on the side that its name says",
            against="the chain, solved by queue length",
            dimensions=15,
            compare=partial(_decomposed, variant),
            cases=500,
        )
        for variant in ("upper", "lower")
    ),
]
