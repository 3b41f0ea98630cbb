"""Other ways to use the same servers, from section 5 of Nelson and Philips (1993)."""

from qbounds._fork_join import scaled_from_two
from qbounds._gim1 import round_robin_wait
from qbounds.classical import mg1
from qbounds.errors import ModelError
from qbounds.results import Measure
from qbounds.shortest_queue.model import (
    ShortestQueue,
    from_wait,
    require_exponential,
    require_plain,
)


def bernoulli_splitting(queue: ShortestQueue, measure: Measure = "response_time") -> float:
    """Return the exact mean if each job went to a server chosen at random.

    Arrivals must be Poisson. Each server is then an M/G/1 queue, which for exponential service
    is eq. 22.

    Examples
    --------
    >>> bernoulli_splitting(ShortestQueue(servers=4, arrival_rate=3, service_rate=1))
    4.0
    """
    require_plain(queue, "the formula for Bernoulli splitting")
    if not queue.interarrival.is_exponential:
        raise ModelError(
            f"the formula for Bernoulli splitting needs Poisson arrivals, not interarrival="
            f"{queue.interarrival!r}; use qbounds.simulate with routing='bernoulli'"
        )
    one = mg1(arrival_rate=queue.load, service_rate=1, scv=queue.service.scv)
    return from_wait(queue, one.waiting_time, measure)


def round_robin(queue: ShortestQueue, measure: Measure = "response_time") -> float:
    """Return the exact mean if the servers got jobs in turn, for exponential times.

    Each server is an E_K/M/1 queue. This is eqs. 23 and 24, with the total arrival rate where
    eq. 24 has K times it.

    Examples
    --------
    >>> round(round_robin(ShortestQueue(servers=2, arrival_rate=1.8, service_rate=1)), 4)
    7.5883
    """
    require_plain(queue, "the formula for round robin")
    advice = "use qbounds.simulate with routing='round_robin'"
    require_exponential(queue, "the formula for round robin", advice)
    return from_wait(queue, round_robin_wait(queue.servers, queue.load), measure)


def fork_join_approximation(*, servers: int, arrival_rate: float, service_rate: float) -> float:
    """Approximate the mean response time when each job has one task on every server.

    This is eq. 25, and the same as `qbounds.multiserver.fork_join.nelson_tantawi`.

    Examples
    --------
    >>> fork_join_approximation(servers=2, arrival_rate=0.5, service_rate=1)
    2.875
    """
    return scaled_from_two(servers, arrival_rate, service_rate)
