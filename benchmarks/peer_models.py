"""The benchmark's problems, as each of the other libraries states them.

The queue is the shortest-queue system with exponential times and a service rate of 1. The peers
are imported on use, since they are installed apart from the book's requirements.
"""

import importlib
import itertools
import os
import platform
import random
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

LOAD = 0.9
SEED = 1


def _line(module: str = "") -> Any:
    # Without these, LINE downloads programs.
    os.environ.update(LINE_SOLVER_LANG="python", LINE_CLI_DOWNLOAD="0")
    return importlib.import_module(f"line_solver{module}")


def _line_network(servers: int) -> Any:
    line = _line()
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
    return model


def _mean_response(times: Any, throughputs: Any) -> float:
    times, throughputs = times[1:, 0], throughputs[1:, 0]  # station 0 is the source
    return float(times @ throughputs / throughputs.sum())


def line_chain(servers: int, cutoff: int) -> float:
    solver = _line().SolverCTMC(_line_network(servers), lang="python", cutoff=cutoff, verbose=False)
    with redirect_stdout(None):  # it would print into the table
        return _mean_response(solver.getAvgRespT(), solver.getAvgTput())


def line_simulation(servers: int, customers: int) -> float:
    solver = _line().SolverLDES
    if platform.machine() != "x86_64" or not solver._get_ldes_native_path():
        raise ModuleNotFoundError("without its C++ simulator, LINE would download a Java one")
    # `samples` counts service completions, and each customer has one.
    options = {"samples": customers, "seed": SEED, "numthreads": 1, "verbose": "silent"}
    result = solver(_line_network(servers), **options).runAnalyzer()
    return _mean_response(result.RN, result.TN)


def butools_rate_matrix(up: Any, local: Any, down: Any) -> Any:
    found = _line(".lib.thirdparty.butools.mam.qbd").QBDFundamentalMatrices(down, local, up, "R")
    return found["R"] if isinstance(found, dict) else found


def simpy_simulation(servers: int, customers: int) -> float:
    rng = random.Random(SEED + 1)
    arrivals = itertools.accumulate(rng.expovariate(servers * LOAD) for _ in range(customers))
    return simpy_replay(servers, list(arrivals), [rng.expovariate(1) for _ in range(customers)])


def simpy_replay(servers: int, arrivals: list[float], services: list[float]) -> float:
    simpy = importlib.import_module("simpy")
    rng = random.Random(SEED)
    env = simpy.Environment()
    resources = [simpy.Resource(env) for _ in range(servers)]
    lengths = [0] * servers  # with the job in service
    total = 0.0

    def customer(service: float) -> Iterator[Any]:
        nonlocal total
        arrived = env.now
        shortest = min(lengths)
        chosen = rng.choice([k for k, length in enumerate(lengths) if length == shortest])
        lengths[chosen] += 1
        with resources[chosen].request() as turn:
            yield turn
            yield env.timeout(service)
        lengths[chosen] -= 1
        total += env.now - arrived

    def source() -> Iterator[Any]:
        for arrival, service in zip(arrivals, services, strict=True):
            yield env.timeout(max(arrival - env.now, 0))
            env.process(customer(service))

    env.process(source())
    env.run()
    return total / len(arrivals)


def ciw_simulation(servers: int, customers: int) -> float:
    """Node 1 only routes. Ciw's JoinShortestQueue would leave out the job in service."""
    ciw = importlib.import_module("ciw")
    dispatcher = ciw.routing.LoadBalancing(destinations=list(range(2, servers + 2)))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(servers * LOAD), *[None] * servers],
        service_distributions=[ciw.dists.Deterministic(0), *[ciw.dists.Exponential(1)] * servers],
        number_of_servers=[float("inf"), *[1] * servers],
        routing=ciw.routing.NetworkRouting(
            routers=[dispatcher, *(ciw.routing.Leave() for _ in range(servers))]
        ),
    )
    ciw.seed(SEED)
    run = ciw.Simulation(network)
    run.simulate_until_max_customers(customers)
    times = [r.waiting_time + r.service_time for r in run.get_all_records() if r.node > 1]
    return float(sum(times) / len(times))
