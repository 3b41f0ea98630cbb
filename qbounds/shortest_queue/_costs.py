"""The cost of each state, for each quantity that is bounded.

A cost takes a chain and a decay rate. A state of the repeating level stands for all its
repetitions, as `LadderSolution.mean` requires.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, hyp1f1, xlogy

from qbounds._arrays import Floats, Ints
from qbounds.shortest_queue._chain import Chain

Cost = Callable[[Chain, float], Floats]


def waiting_time(chain: Chain, decay: float) -> Floats:
    """Waiting jobs over the arrival rate; by Little's law its mean is the mean wait."""
    jobs = chain.servers * chain.level - chain.deficit[chain.phase]
    waiting = (jobs - chain.servers + chain.idle).astype(float)
    waiting[chain.top :] += chain.servers * decay / (1 - decay)
    waiting[chain.top :] /= 1 - decay
    return waiting / chain.offered


def time_exceeds(t: float, own: int, chain: Chain, decay: float) -> Floats:
    """The probability that an arrival's wait, plus ``own`` services, is over ``t`` mean services.

    For n services in all, that is the probability of fewer than n points of a Poisson process in t.
    """
    services = chain.level - chain.depth[chain.phase] + own
    counts = np.arange(1, chain.top_level + own + 1)
    here = np.append(0.0, gammaincc(counts, t))
    with_repeats = (here + np.append(0.0, _reached_higher_up(counts, t, decay))) / (1 - decay)
    return np.append(here[services[: chain.top]], with_repeats[services[chain.top :]])


def _reached_higher_up(lengths: Ints, t: float, decay: float) -> Floats:
    """Sum ``decay**(j + 1 - n)`` times the Poisson(t) probability of j, over j >= n."""
    thinned = decay * t
    sums = np.empty(lengths.size)
    n = lengths[lengths > thinned]
    poisson = np.exp(xlogy(n, t) - t - gammaln(n + 1))
    sums[lengths > thinned] = decay * poisson * hyp1f1(1, n + 1, thinned)
    n = lengths[lengths <= thinned]
    sums[lengths <= thinned] = np.exp(xlogy(1 - n, decay) - t * (1 - decay)) * gammainc(n, thinned)
    return sums
