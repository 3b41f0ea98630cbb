"""Fork-join queues: each job puts one task on every server, and is done when its last task is.

Jobs arrive in a Poisson stream at ``arrival_rate``. Each of the ``servers`` has its own queue, and
finishes exponential tasks at ``service_rate``, which must be the larger. Every function gives the
mean response time of a job.
"""

import math
import warnings

import numpy as np
from scipy.integrate import quad

from qbounds._arguments import positive, whole
from qbounds._arrays import Floats
from qbounds._fork_join import checked, harmonic, scaled_from_two
from qbounds._gim1 import gim1_log_root
from qbounds.bounding.bracket import round_off
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.multiserver._fork_join_limit import heavy_traffic_limit
from qbounds.results import Bounds, Estimate
from qbounds.simulation.driver import CHUNK, checked_seed, mean_response, require_load, streams

__all__ = ["bounds", "exact", "interpolation", "nelson_tantawi", "simulate"]

_MOST_SERVERS, _MOST_TASKS = 10**6, 10**10
_LIMIT_DOUBT = 0.05  # how far a caller's heavy-traffic limit may move the answer with no warning


def exact(*, servers: int, arrival_rate: float, service_rate: float) -> float:
    """Return the exact value, which is known only for one or two servers.

    Examples
    --------
    >>> exact(servers=2, arrival_rate=0.5, service_rate=1)
    2.875
    """
    servers, load, single = checked(servers, arrival_rate, service_rate)
    if servers > 2:
        raise ModelError(f"no exact value is known for servers={servers}; use bounds or simulate")
    return single * ((12 - load) / 8 if servers == 2 else 1)


def bounds(*, servers: int, arrival_rate: float, service_rate: float) -> Bounds:
    """Return proven bounds for any number of servers, with Poisson arrivals and exponential tasks.

    Above, the queues are independent. Below is the larger of two bounds. In one, the arrivals are
    evenly spaced. The other starts from the exact value for two servers, and adds the least that
    each further server can add. Section 6.4 has the proofs, except for the two-server value, which
    it quotes.

    Examples
    --------
    >>> print(bounds(servers=16, arrival_rate=0.5, service_rate=1))
    [4.75, 6.77]
    """
    servers, load, single = checked(servers, arrival_rate, service_rate)
    slack, below = round_off(1, load), _lower_bounds(servers, load)
    method = max(below, key=below.__getitem__)
    return Bounds(
        lower=below[method] * single * (1 - slack),
        upper=harmonic(servers) * single * (1 + slack),
        measure="response_time",
        method=f"{method} below and independent queues above",
    )


def _lower_bounds(servers: int, load: float) -> dict[str, float]:
    """Return each lower bound by name, as a multiple of one task's mean response time."""
    if servers == 1:
        return {"one server": 1.0}
    slowest, root = harmonic(servers), gim1_log_root(load, lambda s: -s)
    least_rise = (slowest - harmonic(2)) * max(1 - load, load / 2)
    return {
        "even arrivals": slowest * (1 - load) / -math.expm1(root),
        "growth from two servers": (12 - load) / 8 + least_rise,
    }


def nelson_tantawi(*, servers: int, arrival_rate: float, service_rate: float) -> float:
    """Approximate by scaling the two-server value (Nelson and Tantawi, 1988).

    It is exact for one or two servers. With very many it runs high: by up to 5% for 10,000, and 10%
    for a billion. Beyond 100 million it gives an `AccuracyWarning`, unless the load is at most 0.1.

    Examples
    --------
    >>> round(nelson_tantawi(servers=16, arrival_rate=0.5, service_rate=1), 3)
    5.824
    """
    return scaled_from_two(servers, arrival_rate, service_rate)


def interpolation(
    *, servers: int, arrival_rate: float, service_rate: float, heavy_traffic: float | None = None
) -> float:
    """Approximate by interpolating between light and heavy traffic (Reiman and Simon, 1988).

    The response time, times ``service_rate - arrival_rate``, is taken to be a quadratic in the
    load. Its value and slope at load 0 are exact. Varma and Makowski (1994) applied this method to
    fork-join queues, and took the value at load 1 to equal the slope at load 0, as it does for two
    servers. That is too low for many servers, so here the limit is computed, to about 1%. The first
    call takes a fraction of a second for this. The answer is exact for one or two servers, and
    always lies within `bounds`.

    Parameters
    ----------
    servers, arrival_rate, service_rate
        The system.
    heavy_traffic
        A value at load 1 to use in place of the computed one. There is an `AccuracyWarning` if
        it moves the answer by more than 5%, or takes it outside `bounds`.

    Examples
    --------
    >>> round(interpolation(servers=2, arrival_rate=0.5, service_rate=1), 9)
    2.875
    >>> round(interpolation(servers=256, arrival_rate=0.9, service_rate=1))
    43
    """
    servers, load, single = checked(servers, arrival_rate, service_rate)
    start, slope = harmonic(servers), _light_traffic_slope(servers)
    least = max(_lower_bounds(servers, load).values())

    def quadratic(end: float) -> float:
        return start + (slope - start) * load + (end - slope) * load**2

    computed = min(max(quadratic(heavy_traffic_limit(servers)), least), start)
    if heavy_traffic is None:
        return computed * single
    end = positive("heavy_traffic", heavy_traffic)
    if not start / 2 <= end <= start:
        raise ModelError(
            f"heavy_traffic={end!r} must lie between {start / 2:.6g} and {start:.6g}, as the true "
            "limit does"
        )
    chosen = quadratic(end)
    if abs(chosen / computed - 1) > _LIMIT_DOUBT or chosen < least * (1 - 1e-9):
        warnings.warn(
            f"heavy_traffic={end:.6g} gives {chosen * single:.4g}, but the computed limit, "
            f"{heavy_traffic_limit(servers):.3g}, gives {computed * single:.4g}; leave "
            "heavy_traffic out to use that",
            AccuracyWarning,
            stacklevel=2,
        )
    return chosen * single


def _light_traffic_slope(servers: int) -> float:
    """Integrate the delay due to one earlier job, each of whose tasks is left with chance p."""
    nodes, weights = np.polynomial.legendre.leggauss(80)
    p, middle = (nodes + 1) / 2, math.log(servers) + 1

    def delayed(t: float) -> float:
        alone = math.exp(servers * math.log1p(-math.exp(-t)))
        behind = servers * np.log1p(-p * t * math.exp(-t) / -math.expm1(-t))
        return float(alone * weights @ (-np.expm1(behind) / p) / 2)

    return sum(
        quad(delayed, *ends, epsrel=1e-11)[0] for ends in ((0, middle), (middle, middle + 50))
    )


def simulate(
    *,
    servers: int,
    arrival_rate: float,
    service_rate: float,
    customers: int = 1_000_000,
    seed: int | None = None,
) -> Estimate:
    """Estimate the value by simulation. The time is in proportion to ``servers * customers``.

    Examples
    --------
    >>> round(simulate(servers=2, arrival_rate=0.5, service_rate=1, seed=1).mean, 1)
    2.9
    """
    servers, load, _ = checked(servers, arrival_rate, service_rate)
    if servers > _MOST_SERVERS or servers * whole("customers", customers) > _MOST_TASKS:
        raise ModelError(
            f"servers={servers:,} and customers={customers:,} are too many to simulate; the limits "
            f"are {_MOST_SERVERS:,} servers, and {_MOST_TASKS:,} tasks in all"
        )
    require_load(load)
    seed = checked_seed(seed)
    return mean_response(_Kernel(servers, load, float(service_rate), seed), customers, seed)


class _Kernel:
    """Lindley's recursion for a chunk of jobs at once, as a running minimum of partial sums."""

    def __init__(self, servers: int, load: float, service_rate: float, seed: int) -> None:
        self._load, self._wait, (self._rng, *_) = load, np.zeros((servers, 1)), streams(seed)
        self.arrival_rate, self.typical_response = load * service_rate, 1 / service_rate
        self.memory = 1 + 2 * load / (1 - load) ** 2

    def advance(self) -> tuple[Floats, Floats]:
        servers = len(self._wait)
        tasks = self._rng.standard_exponential((servers, min(CHUNK, 2**20 // servers)))
        # No backlog is as long as this cap, which keeps the partial sums' digits at light loads.
        gaps = np.minimum(
            self._rng.standard_exponential(tasks.shape[1]) / self._load, 1e3 * self.memory
        )
        sums = np.cumsum(np.hstack([self._wait, tasks - gaps]), axis=1)
        waits = sums - np.minimum(np.minimum.accumulate(sums, axis=1), 0)
        self._wait = waits[:, -1:]
        responses = (waits[:, :-1] + tasks).max(axis=0) * self.typical_response
        return responses, responses
