"""Count how often the simulator's 95% interval holds a known answer.

Each system is run under 400 seeds, at about the shortest length that the simulator accepts. That
takes minutes, so nothing is run without --limits.
"""

import warnings
from typing import Any

from scipy.optimize import brentq
from timing import wants_limits

import qbounds as qb

RUNS = 400


def row(name: str, queue: qb.ShortestQueue, truth: float, customers: int, **options: Any) -> None:
    runs = [
        qb.simulate(queue, customers=customers, seed=seed, progress=False, **options)
        for seed in range(RUNS)
    ]
    covered, warned = sum(truth in run for run in runs), sum(not run.converged for run in runs)
    cells = f"{queue.load:g} | {customers:,} | {covered / RUNS:.1%} | {warned / RUNS:.1%}"
    print(f"| {name} | {cells} |", flush=True)


def percentile_row(name: str, queue: qb.ShortestQueue, percent: float, customers: int) -> None:
    def late(t: float) -> float:
        return qb.shortest_queue.response_tail_bounds(queue, t, 1e-4).midpoint - 1 + percent / 100

    truth, covered, warned = brentq(late, 0.01, 100, rtol=1e-5), 0, 0
    for seed in range(RUNS):
        run = qb.simulate(
            queue, customers=customers, percentiles=percent, seed=seed, progress=False
        )
        low, high = run.percentile_intervals[percent]
        covered += low <= truth <= high
        warned += not run.converged
    cells = f"{queue.load:g} | {customers:,} | {covered / RUNS:.1%} | {warned / RUNS:.1%}"
    print(f"| {name}, percentile {percent:g} | {cells} |", flush=True)


def system(servers: int, load: float, **shapes: Any) -> qb.ShortestQueue:
    return qb.ShortestQueue(servers=servers, arrival_rate=servers * load, service_rate=1, **shapes)


def main() -> None:
    warnings.simplefilter("ignore", qb.AccuracyWarning)
    print("\n| system | load | customers | covered | warned |\n| --- | ---: | ---: | ---: | ---: |")
    row("M/M/1", system(1, 0.5), 2.0, 10_000)
    row("M/M/1", system(1, 0.95), 20.0, 320_000)
    eight = system(8, 0.95)
    row("8 shortest queues", eight, qb.bound(eight).midpoint, 320_000)
    variable = system(1, 0.8, service=qb.Hyperexponential(scv=4))
    row(
        "M/G/1, hyperexponential, scv 4",
        variable,
        qb.shortest_queue.bernoulli_splitting(variable),
        65_000,
    )
    heavy = system(1, 0.5, service=qb.Lognormal(scv=4))
    row("M/G/1, lognormal, scv 4", heavy, qb.shortest_queue.bernoulli_splitting(heavy), 260_000)
    four = system(4, 0.8)
    truth = qb.shortest_queue.round_robin(four)
    row("round robin on 4", four, truth, 70_000, routing="round_robin")
    percentile_row("M/M/1", system(1, 0.5), 50, 10_000)
    percentile_row("M/M/1", system(1, 0.5), 99, 12_000)
    percentile_row("M/M/1", system(1, 0.9), 99, 200_000)
    percentile_row("8 shortest queues", system(8, 0.9), 99, 200_000)
    percentile_row("8 shortest queues", system(8, 0.9), 99.9, 2_000_000)


if __name__ == "__main__" and wants_limits(__doc__):
    main()
