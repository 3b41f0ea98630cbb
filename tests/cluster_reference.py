"""Unequal servers, state by state, from the wording of the paper. It imports nothing of qbounds.

Rates are whole numbers, and no state is lumped.
"""

import math
from fractions import Fraction

from reference import solve_by_states


def plus(state, server, by):
    return tuple(n + by * (i == server) for i, n in enumerate(state))


def joined(rates, state, ties="fastest"):
    sign = -1 if ties == "fastest" else 1
    best = min(range(len(rates)), key=lambda i: (Fraction(state[i] + 1, rates[i]), sign * rates[i]))
    return plus(state, best, 1)


def candidates(rates, state, ties):
    """The servers that a job may join, each as likely as the others."""
    if ties != "random":
        return [i for i, n in enumerate(joined(rates, state, ties)) if n > state[i]]
    stays = [Fraction(n + 1, rate) for n, rate in zip(state, rates, strict=True)]
    return [i for i, stay in enumerate(stays) if stay == min(stays)]


def lateness(rates, state, ties, t, own):
    """The chance that an arrival's wait, with its service if ``own``, is longer than t."""
    chances = []
    for i in candidates(rates, state, ties):
        mean = rates[i] * t  # too few services end by then
        terms = (mean**k / math.factorial(k) for k in range(state[i] + own))
        chances.append(math.exp(-mean) * sum(terms))
    return sum(chances) / len(chances)


def tail(distribution, rates, ties, t, own):
    return sum(p * lateness(rates, state, ties, t, own) for state, p in distribution.items())


def imbalance(rates, state):
    work = max(map(Fraction, state, rates))
    return max(math.floor(work * rate) - n for n, rate in zip(state, rates, strict=True))


def means(distribution, arrival_rate):
    """Return the response time and the wait."""
    jobs = sum(p * sum(state) for state, p in distribution.items())
    waiting = sum(p * sum(max(n - 1, 0) for n in state) for state, p in distribution.items())
    return jobs / arrival_rate, waiting / arrival_rate


def capped(rates, arrival_rate, most, ties="fastest", redirect=None):
    """The means with at most ``most`` jobs. ``redirect(state, target)`` alters departures."""
    return means(capped_distribution(rates, arrival_rate, most, ties, redirect), arrival_rate)


def capped_distribution(rates, arrival_rate, most, ties, redirect=None):
    def moves(state):
        if sum(state) < most:
            tied = candidates(rates, state, ties)
            for i in tied:
                yield plus(state, i, 1), arrival_rate / len(tied)
        for i, rate in enumerate(rates):
            if state[i]:
                target = plus(state, i, -1)
                yield (redirect(state, target) if redirect else target), rate

    return solve_by_states(moves, (0,) * len(rates))


def blocking(rates, d):
    return lambda state, target: target if imbalance(rates, target) <= d else state


def removal(rates, d, ties="fastest"):
    sign = -1 if ties == "fastest" else 1

    def redirect(state, target):
        while imbalance(rates, target) > d:
            ahead = max(
                range(len(rates)), key=lambda i: (Fraction(target[i], rates[i]), sign * rates[i], i)
            )
            target = plus(target, ahead, -1)
        return target

    return redirect


def suspension(rates, arrival_rate, d, capacity, layers, ties="fastest"):
    """Section 3, with at most ``layers`` sets of suspended jobs."""

    def moves(state):
        layer = max(max(-(-n // c) for n, c in zip(state, capacity, strict=True)) - 1, 0)
        active = tuple(n - layer * c for n, c in zip(state, capacity, strict=True))
        if layer < layers or active != capacity:
            yield joined(rates, state, ties), arrival_rate
        for i, rate in enumerate(rates):
            if active[i] and imbalance(rates, plus(active, i, -1)) <= d:
                yield plus(state, i, -1), rate

    return means(solve_by_states(moves, (0,) * len(rates)), arrival_rate)


def full_service(rates, arrival_rate, d, capacity, most, ties="fastest"):
    """Section 4. In full service a state is a whole number, the jobs in the shared queue."""
    empty, fastest_first = (0,) * len(rates), sorted(rates, reverse=True)

    def moves(state):
        if isinstance(state, int):
            yield state + (state < most), arrival_rate
            yield state - 1 or empty, sum(fastest_first[:state])
            return
        target = joined(rates, state, ties)
        yield (target if sum(target) <= sum(capacity) else sum(target)), arrival_rate
        for i, rate in enumerate(rates):
            if state[i]:
                target = plus(state, i, -1)
                yield (target if imbalance(rates, target) <= d else sum(target)), rate

    solved = solve_by_states(moves, empty)
    shared = {n: p for n, p in solved.items() if isinstance(n, int)}
    response, wait = means({s: p for s, p in solved.items() if s not in shared}, arrival_rate)
    response += sum(p * n for n, p in shared.items()) / arrival_rate
    return response, wait + sum(
        p * max(n - len(rates), 0) for n, p in shared.items()
    ) / arrival_rate


def majorization(servers, arrival_rate, d, capacity, most):
    """Section 5, at service rate 1."""

    def redirect(state, target):
        if sum(state) >= servers * capacity:
            return plus(state, state.index(max(state)), -1)
        if max(target) - min(target) <= d:
            return target
        return plus(state, state.index(min(n for n in state if n > min(state))), -1)

    return capped((1,) * servers, arrival_rate, most, redirect=redirect)
