"""Queues with closed forms: Erlang B and C, M/M/K, M/G/1 and GI/M/1."""

import math
from collections.abc import Callable

import numpy as np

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
from qbounds.errors import ModelError, UnstableError
from qbounds.results import SteadyState

__all__ = ["erlang_b", "erlang_c", "gim1", "mg1", "mmk"]

_TERMS = 4096  # terms of Erlang's sum taken at a time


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
