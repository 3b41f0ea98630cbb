"""Multiclass queueing networks: their loads, their sample paths and their fluid models.

Each class of job has its own buffer, and is served at one station. A station has one server, which
may interrupt a job. After service a job joins another class, or leaves.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qbounds._arguments import (
    count,
    entries,
    exactly,
    instance,
    non_negative,
    one_of,
    positive,
    rates_for,
    require_stable,
    whole,
)
from qbounds._arrays import Floats, Ints
from qbounds._progress import Progress
from qbounds.errors import ConvergenceError, ModelError
from qbounds.simulation.compiling import compiled
from qbounds.simulation.driver import checked_seed, streams

__all__ = ["Network", "Path", "fluid_path", "sample_path"]

Policy = Iterable[int] | Literal["max_pressure"]

_MOST_EVENTS = 10**10
_MOST_STEPS, _STEP, _DRAINED = 20_000_000, 1e-3, 1e-4
_CHUNK = 200_000


@dataclass(frozen=True, kw_only=True)
class Network:
    """An open network with Poisson arrivals and exponential services. Classes are numbered from 0.

    Parameters
    ----------
    arrival_rates
        From outside, for each class; zero for a class that is fed only by others.
    service_rates
        For each class.
    stations
        The station that serves each class, numbered from 0.
    next_classes
        What each class becomes after service, or None if it leaves.

    Raises
    ------
    UnstableError
        If a station's load is 1 or more. Lower loads do not make every policy stable.

    Examples
    --------
    >>> Network(arrival_rates=(1, 0), service_rates=(4, 2), stations=(0, 1),
    ...         next_classes=(1, None)).loads
    (0.25, 0.5)
    """

    arrival_rates: tuple[float, ...]
    service_rates: tuple[float, ...]
    stations: tuple[int, ...]
    next_classes: tuple[int | None, ...]

    def __post_init__(self) -> None:
        arrivals = rates_for("class", "arrival_rates", self.arrival_rates, non_negative)
        size = len(arrivals)

        def index(name: str, value: object) -> int:
            if count(name, value) >= size:
                raise ModelError(f"{name} must be below the number of classes, {size}, not {value}")
            return count(name, value)

        checked = {
            "arrival_rates": arrivals,
            "service_rates": exactly(size, "service_rates", self.service_rates, positive),
            "stations": exactly(size, "stations", self.stations, index),
            "next_classes": exactly(
                size,
                "next_classes",
                self.next_classes,
                lambda n, c: c if c is None else index(n, c),
            ),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        loads = self.loads
        require_stable(max(loads), f"the load of station {np.argmax(loads)}")

    @property
    def class_loads(self) -> tuple[float, ...]:
        """The share of its station's time that each class needs."""
        flows = np.zeros(len(self.stations))
        for first, rate in enumerate(self.arrival_rates):
            route, here = [first], self.next_classes[first]
            while here is not None:
                if len(route) == flows.size:
                    raise ModelError(
                        f"next_classes={self.next_classes} never lets class {first} leave"
                    )
                route.append(here)
                here = self.next_classes[here]
            flows[route] += rate
        return tuple((flows / self.service_rates).tolist())

    @property
    def loads(self) -> tuple[float, ...]:
        """The share of its time that each station must work."""
        return tuple(np.bincount(self.stations, self.class_loads).tolist())

    @property
    def _next(self) -> Ints:
        """The next class, with one more class for the outside."""
        return np.array([len(self.stations) if c is None else c for c in self.next_classes])


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The buffers' contents over time.

    Attributes
    ----------
    times
        Increasing from 0.
    levels
        A row for each time, and a column for each class.

    Examples
    --------
    >>> Path(times=np.array([0, 2]), levels=np.array([[3], [0]])).cost([1])
    3.0
    """

    times: Floats
    levels: Floats

    def __repr__(self) -> str:
        return f"Path({self.times.size:,} times up to {self.times[-1]:.6g})"

    def cost(self, holding_costs: Iterable[float]) -> float:
        """Integrate the holding cost over the path, taking it as straight between its times."""
        rate = self.levels @ exactly(
            self.levels.shape[1], "holding_costs", holding_costs, non_negative
        )
        return float(np.diff(self.times) @ (rate[1:] + rate[:-1]) / 2)


def sample_path(
    network: Network,
    policy: Policy,
    *,
    start: Iterable[int],
    horizon: float,
    points: int = 1000,
    seed: int | None = None,
) -> Path:
    """Simulate the network, whether or not the policy is stable.

    Parameters
    ----------
    network
        The system.
    policy
        All the classes, from the highest priority down; or ``"max_pressure"``, under which a
        station serves the class with the largest service rate times excess of its buffer over the
        next one, and idles if none is positive.
    start
        The jobs in each buffer at time 0.
    horizon
        When to stop.
    points
        The number of evenly spaced times to record, after time 0.
    seed
        A whole number that makes the run repeatable.

    Examples
    --------
    >>> one = Network(arrival_rates=[1], service_rates=[3], stations=[0], next_classes=[None])
    >>> path = sample_path(one, [0], start=[10_000], horizon=1000, seed=1)
    >>> round(float(path.levels[-1, 0]), -3)
    8000.0
    """
    run = _Run(network, policy, start, count, horizon, points)
    rng, *_ = streams(checked_seed(seed))
    rates = np.array([*network.arrival_rates, *network.service_rates])
    if rates.sum() * run.times[-1] > _MOST_EVENTS:
        raise ModelError(f"horizon={horizon!r} would take more than {_MOST_EVENTS:,} events")
    with Progress("qbounds") as bar:
        for k, events in enumerate(rng.poisson(rates.sum() * np.diff(run.times)), 1):
            for done in range(0, events, _CHUNK):
                bar.update(k / run.times.size, f"time {run.times[k]:.6g}")
                draws = rng.random(min(events - done, _CHUNK))
                chosen = (np.cumsum(rates)[:-1] / rates.sum()).searchsorted(draws, side="right")
                compiled(_jump)(chosen, run.state, run.rank, *run.layout)
            run.levels[k] = run.state[:-1]
    return Path(run.times, run.levels)


def fluid_path(
    network: Network, policy: Policy, *, start: Iterable[float], horizon: float, points: int = 1000
) -> Path:
    """Follow the fluid model, in which every flow runs at its mean rate.

    The arguments are as for `sample_path`. Each step moves about a thousandth of the fluid, so a
    buffer that is empty in the limit shows that much. Once the total is below a ten-thousandth of
    the start, the network stays empty. A fluid model can have several solutions, and this is one.

    Examples
    --------
    >>> one = Network(arrival_rates=[1], service_rates=[3], stations=[0], next_classes=[None])
    >>> round(fluid_path(one, [0], start=[1], horizon=1).cost([1]), 3)
    0.25
    """
    run = _Run(network, policy, start, non_negative, horizon, points)
    arrivals, drained = np.array(network.arrival_rates), _DRAINED * run.state.sum()
    pace, steps = _STEP / (arrivals.sum() + min(network.service_rates)), 0
    with Progress("qbounds") as bar:
        for k, left in enumerate(np.diff(run.times), 1):
            while left > 0 and run.state.any():
                bar.update(k / run.times.size, f"time {run.times[k]:.6g}")
                limits = run.times[1] / 10, pace, drained
                left, taken = compiled(_flow)(
                    left, *limits, arrivals, run.state, run.rank, *run.layout
                )
                if (steps := steps + taken) > _MOST_STEPS + 20 * k:
                    raise ConvergenceError(
                        f"the fluid needs too many steps for horizon={horizon!r}"
                    )
            run.levels[k] = run.state[:-1]
    return Path(run.times, run.levels)


class _Run:
    """The checked arguments. The state has one more entry, always zero, for the outside."""

    def __init__(
        self,
        network: Network,
        policy: Policy,
        start: Iterable[float],
        check: Callable[[str, object], float],
        horizon: float,
        points: int,
    ) -> None:
        size = len(instance("network", network, Network).stations)
        self.state = np.array([*exactly(size, "start", start, check), 0], dtype=float)
        if check is count and self.state.max() >= 2**53:
            raise ModelError(f"start must be below 2**53, not {self.state.max():g}")
        if whole("points", points) * size > 10**8:
            raise ModelError(f"points={points:,} would record more than 100,000,000 numbers")
        self.times = np.linspace(0, positive("horizon", horizon), int(points) + 1)
        self.levels = np.tile(self.state[:-1], (self.times.size, 1))
        self.layout = np.array(network.service_rates), np.array(network.stations), network._next
        # A class's claim on its station. Zeros stand for its pressure.
        self.rank = np.zeros(size)
        if isinstance(policy, str):
            one_of("policy", policy, ["max_pressure"])
        elif sorted(order := entries("policy", policy, count)) == list(range(size)):
            self.rank[list(order)] = np.arange(size, 0, -1)
        else:
            raise ModelError(f"policy must list each of the {size} classes once, not {order}")


def _jump(
    events: Ints, state: Floats, rank: Floats, rates: Floats, stations: Ints, after: Ints
) -> None:
    """Apply uniformised events: an arrival to each class, then a service event for each."""
    size = rank.size
    for event in events:
        if event < size:
            state[event] += 1
            continue
        served, best = -1, 0.0
        for c in range(size):
            claim = rank[c] if rank[c] else rates[c] * (state[c] - state[after[c]])
            if stations[c] == stations[event - size] and state[c] > 0 and claim > best:
                served, best = c, claim
        if served == event - size:
            state[served] -= 1
            state[after[served]] += after[served] < size


def _flow(
    left: float,
    longest: float,
    pace: float,
    drained: float,
    arrivals: Floats,
    state: Floats,
    rank: Floats,
    rates: Floats,
    stations: Ints,
    after: Ints,
) -> tuple[float, int]:
    """Take a batch of steps, and return the time still left and the steps taken.

    In each step, every station gives its time to its classes in order, until it runs out.
    """
    size = rank.size
    for step in range(10_000):
        total = 0.0
        for level in state:
            total += level
        if total <= drained:
            state[:] = 0
        if left <= 0 or total <= drained:
            return left, step
        length = min(left, longest, pace * total)
        left -= length
        claims = rank if rank[0] else rates * (state[:size] - state[after])
        time_left, passed = np.full(size, length), np.zeros(size + 1)
        state[:size] += arrivals * length
        for c in np.argsort(-claims, kind="mergesort"):
            if claims[c] > 0:
                served = min(state[c], rates[c] * time_left[stations[c]])
                time_left[stations[c]] = max(time_left[stations[c]] - served / rates[c], 0.0)
                state[c] -= served
                passed[after[c]] += served
        state[:size] += passed[:size]
    return left, 10_000
