"""Every public call that takes rates or counts, with arguments that suit it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import qbounds as qb
from qbounds import classical, expected_delay, hysteresis, markov, shortest_queue, traces
from qbounds import multiserver as ms

# The power of the clock's speed in each argument that has one.
CLOCK = {
    **dict.fromkeys(["arrival_rate", "arrival_rates", "service_rate", "service_rates"], 1),
    **dict.fromkeys(["setup_rate", "solo_rates", "migrated_rate", "short_rate"], 1),
    **dict.fromkeys(["generator", "up", "local", "down", "boundary_up", "boundary_down"], 1),
    **dict.fromkeys(["t", "target", "response_time", "horizon", "quanta", "overheads"], -1),
    **dict.fromkeys(["long_moments", "service", "moments"], np.array([-1, -2, -3])),
    "boundary": 1,
    "patience_rate": 1,
    "within": -1,
}


def public(module=qb):
    """Yield every public function and class."""
    for name in [*module.__all__, *["display"] * (module is qb)]:
        member = getattr(module, name)
        yield from public(member) if inspect.ismodule(member) else [member]


@dataclass
class Entry:
    """A call, and a way to read a number from its result.

    Arguments written as integers must be whole, and those written as floats need not be. ``time``
    is the power of time in the number; ``full`` times the arrivals makes the load 1.
    """

    function: Callable
    arguments: dict
    read: Callable = float
    time: int | None = 1
    full: float | None = None
    model: tuple = ()  # the class of the first argument, and its own arguments

    @property
    def name(self):
        module = self.function.__module__.removeprefix("qbounds.")
        return (
            f"{module}.{self.function.__name__}{f'-{self.model[0].__name__}' if self.model else ''}"
        )

    @property
    def given(self):
        return {**(self.model[1] if self.model else {}), **self.arguments}

    def result(self, **changes):
        given = {**self.given, **changes}
        if not self.model:
            return self.function(**given)
        kind, own = self.model
        return self.function(kind(**{name: given.pop(name) for name in own}), **given)

    def __call__(self, **changes):
        return self.read(self.result(**changes))


def get(name):
    return lambda result: np.sum(getattr(result, name))


def on(kind, own, full):
    return partial(Entry, model=(kind, own), full=full)


RESPONSE, MIDDLE, MEAN = get("response_time"), get("midpoint"), get("mean")
RATES = {"arrival_rate": 0.5, "service_rate": 1.0}
POOL = {"servers": 2, "arrival_rate": 1.0, "service_rate": 1.0}
MEASURE = {"measure": "response_time"}
BUDGET = {"max_states": 100_000}
SEARCH = {"rtol": 2**-10, **BUDGET}
RUN = {"customers": 20_000, "seed": 1}
CAPACITY = {"imbalance": 3, "capacity": 4, **BUDGET}
LINKS = {"routes": ((1, 1), (1, 0)), "loads": (2.0, 1.0)}
AFFINITY = {**POOL, "migrated_rate": 0.5, "threshold": 2, "probes": 1}
STEALING = {"arrival_rates": (0.5, 0.125), "short_rate": 1.0, "long_moments": (4.0, 32.0, 384.0)}
HELPING = {"arrival_rates": (0.75, 0.25), "service_rates": (1.0, 1.0, 1.0)}
COSTS = {"holding_costs": (1.0, 3.0)}
SERIES = {"arrival_rate": 0.25, "service_rates": (1.5, 1.0), **COSTS}
STAFF = {"load": 10.0, "wait_probability": 0.25}
BLOCKS = {"up": ((1.0,),), "local": ((-3.0,),), "down": ((2.0,),)}
EDGE = {"boundary": ((-1.0,),), "boundary_up": ((1.0,),), "boundary_down": ((2.0,),)}
LOG = {"trace": traces.Trace(range(40), [3] * 40), "slots": 2, "growth": 0.0, "seed": 1}
STEADY = traces.Trace(np.random.default_rng(1).exponential(size=500).cumsum(), [1] * 500)
CYCLE = {"generator": ((-1.0, 1.0, 0.0), (0.0, -2.0, 2.0), (4.0, 0.0, -4.0))}

GANG = {
    "arrival_rates": (0.125, 0.25),
    "service_rates": (1.0, 1.0),
    "slots": (1, 2),
    "quanta": (2.0, 2.0),
    "overheads": (0.25, 0.25),
}

queue = on(qb.ShortestQueue, POOL, 2)
slotted = on(qb.ShortestQueue, {**POOL, "slots": 2}, 4)
sampled = on(qb.ShortestQueue, {**POOL, "servers": 3, "slots": 1, "choices": 2}, 3)
cluster = on(qb.ExpectedDelay, {"service_rates": (2.0, 1.0), "arrival_rate": 0.75}, 4)
equal = on(qb.ExpectedDelay, {"service_rates": (1.0, 1.0), "arrival_rate": 1.0}, 2)
scaler = on(
    qb.Hysteresis, {**RATES, "setup_rate": 0.5, "forward": (4, 6, 8), "reverse": (1, 2, 3)}, 8
)
line = {"arrival_rates": (0.5, 0.25), "service_rates": (2.0, 1.5), "stations": (0, 1)}
network = on(ms.network.Network, {**line, "next_classes": (1, None)}, 2)
rework = on(
    ms.network.Network,
    {**line, "service_rates": (2.0, 2.0), "routing": ((0.5, 0.25), (0.0, 0.5))},
    2,
)


def cost(path):
    return path.cost((1, 3))


def first(chain):
    return chain.probabilities[0]


ENTRIES = [
    Entry(traces.fit_bursts, {"trace": STEADY, "phases": 2}, get("arrival_rate"), None),
    Entry(classical.erlang_a, {**POOL, "patience_rate": 0.5}, RESPONSE),
    Entry(
        ms.staffing.for_service_level,
        {**RATES, "within": 0.25, "share": 0.875, "patience_rate": 0.5},
        time=0,
    ),
    rework(ms.lyapunov.stability, {"policy": (1, 0)}, lambda found: found.jobs.lower, 0),
    Entry(ms.gang_scheduling.simulate, GANG | RUN, lambda found: found[0].mean, full=4),
    sampled(shortest_queue.mean_field_approximation, MEASURE),
    sampled(qb.bound, MEASURE | SEARCH | {"max_states": 5000}, MIDDLE),
    *(
        model(qb.bound_tail, {"t": 2.0} | MEASURE | SEARCH, MIDDLE, 0)
        for model in (slotted, cluster, scaler)
    ),
    *(
        model(qb.bound_percentile, {"percentile": 75.0} | MEASURE | SEARCH, MIDDLE)
        for model in (slotted, cluster, scaler)
    ),
    *(model(qb.bound, MEASURE | SEARCH, MIDDLE) for model in (queue, cluster, scaler)),
    *(
        model(qb.simulate, MEASURE | RUN | {"warm_up": 100}, MEAN)
        for model in (queue, cluster, scaler)
    ),
    queue(shortest_queue.threshold_bounds, {"threshold": 3, **MEASURE, **BUDGET}, MIDDLE),
    queue(shortest_queue.waiting_tail_bounds, {"t": 2.0, **SEARCH}, MIDDLE, 0),
    queue(shortest_queue.response_tail_bounds, {"t": 2.0, **SEARCH}, MIDDLE, 0),
    queue(shortest_queue.basic_approximation, MEASURE),
    queue(shortest_queue.improved_approximation, MEASURE),
    queue(shortest_queue.bernoulli_splitting, MEASURE),
    queue(shortest_queue.round_robin, MEASURE),
    Entry(shortest_queue.fork_join_approximation, {"servers": 3, **RATES}, full=2),
    Entry(
        shortest_queue.fewest_servers,
        {**RATES, "target": 5.0, "percentile": 99.0, **MEASURE, **BUDGET},
        get("servers"),
        0,
    ),
    cluster(expected_delay.imbalance_bounds, {"imbalance": 3, **MEASURE, **BUDGET}, MIDDLE),
    cluster(expected_delay.capacity_bounds, CAPACITY | MEASURE, MIDDLE),
    cluster(expected_delay.suspension_model, CAPACITY, RESPONSE),
    cluster(expected_delay.full_service_model, CAPACITY, RESPONSE),
    equal(expected_delay.majorization_model, CAPACITY, RESPONSE),
    cluster(expected_delay.capacity_vector, {"multiple": 2}, sum, 0),
    scaler(hysteresis.exact, BUDGET, RESPONSE),
    scaler(hysteresis.decomposition, {"variant": "upper", **BUDGET}, RESPONSE),
    on(qb.Hysteresis, {**RATES, "setup_rate": 0.5, "forward": (4,), "reverse": (1,)}, 4)(
        hysteresis.best_thresholds,
        {"start_cost": 1.0, "response_time": 1.875},
        lambda d: d.solution.response_time,
    ),
    Entry(classical.erlang_b, {"servers": 2, "load": 1.0}, time=None),
    Entry(classical.erlang_c, {"servers": 2, "load": 1.0}, time=None, full=2),
    Entry(classical.mmk, POOL, RESPONSE, full=2),
    Entry(classical.mg1, {**RATES, "scv": 2.0}, RESPONSE, full=2),
    Entry(classical.gim1, {**RATES, "transform": lambda s: 1 / (1 + s)}, RESPONSE, full=2),
    Entry(markov.stationary, CYCLE, lambda p: p[0], 0),
    Entry(markov.aggregate, {**CYCLE, "blocks": lambda s: s > 0}, first, 0),
    Entry(markov.check_lumpability, {**CYCLE, "blocks": lambda s: s}, lambda f: first(f.chain), 0),
    Entry(markov.stochastic_complement, {**CYCLE, "keep": lambda s: s > 0}, first, 0),
    Entry(markov.drift, BLOCKS, time=-1),
    Entry(
        markov.rate_matrix, {**BLOCKS, "method": "substitution", "max_iterations": 1000}, np.sum, 0
    ),
    Entry(markov.solve_qbd, BLOCKS | EDGE, get("mean_level"), 0),
    Entry(traces.replay, {**LOG, "servers": 2}, get("response_times"), None),
    Entry(
        traces.fewest_servers,
        {**LOG, "target": 4.0, "percentile": 50.0, "runs": 2},
        get("servers"),
        None,
    ),
    Entry(qb.Erlang, {"stages": 2}, get("scv"), None),
    Entry(qb.Uniform, {"spread": 0.5}, get("scv"), None),
    Entry(qb.Lognormal, {"scv": 2.0}, get("scv"), None),
    Entry(qb.Hyperexponential, {"scv": 2.0}, get("rates"), None),
    Entry(
        qb.Hyperexponential, {"probabilities": (0.25, 0.75), "rates": (1.0, 2.0)}, get("scv"), None
    ),
    Entry(qb.Empirical, {"times": (1.0, 2.5)}, get("scv"), None),
    Entry(ms.affinity.fixed_point, AFFINITY, RESPONSE, full=2),
    Entry(ms.affinity.simulate, AFFINITY | RUN, MEAN, full=2),
    Entry(
        ms.bin_packing.largest_first,
        {"capacity": 10, "sizes": (6, 3), "arrival_rates": (0.25, 0.25)},
        get("items"),
        None,
        4,
    ),
    Entry(ms.compensation.solve, RATES, RESPONSE, full=4),
    Entry(
        ms.coupled_processors.solve,
        {"arrival_rates": (0.25, 0.25), "service_rates": (0.5, 0.5), "solo_rates": (1.0, 1.0)},
        RESPONSE,
        full=2,
    ),
    Entry(ms.cycle_stealing.immediate_dispatch, STEALING, RESPONSE, full=2),
    Entry(ms.cycle_stealing.central_queue, STEALING, RESPONSE, full=2),
    network(ms.fluid.myopic_draining, {"start": (1.0, 2.0), **COSTS}, cost),
    network(ms.fluid.optimal_draining, {"start": (1.0, 2.0), **COSTS, "steps": 20}, cost),
    network(
        ms.network.fluid_path,
        {"policy": "max_pressure", "start": (1.0, 2.0), "horizon": 0.5, "points": 10},
        cost,
    ),
    network(
        ms.network.sample_path,
        {"policy": "max_pressure", "start": (1, 2), "horizon": 8.0, "points": 10, "seed": 1},
        cost,
    ),
    Entry(ms.fork_join.exact, {"servers": 2, **RATES}, full=2),
    Entry(ms.fork_join.bounds, {"servers": 3, **RATES}, MIDDLE, full=2),
    Entry(ms.fork_join.nelson_tantawi, {"servers": 3, **RATES}, full=2),
    Entry(ms.fork_join.interpolation, {"servers": 3, **RATES}, full=2),
    Entry(ms.fork_join.simulate, {"servers": 3, **RATES, **RUN}, MEAN, full=2),
    Entry(
        ms.gang_scheduling.fixed_point,
        {
            "arrival_rates": (0.125, 0.25),
            "service_rates": (1.0, 1.0),
            "slots": (1, 2),
            "quanta": (2.0, 2.0),
            "overheads": (0.25, 0.25),
        },
        RESPONSE,
        full=4,
    ),
    Entry(
        ms.heavy_traffic.pooled, {**POOL, "arrival_scv": 2.0, "service_scv": 0.5}, RESPONSE, full=2
    ),
    Entry(ms.loss_network.exact, {"capacities": (4, 3), **LINKS, "max_work": 10**8}, sum, None),
    Entry(ms.loss_network.fixed_point, {"capacities": (4, 3), **LINKS}, sum, None),
    Entry(
        ms.loss_network.plan_capacity,
        {**LINKS, "revenues": (2.0, 1.0), "costs": (0.25, 0.25)},
        get("profit"),
        None,
    ),
    Entry(
        ms.lyapunov.drift_bounds,
        {"above": (((1.0, 1.0), (-1.0, 2.0)),), "below": (((1.0, 1.0),),), "level": 0.5},
        lambda found: found.mean.upper,
        None,
    ),
    Entry(
        ms.moments.busy_period,
        {"arrival_rate": 0.5, "service": (1.0, 2.0, 6.0)},
        lambda m: m[0],
        full=2,
    ),
    Entry(ms.moments.fit_coxian, {"moments": (2.0, 16.0, 288.0)}, get("first_rate"), -1),
    Entry(ms.parallel_servers.threshold_load, {"threshold": 3, **HELPING}, time=0, full=2),
    Entry(ms.parallel_servers.threshold_policy, {"threshold": 3, **HELPING}, RESPONSE, full=2),
    Entry(ms.parallel_servers.cost_floor, HELPING | COSTS, time=0, full=2),
    Entry(
        ms.priority.preemptive,
        {"servers": 2, "arrival_rates": (0.5, 1.0), "service_rates": (1.0, 2.0)},
        RESPONSE,
        full=2,
    ),
    Entry(ms.staffing.halfin_whitt, {"beta": 1.0}, time=None),
    Entry(ms.staffing.safety_factor, {"wait_probability": 0.25}, time=None),
    Entry(ms.staffing.square_root, STAFF, time=None),
    Entry(ms.staffing.exact, STAFF, time=None),
    Entry(ms.tandem.optimal, SERIES, get("cost"), 0, 4),
    Entry(ms.tandem.safety_stock, {"stock": 3, **SERIES}, get("cost"), 0, 4),
    Entry(
        ms.wireless.cell_scheme,
        {"nodes": 100, "density": 2.0, "guard": 0.5, "seed": 1},
        get("hops"),
        None,
    ),
]
