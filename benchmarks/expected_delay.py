"""Time `qbounds.bound` on unequal servers, and print the table of the performance appendix."""

from typing import NamedTuple

from timing import print_table, timed, tolerance, wants_limits

import qbounds as qb


class Case(NamedTuple):
    name: str
    rates: tuple[float, ...]
    load: float
    rtol: float
    target: str = ""


TABLE_3 = "3,3,3,3,2,2,1,1", (3, 3, 3, 3, 2, 2, 1, 1)
TARGETS = [
    Case(*TABLE_3, 0.9, 1e-2, "30 s, 2 GB"),
    Case(*TABLE_3, 0.5, 1e-4, "1 s"),
    Case("2,1", (2, 1), 0.9, 1e-6),
    Case("1.37,1", (1.37, 1), 0.9, 1e-6),
    Case("3,2,1", (3, 2, 1), 0.9, 1e-6),
]
LIMITS = [
    Case(*TABLE_3, 0.9, 1e-4),
    Case("103.7,98.2,51.3", (103.7, 98.2, 51.3), 0.8, 1e-6),
    Case("1 to 12", tuple(range(1, 13)), 0.5, 1e-2),
    Case("1 to 12", tuple(range(1, 13)), 0.7, 1e-2),
    Case("fifty 2s, fifty 1s", (2, 1) * 50, 0.8, 1e-2),
]
HEADS = ["rates", "load", "rtol", "response time", "states", "seconds", "peak MB", "target"]


def row(case: Case) -> list[str]:
    cluster = qb.ExpectedDelay(service_rates=case.rates, arrival_rate=case.load * sum(case.rates))
    found, cost = timed(lambda: qb.bound(cluster, rtol=case.rtol))
    result = f"{found}{'' if found.converged else ', not converged'}"
    setting = [case.name, f"{case.load:g}", tolerance(case.rtol)]
    return [*setting, result, f"{found.states:,}", *cost, case.target]


if __name__ == "__main__":
    print_table(HEADS, row, TARGETS + LIMITS * wants_limits(__doc__))
