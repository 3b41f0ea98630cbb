"""A range in which the true mean wait probably lies, to decide when a formula must warn.

It is built on other ideas than Nelson and Philips's, and sees whole distributions where they see
two moments. It has three steps: the wait for exponential times, a factor for the shape of the
service, and a factor for the shape of the arrivals. Its constants are fitted to bounds and
simulations, and ``benchmarks/error_maps/shortest_queue.py`` tests the warnings that result. It
is no bound, and is never returned as an answer. Times are in mean service times.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from qbounds._arrays import Floats
from qbounds.classical import erlang_b, erlang_c
from qbounds.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Erlang,
    Hyperexponential,
    Lognormal,
    Uniform,
)
from qbounds.shortest_queue.model import ShortestQueue

_CONSTANT = 1e15  # so many stages make a time constant
_DRAWS = 20_000  # from a shape that is known only by its samples
_LARGEST_POOL = 500  # for the arrivals' factor, a larger one is scaled down to this
_LARGEST_FOR_RETRIALS = 1_000_000
_LEAST_SPARE = 1e-5  # nearer to full load, the factor for the arrivals has reached its limit
_ENDLESS = 1e6  # a longer horizon leaves the whole of a service within it
_TINY = 1e-300


class Range(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True)
class _Mixture:
    """A shape, as a choice among gamma times."""

    chances: Floats
    means: Floats
    stages: Floats

    def broken(self, rates: ArrayLike) -> Floats:
        """The chance that a Poisson stream has an event in this time: 1 minus its transform."""
        scaled = np.multiply.outer(rates, self.means / self.stages)
        return np.asarray(-np.expm1(-self.stages * np.log1p(scaled)) @ self.chances)

    def scv_within(self, horizon: float) -> float:
        """The scv, with little weight on times beyond the horizon. An exponential's is always 1."""
        remainder = (1 - horizon * float(self.broken(1 / horizon))) * horizon
        return max(2 * remainder * (1 + 1 / horizon) - 1, 0.0)


def _mixture_of(chances: ArrayLike, means: ArrayLike, stages: ArrayLike) -> _Mixture:
    shares = np.asarray(chances, dtype=float) / np.sum(chances)
    sizes = np.asarray(means, dtype=float)
    return _Mixture(shares, sizes / (shares @ sizes), np.asarray(stages, dtype=float))


def _grouped(times: Floats) -> _Mixture:
    """Group times of about one size, and keep each group's mean and variance."""
    times = np.maximum(times, 1e-9)
    _, group, counts = np.unique(np.floor(3 * np.log(times)), False, True, True)
    means = np.bincount(group, times) / counts
    scvs = np.bincount(group, (times / means[group] - 1) ** 2) / counts
    return _mixture_of(counts, means, 1 / (scvs + 1 / _CONSTANT))


@lru_cache(maxsize=4)
def _measured(shape: Empirical) -> _Mixture:
    return _grouped(np.frombuffer(shape._scaled))


def _mixture(shape: Distribution) -> _Mixture:
    match shape:
        case Deterministic():
            return _mixture_of([1], [1], _CONSTANT)
        case Erlang():
            return _mixture_of([1], [1], min(shape.stages, _CONSTANT))
        case Hyperexponential():
            return _mixture_of(shape.probabilities, 1 / np.array(shape.rates), 1)
        case Lognormal():
            normal = np.linspace(-8, 12, 81)
            sizes = np.exp(normal * math.sqrt(math.log1p(shape.scv)))
            return _mixture_of(np.exp(-(normal**2) / 2), sizes, _CONSTANT)
        case Uniform():
            return _grouped(1 + shape.spread * np.linspace(-0.999, 0.999, 1000))
        case Empirical():
            return _measured(shape)
    if shape.is_exponential:
        return _mixture_of([1], [1], 1)
    return _grouped(np.asarray(shape.sample(np.random.default_rng(1), _DRAWS), dtype=float))


def _scaled_down(servers: int, load: float, most: int) -> tuple[int, float]:
    """A pool of limited size, with as many standard deviations of spare capacity."""
    fewer = min(servers, most)
    return fewer, max(load ** math.sqrt(servers / fewer), 1e-100)


def _retrial_wait(servers: int, load: float) -> float:
    """The wait if a job that found no idle server tried again after a service time.

    With a wait of w, a job makes 1 + w tries, and Erlang's B formula says how many of them fail.
    This is exact for one server, and has the right limits in light and in heavy traffic.
    """
    heavy_traffic = load / (servers * (1 - load))
    if servers == 1 or heavy_traffic > 1e4:
        return heavy_traffic

    def excess(wait: float) -> float:
        offered = load * (1 + wait)
        return offered * erlang_b(servers - 1, servers * offered) - wait

    return float(brentq(excess, 0, 2 / (1 - load), xtol=1e-300, rtol=1e-4, disp=False))


def _exponential_wait(servers: int, load: float) -> float:
    """Raise the retrial wait by a fitted bump, since the tries come in clumps."""
    fewer, lighter = _scaled_down(servers, load, _LARGEST_FOR_RETRIALS)
    wait = _retrial_wait(fewer, lighter) * math.sqrt(fewer / servers)
    spare = -servers * math.log(max(load, 1e-100))  # about the number of idle servers
    deviations = spare / math.sqrt(servers)
    bump = (1 - servers**-0.25) * spare / (spare + 3) * math.exp(-((deviations / 2.6) ** 1.5))
    return wait * (1 + bump)


def _log_shared_wait(servers: int, load: float, gaps: _Mixture, stretch: float) -> float:
    """The log of the wait in the GI/M/K queue, by Takács's formula.

    Only one arrival in ``stretch``, at random, brings any work, and it brings that much more.
    """

    def broken(rates: ArrayLike) -> Floats:
        one_gap = gaps.broken(np.divide(rates, servers * load * stretch))
        return stretch * one_gap / (1 + (stretch - 1) * one_gap)

    def excess(drain: float) -> float:
        return servers * float(broken(drain)) / drain - 1

    # While all the servers are busy, the wait is exponential with this rate.
    drain = 1e-14 * servers
    if excess(drain) > 0:
        drain = brentq(excess, drain, servers * (1 + 1e-9), xtol=1e-300, rtol=1e-12, disp=False)
    busy = np.arange(1.0, servers + 1)
    ways = np.cumsum(np.log(busy[::-1] / busy))
    ends = broken(busy)
    odds = np.cumsum(np.log(ends / np.maximum(1 - ends, 1e-16)))
    apart = np.where(np.abs(busy - drain) < 1e-5, drain + 1e-5, busy)  # where 0 / 0 has a limit
    slopes = (servers * broken(apart) - apart) / (drain - apart)
    terms = ways + odds + np.log(np.maximum(slopes, 1e-300) / ends)
    return math.log(servers / drain**2) - np.logaddexp.reduce([math.log(servers / drain), *terms])


def _matching_load(servers: int, load: float, gaps: _Mixture, stretch: float) -> float:
    """The load at which Poisson arrivals would wait as long as these do, in a shared queue."""
    fewer, lighter = _scaled_down(servers, load, _LARGEST_POOL)
    nearest = min(lighter, 1 - _LEAST_SPARE)
    wanted = min(math.exp(_log_shared_wait(fewer, nearest, gaps, stretch)), 1e11 / fewer)

    def excess(trial: float) -> float:
        return erlang_c(fewer, fewer * trial) / fewer - wanted * (1 - trial)

    matching = brentq(excess, 0, 1 - 1e-12, xtol=1e-300, rtol=1e-12, disp=False)
    power = math.log(max(matching, 1e-100)) / math.log(nearest)
    return min(load**power, 1 - 1e-15)


def _service_horizon(servers: int, wait: float) -> float:
    """How much of a long service does harm, before new jobs steer round its server."""
    if servers == 1:
        return math.inf
    return (1 + min(wait, 100)) ** 4.7 / (wait + 1e-3) * (1 + 4.3 / (servers - 1))


def _steadiness_power(gap_scv: float, service_scv: float) -> float:
    """The power that turns the arrivals' factor for exponential service into that for a steadier.

    In heavy traffic the wait is proportional to the sum of the two scvs, which fixes the power.
    """
    service_scv = min(service_scv, 1)
    if abs(gap_scv - 1) < 1e-6:
        return 2 / (1 + service_scv)
    both = max(gap_scv + service_scv, 0.01)
    return math.log(both / (1 + service_scv)) / math.log((gap_scv + 1) / 2)


class _Estimate(NamedTuple):
    """A wait, and the logs of the factors by which the shapes have changed it."""

    wait: float
    service: float
    tail_cut: float  # how much of the service's variance lay beyond its horizon
    arrivals: float
    interplay: float


def _estimate(queue: ShortestQueue, gaps: _Mixture, service: _Mixture) -> _Estimate:
    servers, load = queue.servers, queue.load
    plain = _exponential_wait(servers, load) + _TINY
    scv = queue.service.scv
    horizon = _service_horizon(servers, plain)
    if horizon < _ENDLESS and not queue.service.is_exponential:
        scv = service.scv_within(horizon)
    stretch = (1 + scv) / 2  # the mean of what is left of a service under way
    arrivals = interplay = 0.0
    if not queue.interarrival.is_exponential:
        matching = _matching_load(servers, load, gaps, max(stretch, 1))
        arrivals = math.log(_exponential_wait(servers, matching) + _TINY) - math.log(plain)
        if arrivals > 0:
            interplay = arrivals * (_steadiness_power(2 * math.exp(min(arrivals, 50)) - 1, scv) - 1)
        else:
            interplay = arrivals * (_steadiness_power(min(queue.interarrival.scv, 1), scv) - 1)
            # Uneven queues make some wait, however steady the times are.
            interplay *= (plain + 5) / (plain + 5 + math.sqrt(servers - 1))
    wait = stretch * math.exp(math.log(plain) + arrivals + interplay)
    tail_cut = abs(math.log((1 + queue.service.scv) / (1 + scv)))
    return _Estimate(wait, math.log(stretch), tail_cut, arrivals, interplay)


def _lopsidedness(shape: Distribution, mixture: _Mixture) -> float:
    """How far the shape owes its variance to rare, long times. An exponential's is 0."""
    return max(math.log((1 + shape.scv) / (1 + mixture.scv_within(3))), 0)


def likely_wait(queue: ShortestQueue) -> Range:
    """Widen the estimate, the more so the more it has leaned on its factors for the shapes."""
    gaps, service = _mixture(queue.interarrival), _mixture(queue.service)
    found = _estimate(queue, gaps, service)
    pooled = 1 - 1 / queue.servers  # for one server, each factor alone is exact
    for_service = abs(found.service)
    for_arrivals = min(abs(found.arrivals), math.sqrt(abs(found.arrivals)))
    odd_service = _lopsidedness(queue.service, service)
    odd_gaps = _lopsidedness(queue.interarrival, gaps)

    either_way = pooled * (0.1 * for_service + 0.07 * for_arrivals)
    either_way += for_arrivals * (0.25 * for_service + 0.8 * odd_service)
    interplay = abs(found.interplay)
    upwards = interplay * min(0.15 + 0.15 * interplay, 0.55)
    # Times that are steady but for a few long ones queue less than their variance suggests.
    downwards = 0.55 * interplay + pooled * odd_service
    downwards += odd_gaps * (12 * max(-found.service, 0) + 2 * odd_service)

    always = 0.03 * pooled + 0.5 * found.tail_cut
    if queue.servers > _LARGEST_FOR_RETRIALS:  # scaling down misjudges a very rare wait
        always += min((math.sqrt(queue.servers) * (1 - queue.load) / 10) ** 3, 5)
    fade = 1 / (1 + found.wait)  # in heavy traffic, only the two scvs matter
    slack = min(found.wait * (pooled * for_service + abs(found.arrivals)), 0.01)
    low = max(found.wait - slack, 0) * math.exp(-always - fade * (either_way + downwards))
    high = (found.wait + slack) * math.exp(min(always + fade * (either_way + upwards), 5))
    return Range(low, high)


def shared_queue_wait(queue: ShortestQueue) -> float:
    """The wait if exponential servers shared one queue, which is less than the true one.

    It is 0 where it cannot be found: for other service, a huge pool, or a load very near 1.
    """
    out_of_reach = queue.servers > _LARGEST_POOL or not 1e-100 < queue.load < 1 - _LEAST_SPARE
    if out_of_reach or not queue.service.is_exponential:
        return 0.0
    return math.exp(_log_shared_wait(queue.servers, queue.load, _mixture(queue.interarrival), 1))


def _extremes(shape: Distribution) -> Range:
    match shape:
        case Deterministic():
            return Range(1, 1)
        case Uniform():
            return Range(1 - shape.spread, 1 + shape.spread)
        case Empirical():
            in_order = np.frombuffer(shape._scaled)
            return Range(in_order[0], in_order[-1])
    return Range(0, math.inf)


def never_waits(queue: ShortestQueue) -> bool:
    """Whether every service ends within as many gaps as there are servers, so that one is idle."""
    return bool(_extremes(queue.service).high * queue.load <= _extremes(queue.interarrival).low)
