"""The shortest-queue system."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from qbounds._arguments import instance, non_negative, one_of, positive, stable_load, whole
from qbounds.distributions import Distribution, Empirical, Exponential
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.results import MEASURES, Measure

_SHAPES = ("interarrival", "service")
_MEAN_TOLERANCE = 0.02  # a rate that was rounded to two digits or so still agrees


@dataclass(frozen=True, kw_only=True, repr=False)
class ShortestQueue:
    """Identical servers, each with its own queue. A new job joins the shortest, and stays there.

    A queue's length includes the job in service, and ties are broken at random.

    Parameters
    ----------
    servers
        The number of servers.
    arrival_rate
        Jobs per unit of time, over all servers.
    service_rate
        Jobs per unit of time that one busy server finishes.
    interarrival
        The shape of the time between arrivals. By default, arrivals are Poisson.
    service
        The shape of the service time. By default it is exponential.

    Raises
    ------
    UnstableError
        If the load is 1 or more.

    Warns
    -----
    AccuracyWarning
        If an `Empirical` shape's measured mean disagrees with its rate. The rate is what counts.

    Examples
    --------
    >>> ShortestQueue(servers=8, arrival_rate=7.2, service_rate=1).load
    0.9
    """

    servers: int
    arrival_rate: float
    service_rate: float
    interarrival: Distribution = field(default_factory=Exponential)
    service: Distribution = field(default_factory=Exponential)

    def __post_init__(self) -> None:
        object.__setattr__(self, "servers", whole("servers", self.servers))
        for name in ("arrival_rate", "service_rate"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        stable_load(self.arrival_rate, self.service_rate, self.servers)
        for name in _SHAPES:
            shape = instance(name, getattr(self, name), Distribution)  # type: ignore[type-abstract]
            non_negative(f"{name}.scv", getattr(shape, "scv", None))
        _warn_if_rescaled("interarrival", self.interarrival, "arrival_rate", self.arrival_rate)
        _warn_if_rescaled("service", self.service, "service_rate", self.service_rate)

    def __repr__(self) -> str:
        given = (f"{name}={v!r}" for name, v in vars(self).items() if v != Exponential())
        return f"ShortestQueue({', '.join(given)})"

    @property
    def load(self) -> float:
        """The fraction of the time that a server is busy."""
        return self.arrival_rate / self.service_rate / self.servers

    def transitions(self, state: tuple[int, ...]) -> list[tuple[tuple[int, ...], float]]:
        """List the moves out of a state, as the tools in `qbounds.markov` expect them.

        A state is the tuple of queue lengths, shortest first. A target is listed once for each
        event that leads to it.

        Examples
        --------
        >>> ShortestQueue(servers=2, arrival_rate=1.5, service_rate=1).transitions((1, 3))
        [((2, 3), 1.5), ((0, 3), 1.0), ((1, 2), 1.0)]
        """
        require_exponential(self, "a Markov chain on the queue lengths", "use qbounds.simulate")
        given = state if isinstance(state, Iterable) else ()
        lengths = sorted(whole("a queue length in state", n, minimum=0) for n in given)
        if len(lengths) != self.servers:
            raise ModelError(f"state must list {self.servers} queue lengths, not {state!r}")

        def changed(queue: int, by: int) -> tuple[int, ...]:
            return tuple(sorted([*lengths[:queue], lengths[queue] + by, *lengths[queue + 1 :]]))

        arrival = (changed(0, +1), self.arrival_rate)
        departures = [(changed(i, -1), self.service_rate) for i, n in enumerate(lengths) if n]
        return [arrival, *departures]


def _warn_if_rescaled(name: str, shape: Distribution, rate_name: str, rate: float) -> None:
    if not isinstance(shape, Empirical):
        return
    mean = shape.measured_mean
    only_a_shape = abs(mean - 1) < 1e-9
    if not only_a_shape and abs(mean * rate - 1) > _MEAN_TOLERANCE:
        warnings.warn(
            f"{name} has a measured mean of {mean:.6g}, but {rate_name}={rate:.6g} rescales it to "
            f"{1 / rate:.6g}; give {rate_name}={1 / mean:.6g} to keep it, or divide the times by "
            "their mean if only their shape is meant",
            AccuracyWarning,
            stacklevel=4,
        )


def require_exponential(queue: ShortestQueue, method: str, advice: str) -> None:
    instance("queue", queue, ShortestQueue)
    for name in _SHAPES:
        shape = getattr(queue, name)
        if not shape.is_exponential:
            raise ModelError(
                f"{method} needs exponential (memoryless) interarrival and service times, "
                f"but {name}={shape!r}; {advice}"
            )


def from_wait(queue: ShortestQueue, wait: float, measure: Measure) -> float:
    """Turn a mean wait, in mean service times, into the measure, by Little's law."""
    if one_of("measure", measure, MEASURES) == "jobs":
        return (wait + 1) * (queue.arrival_rate / queue.service_rate)
    return (wait if measure == "waiting_time" else wait + 1) / queue.service_rate
