"""Time a call in a new process on one thread, and print the rows of a Markdown table."""

import argparse
import multiprocessing
import os
import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

Case = TypeVar("Case")
Result = TypeVar("Result")


def wants_limits(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--limits", action="store_true", help="add the hard cases (minutes)")
    return bool(parser.parse_args().limits)


def timed(call: Callable[[], Result]) -> tuple[Result, list[str]]:
    """Return the result, and cells for the median CPU time of up to nine calls and peak memory."""
    warnings.simplefilter("ignore", UserWarning)
    seconds: list[float] = []
    while len(seconds) < 9 and sum(seconds) < 5:
        start = time.process_time()
        result = call()
        seconds.append(time.process_time() - start)
    return result, [f"{float(f'{statistics.median(seconds):.2g}'):g}", peak_megabytes()]


def peak_megabytes() -> str:
    if sys.platform == "win32":
        return "n/a"
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e6:,.0f}"


def tolerance(rtol: float) -> str:
    return f"{rtol:.0e}".replace("e-0", "e-")


def print_table(heads: list[str], row: Callable[[Case], list[str]], cases: Iterable[Case]) -> None:
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    os.environ.update(VECLIB_MAXIMUM_THREADS="1", QBOUNDS_PROGRESS="0")
    print(f"\nPython {platform.python_version()} on {platform.system()} {platform.machine()}\n")
    print(f"| {' | '.join(heads)} |\n{'| ---: ' * len(heads)}|", flush=True)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in cases:
            print(f"| {' | '.join(pool.apply(row, [case]))} |", flush=True)
