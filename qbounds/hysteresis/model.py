"""One queue whose number of servers follows its length, with hysteresis and set-up times."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

from qbounds._arguments import count, entries, one_of, positive, stable_load, whole
from qbounds.errors import ModelError

Variant = Literal["upper", "lower"]
State = tuple[int, int, int]

_SLOWEST_SETUP = 1e-100  # in service rates; below this the tail's sums overflow
_INSTANT_SETUP = 1e100


@dataclass(frozen=True, kw_only=True)
class Hysteresis:
    """An autoscaler: identical servers start and stop as one shared queue grows and shrinks.

    The *level* is the number of servers that should be running. At level ``k``, an arrival that
    finds ``forward[k - 1]`` jobs raises the level, and one more server starts to set up. At level
    ``k + 1``, a departure that leaves ``reverse[k - 1]`` jobs lowers it: a set-up is cancelled if
    there is one, and otherwise a server stops. The first server needs no set-up, and runs whenever
    there is a job. Arrivals are Poisson, and service and set-up times are exponential.

    Parameters
    ----------
    arrival_rate
        Jobs per unit of time.
    service_rate
        Jobs per unit of time that one active server finishes.
    setup_rate
        One over the mean set-up time; ``math.inf`` for none. Servers set up in parallel.
    forward, reverse
        One threshold each for every server after the first. Both must be increasing, with
        ``1 <= reverse[i] < forward[i]``. They may interleave in any other way.

    Raises
    ------
    UnstableError
        If all the servers together cannot keep up.

    Examples
    --------
    >>> scaler = Hysteresis(arrival_rate=270, service_rate=60, setup_rate=1200,
    ...                     forward=(25, 50, 75, 100), reverse=(12, 24, 49, 74))
    >>> scaler.servers, scaler.load
    (5, 0.9)
    """

    arrival_rate: float
    service_rate: float
    setup_rate: float
    forward: tuple[int, ...] = ()
    reverse: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in ("arrival_rate", "service_rate"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        instant = isinstance(self.setup_rate, Real) and self.setup_rate == math.inf
        name = "setup_rate, unless it is inf,"
        setup_rate = math.inf if instant else positive(name, self.setup_rate)
        object.__setattr__(self, "setup_rate", setup_rate)
        if setup_rate / self.service_rate < _SLOWEST_SETUP:
            raise ModelError(
                f"setup_rate={setup_rate!r} must be at least {_SLOWEST_SETUP:g} times "
                f"service_rate={self.service_rate!r}"
            )
        for name in ("forward", "reverse"):
            object.__setattr__(self, name, _increasing(name, getattr(self, name)))
        if len(self.forward) != len(self.reverse):
            shorter, longer = sorted(("forward", "reverse"), key=lambda n: len(getattr(self, n)))
            i = len(getattr(self, shorter))
            raise ModelError(
                f"forward and reverse must have the same length, but {longer}[{i}]="
                f"{getattr(self, longer)[i]} has no {shorter}[{i}]"
            )
        for i, (up, down) in enumerate(zip(self.forward, self.reverse, strict=True)):
            if down >= up:
                raise ModelError(f"reverse[{i}]={down} must be below forward[{i}]={up}")
        stable_load(self.arrival_rate, self.service_rate, self.servers)

    @property
    def servers(self) -> int:
        """The most servers that can run: one more than there are forward thresholds."""
        return len(self.forward) + 1

    @property
    def load(self) -> float:
        """The arrival rate over what all the servers together can do."""
        return self.arrival_rate / self.service_rate / self.servers

    def transitions(
        self, state: Iterable[int], variant: Variant | None = None
    ) -> list[tuple[State, float]]:
        """List the moves out of ``(jobs, active servers, level)``: the paper's eq. 1.

        The empty state is ``(0, 0, 0)``. With a ``variant``, a departure that lowers the level
        leaves one server active (``"upper"``, eq. 26) or all of them (``"lower"``, eq. 27).

        Examples
        --------
        >>> scaler = Hysteresis(arrival_rate=1.5, service_rate=1, setup_rate=0.1,
        ...                     forward=[4], reverse=[2])
        >>> scaler.transitions((3, 1, 2))
        [((4, 1, 2), 1.5), ((2, 1, 1), 1.0), ((3, 2, 2), 0.1)]
        """
        jobs, active, level = self._state(state)
        if variant is not None:
            one_of("variant", variant, get_args(Variant))
        if jobs == 0:
            return [((1, 1, 1), self.arrival_rate)]
        fewest, most = self._span(level)
        arrival, departure = (jobs + 1, active, level), (jobs - 1, active, level)
        if jobs == most:
            arrival = (jobs + 1, active + self._instant, level + 1)
        if jobs == fewest:
            left = {None: active, "upper": 1, "lower": level}[None if self._instant else variant]
            departure = (jobs - 1, min(left, level - 1), level - 1)
        moves = [(arrival, self.arrival_rate), (departure, active * self.service_rate)]
        if active < level:
            moves.append(((jobs, active + 1, level), (level - active) * self.setup_rate))
        return moves

    @property
    def _instant(self) -> bool:
        return self.setup_rate / self.service_rate > _INSTANT_SETUP

    def _span(self, level: int) -> tuple[int, float]:
        """Return the fewest and the most jobs at a level."""
        fewest = self.reverse[level - 2] + 1 if level > 1 else 1
        return fewest, self.forward[level - 1] if level < self.servers else math.inf

    def _state(self, state: Iterable[int]) -> State:
        parts = entries("state", state, count)
        if parts == (0, 0, 0):
            return 0, 0, 0
        if len(parts) == 3:
            jobs, active, level = parts
            if (level if self._instant else 1) <= active <= level <= self.servers and level:
                fewest, most = self._span(level)
                if fewest <= jobs <= most:
                    return jobs, active, level
        raise ModelError(f"state={state!r} is no (jobs, active servers, level) of this system")


def _increasing(name: str, thresholds: Iterable[int]) -> tuple[int, ...]:
    values = entries(name, thresholds, whole)
    for i in range(1, len(values)):
        if values[i] <= values[i - 1]:
            raise ModelError(
                f"{name}[{i}]={values[i]} must be above {name}[{i - 1}]={values[i - 1]}"
            )
    return values
