"""Arrivals that are driven by a small Markov chain of *phases*."""

import reprlib
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from qbounds._arguments import non_negative_array
from qbounds._arrays import Floats, as_dense, check_rates
from qbounds.distributions import Distribution, Erlang, Hyperexponential, Times
from qbounds.errors import ModelError
from qbounds.markov import stationary

MOST_PHASES = 200
_MOST_SWITCHES = 1000  # for each arrival, in a simulation
_WIDEST_SPREAD = 1e12  # of the rates


class Phases(NamedTuple):
    """The rates from phase to phase: of changes with no arrival, and of arrivals."""

    silent: Floats
    arriving: Floats

    def scaled(self, rate: float) -> Self:
        return type(self)(self.silent * rate, self.arriving * rate)

    def thinned(self, share: float) -> Self:
        """Keep each arrival with the probability ``share``."""
        dropped = self.arriving * (1 - share)
        np.fill_diagonal(dropped, 0)
        return type(self)(self.silent + dropped, self.arriving * share)


def phases_of(shape: Distribution) -> Phases | None:
    """Return the phases behind a shape, for an arrival rate of 1; or None if it has none."""
    if shape.is_exponential:
        return Phases(np.zeros((1, 1)), np.ones((1, 1)))
    if isinstance(shape, MarkovModulated):
        return Phases(np.array(shape.switching), np.diag(shape.rates))
    if isinstance(shape, Erlang):
        _require_few("Erlang's stages", shape.stages)
        stages = shape.stages
        return Phases(np.eye(stages, k=1), np.eye(stages, k=1 - stages)).scaled(stages)
    if isinstance(shape, Hyperexponential):
        chances, rates = np.array(shape.probabilities), np.array(shape.rates)
        chances, rates = chances[chances > 0], rates[chances > 0]
        _require_few("Hyperexponential's rates", rates.size)
        return Phases(np.zeros((rates.size, rates.size)), np.outer(rates, chances))
    return None


def _require_few(name: str, phases: int) -> None:
    if phases > MOST_PHASES:
        raise ModelError(f"{name} make {phases:,} phases, but the limit is {MOST_PHASES}")


@dataclass(frozen=True, init=False)
class MarkovModulated(Distribution):
    """Bursts: Poisson arrivals whose rate follows the phase of a small Markov chain.

    It is a shape for ``interarrival=``. Unlike the other shapes, its gaps are not independent:
    short ones come in runs. Its whole clock, the switching included, is scaled to the model's
    ``arrival_rate``, so a burst holds as many jobs at any load.

    Parameters
    ----------
    rates
        The arrival rate in each phase. Some may be zero.
    switching
        The rate from each phase (a row) to each other (a column), on the same clock. The
        diagonal is zero, or makes the rows sum to zero. Every phase must lead to every other.

    Attributes
    ----------
    rates, switching
        As given, but on the clock that makes the mean arrival rate 1.
    shares
        The share of the time that is spent in each phase.
    dispersion
        The variance over the mean of the number of arrivals in a long window. Poisson has 1.

    Examples
    --------
    >>> bursts = MarkovModulated(rates=(0.5, 2.5), switching=((0, 0.05), (0.15, 0)))
    >>> np.round(bursts.shares, 6), round(bursts.dispersion, 6)
    (array([0.75, 0.25]), 8.5)
    """

    rates: tuple[float, ...]
    switching: tuple[tuple[float, ...], ...]

    def __init__(self, rates: ArrayLike, switching: ArrayLike) -> None:
        speeds = non_negative_array("rates", rates)
        _require_few("rates", speeds.size)
        changes = _checked_switching(switching, speeds.size)
        every = np.append(speeds, changes)
        if not speeds.any() or every.max() / _WIDEST_SPREAD > every[every > 0].min():
            raise ModelError(
                f"rates={reprlib.repr(rates)} must not all be zero, and with switching they may "
                f"differ by a factor of at most {_WIDEST_SPREAD:g}"
            )
        mean = float(stationary(_generator(changes)) @ speeds)
        speeds, changes = speeds / mean, changes / mean
        self._set(rates=tuple(speeds.tolist()), switching=tuple(map(tuple, changes.tolist())))
        # The mean of half the squared gap is the mean wait for an arrival from a random moment.
        waits = np.linalg.solve(np.diag(speeds) - _generator(changes), np.ones(speeds.size))
        self._set(scv=float(2 * (self.shares @ waits) - 1))

    @cached_property
    def shares(self) -> tuple[float, ...]:
        return tuple(stationary(_generator(np.array(self.switching))).tolist())

    @cached_property
    def dispersion(self) -> float:
        excess, shares = np.array(self.rates) - 1, np.array(self.shares)
        generator = _generator(np.array(self.switching))
        # The extra arrivals to come, from each phase. Adding `shares` to each row fixes their mean.
        to_come = np.linalg.solve(shares * (np.abs(generator).max() or 1) - generator, excess)
        return float(1 + 2 * (shares * excess) @ to_come)

    @property
    def is_exponential(self) -> bool:
        return len(set(self.rates)) == 1

    @property
    def _long_run_scv(self) -> float:
        return self.dispersion

    @property
    def _memory(self) -> float:
        if self.is_exponential:
            return 0.0
        speeds = np.sort(-np.linalg.eigvals(_generator(np.array(self.switching))).real)
        return float(1 / (max(speeds[1], 1e-15) * min(self.shares)))

    def sample(self, rng: np.random.Generator, size: int) -> Times:
        """Draw ``size`` successive gaps of one stream, from the time of a typical arrival."""
        return self._stream(rng)(size)

    def _stream(self, rng: np.random.Generator) -> Callable[[int], Times]:
        return _Stream(self, rng).gaps


def _generator(changes: Floats) -> Floats:
    return changes - np.diag(changes.sum(axis=1))


def _checked_switching(switching: ArrayLike, phases: int) -> Floats:
    changes = as_dense("switching", switching, (phases, phases)).copy()
    diagonal = changes.diagonal().copy()
    np.fill_diagonal(changes, 0)
    check_rates("switching", changes)
    if diagonal.any() and not np.allclose(-diagonal, changes.sum(axis=1), rtol=1e-6, atol=0):
        raise ModelError(
            f"switching holds rates, not probabilities, so its diagonal must be zero or make "
            f"each row sum to zero, but is {diagonal.tolist()}"
        )
    if connected_components(changes > 0, connection="strong")[0] > 1:
        raise ModelError(
            f"switching={reprlib.repr(switching)} must lead from every phase to every other"
        )
    return changes


class _Stream:
    """One stream of arrivals, which remembers its phase from draw to draw."""

    def __init__(self, shape: MarkovModulated, rng: np.random.Generator) -> None:
        self._rng = rng
        self._rates, changes = np.array(shape.rates), np.array(shape.switching)
        self._leaving = changes.sum(axis=1)
        self._switches = float(shape.shares @ self._leaving)
        if self._switches > _MOST_SWITCHES:
            raise ModelError(
                f"the phase switches {self._switches:.3g} times for each arrival, but the limit "
                f"for a simulation is {_MOST_SWITCHES:,}; such arrivals are all but Poisson"
            )
        self._thresholds = np.cumsum(changes, axis=1).tolist()
        chances = self._rates * shape.shares
        self._phase = int(rng.choice(chances.size, p=chances / chances.sum()))

    def gaps(self, size: int) -> Times:
        """Draw unit-rate Poisson points, and bend their clock to the rate of the moment."""
        if not self._switches or not size:
            return self._rng.standard_exponential(size)
        points = np.cumsum(self._rng.standard_exponential(size))
        phases, lengths = self._spells(float(points[-1]))
        expected = np.append(0, np.cumsum(lengths * self._rates[phases]))
        spell = expected.searchsorted(points) - 1
        starts = np.append(0, np.cumsum(lengths))
        times = starts[spell] + (points - expected[spell]) / self._rates[phases[spell]]
        self._phase = int(phases[spell[-1]])
        return np.maximum(np.diff(times, prepend=0), 0)

    def _spells(self, arrivals: float) -> tuple[np.ndarray, Floats]:
        """Return phases and their lengths, enough for more than this many expected arrivals."""
        phases: list[int] = []
        lengths: list[Floats] = []
        phase, covered = self._phase, 0.0
        while covered <= arrivals * (1 + 1e-9):
            count = min(int((arrivals - covered) * self._switches) + 16, 100_000)
            for draw in self._rng.random(count).tolist():
                phases.append(phase)
                thresholds = self._thresholds[phase]
                phase = bisect(thresholds, draw * thresholds[-1])
            lengths.append(self._rng.standard_exponential(count) / self._leaving[phases[-count:]])
            covered += float(lengths[-1] @ self._rates[phases[-count:]])
        return np.array(phases), np.concatenate(lengths)
