"""The bound models of Lui, Muntz and Towsley, "Bounding the mean response time of the minimum
expected delay routing policy: an algorithmic approach" (1993).

Each model is the real system on a finite set S_0, which a capacity and an imbalance limit. It is
solved by exact aggregation: first the distribution given S_0, then a chain with one state for all
of S_0. Chapter 4 of the book derives the formulas and proves the bounds.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from qbounds._arguments import instance, one_of, whole
from qbounds._gim1 import round_robin_wait
from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket
from qbounds.bounding.request import MAX_STATES
from qbounds.errors import ModelError
from qbounds.expected_delay._capacity_set import CapacitySet
from qbounds.expected_delay._closed_forms import full_service, in_measure
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.markov.sojourn import NEGLIGIBLE
from qbounds.results import MEASURES, Bounds, Measure

Capacity = int | Iterable[int]


@dataclass(frozen=True, kw_only=True)
class AggregatedModel:
    """The means of one of the paper's bound models. They are ``inf`` if it is unstable.

    These are plain solutions. `capacity_bounds` widens them by their round-off.

    Attributes
    ----------
    response_time, waiting_time, jobs
        The model's means. The wait is by Little's law, from the jobs that are not at the head
        of a queue.
    load
        The ratio of successive probabilities in the aggregated chain's tail. For the upper model
        this is the paper's ``rho^u``; for the others it is the cluster's load.
    inside
        The probability of being in S_0: the paper's ``pi*(s_0)``.
    states
        The number of states in S_0.

    Examples
    --------
    >>> pair = ExpectedDelay(service_rates=(2, 1), arrival_rate=1.5)
    >>> upper = suspension_model(pair, imbalance=3, capacity=(6, 3))
    >>> upper.stable, upper.states, round(upper.inside, 4)
    (True, 24, 0.9968)
    """

    response_time: float
    waiting_time: float
    jobs: float
    load: float
    inside: float
    states: int
    _error: float = field(repr=False)

    @property
    def stable(self) -> bool:
        """Whether the model has a steady state."""
        return self.load < 1


def capacity_vector(cluster: ExpectedDelay, multiple: int = 1) -> tuple[int, ...]:
    """Return a capacity for each server, in proportion to its rate (definition 1).

    Examples
    --------
    >>> capacity_vector(ExpectedDelay(service_rates=(1.5, 1), arrival_rate=2), multiple=4)
    (12, 8)
    """
    multiple = whole("multiple", multiple)
    return tuple(multiple * w for w in instance("cluster", cluster, ExpectedDelay).weights)


def capacity_bounds(
    cluster: ExpectedDelay,
    imbalance: int,
    capacity: Capacity,
    measure: Measure = "response_time",
    *,
    lumped: bool = True,
    max_states: int = MAX_STATES,
    progress: bool = True,
) -> Bounds:
    """Bound a mean as the paper does: `full_service_model` below and `suspension_model` above.

    For equal servers it also tries `majorization_model` below and round robin above, and keeps
    the better of each. `qbounds.bound` is far tighter for the same work.

    Parameters
    ----------
    cluster
        The system. Its ties may not be random, here or in any of the paper's models.
    imbalance
        The paper's d, 1 or more: the limit on `ExpectedDelay.imbalance`.
    capacity
        A `capacity_vector`, or only its entry for the fastest server.
    measure
        ``"response_time"``, ``"waiting_time"`` or ``"jobs"``.
    lumped
        Whether to merge states that differ only in the order of equal servers (section 6). That
        changes the cost, and not the result.
    max_states
        More states than this in S_0 raise `ModelError`.
    progress
        As for `qbounds.bound`.

    Returns
    -------
    Bounds
        With ``upper`` infinite if the servers are unequal and the upper model is unstable.

    Examples
    --------
    >>> cluster = ExpectedDelay(service_rates=(3, 3, 2, 1), arrival_rate=4.5)
    >>> print(capacity_bounds(cluster, imbalance=4, capacity=(6, 6, 4, 2)))
    [0.47971, 0.47996]
    """
    waiting = one_of("measure", measure, MEASURES) == "waiting_time"

    def mean(model: AggregatedModel, direction: int) -> float:
        jobs = model.waiting_time * cluster.arrival_rate if waiting else model.jobs
        if not model._error < 0.5:
            return math.inf if direction > 0 else 0.0
        return max(jobs * (1 + direction * model._error) + direction * NEGLIGIBLE, 0.0)

    with Progress("qbounds", progress) as bar:
        kept = CapacitySet(cluster, imbalance, capacity, lumped, max_states)
        bar.update(0, f"full service on {kept.jobs.size:,} states")
        lower = mean(_full_service(cluster, kept, bar.tick), -1)
        bar.update(1 / 2, f"suspension on {kept.jobs.size:,} states")
        upper = mean(_suspension(cluster, kept, bar.tick), +1)
        bracket = Bracket(lower, upper, "full service", "suspension", states=kept.jobs.size)
        if cluster._equal_servers:
            bracket.offer_lower(mean(_majorization(cluster, kept, bar.tick), -1), "majorization")
            stay = round_robin_wait(cluster.servers, cluster.load) + (not waiting)
            bracket.offer_upper(stay * cluster.servers * cluster.load + NEGLIGIBLE, "round robin")
    return in_measure(bracket, cluster, measure, rtol=math.inf)


def suspension_model(
    cluster: ExpectedDelay,
    imbalance: int,
    capacity: Capacity,
    *,
    lumped: bool = True,
    max_states: int = MAX_STATES,
) -> AggregatedModel:
    """Solve the paper's upper model (section 3). The arguments are those of `capacity_bounds`.

    A departure that would break the limit on the imbalance is blocked. An arrival that finds
    every server at its capacity suspends those jobs until all later ones have left. The model is
    stable only if, within S_0, the full state is less likely than the empty one.

    Examples
    --------
    >>> eight = ExpectedDelay(service_rates=[1] * 8, arrival_rate=7.2)
    >>> [suspension_model(eight, imbalance=4, capacity=c).stable for c in (8, 10)]
    [False, True]
    """
    return _solved(_suspension, cluster, imbalance, capacity, lumped, max_states)


def full_service_model(
    cluster: ExpectedDelay,
    imbalance: int,
    capacity: Capacity,
    *,
    lumped: bool = True,
    max_states: int = MAX_STATES,
) -> AggregatedModel:
    """Solve the paper's lower model (section 4). The arguments are those of `capacity_bounds`.

    Once the system leaves S_0, its jobs share one queue and move to the fastest servers, until
    it is empty.

    Examples
    --------
    >>> pair = ExpectedDelay(service_rates=(2, 1), arrival_rate=1.5)
    >>> round(full_service_model(pair, imbalance=3, capacity=(6, 3)).response_time, 4)
    0.9552
    """
    return _solved(_full_service, cluster, imbalance, capacity, lumped, max_states)


def majorization_model(
    cluster: ExpectedDelay,
    imbalance: int,
    capacity: Capacity,
    *,
    lumped: bool = True,
    max_states: int = MAX_STATES,
) -> AggregatedModel:
    """Solve the lower model for equal servers (section 5), with `capacity_bounds`' arguments.

    A departure that would break the limit on the imbalance is taken from the next longer queue
    instead. Above the capacity, every departure is taken from a longest queue.

    Examples
    --------
    >>> eight = ExpectedDelay(service_rates=[1] * 8, arrival_rate=7.2)
    >>> majorization_model(eight, imbalance=4, capacity=8).states
    1815
    """
    if not instance("cluster", cluster, ExpectedDelay)._equal_servers:
        raise ModelError(
            f"the majorization model needs equal servers, not service_rates="
            f"{cluster.service_rates!r}; use full_service_model"
        )
    return _solved(_majorization, cluster, imbalance, capacity, lumped, max_states)


Tick = Callable[[], None]


def _solved(
    model: Callable[[ExpectedDelay, CapacitySet, Tick], AggregatedModel],
    cluster: ExpectedDelay,
    imbalance: int,
    capacity: Capacity,
    lumped: bool,
    max_states: int,
) -> AggregatedModel:
    with Progress("qbounds") as bar:
        kept = CapacitySet(cluster, imbalance, capacity, lumped, max_states)
        bar.update(0, f"{kept.jobs.size:,} states")
        return model(cluster, kept, bar.tick)


def _suspension(cluster: ExpectedDelay, kept: CapacitySet, tick: Tick) -> AggregatedModel:
    given, error = kept.solve(spill_target=None, overflow_target=-1, tick=tick)
    # Theorem 1's chain for S_i is S_0's with the empty state skipped, so one solve serves both.
    # With rates in units of the arrival rate, lambda_0 is the probability of the full state, and
    # lambda_agg and mu_agg are those of the full and the empty state, over `not_empty`.
    empty, full, not_empty = float(given[0]), float(given[-1]), float(given[1:].sum())
    load = full / empty if empty > NEGLIGIBLE else math.inf
    if load >= 1:
        return _result(cluster, kept, math.inf, math.inf, load, 0.0, error)
    inside = 1 / (1 + load * not_empty / (1 - load))  # eq. 8
    above = inside * load / (1 - load)  # (1 - inside) / not_empty
    suspended = kept.capacity * above * not_empty / (1 - load)
    active = float(given @ kept.jobs)
    jobs = active * (inside + above) + suspended  # eq. 11
    waiting = float(given @ (kept.jobs - kept.busy)) * inside + active * above
    waiting += suspended - cluster.servers * above * not_empty
    # The last subtraction can lose a factor of the capacity.
    error *= 12 * (1 + suspended / max(waiting, NEGLIGIBLE)) / (1 - load)
    return _result(cluster, kept, jobs, waiting, load, inside, error)


def _full_service(cluster: ExpectedDelay, kept: CapacitySet, tick: Tick) -> AggregatedModel:
    given, error = kept.solve(np.zeros_like(kept.spill_source), overflow_target=0, tick=tick)
    left_behind = kept.jobs[kept.spill_source] - 1
    flow = given[kept.spill_source] * kept.spill_rate
    entering = np.bincount(left_behind - 1, flow, kept.capacity + 1).astype(float)
    entering[-1] = given[-1]
    solved = full_service(cluster, entering)
    jobs = float(given @ kept.jobs) * solved.normal + solved.jobs  # eq. 19
    waiting = float(given @ (kept.jobs - kept.busy)) * solved.normal + solved.waiting
    error = 2 * (error + solved.error)
    return _result(cluster, kept, jobs, waiting, cluster.load, solved.normal, error)


def _majorization(cluster: ExpectedDelay, kept: CapacitySet, tick: Tick) -> AggregatedModel:
    given, error = kept.solve(kept.next_longer(), overflow_target=-1, tick=tick)
    load = cluster.load
    odds = float(given[-1]) * load / (1 - load)  # lambda_0 / (K mu - lambda), by eq. 24
    inside = 1 / (1 + odds)  # eq. 25
    jobs = inside * (float(given @ kept.jobs) + odds * (kept.capacity + 1 / (1 - load)))  # eq. 22
    waiting_above = kept.capacity - cluster.servers + 1 / (1 - load)
    waiting = inside * (float(given @ (kept.jobs - kept.busy)) + odds * waiting_above)
    return _result(cluster, kept, jobs, waiting, load, inside, 2 * error)


def _result(
    cluster: ExpectedDelay,
    kept: CapacitySet,
    jobs: float,
    waiting: float,
    load: float,
    inside: float,
    error: float,
) -> AggregatedModel:
    return AggregatedModel(
        response_time=float(jobs) / cluster.arrival_rate,  # eqs. 12, 20 and 23
        waiting_time=float(waiting) / cluster.arrival_rate,
        jobs=float(jobs),
        load=load,
        inside=float(inside),
        states=kept.jobs.size,
        _error=error,
    )
