"""The shortest-queue system."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from qbounds._arguments import instance, non_negative, one_of, positive, stable_load, whole
from qbounds._arrays import Floats
from qbounds._arrivals import MarkovModulated
from qbounds.distributions import Distribution, Empirical, Exponential
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.results import MEASURES, Measure

_SHAPES = ("interarrival", "service")
_PLAIN: dict[str, object] = {"slots": 1, "choices": None}
_MEAN_TOLERANCE = 0.02  # a rate that was rounded to two digits or so still agrees


@dataclass(frozen=True, kw_only=True, repr=False)
class ShortestQueue:
    """Identical servers, each with its own queue. A new job joins the shortest, and stays there.

    A queue's length includes the jobs in service, and ties are broken at random.

    Parameters
    ----------
    servers
        The number of servers.
    arrival_rate
        Jobs per unit of time, over all servers.
    service_rate
        Jobs per unit of time that one busy slot finishes.
    slots
        How many jobs a server works on at once. The others in its queue wait their turn.
    choices
        How many servers the dispatcher samples for each job, to send it to the shortest queue
        among them. By default it sees every server.
    replacement
        Whether one sample may hold the same server twice.
    interarrival
        The shape of the time between arrivals. By default, arrivals are Poisson. For bursts, give
        a `MarkovModulated`.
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
    >>> ShortestQueue(servers=10, slots=16, choices=2, arrival_rate=144, service_rate=1).load
    0.9
    """

    servers: int
    arrival_rate: float
    service_rate: float
    slots: int = 1
    choices: int | None = None
    replacement: bool = False
    interarrival: Distribution = field(default_factory=Exponential)
    service: Distribution = field(default_factory=Exponential)

    def __post_init__(self) -> None:
        for name in ("servers", "slots"):
            object.__setattr__(self, name, whole(name, getattr(self, name)))
        object.__setattr__(self, "choices", checked_sample(self.choices, self.replacement))
        object.__setattr__(self, "replacement", bool(self.replacement))
        if self.choices and self.choices > self.servers and not self.replacement:
            raise ModelError(
                f"choices={self.choices} must be at most servers={self.servers}, unless "
                "replacement=True"
            )
        for name in ("arrival_rate", "service_rate"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        stable_load(self.arrival_rate, self.service_rate, self.servers * self.slots)
        for name in _SHAPES:
            shape = instance(name, getattr(self, name), Distribution)  # type: ignore[type-abstract]
            non_negative(f"{name}.scv", getattr(shape, "scv", None))
        if isinstance(self.service, MarkovModulated):
            raise ModelError(f"service={self.service!r} is a shape for interarrival only")
        _warn_if_rescaled("interarrival", self.interarrival, "arrival_rate", self.arrival_rate)
        _warn_if_rescaled("service", self.service, "service_rate", self.service_rate)

    def __repr__(self) -> str:
        usual = _PLAIN | {"replacement": False} | dict.fromkeys(_SHAPES, Exponential())
        given = {name: v for name, v in vars(self).items() if name not in usual or v != usual[name]}
        return f"ShortestQueue({', '.join(f'{name}={v!r}' for name, v in given.items())})"

    @property
    def load(self) -> float:
        """The fraction of the time that a slot is busy."""
        return self.arrival_rate / self.service_rate / (self.servers * self.slots)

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

        chances = -np.diff(sampled_within(self)[::-1])
        arrivals = [
            (changed(i, +1), self.arrival_rate * chance)
            for i, chance in enumerate(chances.tolist())
            if chance
        ]
        departures = [
            (changed(i, -1), self.service_rate * min(n, self.slots))
            for i, n in enumerate(lengths)
            if n
        ]
        return arrivals + departures


def checked_sample(choices: int | None, replacement: bool) -> int | None:
    if not isinstance(replacement, bool | np.bool_):
        raise ModelError(f"replacement must be True or False, not {replacement!r}")
    if choices is None and replacement:
        raise ModelError("replacement=True needs a number of choices, but choices=None")
    return None if choices is None else whole("choices", choices)


def sees_every_queue(queue: ShortestQueue) -> bool:
    whole_pool = queue.choices == queue.servers and not queue.replacement
    return queue.choices is None or queue.servers == 1 or whole_pool


def sampled_within(queue: ShortestQueue) -> Floats:
    """Return, for n from 0 to all the servers, the chance that a sample lies within a given n.

    That is the chance that a job joins one of the n longest queues.
    """
    servers, n = queue.servers, np.arange(queue.servers + 1.0)
    choices = float(queue.choices or servers)
    if queue.replacement:
        return (n / servers) ** choices
    # Leaving out one more of n servers keeps the share (n - choices) / n of the samples.
    kept = np.maximum(n[:0:-1] - choices, 0) / n[:0:-1]
    return np.append(1.0, np.cumprod(kept))[::-1]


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


def require_plain(queue: ShortestQueue, method: str) -> None:
    """Refuse the kinds of pool that the papers do not cover."""
    instance("queue", queue, ShortestQueue)
    if queue.slots > 1:
        fault = f"servers that work on one job at a time, not slots={queue.slots}"
    elif not sees_every_queue(queue):
        fault = f"a dispatcher that sees every queue, not choices={queue.choices}"
    elif isinstance(queue.interarrival, MarkovModulated) and not queue.interarrival.is_exponential:
        fault = f"independent gaps between arrivals, not interarrival={queue.interarrival!r}"
    else:
        return
    raise ModelError(f"{method} is for {fault}; use qbounds.bound or qbounds.simulate")


def from_wait(queue: ShortestQueue, wait: float, measure: Measure) -> float:
    """Turn a mean wait, in mean service times, into the measure, by Little's law."""
    if one_of("measure", measure, MEASURES) == "jobs":
        return (wait + 1) * (queue.arrival_rate / queue.service_rate)
    return (wait if measure == "waiting_time" else wait + 1) / queue.service_rate
