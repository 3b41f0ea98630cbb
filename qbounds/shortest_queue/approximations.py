"""The closed-form approximations of Nelson and Philips.

R. D. Nelson and T. K. Philips, "An approximation for the mean response time for shortest queue
routing with general interarrival and service times", Performance Evaluation 17 (1993). Equation
numbers are theirs. None of these values is a bound. Each comes with a warning where it may be more
than 10% off, which is judged by the estimate in `_second_opinion`.
"""

import math
import warnings

from qbounds.classical import erlang_b
from qbounds.distributions import Erlang, Hyperexponential
from qbounds.errors import AccuracyWarning
from qbounds.results import Measure
from qbounds.shortest_queue._second_opinion import likely_wait, never_waits, shared_queue_wait
from qbounds.shortest_queue.model import (
    ShortestQueue,
    from_wait,
    require_exponential,
    require_plain,
)

_TOLERANCE = 0.1
_ROUNDING = 1e-6


def basic_approximation(queue: ShortestQueue, measure: Measure = "response_time") -> float:
    """Approximate a mean from the load and the variability of arrivals and service.

    This is eq. 17, which is eq. 9 for exponential times. It is exact for one server with Poisson
    arrivals. Chapter 2 of the book measures its error elsewhere.

    Warns
    -----
    AccuracyWarning
        If the measure that was asked for may be more than 10% off, or a simple bound rules the
        value out. For exponential times, the response time and the number of jobs never warn for
        up to 12 servers. The waiting time warns far more often, since no service time dilutes
        its error. Highly variable times warn at most loads.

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
    wait = _basic_wait(queue.servers, variability / total, (1 - load) / total)
    return _checked("the basic approximation", queue, wait, measure)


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
        If the measure that was asked for may be more than 10% off, or a simple bound rules the
        value out. The response time and the number of jobs never warn for up to 24 servers. The
        waiting time may warn from 5 servers on.

    Examples
    --------
    >>> round(improved_approximation(ShortestQueue(servers=8, arrival_rate=7.2, service_rate=1)), 2)
    2.14
    """
    require_plain(queue, "the improved approximation")
    require_exponential(queue, "the improved approximation", "use basic_approximation")
    servers, load = queue.servers, queue.load
    wait = _basic_wait(servers, load, 1 - load)
    if servers > 1:
        share = servers * load / (servers + 4)
        q = 1 - share + share / (servers - 1) * _truncated_geometric_mean(servers, load)
        wait *= q + (1 - q) * load**servers
        wait += _correction(servers, load) * (wait if as_printed else wait + 1)
    return _checked("the improved approximation", queue, wait, measure)


def _checked(name: str, queue: ShortestQueue, wait: float, measure: Measure) -> float:
    """Turn a formula's wait into the measure, with a warning if it is in doubt."""
    value = from_wait(queue, wait, measure)
    if doubt := _doubt(queue, wait, own_service=0 if measure == "waiting_time" else 1):
        warnings.warn(
            f"{name} to {measure} {doubt}; use {_better_method(queue)}",
            AccuracyWarning,
            stacklevel=3,
        )
    return value


def _doubt(queue: ShortestQueue, wait: float, own_service: float) -> str | None:
    """Say what may be wrong with a measure that is proportional to ``own_service + wait``."""
    value = own_service + wait
    if queue.servers == 1 and queue.interarrival.is_exponential:
        return None  # it is the Pollaczek-Khinchine formula
    if never_waits(queue):
        return "is too high: with these times no job waits" if wait > _ROUNDING * value else None
    low, high = likely_wait(queue)
    too_high = value > (1 + _TOLERANCE) * (own_service + low)
    too_low = value < (1 - _TOLERANCE) * (own_service + high)
    if too_high and too_low:
        return f"may be more than {_TOLERANCE:.0%} off here, either way"
    if too_high or too_low:
        return f"may be more than {_TOLERANCE:.0%} too {'high' if too_high else 'low'} here"
    if value < (1 - _ROUNDING) * (own_service + shared_queue_wait(queue)):
        return "is too low: even with one shared queue, jobs would wait longer"
    return None


def _better_method(queue: ShortestQueue) -> str:
    gaps = queue.interarrival
    in_phases = gaps.is_exponential or isinstance(gaps, Erlang | Hyperexponential)
    if in_phases and queue.service.is_exponential:
        return "qbounds.bound for a proven answer, or qbounds.simulate"
    return "qbounds.simulate"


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
