"""Shapes for interarrival and service times. Each has mean 1; a model's rates set the scale."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbounds._arguments import durations, non_negative, non_negative_array, positive, whole
from qbounds.errors import AccuracyWarning, ModelError

Times = NDArray[np.float64]


class Distribution(ABC):
    """The shape of a random time with mean 1.

    For a shape of your own, subclass it, set ``scv`` and write `sample`.

    Attributes
    ----------
    scv
        The squared coefficient of variation: the variance, since the mean is 1.

    Examples
    --------
    >>> class ShortOrLong(Distribution):
    ...     scv = 0.25
    ...     def sample(self, rng, size):
    ...         return rng.choice([0.5, 1.5], size)
    >>> ShortOrLong().sample(np.random.default_rng(1), 3)
    array([0.5, 1.5, 1.5])
    """

    scv: float

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Times:
        """Draw ``size`` independent times."""

    @property
    def is_exponential(self) -> bool:
        """Whether this is the exponential shape, under any name."""
        return False

    @property
    def _tail_weight(self) -> float:
        """``E[X**4] / E[X**2]**2``: about how many draws it takes to meet those that set the scv.

        This guess suits a tail no heavier than an exponential's.
        """
        return 3 * (1 + self.scv)

    @property
    def _long_run_scv(self) -> float:
        """The variance of a long sum of these times, over their number."""
        return self.scv

    @property
    def _memory(self) -> float:
        """About how many draws stay correlated."""
        return 0.0

    def _stream(self, rng: np.random.Generator) -> Callable[[int], Times]:
        """Return a function that draws the next so many times."""
        return lambda size: self.sample(rng, size)

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Exponential(Distribution):
    """Memoryless times. As interarrival times, they make a Poisson process.

    Examples
    --------
    >>> Exponential().scv
    1.0
    """

    scv = 1.0

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        return rng.standard_exponential(size)

    @property
    def is_exponential(self) -> bool:
        return True


@dataclass(frozen=True)
class Deterministic(Distribution):
    """Every time is the same.

    Examples
    --------
    >>> Deterministic().sample(np.random.default_rng(1), 3)
    array([1., 1., 1.])
    """

    scv = 0.0

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        return np.ones(size)


@dataclass(frozen=True)
class Uniform(Distribution):
    """Uniform between ``1 - spread`` and ``1 + spread``; by default from 0 to twice the mean.

    Examples
    --------
    >>> Uniform(spread=0.75).scv
    0.1875
    """

    spread: float = 1.0

    def __post_init__(self) -> None:
        spread = non_negative("spread", self.spread)
        if spread > 1:
            raise ModelError(f"spread must be at most 1, not {self.spread!r}")
        self._set(spread=spread, scv=spread**2 / 3)

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        return rng.uniform(1 - self.spread, 1 + self.spread, size)


@dataclass(frozen=True)
class Erlang(Distribution):
    """The sum of ``stages`` independent exponential times with one rate.

    Examples
    --------
    >>> Erlang(4).scv
    0.25
    """

    stages: int

    def __post_init__(self) -> None:
        stages = whole("stages", self.stages)
        self._set(stages=stages, scv=1 / stages)

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        return rng.gamma(self.stages, 1 / self.stages, size)

    @property
    def is_exponential(self) -> bool:
        return self.stages == 1


@dataclass(frozen=True, init=False)
class Hyperexponential(Distribution):
    """An exponential time whose rate is chosen at random. Give ``scv``, or else the phases.

    Parameters
    ----------
    scv
        1 or more. There are then two phases, which contribute equally to the mean.
    probabilities
        The chance of each phase.
    rates
        The rate of each phase. They are rescaled to make the mean 1.

    Examples
    --------
    >>> round(Hyperexponential(probabilities=(0.351, 0.649), rates=(0.375, 10)).scv, 2)
    4.0
    """

    probabilities: tuple[float, ...]
    rates: tuple[float, ...]

    def __init__(
        self,
        scv: float | None = None,
        *,
        probabilities: ArrayLike | None = None,
        rates: ArrayLike | None = None,
    ) -> None:
        if (scv is None) == (probabilities is None) or (scv is None) == (rates is None):
            raise ModelError("give either scv, or both probabilities and rates")
        if scv is not None:
            if positive("scv", scv) < 1:
                raise ModelError(f"scv must be 1 or more, not {scv!r}; Erlang gives less")
            scv = float(scv)
            rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
            probabilities = rates = (rare, 1 - rare)
        chances = non_negative_array("probabilities", probabilities)
        speeds = non_negative_array("rates", rates)
        if abs(chances.sum() - 1) > 1e-6:
            raise ModelError(f"probabilities must sum to 1, not {probabilities!r}")
        if speeds.size != chances.size or not speeds.all():
            raise ModelError(f"rates must be {chances.size} positive numbers, not {rates!r}")
        chances /= chances.sum()
        speeds *= (chances / speeds).sum()
        self._set(
            probabilities=tuple(chances.tolist()),
            rates=tuple(speeds.tolist()),
            scv=float(2 * (chances / speeds**2).sum() - 1) if scv is None else scv,
        )

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        draws, phase = rng.random(size), np.zeros(size, dtype=np.intp)
        for edge in np.cumsum(self.probabilities)[:-1]:
            phase += draws >= edge
        return rng.standard_exponential(size) / np.array(self.rates)[phase]

    @property
    def _tail_weight(self) -> float:
        means = min(self.rates) / np.array(self.rates)
        return float(6 * (self.probabilities @ means**4) / (self.probabilities @ means**2) ** 2)

    @property
    def is_exponential(self) -> bool:
        return len({r for p, r in zip(self.probabilities, self.rates, strict=True) if p}) == 1


@dataclass(frozen=True)
class Lognormal(Distribution):
    """A time whose logarithm is normal, with the given ``scv``.

    Examples
    --------
    >>> Lognormal(scv=4).sample(np.random.default_rng(1), 3).round(2)
    array([0.69, 1.27, 0.68])
    """

    scv: float

    def __post_init__(self) -> None:
        self._set(scv=positive("scv", self.scv))

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        variance = math.log1p(self.scv)
        return rng.lognormal(-variance / 2, math.sqrt(variance), size)

    @property
    def _tail_weight(self) -> float:
        return min(1 + self.scv, 1e9) ** 4


@dataclass(frozen=True, init=False, repr=False)
class Empirical(Distribution):
    """Measured times, drawn independently and with replacement.

    Parameters
    ----------
    times
        The measurements, in any unit; timedeltas are read as seconds. They are copied, and their
        order is ignored. For arrivals, give the gaps and not the time stamps.

    Attributes
    ----------
    measured_mean
        Their mean. Its reciprocal is the rate to give the model, which warns if it is given
        another. To use the shape alone at any rate, divide the times by their mean first.

    Warns
    -----
    AccuracyWarning
        If the times look like time stamps.

    Examples
    --------
    >>> Empirical([10, 30])
    Empirical(2 times, measured mean 20, scv 0.25)
    """

    measured_mean: float
    _scaled: bytes  # unlike an array, bytes are immutable and hashable

    def __init__(self, times: ArrayLike) -> None:
        given = durations("times", times)
        measured = np.sort(given)
        if _look_like_stamps(given):
            warnings.warn(
                f"times run from {measured[0]:.10g} to {measured[-1]:.10g}, and look like time "
                "stamps; Empirical wants lengths of time, such as np.diff(np.sort(stamps))",
                AccuracyWarning,
                stacklevel=2,
            )
        mean = positive("the mean of times", float(measured.mean()))
        scaled = measured / mean
        self._set(measured_mean=mean, _scaled=scaled.tobytes(), scv=float(scaled.var()))

    def __repr__(self) -> str:
        count, mean = np.frombuffer(self._scaled).size, self.measured_mean
        return f"Empirical({count:,} times, measured mean {mean:.4g}, scv {self.scv:.3g})"

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        return rng.choice(np.frombuffer(self._scaled), size)

    @property
    def _tail_weight(self) -> float:
        return float(np.mean(np.frombuffer(self._scaled) ** 4)) / (1 + self.scv) ** 2


def epoch_unit(stamp: float) -> str | None:
    """Return the unit in which a count since 1970 is a date from 2001 to 2096, if there is one."""
    for unit, per_second in {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}.items():
        if 1e9 <= stamp / per_second < 4e9:
            return unit
    return None


def _look_like_stamps(times: Times) -> bool:
    """Whether the times are all near one date, or climb like the arrivals of a steady stream."""
    least, most = times.min(), times.max()
    if epoch_unit(least) and least < most < 1.05 * least:
        return True
    gaps = np.diff(times)
    if times.size < 100 or gaps.min() < 0 or np.median(gaps) == 0 or gaps.std() < gaps.mean() / 10:
        return False
    # Sorted durations climb too, but seldom along a straight line from zero.
    return bool(np.abs(times / most - np.linspace(0, 1, times.size)).max() < 0.1)
