"""Queues with closed forms: Erlang A, B and C, M/M/K, M/G/1 and GI/M/1."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from qbounds._arguments import (
    EPSILON,
    function,
    non_negative,
    overloaded,
    positive,
    stable_load,
    whole,
)
from qbounds._gim1 import gim1_log_root
from qbounds._offered_wait import OfferedWait
from qbounds.errors import ModelError, UnstableError
from qbounds.results import SteadyState

__all__ = ["ErlangA", "erlang_a", "erlang_b", "erlang_c", "gim1", "mg1", "mmk"]

_TERMS = 4096  # terms of Erlang's sum taken at a time
_HEAVIEST = 1e12  # erlangs, for Erlang A
_MOST_UNLIKE = 1e50  # the most that one of its rates may be, over another


def erlang_b(servers: int, load: float) -> float:
    """The probability that a job is lost in a system with no waiting room.

    With K servers and load a, ``1/B`` is the sum over j of ``K (K-1) ... (K-j+1) / a**j``. The
    terms are positive and only about ``sqrt(K)`` of them matter, so the sum is accurate and
    takes milliseconds for a billion servers. A probability below about 1e-308 comes back as 0.

    Parameters
    ----------
    servers
        The number of servers, zero or more.
    load
        The offered load in erlangs: the arrival rate times the mean service time.

    Examples
    --------
    >>> round(erlang_b(servers=200, load=180), 10)
    0.0103249952
    """
    servers = whole("servers", servers, minimum=0)
    load = non_negative("load", load)
    if load == 0:
        return 0.0 if servers else 1.0
    total = term = 1.0
    for remaining in range(servers, 0, -_TERMS):
        factors = float(remaining) - np.arange(min(remaining, _TERMS))
        with np.errstate(over="ignore", under="ignore"):
            terms = term * np.cumprod(factors / load)
            total += float(terms.sum())
        term = float(terms[-1])
        if total == math.inf or term < total * EPSILON**2:
            break
    return 1 / total


def erlang_c(servers: int, load: float) -> float:
    """The probability that a job has to wait in an M/M/K queue.

    Parameters
    ----------
    servers
        The number of servers.
    load
        The offered load in erlangs, which must be below ``servers``.

    Examples
    --------
    >>> round(erlang_c(servers=200, load=180), 10)
    0.0944712182
    """
    servers = whole("servers", servers)
    load = non_negative("load", load)
    if overloaded(load / servers):
        raise UnstableError(
            f"load={load!r} must be below servers={servers}: "
            f"the load per server is {load / servers:.6g}"
        )
    lost = erlang_b(servers, load)
    return servers * lost / (servers - load + load * lost)


@dataclass(frozen=True, kw_only=True, repr=False)
class ErlangA:
    """The exact long-run measures of a queue whose callers hang up, as found by `erlang_a`.

    Each share and mean is over all callers, those who hang up included.

    Attributes
    ----------
    abandonment
        The share of callers who hang up.
    wait_probability
        The share who find every server busy.
    waiting_time
        The mean time in the queue, until the caller is answered or hangs up.
    response_time
        The mean time from arrival to departure, of either kind.
    jobs
        The mean number of callers, waiting or in service.
    occupancy
        The share of its time that a server is busy.

    Examples
    --------
    >>> centre = erlang_a(servers=14, arrival_rate=5, service_rate=1 / 3, patience_rate=0.5)
    >>> round(centre.waiting_time, 4), round(centre.occupancy, 4)
    (0.2974, 0.9121)
    """

    abandonment: float
    wait_probability: float
    waiting_time: float
    response_time: float
    jobs: float
    occupancy: float
    _at_once: float = field(compare=False)
    _offered_wait: OfferedWait = field(compare=False)
    _service_rate: float

    def service_level(self, within: float) -> float:
        """Return the share of all callers who are answered after waiting at most this long.

        A caller who hangs up counts as not answered, however soon that is.

        Examples
        --------
        >>> centre = erlang_a(servers=14, arrival_rate=5, service_rate=1 / 3, patience_rate=0.5)
        >>> round(centre.service_level(within=20 / 60), 4)
        0.5879
        """
        time = non_negative("within", within) * self._service_rate
        later = self.wait_probability * self._offered_wait.answered_within(time)
        return min(self._at_once + later, 1.0)

    def __repr__(self) -> str:
        shown = (f"{name}={value:.6g}" for name, value in vars(self).items() if name[0] != "_")
        return f"ErlangA({', '.join(shown)})"


def erlang_a(
    *, servers: int, arrival_rate: float, service_rate: float, patience_rate: float
) -> ErlangA:
    """Solve the M/M/K queue whose waiting callers hang up (Erlang A, or M/M/K+M).

    Callers are answered in order, and each has an exponential patience. One in service never hangs
    up. The queue has no cap, and is stable at any load. The answer is exact but for round-off, and
    takes milliseconds for a million servers. A probability below about 1e-300 may come out as 0.

    Parameters
    ----------
    servers
        The number of servers, or agents.
    arrival_rate, service_rate
        The reciprocals of the mean interarrival time and the mean service time.
    patience_rate
        The reciprocal of the mean patience. With 0 no one hangs up, and this is Erlang C.

    Raises
    ------
    UnstableError
        If no one hangs up, and the servers cannot keep up.

    Examples
    --------
    Five calls a minute, of three minutes each, from callers who will wait two minutes on average:

    >>> centre = erlang_a(servers=14, arrival_rate=5, service_rate=1 / 3, patience_rate=0.5)
    >>> round(centre.abandonment, 4)
    0.1487
    """
    servers = whole("servers", servers)
    arrival_rate = positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    patience_rate = non_negative("patience_rate", patience_rate)
    if servers > _MOST_UNLIKE:
        raise ModelError(f"servers must be at most {_MOST_UNLIKE:g}, not {servers:.6g}")
    if not patience_rate:
        stable_load(arrival_rate, service_rate, servers)
    load = _in_service_rates("arrival_rate", arrival_rate, service_rate, _HEAVIEST)
    theta = patience_rate and _in_service_rates("patience_rate", patience_rate, service_rate)
    offered_wait = OfferedWait(servers, load, theta)

    # While a server is free, the chain is that of a loss system with one server fewer.
    last_one_free = erlang_b(servers - 1, load)
    log_odds = -math.inf
    if last_one_free:
        log_odds = math.log(load) + math.log(last_one_free) + offered_wait.log_area
    waits, at_once = float(expit(log_odds)), float(expit(-log_odds))
    wait = waits * offered_wait.mean_stay
    answered = min(at_once + waits * offered_wait.answered_within(math.inf), 1.0)
    return ErlangA(
        abandonment=min(theta * wait, waits),
        wait_probability=waits,
        waiting_time=wait / service_rate,
        response_time=(wait + answered) / service_rate,
        jobs=load * (wait + answered),
        occupancy=min(load * answered / servers, 1.0),
        _at_once=at_once,
        _offered_wait=offered_wait,
        _service_rate=service_rate,
    )


def mmk(*, servers: int, arrival_rate: float, service_rate: float) -> SteadyState:
    """Solve the M/M/K queue: Poisson arrivals, and one line for K exponential servers.

    Examples
    --------
    >>> mmk(servers=2, arrival_rate=1, service_rate=1)
    SteadyState(response_time=1.33333, waiting_time=0.333333, jobs=1.33333, wait_probability=0.333333)
    """  # noqa: E501
    servers = whole("servers", servers)
    arrival_rate, service_rate, _ = _rates(arrival_rate, service_rate, servers)
    offered = arrival_rate / service_rate
    waits = erlang_c(servers, offered)
    return _steady_state(arrival_rate, service_rate, waits / (servers - offered), waits)


def mg1(*, arrival_rate: float, service_rate: float, scv: float) -> SteadyState:
    """Solve the M/G/1 queue by the Pollaczek-Khinchine formula.

    Parameters
    ----------
    arrival_rate, service_rate
        The reciprocals of the mean interarrival time and the mean service time.
    scv
        The squared coefficient of variation of the service time: variance over squared mean.

    Examples
    --------
    >>> mg1(arrival_rate=0.5, service_rate=1, scv=0).waiting_time
    0.5
    """
    arrival_rate, service_rate, load = _rates(arrival_rate, service_rate)
    wait = load / (1 - load) * (1 + non_negative("scv", scv)) / 2
    return _steady_state(arrival_rate, service_rate, wait, load)


def gim1(
    *, arrival_rate: float, service_rate: float, transform: Callable[[float], float]
) -> SteadyState:
    """Solve the GI/M/1 queue: independent interarrival times and one exponential server.

    A job waits with probability ``sigma``, the root in (0, 1) of
    ``sigma = transform((1 - sigma) / load)``. Round-off in ``transform`` costs a relative error
    of about ``1e-16 / (1 - load)**2``.

    Parameters
    ----------
    arrival_rate, service_rate
        The reciprocals of the mean interarrival time and the mean service time.
    transform
        The shape of the interarrival time: ``s -> E[exp(-s X)]`` for X scaled to have mean 1.
        Only a rough check of that mean is possible.

    Examples
    --------
    Arrivals like clockwork:

    >>> d_m_1 = gim1(arrival_rate=0.5, service_rate=1, transform=lambda s: math.exp(-s))
    >>> round(d_m_1.wait_probability, 6)
    0.203188
    """
    arrival_rate, service_rate, load = _rates(arrival_rate, service_rate)
    function("transform", transform)

    def log_transform(s: float) -> float:
        value = non_negative(f"transform({s:.6g})", transform(s))
        return math.log(value) if value else -math.inf

    if EPSILON / (1 - load) ** 2 > 1e-3:
        raise ModelError(f"the load {load!r} is too close to 1 for the digits of transform")
    # -log(transform(s)) / s rises to the mean as s falls, but slowly if the tail is heavy.
    at_most, nearly = (-log_transform(s) / s for s in (1e-4, 1e-6))
    if at_most > 1 + 1e-6 or nearly < 0.9:
        raise ModelError(
            "transform must be the Laplace transform of a time with mean 1, but its slope "
            f"near 0 gives a mean of {nearly:.5g}"
        )
    log_root = gim1_log_root(load, log_transform)
    waits = math.exp(log_root)
    return _steady_state(arrival_rate, service_rate, waits / -math.expm1(log_root), waits)


def _rates(
    arrival_rate: float, service_rate: float, servers: int = 1
) -> tuple[float, float, float]:
    arrival_rate = positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    return arrival_rate, service_rate, stable_load(arrival_rate, service_rate, servers)


def _in_service_rates(
    name: str, rate: float, service_rate: float, most: float = _MOST_UNLIKE
) -> float:
    if not 1 / _MOST_UNLIKE <= rate / service_rate <= most:
        raise ModelError(
            f"{name}={rate!r} must be at least {1 / _MOST_UNLIKE:g} and at most {most:g} times "
            f"service_rate={service_rate!r}"
        )
    return rate / service_rate


def _steady_state(
    arrival_rate: float, service_rate: float, wait: float, wait_probability: float
) -> SteadyState:
    """Apply Little's law to a mean wait that is given in mean service times."""
    return SteadyState(
        response_time=(wait + 1) / service_rate,
        waiting_time=wait / service_rate,
        jobs=(wait + 1) * (arrival_rate / service_rate),
        wait_probability=wait_probability,
    )
