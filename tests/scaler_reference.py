"""The autoscaler, state by state, from eqs. 1, 26 and 27. It imports nothing of qbounds."""

import math

import mpmath
from reference import solve_by_states


def moves(state, lam, alpha, forward, reverse, variant=None):
    """The service rate is 1."""
    i, j, level = state
    if i == 0:
        return [((1, 1, 1), lam)]
    rises = level <= len(forward) and i == forward[level - 1]
    found = [((i + 1, j + (rises and alpha == math.inf), level + rises), lam)]
    if j < level:
        found.append(((i, j + 1, level), (level - j) * alpha))
    if state == (1, 1, 1):
        return [*found, ((0, 0, 0), 1)]
    if level > 1 and i - 1 == reverse[level - 2]:
        left = {None: min(j, level - 1), "upper": 1, "lower": level - 1}[variant]
        return [*found, ((i - 1, left, level - 1), j)]
    return [*found, ((i - 1, j, level), j)]


def capped(most, *system):
    return solve_by_states(lambda s: [m for m in moves(s, *system) if m[0][0] <= most], (0, 0, 0))


def jobs_in_50_digits(lam, alpha, forward, reverse):
    """Eqs. 8 and 25 as printed, with R from logarithmic reduction."""
    with mpmath.workdps(50):
        lam, alpha = mpmath.mpf(lam), mpmath.mpf(alpha)
        size, border = len(forward) + 1, max(forward, default=0) + 1
        eye, down = mpmath.eye(size), mpmath.diag(range(1, size + 1))
        local = -lam * eye - down
        for j in range(size - 1):
            local[j, j + 1] = (size - j - 1) * alpha
            local[j, j] -= local[j, j + 1]
        rise, fall = -(local**-1) * lam, -(local**-1) * down
        passage, path = fall, rise
        while mpmath.norm(path, 1) > 1e-45:
            again = (eye - rise * fall - fall * rise) ** -1
            rise, fall = again * rise * rise, again * fall * fall
            passage, path = passage + path * fall, path * rise
        r = lam * (-local - lam * passage) ** -1

        states, entries = [(0, 0, 0)], []
        for state in states:
            for target, rate in moves(state, lam, alpha, forward, reverse):
                back = [(target, rate)]
                if target[0] > border:
                    row = state[1] - 1
                    back = [((border, j + 1, size), lam * passage[row, j]) for j in range(size)]
                for end, part in back:
                    states += [end] * (end not in states)
                    entries.append((states.index(state), states.index(end), part))
        balance = mpmath.zeros(len(states))
        for source, target, rate in entries:
            balance[target, source] += rate
            balance[source, source] -= rate
        balance[0, :] = mpmath.eye(len(states))[0, :]
        pi = mpmath.lu_solve(balance, mpmath.eye(len(states))[:, 0])
        top = mpmath.matrix([[pi[states.index((border, j + 1, size))] for j in range(size)]])
        above = top * r * (eye - r) ** -1
        jobs = sum(p * s[0] for p, s in zip(pi, states, strict=True)) + border * sum(above)
        return (jobs + sum(above * (eye - r) ** -1)) / (sum(pi) + sum(above))
