"""The diffusion approximation for servers that pool their capacity.

Near full load, the number of jobs moves as a Brownian motion that is reflected at zero. Under any
routing that keeps all servers busy while there is much work, it is the motion of one fast server.
"""

import math
import warnings
from dataclasses import dataclass, field

from qbounds._arguments import non_negative, positive, stable_load, whole
from qbounds.errors import AccuracyWarning

__all__ = ["Brownian", "pooled"]

_TOLERANCE = 0.09  # for an estimated error, so that the true one stays within 10%


@dataclass(frozen=True, kw_only=True)
class Brownian:
    """A reflected Brownian motion for the number of jobs. Its steady state is exponential.

    Attributes
    ----------
    drift, variance
        Per unit of time, away from zero.
    jobs, response_time
        The approximate means.

    Examples
    --------
    >>> round(pooled(servers=2, arrival_rate=1.98, service_rate=1).tail(200), 4)
    0.1326
    """

    drift: float
    variance: float
    jobs: float
    response_time: float
    # Estimated relative errors: of the mean, and what a tail adds for each mean further out.
    _mean_error: float = field(default=0.0, repr=False, compare=False)
    _step_error: float = field(default=0.0, repr=False, compare=False)

    def tail(self, jobs: float) -> float:
        """Approximate the probability of more than this many jobs.

        Warns
        -----
        AccuracyWarning
            If it may be more than 10% off. The relative error grows with ``jobs``.
        """
        jobs = non_negative("jobs", jobs)
        means = jobs / self.jobs if self.jobs else math.inf
        if self._mean_error + self._step_error * (1 + means) > _TOLERANCE:
            warnings.warn(
                f"at this load the diffusion's chance of more than {jobs:g} jobs may be over 10% "
                "off; solve the queue's own chain, with qbounds.markov.solve_qbd or build_chain",
                AccuracyWarning,
                stacklevel=2,
            )
        return math.exp(-means)


def pooled(
    *,
    servers: int,
    arrival_rate: float,
    service_rate: float,
    arrival_scv: float = 1.0,
    service_scv: float = 1.0,
) -> Brownian:
    """Approximate a pool of equal servers. The relative error vanishes as the load tends to 1.

    It leaves out about one job a server, so it needs ``1 - load`` well below ``1 / servers``:
    below about ``0.09 / (servers - 1)`` for exponential times.

    Parameters
    ----------
    servers, arrival_rate, service_rate
        As for `qbounds.ShortestQueue`.
    arrival_scv, service_scv
        The squared coefficients of variation of the interarrival and service times.

    Warns
    -----
    AccuracyWarning
        If the means may be more than 10% off, or leave a job less time than its own service.
        The test is an estimate, made for one shared queue or the shortest queue. Times that are
        more skewed than `qbounds.Hyperexponential` of the same scv may need a higher load.

    Examples
    --------
    >>> round(pooled(servers=2, arrival_rate=1.98, service_rate=1).jobs, 6)
    99.0
    """
    servers, arrival_rate = whole("servers", servers), positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    load = stable_load(arrival_rate, service_rate, servers)
    arrival_scv = non_negative("arrival_scv", arrival_scv)
    spread = arrival_scv + non_negative("service_scv", service_scv)
    drift, variance = arrival_rate - servers * service_rate, arrival_rate * spread
    jobs = variance / -drift / 2
    response_time = jobs / arrival_rate

    mean_error = (1 - load) * _error_per_spare(servers, arrival_scv, spread / 2)
    too_quick = spread / 2 < servers * (1 - load)
    if too_quick or mean_error > _TOLERANCE:
        fault = "is less than one service time" if too_quick else "may be over 10% off"
        warnings.warn(
            f"a load of {load:.6g} is not heavy traffic for servers={servers:,}: the response "
            f"time {response_time:.3g} {fault}; {_instead(servers, arrival_scv, service_scv)}",
            AccuracyWarning,
            stacklevel=2,
        )
    return Brownian(
        drift=drift,
        variance=variance,
        jobs=jobs,
        response_time=response_time,
        _mean_error=mean_error,
        _step_error=(1 - load) * max(1, 0.5 + 1 / spread) if spread else math.inf,
    )


def _error_per_spare(servers: int, arrival_scv: float, mean_scv: float) -> float:
    """Estimate the relative error of the mean, over ``1 - load``.

    For one server and Poisson arrivals this is exact, by the Pollaczek-Khinchine formula. The
    terms for more servers and other arrivals were fitted to exact solutions.
    """
    if not mean_scv:
        return math.inf
    # Too low: the jobs in service are left out, and separate queues leave servers idle.
    too_low = 1 / mean_scv - 1 + (servers - 1) * max(1 / mean_scv, 1)
    # Too high: every job is taken to wait, though some find a server free.
    find_one_free = 1.5 * math.sqrt(servers - 1) + abs(arrival_scv - 1) / mean_scv / 2
    too_high = 1 - servers / mean_scv + find_one_free
    return max(too_low, too_high)


def _instead(servers: int, arrival_scv: float, service_scv: float) -> str:
    if arrival_scv == service_scv == 1:
        return "use qbounds.classical.mmk for one shared queue, or qbounds.bound for the shortest"
    if arrival_scv == servers == 1:
        return "use qbounds.classical.mg1"
    return "use qbounds.simulate, with distributions that have these scvs"
