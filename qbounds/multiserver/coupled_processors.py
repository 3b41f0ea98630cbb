"""Two queues, each of whose servers changes speed when the other queue is empty.

The model is that of Fayolle and Iasnogorodski (1979). With ``a = 1 - 1/x`` and ``b = 1 - 1/y``, the
generating function of the queue lengths satisfies

    K(x, y) F(x, y) = A(x, y) (F(x, 0) - F(0, 0)) + B(x, y) (F(0, y) - F(0, 0)) + C(x, y) F(0, 0),

where ``K = lambda_1 (1 - x) + lambda_2 (1 - y) + C``, ``C = mu_1 a + mu_2 b``, ``A = C - solo_1 a``
and ``B = C - solo_2 b``. The right side vanishes wherever K does, which fixes F on both axes.
"""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq

from qbounds._arguments import EPSILON, exactly, positive, require_stable
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ConvergenceError
from qbounds.multiserver._classes import ClassMeans

__all__ = ["solve"]

_TOLERANCE = 1e-9
_MOST_POINTS, _MOST_TERMS = 2**22, 1024


def solve(
    *, arrival_rates: Iterable[float], service_rates: Iterable[float], solo_rates: Iterable[float]
) -> ClassMeans:
    """Find both queues' means by solving the boundary value problem, usually to nine digits.

    If the servers share a fixed capacity, so that ``service_rates / solo_rates`` sums to 1, it is a
    Dirichlet problem on a circle, which an FFT solves. Otherwise the two power series on the axes
    are fitted to the equation along the kernel's zeros.

    Parameters
    ----------
    arrival_rates
        Of the two Poisson streams.
    service_rates
        Of the two exponential servers, while both queues have jobs.
    solo_rates
        Of each server, while the other queue is empty.

    Raises
    ------
    UnstableError
        Naming a queue that grows without limit.
    ConvergenceError
        If a queue is too often hundreds of jobs long while the other is empty. With a shared
        capacity it may be far longer. Fewer than six good digits give an `AccuracyWarning`.

    Examples
    --------
    >>> solve(arrival_rates=(0.3, 0.5), service_rates=(0.5, 0.5), solo_rates=(1, 1))
    ClassMeans(response_time=(3.71544, 5.77074), exact, by a Dirichlet problem)
    """
    given = {
        "arrival_rates": arrival_rates,
        "service_rates": service_rates,
        "solo_rates": solo_rates,
    }
    rates = np.array([exactly(2, name, value, positive) for name, value in given.items()])
    _check_stable(*rates)
    # The queue with the lower load goes first. Its load is below 1.
    order = np.argsort(rates[0] / rates[1])
    lam, mu, solo = rates[:, order] / rates.max()
    shared = abs((mu / solo).sum() - 1) < 8 * EPSILON
    method, most = (_dirichlet, _MOST_POINTS) if shared else (_collocation, _MOST_TERMS)
    size, jobs, change = 16, np.zeros(2), math.inf
    with Progress("qbounds") as bar:
        while size <= most:
            bar.update(size / most, f"{size:,} terms")
            before, jobs, size = jobs, method(lam, mu, solo, size), 2 * size
            change_before, change = change, float(np.abs(1 - before / jobs).max())
            # Once round-off is all that is left, more terms stop helping.
            if change <= _TOLERANCE or change_before / 2 < change < 1e-5:
                break
    if not change < 1e-3:
        raise ConvergenceError(
            f"{most:,} terms of the generating function are not enough: the load is too near its "
            "limit, or the rates are too unequal"
        )
    if change > 1e-6:
        warnings.warn(
            f"the means are good to only about {change:.0e}", AccuracyWarning, stacklevel=2
        )
    name = "exact, by a Dirichlet problem" if shared else "exact, by collocation"
    return ClassMeans._of_jobs(jobs[order], rates[0].tolist(), name)


def _check_stable(lam: Floats, mu: Floats, solo: Floats) -> None:
    """While one queue is long the other is an M/M/1 queue, which sets the long one's mean speed."""
    for i, other in ((0, 1), (1, 0)):
        busy = min(lam[other] / mu[other], 1.0)
        load = lam[i] / (busy * mu[i] + (1 - busy) * solo[i])
        require_stable(load, f"while queue {i} is long, the load on it")


def _small_root(z: NDArray[Any], lam: Floats, mu: Floats) -> NDArray[Any]:
    """Return the root y of K(z, y) = 0 that is nearer to 0."""
    middle = lam[0] * (1 - z) + mu[0] * (1 - 1 / z) + lam[1] + mu[1]
    return 2 * mu[1] / (middle * (1 + np.sqrt(1 - 4 * lam[1] * mu[1] / middle**2)))


def _first_mean(lam: Floats, mu: Floats, solo: Floats, axis: Floats) -> tuple[float, float]:
    """Return the first queue's mean from P(m, 0) for m >= 1, and its part from that axis."""
    on_axis = float(np.arange(1, axis.size + 1) @ axis)
    return (lam[0] + (mu[0] - solo[0]) * on_axis) / (mu[0] - lam[0]), on_axis


def _dirichlet(lam: Floats, mu: Floats, solo: Floats, points: int) -> Floats:
    """On the circle ``|x|^2 = mu_1 / lambda_1`` the root y is real, which gives Im F(x, 0)."""
    radius, share, idle = math.sqrt(mu[0] / lam[0]), mu[0] / solo[0], 1 - (lam / solo).sum()
    x = radius * np.exp(2j * np.pi * np.arange(points) / points)
    first, second = solo[0] * (1 - 1 / x), solo[1] * (1 - 1 / _small_root(x, lam, mu).real)
    imaginary = idle / (1 - share) * (second / (first - second)).imag
    sines = -2 * np.fft.rfft(imaginary).imag[1:-1] / points
    axis = sines * np.exp(-math.log(radius) * np.arange(1, sines.size + 1))
    jobs, _ = _first_mean(lam, mu, solo, axis)
    work = (lam / solo**2).sum() / idle  # the same under any sharing: Pollaczek-Khinchine
    return np.array([jobs, (work - jobs / solo[0]) * solo[1]])


def _collocation(lam: Floats, mu: Floats, solo: Floats, terms: int) -> Floats:
    """Take x round the unit circle with y on the kernel, then the reverse, and fit both series."""
    points = terms // 2 + 8  # the lower half of the circle repeats the upper
    circle = np.exp(1j * np.pi * (np.arange(points) + 0.5) / points)
    x = np.append(circle, _small_root(circle, lam[::-1], mu[::-1]))[:, None]
    y = np.append(_small_root(circle, lam, mu), circle)[:, None]
    a, b, powers = 1 - 1 / x, 1 - 1 / y, np.arange(1, terms + 1)
    corner = -(lam[0] * (1 - x) + lam[1] * (1 - y))  # C, on the kernel
    rows = np.hstack(
        [(corner - solo[0] * a) * x**powers, (corner - solo[1] * b) * y**powers, corner]
    )
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    rows = np.vstack([rows.real, rows.imag])
    along, up = np.split(lstsq(rows[:, :-1], -rows[:, -1], lapack_driver="gelsy")[0], 2)
    # That was with F(0, 0) = 1. The first queue's flow balance gives the scale.
    idle = (mu[0] - lam[0]) / ((mu[0] - solo[0]) * along.sum() + mu[0] * (1 + up.sum()))
    jobs, on_axis = _first_mean(lam, mu, solo, idle * along)
    # The product of the two lengths has no drift.
    others = (lam[1] - mu[1]) * jobs + mu[0] * idle * (powers @ up) + mu[1] * on_axis
    return np.array([jobs, others / (mu[0] - lam[0])])
