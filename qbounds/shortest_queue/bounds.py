"""Proven bounds for the shortest-queue system.

The method is that of van Houtum, Adan, Wessels and Zijm, "On the precedence relation method for
deriving flexible bound models for queueing systems" (1995). Chapter 3 of the book proves every
bound that is used here. Inside this module, time is measured in mean service times.
"""

import math
from collections import Counter
from functools import partial

from qbounds._arguments import EPSILON, non_negative, one_of, whole
from qbounds._gim1 import round_robin_wait
from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket, round_off
from qbounds.bounding.request import MAX_STATES, Effort, Found, reported
from qbounds.classical import erlang_b, erlang_c
from qbounds.errors import ModelError
from qbounds.markov.sojourn import NEGLIGIBLE
from qbounds.results import MEASURES, Bounds, Measure
from qbounds.shortest_queue._chain import Chain, Redirection
from qbounds.shortest_queue._costs import time_exceeds, waiting_time
from qbounds.shortest_queue._kept_set import KeptSet
from qbounds.shortest_queue._models import search, solve_model
from qbounds.shortest_queue.model import ShortestQueue, require_exponential

# A system too large to solve is bounded above by independent groups of about this many servers.
_GROUP = 1000


def threshold_bounds(
    queue: ShortestQueue,
    threshold: int,
    measure: Measure = "response_time",
    *,
    max_states: int = MAX_STATES,
    progress: bool = True,
) -> Bounds:
    """Bound a mean by Threshold Jockeying below and Threshold Blocking above.

    Both models keep the states in which the longest and shortest queues differ by at most
    ``threshold``. A departure that would break that limit is moved to a longest queue
    (jockeying) or does not happen (blocking). `qbounds.bound` reaches the same accuracy with far
    fewer states.

    Parameters
    ----------
    queue
        The system.
    threshold
        The paper's T, 1 or more.
    measure
        ``"response_time"``, ``"waiting_time"`` or ``"jobs"``.
    max_states
        The models have ``C(K + T, T) + C(K + T - 1, T)`` states up to their first repeating
        level. If that is more than ``max_states``, `ModelError` is raised.
    progress
        As for `qbounds.bound`.

    Returns
    -------
    Bounds
        With ``upper`` infinite if blocking makes the system unstable.

    Examples
    --------
    >>> queue = ShortestQueue(servers=2, arrival_rate=1.8, service_rate=1)
    >>> print(threshold_bounds(queue, threshold=7, measure="waiting_time"))
    [4.4744, 4.4831]
    """
    servers = _markovian(queue).servers
    threshold, max_states = whole("threshold", threshold), whole("max_states", max_states)
    one_of("measure", measure, MEASURES)
    if servers > 1 and _box_exceeds(servers, threshold, max_states):
        raise ModelError(
            f"threshold={threshold} with {servers:,} servers needs more than "
            f"max_states={max_states:,} states; lower the threshold, or use qbounds.bound"
        )
    with Progress("qbounds", progress) as bar:
        chain = Chain(KeptSet.box(servers, threshold), _offered(queue))
        bar.update(0, f"jockeying on {chain.level.size:,} states")
        lower = solve_model(chain, Redirection.JOCKEYING, waiting_time, tick=bar.tick).low
        bar.update(1 / 2, f"blocking on {chain.level.size:,} states")
        upper = solve_model(chain, Redirection.BLOCKING, waiting_time, tick=bar.tick).high
    methods = "threshold jockeying", "threshold blocking"
    bracket = Bracket(lower, upper, *methods, states=chain.level.size)
    return _in_measure(bracket, queue, measure, rtol=math.inf)


def waiting_tail_bounds(
    queue: ShortestQueue,
    t: float,
    rtol: float = 1e-3,
    *,
    max_states: int = MAX_STATES,
    progress: bool = True,
) -> Bounds:
    """Bound the probability that a job waits longer than ``t`` before its service starts.

    Jockeying is no proven lower bound for this measure. The lower model instead removes jobs
    from the longest queues, and the upper model blocks departures: both rest only on the fact
    that fewer jobs in every queue is better.

    Parameters
    ----------
    queue
        The system.
    t
        The time, zero or more, in the unit of the queue's rates.
    rtol, max_states, progress
        As for `qbounds.bound`.

    Examples
    --------
    >>> queue = ShortestQueue(servers=4, arrival_rate=3.2, service_rate=1)
    >>> round(waiting_tail_bounds(queue, t=2.0).midpoint, 2)
    0.17
    """
    effort = Effort.checked(rtol, max_states, progress)
    return reported(tail_bounds(queue, t, "waiting_time", effort), effort)


def response_tail_bounds(
    queue: ShortestQueue,
    t: float,
    rtol: float = 1e-3,
    *,
    max_states: int = MAX_STATES,
    progress: bool = True,
) -> Bounds:
    """Bound the probability that a job's response time is longer than ``t``.

    The models and the arguments are those of `waiting_tail_bounds`.

    Examples
    --------
    >>> queue = ShortestQueue(servers=1, arrival_rate=0.5, service_rate=1)
    >>> math.exp(-1) in response_tail_bounds(queue, t=2.0)
    True
    """
    effort = Effort.checked(rtol, max_states, progress)
    return reported(tail_bounds(queue, t, "response_time", effort), effort)


def tail_bounds(queue: ShortestQueue, t: float, measure: Measure, effort: Effort) -> Found:
    servers, offered = _markovian(queue).servers, _offered(queue)
    services = min(non_negative("t", t) * queue.service_rate, 1e300)
    own, max_states = int(measure == "response_time"), effort.budget

    slack = min(_round_off(queue) + 4 * EPSILON * min(services, 1e3), 1.0)
    full, one_is_longer = erlang_b(servers, offered), math.exp(-services)
    lost = one_is_longer * (1 + full * services if own else full)
    bracket = Bracket(max(lost * (1 - slack) - NEGLIGIBLE, 0.0), 1.0, "Erlang loss", "certainty")
    with Progress("qbounds", effort.progress) as bar:
        out_of_states = search(
            bracket,
            servers,
            offered,
            partial(time_exceeds, services, own),
            Redirection.REMOVAL,
            rtol=effort.aim,
            max_states=max_states,
            progress=bar,
        )
        if out_of_states:
            mean = _closed_forms(queue)
            _offer_groups(mean, queue, max_states, bar)
            # By Markov's inequality, applied to the wait or to the length of the shortest queue.
            markov = one_is_longer + mean.upper if own else mean.upper / max(services, 1.0)
            bracket.offer_upper(markov, mean.upper_method)
    lower, upper = bracket.lower * (1 - slack), min(bracket.upper * (1 + slack), 1.0)
    name = f"P({'response' if own else 'wait'} > {float(t):g})"
    return Found(
        bracket.as_bounds(lower, upper, name, effort.rtol), max_states if out_of_states else None
    )


def mean_bounds(queue: ShortestQueue, measure: Measure, effort: Effort) -> Found:
    """Do the work of `qbounds.bound`, on arguments that it has checked."""
    bracket, max_states = _closed_forms(_markovian(queue)), effort.budget
    bracket.offset = 0.0 if measure == "waiting_time" else 1.0
    with Progress("qbounds", effort.progress) as bar:
        out_of_states = _tighten_wait(bracket, queue, effort.aim, max_states, bar)
        if out_of_states:
            _offer_groups(bracket, queue, max_states, bar)
    return Found(
        _in_measure(bracket, queue, measure, effort.rtol), max_states if out_of_states else None
    )


def _markovian(queue: ShortestQueue) -> ShortestQueue:
    advice = (
        "use qbounds.simulate for an estimate with a confidence interval, or "
        "qbounds.shortest_queue.basic_approximation for a quick formula"
    )
    require_exponential(queue, "the proof of the bounds", advice)
    return queue


def _offered(queue: ShortestQueue) -> float:
    return queue.arrival_rate / queue.service_rate


def _round_off(queue: ShortestQueue) -> float:
    return round_off(queue.servers, queue.load)


def _closed_forms(queue: ShortestQueue) -> Bracket:
    """Bracket the mean wait between one shared queue and round robin, which is E_K/M/1."""
    servers, offered, slack = queue.servers, _offered(queue), _round_off(queue)
    shared = erlang_c(servers, offered) / (servers - offered)
    return Bracket(
        lower=max(shared * (1 - slack) - NEGLIGIBLE, 0.0),
        upper=round_robin_wait(servers, queue.load) * (1 + slack) + NEGLIGIBLE,
        lower_method="M/M/K",
        upper_method="round robin",
    )


def _tighten_wait(
    bracket: Bracket, queue: ShortestQueue, rtol: float, max_states: int, progress: Progress
) -> bool:
    return search(
        bracket,
        queue.servers,
        _offered(queue),
        waiting_time,
        Redirection.JOCKEYING,
        rtol=rtol,
        max_states=max_states,
        progress=progress,
    )


def _offer_groups(
    bracket: Bracket, queue: ShortestQueue, max_states: int, progress: Progress
) -> None:
    """Bound the mean wait above by splitting the arrivals at random among groups of servers.

    That is one more routing policy, and none does better than the shortest queue.
    """
    groups = queue.servers // min(_GROUP, max(max_states // 200, 1))
    # A group waits at least as long as its M/M/K queue does.
    size, extra = divmod(queue.servers, max(groups, 1))
    if groups < 2 or _closed_forms(_resized(queue, size + 1)).lower >= bracket.upper:
        return
    wait = 0.0
    for servers, count in (+Counter({size: groups - extra, size + 1: extra})).items():
        group = _resized(queue, servers)
        part = _closed_forms(group)
        part.offset = 0.01
        _tighten_wait(part, group, 0.05, min(max_states, 300 * _GROUP), progress)
        wait += part.upper * (1 + _round_off(group)) * count * servers / queue.servers
        bracket.states = max(bracket.states, part.states)
    bracket.offer_upper(wait, f"groups of {size:,}")


def _resized(queue: ShortestQueue, servers: int) -> ShortestQueue:
    return ShortestQueue(servers=servers, arrival_rate=servers * queue.load, service_rate=1.0)


def _box_exceeds(servers: int, threshold: int, max_states: int) -> bool:
    smaller, larger = sorted((servers, threshold))
    states = 1
    for i in range(1, smaller + 1):
        states = states * (larger + i) // i
        if states > max_states:
            return True
    return states + states * servers // (servers + threshold) > max_states


def _in_measure(wait: Bracket, queue: ShortestQueue, measure: Measure, rtol: float) -> Bounds:
    """Turn bounds on the mean wait into bounds on the measure, by Little's law."""
    slack = _round_off(queue)
    service = 0.0 if measure == "waiting_time" else 1.0
    jobs, clock = (_offered(queue), 1.0) if measure == "jobs" else (1.0, queue.service_rate)
    lower = (wait.lower * (1 - slack) + service) * (1 - 4 * EPSILON) * jobs / clock
    upper = (wait.upper * (1 + slack) + service) * (1 + 4 * EPSILON) * jobs / clock
    # The change of clock may have underflowed or overflowed.
    return wait.as_bounds(math.nextafter(lower, 0), math.nextafter(upper, math.inf), measure, rtol)
