"""The M/M/K queue with preemptive priority classes, by recursive dimensionality reduction.

Harchol-Balter, Osogami, Scheller-Wolf and Wierman (2005) apply the method to this system. A class
needs to know only how many servers the classes above it leave free. While some are free, those
classes have fewer than K jobs, which is a finite set of states. A spell with none free is replaced
by a few phases, with the same three moments for each way of starting and ending. The class is then
a QBD, whose own first-passage times give the spells for the next class down.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_sylvester
from scipy.sparse.linalg import splu

from qbounds._arguments import exactly, positive, rates_for, require_stable, whole
from qbounds._arrays import Floats, Ints
from qbounds.multiserver._classes import ClassMeans
from qbounds.multiserver._levels import Blocks, Levels, check_size, round_off_reported
from qbounds.multiserver.moments import _phase_type

__all__ = ["preemptive"]

_RARE = 1e-9  # an end of a spell that is less likely than this is merged into the others


class _Above(NamedTuple):
    """The classes above, as a finite chain: its rates, and the servers that each state leaves."""

    rates: Floats
    free: Ints


def preemptive(
    *, servers: int, arrival_rates: Iterable[float], service_rates: Iterable[float]
) -> ClassMeans:
    """Find each class's means. Classes are listed from the highest priority down.

    The first class is exact, and so is every class if there is one server. The others are
    approximations, usually within 1%; a search for the worst case found 2%. The work grows quickly
    with both servers and classes: two classes allow 300 servers, three about 12, and four about 4.
    Those take seconds.

    Examples
    --------
    >>> preemptive(servers=2, arrival_rates=(0.6, 0.2, 1), service_rates=(1, 0.5, 2))
    ClassMeans(response_time=(1.0989, 3.07047, 3.64239), approximate below the first)
    """
    servers = whole("servers", servers)
    arrivals = rates_for("class", "arrival_rates", arrival_rates, positive)
    services = exactly(len(arrivals), "service_rates", service_rates, positive)
    load = sum(a / s for a, s in zip(arrivals, services, strict=True)) / servers
    require_stable(load)
    cause = f"{len(arrivals)} classes on servers={servers:,}"
    check_size(1, servers + 1, cause)
    above, jobs = _Above(np.zeros((1, 1)), np.array([servers])), []
    with round_off_reported():
        for arrival, service in np.column_stack([arrivals, services]) / max(services):
            levels = _below(above, arrival, service)
            jobs.append(levels.mean)
            if len(jobs) < len(arrivals):
                above = _with_class(above, arrival, service, levels.rate_matrix, cause)
    exact = servers == 1 or len(arrivals) == 1
    return ClassMeans._of_jobs(jobs, arrivals, "exact" if exact else "approximate below the first")


def _below(above: _Above, lam: float, mu: float) -> Levels:
    """Solve a class that gets the servers which those above leave free."""

    def blocks(level: int) -> Blocks:
        served = mu * np.minimum(level, above.free)
        return lam * np.eye(above.free.size), above.rates, np.diag(served)

    return Levels(blocks, int(above.free.max()))


def _with_class(above: _Above, lam: float, mu: float, rate_matrix: Floats, cause: str) -> _Above:
    """Add one class to the chain, and fit the spells in which no server is left free."""
    servers, phases = int(above.free.max()), above.free.size
    level, phase = np.divmod(np.arange((servers + 1) * phases), phases)
    left = above.free[phase] - level
    check_size(int((left > 0).sum() + 2 * (left == 1).sum() ** 2), servers + 1, cause)
    served = mu * np.minimum(level, above.free[phase])
    rates = sparse.csr_array(
        sparse.kron(sparse.eye_array(servers + 1), above.rates)
        + sparse.diags_array(
            [np.full(level.size - phases, lam), served[phases:]], offsets=[phases, -phases]
        )
    )
    free, full, edge = (np.flatnonzero(which) for which in (left > 0, left <= 0, left == 1))

    # Expand E[exp(s * time); where it ends] in s: first for one level down, then for a whole spell.
    descents = _descents(above, lam, mu, rate_matrix)
    outflow = above.rates.sum(axis=1)[phase] + lam + served
    top = sparse.eye_array(full.size, phases, k=phases - full.size)  # the last level is all full
    block = sparse.diags_array(outflow[full]) - rates[full][:, full]
    factors = splu(sparse.csc_array(block - lam * top @ sparse.csr_array(descents[0]) @ top.T))
    series = [factors.solve(rates[full][:, edge].toarray())]
    for k in (1, 2, 3):
        returns = sum(descents[j] @ series[k - j][-phases:] for j in range(1, k + 1))
        series.append(factors.solve(series[-1] + lam * top @ returns))
    flows = np.array([rates[edge][:, full] @ term for term in series])

    starting = rates[edge][:, full].sum(axis=1)
    likely = flows[0] > _RARE * starting[:, None]
    spells = [
        (i, j, _phase_type(tuple(flows[1:, i, j] * (1, 2, 6) / flows[0, i, j])))
        for i, j in zip(*np.nonzero(likely), strict=True)
    ]
    size = free.size + sum(len(fit[0]) for _, _, fit in spells)
    check_size(size, servers + 1, cause)
    chain, place, first = np.zeros((size, size)), free.searchsorted(edge), free.size
    chain[:first, :first] = rates[free][:, free].toarray()
    scale = starting / (flows[0] * likely).sum(axis=1)
    for i, j, (starts, onward, ends) in spells:
        here, first = slice(first, first + len(starts)), first + len(starts)
        chain[place[i], here] = flows[0, i, j] * scale[i] * starts
        chain[here, here], chain[here, place[j]] = onward, ends
    return _Above(chain, np.pad(left[free], (0, size - free.size)))


def _descents(above: _Above, lam: float, mu: float, rate_matrix: Floats) -> list[Floats]:
    """Return the first four Taylor coefficients of the transform of a passage down one level."""
    down = mu * above.free
    terms = [rate_matrix * down / lam]
    stay = above.rates - np.diag(above.rates.sum(axis=1) + lam + down) + lam * terms[0]
    for k in (1, 2, 3):
        known = terms[-1] + lam * sum(terms[j] @ terms[k - j] for j in range(1, k))
        terms.append(solve_sylvester(stay, lam * terms[0], -known))
    return terms
