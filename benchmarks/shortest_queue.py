"""Time `qbounds.bound` on the shortest queue, and print the table of the performance appendix."""

from typing import NamedTuple

from timing import print_table, timed, tolerance, wants_limits

import qbounds as qb


class Case(NamedTuple):
    servers: int
    load: float
    rtol: float
    target: str = ""


TARGETS = [
    Case(4, 0.9, 1e-6, "0.1 s"),
    Case(8, 0.9, 1e-6, "0.3 s"),
    Case(50, 0.95, 1e-3, "2 s"),
    Case(100, 0.95, 1e-3, "15 s"),
    Case(200, 0.95, 1e-4, "15 s, 2 GB"),
    Case(1000, 0.95, 1e-3, "120 s, 4 GB"),
]
LIMITS = [
    Case(1000, 0.95, 1e-6),
    Case(10_000, 0.95, 1e-6),
    Case(10_000, 0.99, 1e-6),
    Case(10_000, 0.999, 1e-6),
    Case(1_000_000, 0.95, 1e-6),
    Case(8, 0.9999, 1e-6),
    Case(50, 0.99, 1e-6),
    Case(100, 0.999, 1e-6),
]
HEADS = ["servers", "load", "rtol", "response time", "states", "seconds", "peak MB", "target"]


def row(case: Case) -> list[str]:
    queue = qb.ShortestQueue(
        servers=case.servers, arrival_rate=case.servers * case.load, service_rate=1
    )
    found, cost = timed(lambda: qb.bound(queue, rtol=case.rtol))
    result = f"{found}{'' if found.converged else ', not converged'}"
    setting = [f"{case.servers:,}", f"{case.load:g}", tolerance(case.rtol)]
    return [*setting, result, f"{found.states:,}", *cost, case.target]


if __name__ == "__main__":
    print_table(HEADS, row, TARGETS + LIMITS * wants_limits(__doc__))
