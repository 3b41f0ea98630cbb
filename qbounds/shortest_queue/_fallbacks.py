"""Bounds on the mean wait that need no chain as large as the pool. Time is in mean services."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from qbounds._gim1 import round_robin_wait
from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket, round_off
from qbounds.classical import erlang_c
from qbounds.markov.sojourn import NEGLIGIBLE
from qbounds.shortest_queue._search import offered_load, search
from qbounds.shortest_queue.model import ShortestQueue, sampled_within, sees_every_queue

# A system too large to solve is bounded above by independent groups of about this many servers.
_GROUP, _GROUP_WITH_PHASES, _GROUP_WITH_CHOICES = 1000, 50, 6
_GROUP_STATES = 300_000
_MOST_LISTED = 10**6  # servers for which `sampled_within` is listed
_MOST_LENGTHS = 10_000


def slack_of(queue: ShortestQueue) -> float:
    return round_off(queue.servers * queue.slots, queue.load)


def closed_forms(queue: ShortestQueue) -> Bracket:
    """Bracket the mean wait between one shared queue and routing that does not look."""
    if not queue.interarrival.is_exponential:
        return Bracket.unknown()
    slack = slack_of(queue)
    lower, below = _shared_wait(queue.servers * queue.slots, offered_load(queue)), "M/M/K"
    upper, above = _shared_wait(queue.slots, queue.load * queue.slots), "random routing"
    if queue.slots == 1 and sees_every_queue(queue):
        upper, above = round_robin_wait(queue.servers, queue.load), "round robin"
    elif queue.slots == 1 and queue.servers <= _MOST_LISTED:
        lower, below = max((lower, below), (_convex_wait(queue), "convexity"))
    lower = max(lower * (1 - slack) - NEGLIGIBLE, 0.0)
    return Bracket(lower, upper * (1 + slack) + NEGLIGIBLE, below, above)


def _shared_wait(slots: int, offered: float) -> float:
    return erlang_c(slots, offered) / (slots - offered)


def _convex_wait(queue: ShortestQueue) -> float:
    """Bound the share of the queues that reach each length, by Jensen's inequality."""
    shares, within = np.linspace(0, 1, queue.servers + 1), sampled_within(queue)
    reaching, waiting = queue.load, 0.0
    for _ in range(_MOST_LENGTHS):
        # Shaving each term covers the round-off in it, which the later terms would magnify.
        reaching = queue.load * float(np.interp(reaching * (1 - 1e-9), shares, within)) * (1 - 1e-9)
        waiting += reaching
        if reaching <= 1e-17 * waiting:
            break
    return waiting / queue.load


def offer_fallbacks(
    bracket: Bracket, queue: ShortestQueue, max_states: int, progress: Progress
) -> None:
    """Bound the mean wait by systems that are better or worse, and far smaller."""
    max_states = min(max_states, _GROUP_STATES)
    if not queue.interarrival.is_exponential and queue.servers > 1:
        shared = replace(_resized(queue, 1), slots=queue.servers * queue.slots)
        shared = replace(shared, arrival_rate=offered_load(queue))
        part = _roughly(shared, 1.0, max_states, progress)
        bracket.offer_lower(part.lower * (1 - slack_of(queue)), "one shared queue")
    size = _GROUP if queue.interarrival.is_exponential else _GROUP_WITH_PHASES
    if not sees_every_queue(queue):
        size = max(_GROUP_WITH_CHOICES // queue.slots, 2)
    _offer_groups(bracket, queue, min(size, max(max_states // 200, 1)), max_states, progress)
    if bracket.upper == math.inf:
        _offer_groups(bracket, queue, 1, max_states, progress)


def _offer_groups(
    bracket: Bracket, queue: ShortestQueue, size: int, max_states: int, progress: Progress
) -> None:
    """Bound the mean wait above by splitting the arrivals at random among groups of servers."""
    groups = queue.servers // size
    # A group waits at least as long as its M/M/K queue does.
    size, extra = divmod(queue.servers, max(groups, 1))
    if groups < 2 or closed_forms(_resized(queue, size + 1)).lower >= bracket.upper:
        return
    wait = 0.0
    for servers, count in (+Counter({size: groups - extra, size + 1: extra})).items():
        group, share = _resized(queue, servers), servers / queue.servers
        part = _roughly(group, share, max_states, progress)
        wait += part.upper * (1 + slack_of(group)) * count * share
        bracket.states = max(bracket.states, part.states)
    bracket.offer_upper(wait, f"groups of {size:,}")


def _roughly(queue: ShortestQueue, share: float, max_states: int, progress: Progress) -> Bracket:
    bracket = closed_forms(queue)
    bracket.offset = 0.01
    search(bracket, queue, None, rtol=0.05, max_states=max_states, progress=progress, share=share)
    return bracket


def _resized(queue: ShortestQueue, servers: int) -> ShortestQueue:
    """Return a group at the same load. A small one is sure to be worse only with replacement."""
    sampled = not sees_every_queue(queue)
    return replace(
        queue,
        servers=servers,
        arrival_rate=servers * queue.slots * queue.load,
        service_rate=1.0,
        choices=queue.choices if sampled else None,
        replacement=sampled,
    )
