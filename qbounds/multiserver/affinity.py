"""Affinity scheduling with threshold migration, after Squillante (1990).

Each server has its own Poisson stream, whose jobs run fastest there. A server that runs out of work
probes up to ``probes`` others at random. From the first that has at least ``threshold`` jobs
waiting, it takes one, and serves it at ``migrated_rate``. If it finds none, it idles until its next
own job. All times are exponential, and ``arrival_rate`` is the total over all servers.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from qbounds._arguments import count, positive, stable_load, whole
from qbounds._arrays import Floats, Ints
from qbounds.errors import ModelError
from qbounds.results import Estimate
from qbounds.simulation.compiling import compiled
from qbounds.simulation.driver import CHUNK, checked_seed, mean_response, require_load, streams

__all__ = ["Migration", "fixed_point", "simulate"]

_MOST = 10_000  # threshold, and probes


@dataclass(frozen=True, kw_only=True)
class Migration:
    """What `fixed_point` found.

    Attributes
    ----------
    response_time
        The mean over all jobs.
    migrated
        The share of jobs that move.
    time_on_migrated
        The share of a server's time that goes to jobs that have moved.

    Examples
    --------
    >>> found = fixed_point(servers=100, arrival_rate=80, service_rate=1, migrated_rate=0.5,
    ...                     threshold=3, probes=4)
    >>> round(found.migrated, 3)
    0.168
    """

    response_time: float
    migrated: float
    time_on_migrated: float


class _System:
    """The checked arguments, with time in mean local service times."""

    def __init__(
        self,
        servers: int,
        arrival_rate: float,
        service_rate: float,
        migrated_rate: float,
        threshold: int,
        probes: int,
    ) -> None:
        self.servers = whole("servers", servers, minimum=2)
        self.arrival_rate = positive("arrival_rate", arrival_rate)
        self.service_rate = positive("service_rate", service_rate)
        self.slow = positive("migrated_rate", migrated_rate) / self.service_rate
        self.threshold, self.probes = whole("threshold", threshold), count("probes", probes)
        if max(self.threshold, self.probes) > _MOST:
            raise ModelError(f"threshold={threshold} and probes={probes} must be at most {_MOST:,}")
        if not 1e-6 <= self.slow <= 1:
            raise ModelError(
                f"migrated_rate={migrated_rate!r} must be 1e-6 to 1 times service_rate"
            )
        # A server with a long queue takes no one else's jobs, so migration cannot overload it.
        self.load = stable_load(self.arrival_rate, self.service_rate, self.servers)


def fixed_point(
    *,
    servers: int,
    arrival_rate: float,
    service_rate: float,
    migrated_rate: float,
    threshold: int,
    probes: int,
) -> Migration:
    """Approximate the system by one server in isolation, as if the others were independent of it.

    The answer depends on ``servers`` only through the load, and suits a large number of them.

    Examples
    --------
    >>> found = fixed_point(servers=100, arrival_rate=80, service_rate=1, migrated_rate=0.5,
    ...                     threshold=3, probes=4)
    >>> round(found.response_time, 3)
    3.409
    """
    system = _System(servers, arrival_rate, service_rate, migrated_rate, threshold, probes)

    def balanced(success: float) -> _Alone:
        """Find the rate of theft at which servers lose as many jobs as they take."""
        if success == 0:
            return _Alone(system, 0.0, 0.0)

        def excess(log_theft: float) -> float:
            alone = _Alone(system, success, math.exp(log_theft))
            return alone.eligible * math.exp(log_theft) - alone.emptying * success

        # Thieves probe no faster than they finish jobs.
        most = math.log(2 * system.probes)
        log_theft = most if excess(most) <= 0 else brentq(excess, -700, most, xtol=1e-13)
        return _Alone(system, success, math.exp(log_theft))

    def shortfall(success: float) -> float:
        return -math.expm1(system.probes * math.log1p(-balanced(success).eligible)) - success

    success = brentq(shortfall, 0, 1, xtol=1e-14) if shortfall(0) > 1e-14 else 0.0
    alone = balanced(success)
    return Migration(
        response_time=alone.jobs / system.load / system.service_rate,
        migrated=alone.emptying * success / system.load,
        time_on_migrated=alone.emptying * success / system.slow,
    )


class _Alone:
    """One server whose probes succeed, and whose waiting jobs are taken, at given rates.

    A migrated job is taken on only with an empty queue, so that phase is entered only at length 1,
    and its probabilities follow from a backward recursion. The cut equations give the rest.
    """

    def __init__(self, system: _System, success: float, theft: float) -> None:
        load, slow, top = system.load, system.slow, system.threshold
        # Above the threshold the migrated phase falls by the smaller root of a quadratic.
        middle = load + slow + theft
        decay = 2 * load / (middle + math.sqrt(middle**2 - 4 * theft * load))
        ratios = np.full(top, load / (load + slow))
        ratios[-1] = load / (load + slow - theft * decay)
        # Per unit of flow into emptiness; entry n - 1 is for n jobs.
        away = success / load * np.cumprod(ratios)
        first_away = away[-1] * decay
        home = np.empty(top)
        home[0] = 1 - slow * away[0]
        for n in range(1, top):
            home[n] = load * (home[n - 1] + away[n - 1]) - slow * away[n]
        away_above, last = first_away / (1 - decay), home[-1] + away[-1]
        spare, away_excess = 1 + theft - load, away_above / (1 - decay)
        # Sums over n > threshold of the cut equations, plain and weighted by n - threshold.
        above = (load * last + (1 - slow) * away_above) / spare
        excess = (load * (last + above) + (1 - slow) * away_excess) / spare
        total = (1 - success) / load + home.sum() + away.sum() + above
        self.emptying, self.eligible = float(1 / total), float(above / total)
        self.jobs = float(np.arange(1, top + 1) @ (home + away) + top * above + excess)
        self.jobs *= self.emptying


def simulate(
    *,
    servers: int,
    arrival_rate: float,
    service_rate: float,
    migrated_rate: float,
    threshold: int,
    probes: int,
    customers: int = 1_000_000,
    seed: int | None = None,
) -> Estimate:
    """Estimate the mean response time of the whole system. Probes are made with replacement.

    Examples
    --------
    >>> run = simulate(servers=4, arrival_rate=2, service_rate=1, migrated_rate=0.5,
    ...                threshold=3, probes=0, customers=100_000, seed=1)
    >>> round(run.mean)
    2
    """
    system = _System(servers, arrival_rate, service_rate, migrated_rate, threshold, probes)
    if system.servers > 10**7:
        raise ModelError(f"servers={servers:,} is more than the 10,000,000 that can be simulated")
    require_load(system.load, least=1e-3)
    seed = checked_seed(seed)
    return mean_response(_Kernel(system, seed), customers, seed)


class _Kernel:
    """Each arrival reports the jobs that it sees over the arrival rate, for Little's law."""

    def __init__(self, system: _System, seed: int) -> None:
        self._system, (self._rng, *_) = system, streams(seed)
        self._lengths, self._away = np.zeros((2, system.servers), dtype=np.intp)
        self.arrival_rate, self.typical_response = system.arrival_rate, 1 / system.service_rate
        relaxation = min(2 / (1 - system.load) ** 2, 4 * system.threshold**2) + 1 / system.slow
        self.memory = system.servers * relaxation / 4 + 2 / (1 - system.load) ** 2

    def advance(self) -> tuple[Floats, Floats]:
        s, draws = self._system, self._rng.random(max(4 * CHUNK, self._system.servers) + _MOST)
        seen = np.empty(draws.size)
        rates = s.load, s.slow
        size = compiled(_run)(draws, *rates, s.threshold, s.probes, self._lengths, self._away, seen)
        times = seen[:size] / s.arrival_rate
        return times, times


def _run(
    draws: Floats,
    load: float,
    slow: float,
    threshold: int,
    probes: int,
    lengths: Ints,
    away: Ints,
    seen: Floats,
) -> int:
    """Take uniformised steps until the draws run short, and return the number of arrivals."""
    used, arrivals, jobs, servers = 0, 0, lengths.sum(), lengths.size
    while used + probes + 2 <= draws.size:
        server, event = int(draws[used] * servers), draws[used + 1] * (1 + load)
        used += 2
        if event >= 1:
            seen[arrivals] = jobs
            lengths[server] += 1
            arrivals, jobs = arrivals + 1, jobs + 1
        elif lengths[server] and (event < slow or not away[server]):
            lengths[server] -= 1
            away[server], jobs = 0, jobs - 1
            for _ in range(0 if lengths[server] else probes):
                other = (server + 1 + int(draws[used] * (servers - 1))) % servers
                used += 1
                if lengths[other] > threshold:
                    lengths[other] -= 1
                    lengths[server] = away[server] = 1
                    break
    return arrivals
