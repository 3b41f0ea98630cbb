"""Bounds that need no state space, and the change from a number of jobs to a measure."""

import math
from typing import NamedTuple

import numpy as np

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding.bracket import Bracket, round_off
from qbounds.bounding.tails import Interval
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.markov.sojourn import NEGLIGIBLE
from qbounds.results import Bounds, Measure

# In units of a server's spare capacity. The best is near 1, or more in light traffic.
_THETAS = np.append(1 - np.geomspace(1e-3, 0.9, 30), np.geomspace(1, 30, 40))


class FullService(NamedTuple):
    """The aggregated chain of the paper's Figure 5, solved.

    Attributes
    ----------
    normal
        The probability of the aggregate state s_0.
    jobs, waiting
        What the full-service states add to the mean number of jobs, and of waiting jobs.
    error
        The relative error allowed for in each.
    """

    normal: float
    jobs: float
    waiting: float
    error: float


def full_service(cluster: ExpectedDelay, entering: Floats) -> FullService:
    """Solve eqs. 15 to 19, where s_0 moves to a_i at ``entering[i - 1]`` times the arrival rate.

    ``entering`` has at least one entry a server. Eq. 17 is summed in logarithms, which cannot
    overflow.
    """
    load, count = cluster.load, np.arange(1, entering.size + 1)
    fastest_first = np.cumsum(np.sort(cluster.service_rates)[::-1])
    steps = np.log(cluster.arrival_rate / fastest_first[np.minimum(count, cluster.servers) - 1])
    climbed, at_or_above = np.cumsum(steps), np.cumsum(entering[::-1])[::-1]
    logs = np.log(at_or_above, out=np.full(count.size, -np.inf), where=at_or_above > 0)
    logs = climbed + np.logaddexp.accumulate(logs + steps - climbed)
    scale = max(float(logs.max()), 0.0)
    normal, weights = math.exp(-scale), np.exp(logs - scale)
    # The last state stands for the geometric tail too (eq. 18).
    weights[-1] /= 1 - load
    jobs = count + (count == count.size) * load / (1 - load)
    total = normal + weights.sum()
    matters = weights > weights.max() * EPSILON**2
    error = 8 * EPSILON * float((count * (1 + np.abs(climbed)))[matters].max(initial=0))
    waiting = weights @ np.maximum(jobs - cluster.servers, 0)
    return FullService(normal / total, weights @ jobs / total, waiting / total, error)


def closed_forms(cluster: ExpectedDelay, waiting: bool) -> Bracket:
    """Bracket the mean number of jobs, or of waiting jobs, between full service and a drift."""
    pooled = full_service(cluster, np.eye(1, cluster.servers)[0])
    lower = (pooled.waiting if waiting else pooled.jobs) * (1 - pooled.error) - NEGLIGIBLE
    upper = cluster.servers * cluster.load / (1 - cluster.load)
    return Bracket(max(lower, 0.0), upper, "full service", "drift")


def tail_by_drift(cluster: ExpectedDelay, own: bool, t: float) -> Interval:
    """Bound the chance that the wait, with the job's own service if ``own``, is longer than t.

    From below, no service is quicker than the fastest server's. From above, Markov's inequality
    applies to the time and to its exponential, whose means two drift arguments bound.
    """
    fastest, load = max(cluster.service_rates), cluster.load
    rates, services = np.divide(cluster.service_rates, fastest), min(t * fastest, 1e300)
    slack = 4 * round_off(cluster.servers, load)
    lower = max(math.exp(-services) * (1 - 4 * EPSILON * min(services + 1, 1e3)) - NEGLIGIBLE, 0.0)
    spare = float(rates.sum()) * (1 - load) * (1 - slack)
    if not (spare > 0 and services > 0):
        return Interval(lower * own, 1.0)
    by_mean = cluster.servers / spare / services

    distinct, counts = np.unique(rates, return_counts=True)
    # Each theta in a wide range gives a bound, if the servers' discounts leave room to spare.
    thetas = spare / cluster.servers * _THETAS
    discounts = -distinct * np.expm1(-thetas[:, None] / distinct)
    left = spare - discounts @ counts * (1 + slack)
    decays = discounts[left > 0, 0] * (1 - slack)
    by_exponential = (spare / left[left > 0] * np.exp(-decays * services)).min(initial=1.0)
    return Interval(lower * own, min(by_mean, float(by_exponential)) * (1 + slack) + NEGLIGIBLE)


def in_measure(jobs: Bracket, cluster: ExpectedDelay, measure: Measure, rtol: float) -> Bounds:
    """Turn bounds on a mean number of jobs into bounds on the measure, by Little's law."""
    slack = min(2 * round_off(cluster.servers, cluster.load), 1.0)
    rate = 1.0 if measure == "jobs" else cluster.arrival_rate
    lower, upper = jobs.lower * (1 - slack) / rate, jobs.upper * (1 + slack) / rate
    if slack == 1:
        upper = math.inf
    return jobs.as_bounds(math.nextafter(lower, 0), math.nextafter(upper, math.inf), measure, rtol)
