"""The diffusion approximation for servers that pool their capacity.

Near full load, the number of jobs moves as a Brownian motion that is reflected at zero. Under any
routing that keeps all servers busy while there is much work, it is the motion of one fast server.
"""

import math
from dataclasses import dataclass

from qbounds._arguments import non_negative, positive, stable_load, whole

__all__ = ["Brownian", "pooled"]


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

    def tail(self, jobs: float) -> float:
        """Approximate the probability of more than this many jobs."""
        jobs = non_negative("jobs", jobs)
        return math.exp(-jobs / self.jobs) if self.jobs else 0.0


def pooled(
    *,
    servers: int,
    arrival_rate: float,
    service_rate: float,
    arrival_scv: float = 1.0,
    service_scv: float = 1.0,
) -> Brownian:
    """Approximate a pool of equal servers. The relative error vanishes as the load tends to 1.

    It leaves out about one job a server, so it needs ``1 - load`` well below ``1 / servers``.

    Parameters
    ----------
    servers, arrival_rate, service_rate
        As for `qbounds.ShortestQueue`.
    arrival_scv, service_scv
        The squared coefficients of variation of the interarrival and service times.

    Examples
    --------
    >>> round(pooled(servers=2, arrival_rate=1.98, service_rate=1).jobs, 6)
    99.0
    """
    servers, arrival_rate = whole("servers", servers), positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    stable_load(arrival_rate, service_rate, servers)
    spread = non_negative("arrival_scv", arrival_scv) + non_negative("service_scv", service_scv)
    drift, variance = arrival_rate - servers * service_rate, arrival_rate * spread
    jobs = variance / -drift / 2
    return Brownian(drift=drift, variance=variance, jobs=jobs, response_time=jobs / arrival_rate)
