"""Mark several submissions at once, each in a kernel with one thread."""

import contextlib
import copy
import importlib.util
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path

import psutil

from coursework.marking import Marked, mark_submission
from coursework.notebooks import Submission

_THREAD_COUNTS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"),
)
_KERNEL_MEMORY = 500 * 10**6  # bytes
_MOST_STRETCH = 5


def cores() -> int:
    """How many kernels can run, each with a core and enough memory."""
    limits = [os.cpu_count() or 1, psutil.virtual_memory().available // _KERNEL_MEMORY]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with contextlib.suppress(OSError, ValueError):  # a container may have a share of the cores
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return max(1, min(limits))


def usual_timeout() -> int:
    """The seconds allowed for a cell. Without Numba, a correct simulation can take minutes."""
    compiles = importlib.util.find_spec("numba") and os.environ.get("QBOUNDS_NUMBA") != "0"
    return 60 if compiles else 600


def slowdown() -> int:
    """How many times longer a computation takes, for the other programs that are running."""
    wall, used = time.perf_counter(), time.thread_time()
    while time.thread_time() < used + 0.25:
        pass
    return min(max(1, round((time.perf_counter() - wall) / 0.25)), _MOST_STRETCH)


def was_stopped(marked: Marked) -> bool:
    """Did a cell reach the time limit?"""
    remarks = [mark.remark for mark in marked.marks if mark.earned is not None]
    return any("still running" in text for text in marked.submission.notes + remarks)


def mark_all(
    submissions: Mapping[str, Submission],
    seed: int,
    timeout: float,
    jobs: int,
    deliver: Callable[[str, Marked], None],
) -> None:
    """Deliver each result with its key, as it comes.

    Work that runs out of time, or fails to start, beside other work is run again on its own, with
    a longer limit if other programs are keeping the machine busy.
    """
    crowded = jobs > 1 and len(submissions) > 1
    again = {}

    def first_try(key: str, marked: Marked) -> None:
        if (was_stopped(marked) or not marked.marks) and (crowded or slowdown() > 1):
            again[key] = submissions[key]
        else:
            deliver(key, marked)

    with _one_thread_each():
        _run(submissions, seed, timeout, jobs, first_try)
        for key, submission in again.items():
            _run({key: submission}, seed, timeout * slowdown(), 1, deliver)


def _run(
    submissions: Mapping[str, Submission],
    seed: int,
    timeout: float,
    jobs: int,
    deliver: Callable[[str, Marked], None],
) -> None:
    others = set(psutil.Process().children(recursive=True))
    pool, keys = ThreadPoolExecutor(jobs), {}
    try:
        for key, submission in submissions.items():
            keys[pool.submit(_mark, submission, seed, timeout)] = key
        while keys:
            # On Windows, only a wait with a time limit lets Ctrl-C through.
            for future in wait(keys, timeout=0.5, return_when=FIRST_COMPLETED).done:
                deliver(keys.pop(future), future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        # Ctrl-C does not reach a kernel. A thread ends once the kernel that it waits for is dead.
        while running := [future for future in keys if not future.done()]:
            with contextlib.suppress(KeyboardInterrupt):
                for process in set(psutil.Process().children(recursive=True)) - others:
                    with contextlib.suppress(psutil.Error):
                        process.kill()
                wait(running, timeout=0.2)


def _mark(submission: Submission, seed: int, timeout: float) -> Marked:
    submission = copy.deepcopy(submission)  # marking adds notes, and may be done twice
    try:
        return mark_submission(submission, seed, timeout)
    except Exception as error:  # one student's trouble must not stop the rest
        submission.notes.append(f"it could not be run ({error!r}); grade it again")
        return Marked(submission)


@contextlib.contextmanager
def _one_thread_each() -> Iterator[None]:
    """Kernels inherit the environment, and would each start a thread for every core."""
    before = {name: os.environ[name] for name in _THREAD_COUNTS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    try:
        yield
    finally:
        for name in _THREAD_COUNTS:
            del os.environ[name]
        os.environ.update(before)
