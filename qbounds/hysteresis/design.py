"""Search for the thresholds that cost least."""

import math
from dataclasses import dataclass

import numpy as np

from qbounds._arguments import instance, non_negative, positive
from qbounds._progress import Progress
from qbounds.classical import mmk
from qbounds.errors import ModelError
from qbounds.hysteresis._exact import exact
from qbounds.hysteresis._threshold_search import Search
from qbounds.hysteresis.model import Hysteresis
from qbounds.hysteresis.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Design:
    """What `best_thresholds` found.

    Attributes
    ----------
    scaler
        The system with the chosen thresholds.
    cost
        Its cost per unit of time.
    solution
        Its exact solution.
    tried
        The number of sets of thresholds that were solved.

    Examples
    --------
    >>> scaler = Hysteresis(arrival_rate=1.5, service_rate=1, setup_rate=0.5,
    ...                     forward=[10], reverse=[5])
    >>> round(best_thresholds(scaler, holding_cost=1, start_cost=100).cost, 2)
    10.02
    """

    scaler: Hysteresis
    cost: float
    solution: Solution
    tried: int


def best_thresholds(
    scaler: Hysteresis,
    *,
    holding_cost: float = 0.0,
    running_cost: float = 0.0,
    start_cost: float = 0.0,
    response_time: float | None = None,
    progress: bool = True,
) -> Design:
    """Choose the thresholds that minimise a cost, perhaps under a limit on the mean response time.

    Each candidate is solved exactly. The search moves downhill, with a price on delay in place of
    the limit, and then tries the nearby designs that this price does not rule out. On random
    systems of two to four servers, its cost has been within 1% of that of an exhaustive search.

    That is no proof. What is certain is a **local optimum**: no change of 1 in one threshold or in
    two, with others moved as far as their order requires, saves more than a relative 1e-9 and meets
    the limit. The time grows with about the cube of the number of servers, and with the size of the
    thresholds: from a second for four servers and thresholds in the tens, to minutes. A server that
    is not needed gets thresholds so high that it is hardly ever started.

    Parameters
    ----------
    scaler
        Gives the rates, the number of servers, and thresholds that the result must match or beat.
    holding_cost
        Per job in the system, per unit of time.
    running_cost
        Per server that is active or setting up, per unit of time.
    start_cost
        Per set-up begun, whether or not it is cancelled.
    response_time
        The most that the mean response time may be.
    progress
        As for `qbounds.bound`.

    Raises
    ------
    ModelError
        If no thresholds that meet the limit are found, or nothing puts a price on delay.

    Examples
    --------
    >>> scaler = Hysteresis(arrival_rate=1.5, service_rate=1, setup_rate=0.5,
    ...                     forward=[10], reverse=[5])
    >>> found = best_thresholds(scaler, holding_cost=1, start_cost=100)
    >>> found.scaler.forward, found.scaler.reverse
    ((7,), (1,))
    """
    instance("scaler", scaler, Hysteresis)
    costs = {"holding_cost": holding_cost, "running_cost": running_cost, "start_cost": start_cost}
    prices = np.array([non_negative(name, value) for name, value in costs.items()])
    limit = math.inf if response_time is None else positive("response_time", response_time)
    if limit == math.inf and not prices[0]:
        raise ModelError(
            "give a positive holding_cost or a response_time; with neither, delay is free and "
            "larger thresholds are always cheaper"
        )
    rates = {"arrival_rate": scaler.arrival_rate, "service_rate": scaler.service_rate}
    if limit < (floor := mmk(servers=scaler.servers, **rates).response_time):
        raise ModelError(
            f"response_time={response_time!r} cannot be met: with all {scaler.servers} servers "
            f"always on, it would be {floor:.6g}"
        )
    unit = float(prices.max()) or 1.0
    with Progress("qbounds", progress) as bar:
        search = Search(scaler, prices / unit, limit, bar)
        point = search.cheapest()
    best = search.system(point)
    cost = search.outcome(point).cost * unit
    return Design(scaler=best, cost=cost, solution=exact(best), tried=len(search.known))
