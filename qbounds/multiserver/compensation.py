"""Two equal servers with shortest-queue routing, solved exactly by the compensation approach.

Let m be the shorter queue and n the difference. Products ``alpha**m * beta**n`` satisfy the balance
equations away from the edges. Each new product cancels the error that the one before it leaves on
one edge, and makes a smaller error on the other (Adan, Wessels and Zijm).
"""

from dataclasses import dataclass

import numpy as np

from qbounds._arguments import count, positive, stable_load
from qbounds._arrays import Floats
from qbounds.errors import ModelError

__all__ = ["Series", "solve"]

_LIGHTEST = 1e-30


@dataclass(frozen=True, kw_only=True, repr=False)
class Series:
    """The stationary distribution as a sum of products, as made by `solve`.

    Attributes
    ----------
    response_time, waiting_time, jobs
        The exact means.
    terms
        The triples ``(c, alpha, beta)``. For n >= 1, the probability of a shorter queue m and a
        difference n is the sum of ``c * alpha**m * beta**n``.
    load
        Per server.

    Examples
    --------
    >>> round(solve(arrival_rate=1, service_rate=1).probability(0, 0), 6)
    0.315967
    """

    response_time: float
    waiting_time: float
    jobs: float
    terms: tuple[tuple[float, float, float], ...]
    load: float

    def __repr__(self) -> str:
        return f"Series({len(self.terms)} terms, response_time={self.response_time:.12g})"

    def probability(self, shorter: int, longer: int) -> float:
        """Return the probability of these two queue lengths, at whichever servers."""
        m, longest = sorted((count("shorter", shorter), count("longer", longer)))
        if longest > m:
            return sum(c * alpha**m * beta ** (longest - m) for c, alpha, beta in self.terms)
        if m == 0:
            return self.probability(0, 1) / (2 * self.load)
        inflow = 2 * self.load * self.probability(m - 1, m) + self.probability(m, m + 1)
        return inflow / (2 * self.load + 2)


def solve(*, arrival_rate: float, service_rate: float) -> Series:
    """Solve two shortest queues, to about fourteen digits at any load.

    Parameters
    ----------
    arrival_rate
        Over both servers.
    service_rate
        Of one server.

    Examples
    --------
    >>> solve(arrival_rate=1.8, service_rate=1)
    Series(55 terms, response_time=5.47491282123)
    """
    arrival_rate = positive("arrival_rate", arrival_rate)
    service_rate = positive("service_rate", service_rate)
    load = stable_load(arrival_rate, service_rate, 2)
    if load < _LIGHTEST:
        raise ModelError(f"the load {load:g} is below {_LIGHTEST:g}, where the series underflows")
    c, alpha, beta = _products(load)
    off_diagonal, diagonal = c * beta / (1 - beta), c * beta * (2 * load + alpha) / (2 * load + 2)
    rest = 1 - alpha
    rest[0] = (1 - load) * (1 + load)  # the same, but it keeps its digits near a load of 1
    total = ((off_diagonal + diagonal) / rest).sum() + (c * beta).sum() / (2 * load)
    # An arrival waits for the m jobs of the shorter queue.
    wait = float(((off_diagonal * alpha + diagonal) / rest**2).sum() / total)
    return Series(
        response_time=(wait + 1) / service_rate,
        waiting_time=wait / service_rate,
        jobs=(wait + 1) * 2 * load,
        terms=tuple(zip((c / total).tolist(), alpha.tolist(), beta.tolist(), strict=True)),
        load=load,
    )


def _products(load: float) -> Floats:
    c, alpha, beta = 1 / load, load**2, load**2 / (2 + load)
    terms = [(c, alpha, beta)]
    while beta > 1e-20 * terms[0][2]:  # each round divides it by at least 5
        # The same beta with the kernel's other alpha mends the edge m = 0.
        smaller = 2 * load * beta * (beta / alpha)
        c, alpha = -c * (smaller - beta) / (alpha - beta), smaller
        terms.append((c, alpha, beta))
        # The same alpha with the kernel's other beta mends the edge n = 1.
        smaller = alpha * (alpha / beta) / (2 * load + alpha)
        old, new = ((alpha + load) / root - (load + 1) for root in (beta, smaller))
        c, beta = -c * new / old, smaller
        terms.append((c, alpha, beta))
    return np.array(terms).T
