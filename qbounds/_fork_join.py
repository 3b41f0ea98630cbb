"""Nelson and Tantawi's fork-join formula, which both Chapter 2 and the survey offer."""

import warnings

from scipy.special import digamma

from qbounds._arguments import positive, stable_load, whole
from qbounds.errors import AccuracyWarning

# Only beyond both of these can the formula be 10% too high.
_MOST_SERVERS, _LIGHT_LOAD = 10**8, 0.1


def checked(servers: int, arrival_rate: float, service_rate: float) -> tuple[int, float, float]:
    """Return the servers, the load, and one task's mean response time."""
    servers, arrival_rate = whole("servers", servers), positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    return servers, stable_load(arrival_rate, service_rate), 1 / (service_rate - arrival_rate)


def harmonic(servers: int) -> float:
    return float(digamma(servers + 1.0) - digamma(1))


def scaled_from_two(servers: int, arrival_rate: float, service_rate: float) -> float:
    """Return the two-server mean response time, scaled to this many servers."""
    servers, load, single = checked(servers, arrival_rate, service_rate)
    if servers == 1:
        return single
    if servers > _MOST_SERVERS and load > _LIGHT_LOAD:
        warnings.warn(
            f"with servers={servers:.3g}, Nelson and Tantawi's formula can be more than 10% too "
            "high; use qbounds.multiserver.fork_join.interpolation",
            AccuracyWarning,
            stacklevel=3,
        )
    ratio = harmonic(servers) / harmonic(2)
    return (ratio + 4 / 11 * (1 - ratio) * load) * (12 - load) / 8 * single
