"""Time `qbounds.simulate` against SimPy and LINE on the shortest queue, and print a table.

The load is 0.9 and the times are exponential. The simulators take turns on one thread, and each
rate is the median of three runs, in customers per CPU second. The peers are listed in peers.txt.
"""

import argparse
import importlib
import importlib.util
import os
import platform
import random
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

LOAD = 0.9
REPEATS = 3
SEED = 1
HEADS = [
    "simulator",
    "servers",
    "mean response time",
    "customers a second",
    "times faster, qbounds at 8 servers",
    "target",
]


class Case(NamedTuple):
    name: str
    run: Callable[[int, int], float]  # servers and customers give the mean response time
    servers: int
    customers: int
    target: str = ""
    absent: str = ""  # why it cannot run


def run_qbounds(servers: int, customers: int) -> float:
    """The warm-up is timed, but its customers are not counted."""
    import qbounds as qb  # after the thread limits are set

    queue = qb.ShortestQueue(servers=servers, arrival_rate=servers * LOAD, service_rate=1)
    return qb.simulate(queue, customers=customers, seed=SEED, progress=False).mean


def run_simpy(servers: int, customers: int) -> float:
    simpy = importlib.import_module("simpy")
    rng = random.Random(SEED)
    env = simpy.Environment()
    resources = [simpy.Resource(env) for _ in range(servers)]
    lengths = [0] * servers  # with the job in service
    total = 0.0

    def customer() -> Iterator[Any]:
        nonlocal total
        arrived = env.now
        shortest = min(lengths)
        chosen = rng.choice([k for k, length in enumerate(lengths) if length == shortest])
        lengths[chosen] += 1
        with resources[chosen].request() as turn:
            yield turn
            yield env.timeout(rng.expovariate(1))
        lengths[chosen] -= 1
        total += env.now - arrived

    def source() -> Iterator[Any]:
        for _ in range(customers):
            yield env.timeout(rng.expovariate(servers * LOAD))
            env.process(customer())

    env.process(source())
    env.run()
    return total / customers


def run_line(servers: int, customers: int) -> float:
    line = importlib.import_module("line_solver")
    model = line.Network("shortest queue")
    source = line.Source(model, "source")
    router = line.Router(model, "router")
    queues = [line.Queue(model, f"queue {k}", line.SchedStrategy.FCFS) for k in range(servers)]
    sink = line.Sink(model, "sink")
    jobs = line.OpenClass(model, "jobs")
    source.setArrival(jobs, line.Exp(servers * LOAD))
    model.addLink(source, router)
    for queue in queues:
        queue.setService(jobs, line.Exp(1))
        model.addLink(router, queue)
        model.addLink(queue, sink)
    router.setRouting(jobs, line.RoutingStrategy.JSQ)

    # `samples` counts service completions, and each customer has one.
    solver = line.SolverLDES(model, samples=customers, seed=SEED, numthreads=1, verbose="silent")
    result = solver.runAnalyzer()
    times, throughputs = result.RN[1:, 0], result.TN[1:, 0]  # station 0 is the source
    return float(times @ throughputs / throughputs.sum())


def missing(module: str) -> str:
    return "" if importlib.util.find_spec(module) else "not installed"


def line_missing() -> str:
    """Without its C++ program, which is for Linux on x86-64, LINE would download a Java one."""
    if reason := missing("line_solver"):
        return reason
    native = importlib.import_module("line_solver").SolverLDES._get_ldes_native_path()
    return "" if native and platform.machine() == "x86_64" else "no C++ simulator here"


def cpu_seconds() -> float:
    """The CPU time of this process and its finished children: LINE simulates in a child."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def measure(cases: list[Case]) -> dict[Case, tuple[float, float]]:
    """Return each case's mean response time and its median customers per CPU second."""
    import qbounds as qb

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.AccuracyWarning)
        for case in cases:
            case.run(case.servers, 1000)  # import and compile
    means: dict[Case, float] = {}
    rates: dict[Case, list[float]] = {case: [] for case in cases}
    for _ in range(REPEATS):
        for case in cases:
            start = cpu_seconds()
            means[case] = case.run(case.servers, case.customers)
            rates[case].append(case.customers / (cpu_seconds() - start))
    return {case: (means[case], statistics.median(rates[case])) for case in cases}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    os.environ["LINE_SOLVER_LANG"] = "python"
    os.environ["LINE_CLI_DOWNLOAD"] = "0"

    without = missing("numba") or os.environ.get("QBOUNDS_NUMBA") == "0"
    ours = "qbounds without Numba" if without else "qbounds"
    cases = [
        Case(ours, run_qbounds, 8, 10_000_000),
        Case("SimPy", run_simpy, 8, 200_000, "at least 100", missing("simpy")),
        Case("LINE SolverLDES", run_line, 8, 3_000_000, "at least 5", line_missing()),
        Case(ours, run_qbounds, 1000, 10_000_000, "at most 4"),
    ]
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}\n")
    print(f"| {' | '.join(HEADS)} |\n| --- {'| ---: ' * (len(HEADS) - 1)}|", flush=True)
    found = measure([case for case in cases if not case.absent])
    _, baseline = found[cases[0]]
    for case in cases:
        if case.absent:
            cells = [case.absent, "", ""]
        else:
            mean, rate = found[case]
            cells = [f"{mean:.3f}", f"{float(f'{rate:.3g}'):,.0f}", f"{baseline / rate:.1f}"]
        print(f"| {' | '.join([case.name, f'{case.servers:,}', *cells, case.target])} |")


if __name__ == "__main__":
    main()
