"""Time a call in a new process on one thread, and print the rows of a Markdown table."""

import argparse
import multiprocessing
import os
import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Case = TypeVar("Case")
Result = TypeVar("Result")


def wants_limits(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--limits", action="store_true", help="add the hard cases (minutes)")
    return bool(parser.parse_args().limits)


def _cpu_seconds() -> float:
    """Count finished child processes too: one of the peers simulates in a child."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def median_time(call: Callable[[], Result], most: int = 9) -> tuple[Result, float]:
    """Return the result and the median CPU time, from as many calls as fit in five seconds."""
    warnings.simplefilter("ignore", UserWarning)
    seconds: list[float] = []
    while len(seconds) < most and sum(seconds) < 5:
        start = _cpu_seconds()
        result = call()
        seconds.append(_cpu_seconds() - start)
    return result, statistics.median(seconds)


def timed(call: Callable[[], Result]) -> tuple[Result, list[str]]:
    """Return the result, and cells for the time and the peak memory."""
    result, seconds = median_time(call)
    return result, [f"{float(f'{seconds:.2g}'):g}", peak_megabytes()]


def peak_megabytes(of_children: bool = False) -> str:
    if sys.platform == "win32":
        return "n/a"
    import resource

    whose = resource.RUSAGE_CHILDREN if of_children else resource.RUSAGE_SELF
    peak = resource.getrusage(whose).ru_maxrss
    return f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e6:,.0f}"


def tolerance(rtol: float) -> str:
    return f"{rtol:.0e}".replace("e-0", "e-")


def in_new_processes(call: Callable[[Case], Result], cases: Iterable[Case]) -> Iterator[Result]:
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    os.environ.update(VECLIB_MAXIMUM_THREADS="1", QBOUNDS_PROGRESS="0")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in cases:
            yield pool.apply(call, [case])


def print_rows(heads: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\nPython {platform.python_version()} on {platform.system()} {platform.machine()}\n")
    print(f"| {' | '.join(heads)} |\n{'| ---: ' * len(heads)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def print_table(heads: list[str], row: Callable[[Case], list[str]], cases: Iterable[Case]) -> None:
    print_rows(heads, in_new_processes(row, cases))
