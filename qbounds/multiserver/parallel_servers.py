"""Two classes and two servers, where the second server can help with the first class.

Server 1 serves only class 1. Server 2 serves class 2, or helps class 1, and may interrupt a job.
Arrivals are Poisson and services exponential. This is the system of Bell and Williams (2001). Under
a threshold policy, server 2 helps while class 1 has more than ``threshold`` jobs, and also while
class 2 has none and class 1 has at least two. The c-mu rule is the threshold 1 if helping saves
cost faster than server 2's own work does, and otherwise a threshold too high to reach.

``service_rates`` lists three rates: server 1's, server 2's on class 1, and server 2's on class 2.
"""

import math
from collections.abc import Iterable

import numpy as np

from qbounds._arguments import exactly, positive, require_stable, whole
from qbounds.multiserver._classes import ClassMeans
from qbounds.multiserver._levels import Blocks, Levels, check_size

__all__ = ["cost_floor", "threshold_load", "threshold_policy"]


class _Rates:
    def __init__(self, arrival_rates: Iterable[float], service_rates: Iterable[float]) -> None:
        self.arrivals = exactly(2, "arrival_rates", arrival_rates, positive)
        rates = exactly(3, "service_rates", service_rates, positive)
        self.first, self.second, self.own, self.help, self.home = (
            rate / max(rates) for rate in (*self.arrivals, *rates)
        )
        # A class 2 job takes as much of server 2's time as this many of class 1.
        self.weight = self.help / self.home
        capacity = self.own + self.help
        self.spare = capacity - self.first - self.weight * self.second
        load = max(1 - self.spare / capacity, self.second / self.home)
        require_stable(load, "under any policy, the load")

    def load(self, threshold: int) -> float:
        """While class 2 is long, class 1 is a birth-death chain, which sets server 2's time."""
        alone, helped = self.first / self.own, self.first / (self.own + self.help)
        # The states up to the threshold, relative to the state at it.
        exponent = -(threshold + 1) * math.log(alone)
        if exponent > 700:
            return self.second / self.home
        below = math.expm1(exponent) / math.expm1(-math.log(alone)) if alone != 1 else threshold + 1
        return self.second / self.home * (1 + helped / (1 - helped) / below)


def threshold_load(
    threshold: int, *, arrival_rates: Iterable[float], service_rates: Iterable[float]
) -> float:
    """Return class 2's load on the time that the policy leaves it. Below 1, the policy is stable.

    Examples
    --------
    >>> round(threshold_load(1, arrival_rates=(1.2, 0.7), service_rates=(1, 1, 1)), 4)
    1.2727
    """
    return _Rates(arrival_rates, service_rates).load(whole("threshold", threshold))


def threshold_policy(
    threshold: int, *, arrival_rates: Iterable[float], service_rates: Iterable[float]
) -> ClassMeans:
    """Solve the system under a threshold policy.

    Class 2's queue is the level of a QBD. Class 1's is the phase, which falls geometrically above
    the threshold and is cut off where its probability is below 1e-14.

    Examples
    --------
    >>> threshold_policy(6, arrival_rates=(1.2, 0.7), service_rates=(1, 1, 1))
    ClassMeans(response_time=(3.90089, 44.5157), exact)
    """
    rates, threshold = _Rates(arrival_rates, service_rates), whole("threshold", threshold)
    whose = f"with threshold={threshold} the load of class 2"
    require_stable(rates.load(threshold), whose, "; a higher threshold is stable")

    def reach(ratio: float) -> float:
        return 2 + math.log(1e-14 * (1 - ratio)) / math.log(ratio) if ratio < 1 else math.inf

    helped = threshold + reach(rates.first / (rates.own + rates.help))
    size = math.ceil(min(helped, reach(rates.first / rates.own))) + 1
    check_size(size, 2, f"threshold={threshold:,} at these rates")
    first = np.arange(size)

    def blocks(level: int) -> Blocks:
        helping = first > (threshold if level else 1)
        local = np.diag(np.full(size - 1, rates.first), 1)
        local += np.diag(rates.own + rates.help * helping[1:], -1)
        return rates.second * np.eye(size), local, np.diag(rates.home * ~helping * (level > 0))

    levels = Levels(blocks, 1)
    jobs = (levels.low[0] + levels.high) @ first, levels.mean
    return ClassMeans._of_jobs(jobs, rates.arrivals, "exact")


def cost_floor(
    *,
    arrival_rates: Iterable[float],
    service_rates: Iterable[float],
    holding_costs: Iterable[float],
) -> float:
    """Return the Brownian lower bound on the mean holding cost, for a policy on the queue lengths.

    It is the cost if the servers never idled while there was work, and all of that work were kept
    in the class where it is cheapest. It is proven at any load, but is no estimate of the cost,
    which can be several times as much. `threshold_policy` gives a threshold's cost exactly.

    Examples
    --------
    >>> cost_floor(arrival_rates=(1.25, 0.5), service_rates=(1, 1, 1), holding_costs=(3, 1))
    7.0
    """
    rates = _Rates(arrival_rates, service_rates)
    first, second = exactly(2, "holding_costs", holding_costs, positive)
    work = (rates.first + rates.second * rates.weight**2) / rates.spare
    return min(first, second / rates.weight) * work
