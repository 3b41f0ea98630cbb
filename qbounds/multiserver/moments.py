"""The first three moments of a busy period, and small phase-type distributions that match them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qbounds._arguments import exactly, non_negative, positive, stable_load
from qbounds._arrays import Floats
from qbounds.errors import ConvergenceError, ModelError
from qbounds.multiserver._mixtures import (
    MOST_STAGES,
    SLACK,
    Moments,
    distances_from_1,
    fewest_stages,
    two_means,
)

__all__ = ["Coxian", "busy_period", "fit_coxian"]


@dataclass(frozen=True, kw_only=True)
class Coxian:
    """A stage at ``first_rate``; then, with chance ``onward``, one at ``second_rate``.

    Examples
    --------
    >>> Coxian(first_rate=1, second_rate=1, onward=1).moments
    (2.0, 6.0, 24.0)
    """

    first_rate: float
    second_rate: float
    onward: float

    @property
    def moments(self) -> Moments:
        """The first three moments."""
        u, v, p = 1 / self.first_rate, 1 / self.second_rate, self.onward
        return u + p * v, 2 * (u**2 + p * v * (u + v)), 6 * (u**3 + p * v * (u**2 + u * v + v**2))


def busy_period(
    arrival_rate: float, service: Iterable[float], first: Iterable[float] | None = None
) -> Moments:
    """Return the first three moments of an M/G/1 queue's busy period.

    Parameters
    ----------
    arrival_rate
        Zero or more.
    service
        The first three moments of a service time.
    first
        Those of the work that starts the busy period; by default one service time.

    Examples
    --------
    >>> busy_period(0.5, service=(1, 2, 6))
    (2.0, 16.0, 288.0)
    """
    rate, (x1, x2, x3) = non_negative("arrival_rate", arrival_rate), _checked("service", service)
    w1, w2, w3 = (x1, x2, x3) if first is None else _checked("first", first)
    stretch = 1 / (1 - stable_load(rate, 1 / x1)) if rate else 1.0
    return (
        w1 * stretch,
        (w2 + rate * w1 * x2 * stretch) * stretch**2,
        (w3 + rate * stretch * (3 * w2 * x2 + w1 * x3 + 3 * rate * w1 * x2**2 * stretch))
        * stretch**3,
    )


def fit_coxian(moments: Iterable[float]) -> Coxian:
    """Return the two-stage Coxian distribution with these first three moments.

    Raises
    ------
    ModelError
        If there is none. The message gives the range that is within reach.

    Examples
    --------
    >>> [round(m, 9) for m in fit_coxian((2, 16, 288)).moments]
    [2.0, 16.0, 288.0]
    """
    m1, m2, m3 = _checked("moments", moments)
    found = _coxian((m1, m2, m3))
    if found is not None:
        return found
    scv = m2 / m1**2 - 1
    if scv < 0.5:
        reach = f"a squared coefficient of variation of at least 0.5, not {scv:.6g}"
    elif scv > 1 + SLACK:
        reach = f"a third moment above {1.5 * m2**2 / m1:.6g}, given the first two"
    else:
        least = 3 * (3 * scv - 1 + math.sqrt(2) * max(1 - scv, 0) ** 1.5) * m1**3
        reach = f"a third moment from {least:.6g} to {6 * scv * m1**3:.6g}, given the first two"
        reach = reach if scv < 1 - SLACK else f"the exponential's third moment, {6 * m1**3:.6g}"
    raise ModelError(f"no two-stage Coxian has moments={(m1, m2, m3)}: it needs {reach}")


def _coxian(moments: Moments) -> Coxian | None:
    m1, m2, m3 = moments
    r2, r3 = m2 / m1 / m1 / 2, m3 / m1 / m1 / m1 / 6
    if abs(r2 - 1) < SLACK:
        exponential = Coxian(first_rate=1 / m1, second_rate=1 / m1, onward=0.0)
        return exponential if abs(r3 - 1) < 100 * SLACK else None
    means = two_means(r2, r3)
    if means is None:
        return None
    onward = distances_from_1(r2, *means)[0] / means[1]
    if not 0 <= onward <= 1 + SLACK:
        return None
    return Coxian(
        first_rate=1 / m1 / means[0], second_rate=1 / m1 / means[1], onward=min(onward, 1)
    )


def _phase_type(moments: Moments) -> tuple[Floats, Floats, Floats]:
    """Match three moments; return each phase's chance to be first, rates onward, and rate to end.

    This is a Coxian if there is one, and otherwise a mix of two Erlang times with as few stages as
    will do. If 100 stages are too few, it raises `ConvergenceError`.
    """
    if (coxian := _coxian(moments)) is not None:
        onward = coxian.first_rate * coxian.onward
        ends = np.array([coxian.first_rate - onward, coxian.second_rate])
        return np.array([1.0, 0.0]), np.array([[0, onward], [0, 0]]), ends
    if (mix := fewest_stages(moments)) is None:
        raise ConvergenceError(
            f"no mix of two Erlang times of up to {MOST_STAGES} stages has the moments "
            f"{tuple(map(float, moments))}"
        )
    stages = int(mix.stages)
    rates = np.repeat(stages / mix.means, stages)
    last = np.arange(rates.size) % stages == stages - 1
    starts = np.kron(mix.chances, np.eye(stages)[0])
    return starts, np.diag((rates * ~last)[:-1], 1), rates * last


def _checked(name: str, moments: Iterable[float]) -> Moments:
    m1, m2, m3 = exactly(3, name, moments, positive)
    constant_but_skewed = m2 / m1 <= m1 and m3 / m2 > m1 * (1 + SLACK)
    if m2 / m1 < m1 * (1 - SLACK) or m3 / m2 < m2 / m1 * (1 - SLACK) or constant_but_skewed:
        raise ModelError(
            f"{name}={(m1, m2, m3)} are not the moments of any time: they need m2 >= m1**2 and "
            "m1 * m3 >= m2**2, with the second an equality if the first is"
        )
    return m1, m2, m3
