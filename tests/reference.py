"""Slow, plain solvers that the tests take expected values from. They import nothing of qbounds."""

import math
from itertools import combinations_with_replacement

import mpmath
import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve


def solve_by_states(moves, start):
    """Return {state: probability}, from the balance equations with the start state pinned."""
    states, number, entries = [start], {start: 0}, []
    for source, state in enumerate(states):
        for target, rate in moves(state):
            if target not in number:
                number[target] = len(states)
                states.append(target)
            entries += [(number[target], source, rate), (source, source, -rate)]
    rows, columns, rates = zip(*entries, strict=True)
    balance = sparse.csc_array((rates, (rows, columns)))
    weights = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    return dict(zip(states, weights / weights.sum(), strict=True))


def changed(state, queue, by):
    lengths = list(state)
    lengths[queue] += by
    return tuple(sorted(lengths))


def shortest_queue_moves(arrival_rate, state, redirect=None):
    """The moves at service rate 1. ``redirect(state, target)`` may replace a departure's target."""
    yield changed(state, 0, 1), arrival_rate
    for queue, length in enumerate(state):
        if length:
            target = changed(state, queue, -1)
            yield (redirect(state, target) if redirect else target), 1


def shortest_queue(servers, load, redirect=None, longest=None):
    """Solve the system with its queues capped so high that the cap is reached once in 1e13."""
    longest = longest or math.ceil(-30 / (servers * math.log(load))) + 3

    def moves(state):
        every = shortest_queue_moves(servers * load, state, redirect)
        return [(target, rate) for target, rate in every if target[-1] <= longest]

    return solve_by_states(moves, (0,) * servers)


def waiting_jobs(state):
    return sum(max(length - 1, 0) for length in state)


def mean_wait(distribution, arrival_rate):
    return sum(p * waiting_jobs(state) for state, p in distribution.items()) / arrival_rate


def tail(distribution, t, own_service=False):
    """A job behind n others waits for an Erlang time with n stages, and then has one more."""
    stages = [state[0] + own_service for state in distribution]
    chances = np.bincount(stages, list(distribution.values()))
    return float(chances[1:] @ stats.gamma.sf(t, np.arange(1, chances.size)))


def threshold_wait_in_60_digits(servers, load, threshold, blocking):
    """The mean wait of a threshold model, with no cap: a dense QBD on the shortest queue."""

    def redirect(state, target):
        if target[-1] - target[0] <= threshold:
            return target
        return state if blocking else changed(state, -1, -1)

    with mpmath.workdps(60):
        rate = mpmath.mpf(servers * load)
        phases = [(0, *p) for p in combinations_with_replacement(range(threshold + 1), servers - 1)]
        size = len(phases)

        def blocks(level):
            found = {step: mpmath.zeros(size) for step in (-1, 0, 1)}
            for i, phase in enumerate(phases):
                state = tuple(level + n for n in phase)
                for target, r in shortest_queue_moves(rate, state, redirect):
                    j = phases.index(tuple(n - target[0] for n in target))
                    found[target[0] - level][i, j] += r
                    found[0][i, i] -= r
            return found[1], found[0], found[-1]

        up, local, down = blocks(1)
        eye, ones = mpmath.eye(size), mpmath.ones(size, 1)
        rise, fall = -(local**-1) * up, -(local**-1) * down
        first_passage, path = fall, rise
        while mpmath.norm(path, 1) > 1e-55:  # logarithmic reduction
            again = (eye - rise * fall - fall * rise) ** -1
            rise, fall = again * rise * rise, again * fall * fall
            first_passage, path = first_passage + path * fall, path * rise
        r = up * (-local - up * first_passage) ** -1
        total = (eye - r) ** -1
        balance = blocks(0)[1] + r * down
        balance[:, 0] = total * ones
        bottom = eye[0, :] * balance**-1
        cost = [mpmath.matrix([waiting_jobs([n + k for n in p]) for p in phases]) for k in (0, 1)]
        mean = bottom * (cost[0] + r * total * (cost[1] + servers * r * total * ones))
        return mean[0] / rate
