"""The closed-form approximations of Nelson and Philips.

R. D. Nelson and T. K. Philips, "An approximation for the mean response time for shortest queue
routing with general interarrival and service times", Performance Evaluation 17 (1993). Equation
numbers are theirs. None of these values is a bound.
"""

import math
import warnings

from qbounds.classical import erlang_b
from qbounds.errors import AccuracyWarning
from qbounds.results import Measure
from qbounds.shortest_queue.model import (
    ShortestQueue,
    from_wait,
    require_exponential,
    require_plain,
)

_VALIDATED_SERVERS = 16


def basic_approximation(queue: ShortestQueue, measure: Measure = "response_time") -> float:
    """Approximate a mean from the load and the variability of arrivals and service.

    This is eq. 17, which is eq. 9 for exponential times. It is exact for one server with Poisson
    arrivals. Chapter 2 of the book measures its error elsewhere.

    Examples
    --------
    >>> round(basic_approximation(ShortestQueue(servers=8, arrival_rate=7.2, service_rate=1)), 4)
    2.2318
    """
    require_plain(queue, "the basic approximation")
    load = queue.load
    variability = load * (queue.interarrival.scv + queue.service.scv) / 2
    # Eq. 16, and 1 minus it, each without cancellation.
    total = variability + (1 - load)
    return from_wait(
        queue, _basic_wait(queue.servers, variability / total, (1 - load) / total), measure
    )


def improved_approximation(
    queue: ShortestQueue, measure: Measure = "response_time", *, as_printed: bool = False
) -> float:
    """Approximate a mean for Poisson arrivals and exponential service, by eqs. 18 to 21.

    The response time is within about 0.5% for up to 8 servers, and 2% for 16. The waiting time
    has the same absolute error, which at light load can be more than the wait itself. For one
    server, where eq. 18 divides by zero, the result is the exact one. From 35 servers on, eq. 20
    has no positive exponent, and the correction R is left out.

    Parameters
    ----------
    queue, measure
        The system, and what to approximate.
    as_printed
        Multiply the waiting time by R, as eq. 21 is printed. By default R multiplies the
        response time, which is the form that has the accuracy that the paper reports.

    Warns
    -----
    AccuracyWarning
        For more than 16 servers, the most on which the formula was validated.

    Examples
    --------
    >>> round(improved_approximation(ShortestQueue(servers=8, arrival_rate=7.2, service_rate=1)), 2)
    2.14
    """
    require_plain(queue, "the improved approximation")
    require_exponential(queue, "the improved approximation", "use basic_approximation")
    servers, load = queue.servers, queue.load
    wait = _basic_wait(servers, load, 1 - load)
    if servers > _VALIDATED_SERVERS:
        warnings.warn(
            f"the improved approximation was validated for up to {_VALIDATED_SERVERS} servers, "
            f"not {servers:,}, and is 10% off by 32; for exponential times, qbounds.bound gives "
            "a proven answer",
            AccuracyWarning,
            stacklevel=2,
        )
    if servers > 1:
        share = servers * load / (servers + 4)
        q = 1 - share + share / (servers - 1) * _truncated_geometric_mean(servers, load)
        wait *= q + (1 - q) * load**servers
        wait += _correction(servers, load) * (wait if as_printed else wait + 1)
    return from_wait(queue, wait, measure)


def _basic_wait(servers: int, load: float, spare: float) -> float:
    """Eq. 9, in mean service times, where ``spare`` is ``1 - load``."""
    if load == 0:
        return 0.0
    lost = erlang_b(servers, servers * load)
    log_load = math.log1p(-spare) if spare < 0.5 else math.log(load)
    return lost / (spare + load * lost) / -math.expm1(servers * log_load)


def _truncated_geometric_mean(servers: int, load: float) -> float:
    """The xi of eq. 18: the mean of j below ``servers``, with weights ``load**j``."""
    rate = -math.log(load)
    if servers * rate < 1e-3:  # the closed form would cancel
        return (servers - 1) / 2 - (servers**2 - 1) * rate / 12
    return load / (1 - load) + servers * load**servers / math.expm1(-servers * rate)


def _correction(servers: int, load: float) -> float:
    """Return R - 1, from eq. 20. R peaks at the load ``peak``."""
    doublings = math.log2(servers)
    peak = 0.0455 * doublings + 0.7678
    if peak >= 1:
        return 0.0
    power = load ** (-1 / math.log2(peak))
    bump = 4 * (0.0216 * doublings + 0.0045) * power * (1 - power)
    return bump / (1 - bump)
