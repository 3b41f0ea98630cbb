"""Time `qbounds.bound` on the shortest queue, and print the table of the performance appendix.

Each row runs in a new process on one thread. The time is the median CPU time of the call.
"""

import argparse
import multiprocessing
import os
import platform
import statistics
import sys
import time
import warnings
from typing import NamedTuple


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


def peak_megabytes() -> str:
    if sys.platform == "win32":
        return "n/a"
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e6:,.0f}"


def measure(case: Case) -> list[str]:
    import qbounds as qb  # after the thread limits are set

    warnings.simplefilter("ignore", qb.AccuracyWarning)
    queue = qb.ShortestQueue(
        servers=case.servers, arrival_rate=case.servers * case.load, service_rate=1
    )
    seconds: list[float] = []
    while len(seconds) < 9 and sum(seconds) < 5:
        start = time.process_time()
        found = qb.bound(queue, rtol=case.rtol, progress=False)
        seconds.append(time.process_time() - start)
    return [
        f"{case.servers:,}",
        f"{case.load:g}",
        f"{case.rtol:.0e}".replace("e-0", "e-"),
        f"{found}{'' if found.converged else ', not converged'}",
        f"{found.states:,}",
        f"{statistics.median(seconds):.2g}",
        peak_megabytes(),
        case.target,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limits", action="store_true", help="add the hard cases (minutes)")
    cases = TARGETS + LIMITS if parser.parse_args().limits else TARGETS
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"

    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}\n")
    print(f"| {' | '.join(HEADS)} |\n{'| ---: ' * len(HEADS)}|", flush=True)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in cases:
            print(f"| {' | '.join(pool.apply(measure, [case]))} |", flush=True)


if __name__ == "__main__":
    main()
