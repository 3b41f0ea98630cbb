"""Multiclass queueing networks: their loads, their sample paths and their fluid models.

Each class of job has its own buffer, and is served at one station. A station has one server, which
may interrupt a job. After service a job joins another class or leaves, by rule or at random.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from qbounds._arguments import (
    EPSILON,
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
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError
from qbounds.multiserver._network_loops import flow, jump
from qbounds.multiserver._routing import Routes, checked_routing
from qbounds.multiserver._virtual_station import MOST_CLASSES, VirtualStation, busiest
from qbounds.simulation.compiling import compiled
from qbounds.simulation.driver import checked_seed, streams

__all__ = ["Network", "Path", "fluid_path", "sample_path"]

Policy = Iterable[int] | Literal["max_pressure"]

_MOST_EVENTS = 10**10
_MOST_STEPS, _STEP, _DRAINED = 80_000_000, 1e-3, 1e-4
_CHUNK = 200_000
_FINER = 4  # the ratio of the steps in two runs of the fluid, whose difference shows the error
_DOUBT = 0.03  # the largest estimate of a relative error that passes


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
    routing
        For random routes, in place of ``next_classes``: ``routing[c][d]`` is the probability that
        a job of class c becomes one of class d. With what is left of the row, it leaves.

    Raises
    ------
    UnstableError
        If a station's load is 1 or more. Lower loads do not make every policy stable.

    Examples
    --------
    >>> Network(arrival_rates=(1, 0), service_rates=(4, 2), stations=(0, 1),
    ...         next_classes=(1, None)).loads
    (0.25, 0.5)

    If the second station sends a fifth of its jobs back to the first:

    >>> Network(arrival_rates=(1, 0), service_rates=(4, 2), stations=(0, 1),
    ...         routing=((0, 1), (0.2, 0))).loads
    (0.3125, 0.625)
    """

    arrival_rates: tuple[float, ...]
    service_rates: tuple[float, ...]
    stations: tuple[int, ...]
    next_classes: tuple[int | None, ...] | None = None
    routing: tuple[tuple[float, ...], ...] | None = None

    def __post_init__(self) -> None:
        arrivals = rates_for("class", "arrival_rates", self.arrival_rates, non_negative)
        size = len(arrivals)

        def index(name: str, value: object) -> int:
            if count(name, value) >= size:
                raise ModelError(f"{name} must be below the number of classes, {size}, not {value}")
            return count(name, value)

        def index_or_none(name: str, value: object) -> int | None:
            return None if value is None else index(name, value)

        checked: dict[str, object] = {
            "arrival_rates": arrivals,
            "service_rates": exactly(size, "service_rates", self.service_rates, positive),
            "stations": exactly(size, "stations", self.stations, index),
        }
        if (self.next_classes is None) == (self.routing is None):
            raise ModelError("give either next_classes or routing, and not both")
        if self.routing is None:
            rule = "next_classes"
            checked[rule] = exactly(size, rule, self.next_classes, index_or_none)
        else:
            rule = "routing"
            checked[rule] = checked_routing(self.routing, size)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for first in self._routes.trapped()[:1]:
            raise ModelError(f"{rule}={checked[rule]} never lets class {first} leave")
        loads, round_off = self.loads, 0.0
        if self.routing is not None:  # each visit repeats the round-off in a probability
            round_off = EPSILON * self._routes.to_come(np.ones(size)).max()
        require_stable(max(loads) + round_off, f"the load of station {np.argmax(loads)}")

    @property
    def class_loads(self) -> tuple[float, ...]:
        """The share of its station's time that each class needs."""
        return tuple((self._routes.flows(self.arrival_rates) / self.service_rates).tolist())

    @property
    def loads(self) -> tuple[float, ...]:
        """The share of its time that each station must work."""
        return tuple(np.bincount(self.stations, self.class_loads).tolist())

    @cached_property
    def _routes(self) -> Routes:
        if self.routing is not None:
            return Routes.random(self.routing)
        return Routes.fixed(self.next_classes or ())

    def _priorities(self, policy: Policy) -> tuple[int, ...] | None:
        """Check a policy. Return its classes from the highest down, or None for max pressure."""
        if isinstance(policy, str):
            one_of("policy", policy, ["max_pressure"])
            return None
        order, size = entries("policy", policy, count), len(self.stations)
        if sorted(order) != list(range(size)):
            raise ModelError(f"policy must list each of the {size} classes once, not {order}")
        return order

    def _virtual_station(self, order: tuple[int, ...]) -> VirtualStation:
        loads = np.array(self.class_loads)
        return busiest(self.arrival_rates, self.stations, self._routes, loads, order)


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
    # Each buffer's integral over time, where the times are too few to give it, and its error.
    _areas: Floats | None = field(default=None, kw_only=True)
    _errors: Floats | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return f"Path({self.times.size:,} times up to {self.times[-1]:.6g})"

    def cost(self, holding_costs: Iterable[float]) -> float:
        """Integrate the holding cost over the path.

        For `sample_path` and `fluid_path` that includes what happened between the recorded times.
        Any other path is taken as straight between them.

        Warns
        -----
        AccuracyWarning
            If the steps of `fluid_path` are too coarse for these costs.
        """
        costs = exactly(self.levels.shape[1], "holding_costs", holding_costs, non_negative)
        if self._areas is None:
            rate = self.levels @ costs
            return float(np.diff(self.times) @ (rate[1:] + rate[:-1]) / 2)
        total = float(self._areas @ costs)
        if self._errors is not None and self._errors @ costs > _DOUBT * total:
            warnings.warn(
                "this cost may be off by 10% or more, since it rests on buffers that hold little "
                "more than one step of the fluid; use sample_path from a large start",
                AccuracyWarning,
                stacklevel=2,
            )
        return total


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
        next one (or their mean, if it is random), and idles if none is positive.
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
    branches = network._routes.chances * np.array(network.service_rates)[:, None]
    rates = np.append(network.arrival_rates, branches)
    if rates.sum() * run.times[-1] > _MOST_EVENTS:
        raise ModelError(f"horizon={horizon!r} would take more than {_MOST_EVENTS:,} events")
    edges = np.cumsum(rates)[: np.flatnonzero(rates)[-1]] / rates.sum()
    state, levels = run.fresh()
    areas = np.zeros(state.size - 1)
    with Progress("qbounds") as bar:
        for k, events in enumerate(rng.poisson(rates.sum() * np.diff(run.times)), 1):
            sums = state[:-1].copy()
            for done in range(0, events, _CHUNK):
                bar.update(k / run.times.size, f"time {run.times[k]:.6g}")
                chosen = edges.searchsorted(rng.random(min(events - done, _CHUNK)), side="right")
                compiled(jump)(chosen, state, sums, *run.layout)
            levels[k] = state[:-1]
            # On average, the events cut the interval into equal parts.
            areas += sums * (run.times[1] / (events + 1))
    return Path(run.times, levels, _areas=areas)


def fluid_path(
    network: Network, policy: Policy, *, start: Iterable[float], horizon: float, points: int = 1000
) -> Path:
    """Follow the fluid model, in which every flow runs at its mean rate.

    The arguments are as for `sample_path`. Each step moves about a thousandth of the fluid, so a
    buffer that is empty in the limit shows that much, and a swing may come a little early or
    late. The steps are made finer if a second run shows the total to be off by 3% of its peak so
    far. Once the total is negligible beside every buffer's start, the network stays empty.

    A fluid model can have several solutions, and this is one. So a path that empties does not
    prove that the policy is stable; `lyapunov.stability` can.

    Warns
    -----
    AccuracyWarning
        If finer steps do not settle the path, or if it empties though the policy is known to be
        unstable.

    Examples
    --------
    >>> one = Network(arrival_rates=[1], service_rates=[3], stations=[0], next_classes=[None])
    >>> round(fluid_path(one, [0], start=[1], horizon=1).cost([1]), 3)
    0.25
    """
    run = _Run(network, policy, start, non_negative, horizon, points)
    share = _STEP
    coarse, fine = _follow(run, _FINER * share), _follow(run, share)
    while fine.error(coarse) > _DOUBT and fine.steps < _MOST_STEPS / 20 and share > 1e-5:
        share /= _FINER
        coarse, fine = fine, _follow(run, share)
    if fine.error(coarse) > _DOUBT:
        warnings.warn(
            f"the path still changes as its steps shrink, and may be off by 10% or more before "
            f"horizon={horizon!r}; use a shorter one, or lyapunov.stability for the long run",
            AccuracyWarning,
            stacklevel=2,
        )
    if run.order and len(run.order) <= MOST_CLASSES and not fine.levels[-1].any():
        virtual = network._virtual_station(run.order)
        if virtual.overloaded:
            warnings.warn(
                f"this solution of the fluid model ends empty, but the policy is unstable: "
                f"{virtual}; use another start, or sample_path",
                AccuracyWarning,
                stacklevel=2,
            )
    errors = np.abs(fine.areas - coarse.areas) / (_FINER - 1)
    return Path(run.times, fine.levels, _areas=fine.areas, _errors=errors)


class _Run:
    """The checked arguments of a path."""

    def __init__(
        self,
        network: Network,
        policy: Policy,
        start: Iterable[float],
        check: Callable[[str, object], float],
        horizon: float,
        points: int,
    ) -> None:
        self.network = instance("network", network, Network)
        size = len(network.stations)
        self.start = np.array(exactly(size, "start", start, check), dtype=float)
        if check is count and self.start.max() >= 2**53:
            raise ModelError(f"start must be below 2**53, not {self.start.max():g}")
        if whole("points", points) * size > 10**8:
            raise ModelError(f"points={points:,} would record more than 100,000,000 numbers")
        self.times = np.linspace(0, positive("horizon", horizon), int(points) + 1)
        self.order = network._priorities(policy)
        rank = np.zeros(size)
        if self.order:
            rank[list(self.order)] = np.arange(size, 0, -1)
        rates, stations = np.array(network.service_rates), np.array(network.stations)
        self.layout = rank, rates, stations, network._routes.targets, network._routes.chances

    def fresh(self) -> tuple[Floats, Floats]:
        """Return a state for the inner loops, and an array in which to record it."""
        return np.append(self.start, 0.0), np.tile(self.start, (self.times.size, 1))


@dataclass(frozen=True, eq=False)
class _Fluid:
    """One run of the fluid model."""

    levels: Floats
    areas: Floats
    steps: int

    def error(self, coarse: "_Fluid") -> float:
        """Estimate the largest error in the total, as a share of the most that it has been."""
        totals = self.levels.sum(axis=1)
        most = np.maximum.accumulate(totals)
        apart = np.abs(totals - coarse.levels.sum(axis=1))
        return float((apart / most).max()) / (_FINER - 1) if most[0] else 0.0


def _follow(run: _Run, share: float) -> _Fluid:
    arrivals, rates = np.array(run.network.arrival_rates), np.array(run.network.service_rates)
    # What builds up while the smallest buffer drains at the fastest rate may yet grow.
    smallest = run.start[run.start > 0].min(initial=run.start.sum()) * rates.min() / rates.max()
    drained = _DRAINED * max(smallest, 1e-12 * run.start.sum())
    longest = 100 * share * run.times[1]
    state, levels = run.fresh()
    held, areas = run.start.copy(), np.zeros(rates.size)
    speed, steps = float(arrivals.sum() + rates.sum()), 0
    with Progress("qbounds") as bar:
        for k, left in enumerate(np.diff(run.times), 1):
            while left > 0 and state.any():
                bar.update(k / run.times.size, f"time {run.times[k]:.6g}")
                left, speed, taken = compiled(flow)(
                    left, speed, longest, share, drained, arrivals, state, held, areas, *run.layout
                )
                steps += taken
                if steps > _MOST_STEPS + 20 * k * _STEP / share:
                    raise ConvergenceError(
                        f"the fluid needs too many steps for horizon={run.times[-1]:g}"
                    )
            levels[k] = state[:-1]
    return _Fluid(levels, areas, steps)
