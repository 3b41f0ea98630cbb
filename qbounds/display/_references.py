"""What the library says of the long run of each system that an animation shows."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

from qbounds import classical, shortest_queue
from qbounds._arguments import overloaded
from qbounds.bounding.request import MAX_STATES, Effort
from qbounds.expected_delay import ExpectedDelay, imbalance_bounds
from qbounds.results import Bounds
from qbounds.shortest_queue import ShortestQueue, threshold_bounds
from qbounds.shortest_queue.operations import mean_bounds

# Loose on purpose: by default, `qbounds.bound` gives a band thinner than the line drawn in it.
WIDEST = 0.2


@dataclass(frozen=True)
class Reference:
    """A long-run mean lies from ``lower`` to ``upper``, and ``text`` says how that is known.

    A ``"floor"`` is a lower bound that holds for every rule, and is not drawn.
    """

    kind: Literal["bounds", "exact", "floor", "unstable"]
    lower: float
    upper: float
    text: str


UNSTABLE = Reference("unstable", math.inf, math.inf, "Unstable: the mean grows for ever")


def exact(value: float, note: str = "") -> Reference:
    return Reference("exact", value, value, f"Exact: {value:#.4g} s{note}")


def proven(bounds: Bounds) -> Reference:
    lower, upper = str(bounds).strip("[]").split(", ")  # these are rounded outwards
    text = f"Proven bounds: {lower} to {upper} s"
    if bounds.upper == math.inf:
        text = f"Proven: at least {lower} s"
    return Reference("bounds", bounds.lower, bounds.upper, text)


def _visible_band(bounds_at: Callable[[int], Bounds]) -> Reference:
    """Raise the bound models' limit on imbalance until they first come within `WIDEST`."""
    limit = 1
    while (bounds := bounds_at(limit)).relative_width > WIDEST:
        limit += 1
    return proven(bounds)


def identical_servers(rule: str, servers: int, load: float) -> Reference:
    """Return the mean response time of servers of rate 1, under a rule or with a shared queue."""
    if overloaded(load):
        return UNSTABLE
    queue = ShortestQueue(servers=servers, arrival_rate=servers * load, service_rate=1)
    if rule == "shared" or servers == 1:
        solved = classical.mmk(servers=servers, arrival_rate=queue.arrival_rate, service_rate=1)
        return exact(solved.response_time)
    if rule == "random":
        return exact(shortest_queue.bernoulli_splitting(queue))
    if rule == "round_robin":
        return exact(shortest_queue.round_robin(queue))
    return _visible_band(lambda limit: threshold_bounds(queue, limit, progress=False))


@functools.cache
def balanced_servers(rule: str, servers: int, slots: int, load: float) -> Reference:
    """Return the mean response time of servers whose slots each have rate 1."""
    if overloaded(load):
        return UNSTABLE
    if rule == "random":  # each server is an M/M/c queue
        alone = classical.mmk(servers=slots, arrival_rate=slots * load, service_rate=1)
        return exact(alone.response_time)
    pool = ShortestQueue(
        servers=servers,
        slots=slots,
        choices=2 if rule == "two_choices" else None,
        arrival_rate=servers * slots * load,
        service_rate=1,
    )
    effort = Effort(rtol=WIDEST / 2, max_states=MAX_STATES, progress=False)
    return proven(mean_bounds(pool, "response_time", effort).bounds)


def threshold_models(
    servers: int, load: float, threshold: int
) -> tuple[Reference, Reference, Reference]:
    """Return the mean waits under jockeying, in the real system, and under blocking."""
    if overloaded(load):
        return UNSTABLE, UNSTABLE, UNSTABLE
    queue = ShortestQueue(servers=servers, arrival_rate=servers * load, service_rate=1)
    bounds = threshold_bounds(queue, threshold, "waiting_time", progress=False)
    jockeying = exact(bounds.lower, ", the lower bound")
    if bounds.upper == math.inf:
        blocking = Reference("unstable", math.inf, math.inf, "Unstable, so no upper bound")
    else:
        blocking = exact(bounds.upper, ", the upper bound")
    return jockeying, proven(bounds), blocking


@functools.cache
def unequal_servers(rule: str, rates: tuple[int, ...], load: float) -> Reference:
    """Return the mean response time of a cluster whose rates are listed fastest first."""
    if overloaded(load):
        return UNSTABLE
    cluster = ExpectedDelay(service_rates=rates, arrival_rate=load * sum(rates))
    if rule == "expected_delay":
        return _visible_band(lambda limit: imbalance_bounds(cluster, limit, progress=False))
    if rule == "shortest_queue":
        return _full_service(cluster)
    weights = rates if rule == "proportional" else (1,) * len(rates)
    mean = 0.0
    for rate, weight in zip(rates, weights, strict=True):  # each server is an M/M/1 queue
        share = weight / sum(weights)
        arrival_rate = share * cluster.arrival_rate
        if overloaded(arrival_rate / rate):
            return UNSTABLE
        alone = classical.mmk(servers=1, arrival_rate=arrival_rate, service_rate=rate)
        mean += share * alone.response_time
    return exact(mean)


def _full_service(cluster: ExpectedDelay) -> Reference:
    """No rule beats keeping n jobs on the n fastest servers, which is a birth-death chain."""
    weights = [1.0]
    for departure_rate in accumulate(cluster.service_rates):
        weights.append(weights[-1] * cluster.arrival_rate / departure_rate)
    # From one job a server upwards, the weights are geometric.
    tail = weights.pop() / (1 - cluster.load)
    in_tail = cluster.servers + cluster.load / (1 - cluster.load)
    jobs = sum(n * weight for n, weight in enumerate(weights)) + in_tail * tail
    mean = jobs / (sum(weights) + tail) / cluster.arrival_rate
    lower = math.floor(mean * (1 - 1e-9) * 100) / 100
    return Reference("floor", lower, math.inf, f"Proven only: at least {lower:.2f} s")
