"""Affinity scheduling with threshold migration, after Squillante (1990).

Each server has its own Poisson stream, whose jobs run fastest there. A server that runs out of work
probes up to ``probes`` others at random. From the first that has at least ``threshold`` jobs
waiting, it takes one, and serves it at ``migrated_rate``. If it finds none, it idles until its next
own job. All times are exponential, and ``arrival_rate`` is the total over all servers.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from qbounds._arguments import count, positive, stable_load, whole
from qbounds._arrays import Floats, Ints
from qbounds.classical import erlang_c
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.multiserver._lone_server import LoneServer, Server
from qbounds.results import Estimate
from qbounds.simulation.compiling import compiled
from qbounds.simulation.driver import CHUNK, checked_seed, mean_response, require_load, streams

__all__ = ["Migration", "fixed_point", "simulate"]

_MOST = 10_000  # threshold, and probes
_SLIGHT_HARM = 0.05
_RARE_THEFT = 3000  # jobs for each theft
_MOST_DOUBT = 0.08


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

    def lone_server(self) -> LoneServer:
        return LoneServer(self.load, self.slow, self.threshold)

    def harm(self, server: Server) -> float:
        """Return the log of the factor by which stealing multiplies the response time."""
        return math.log(server.response_time * (1 - self.load))

    def jobs_until_theft(self) -> float:
        """Return roughly how many jobs pass for each theft, while no job has been slowed yet."""
        eligible = self.load ** (self.threshold + 1)
        return 1 / max(eligible * min((1 - self.load) * self.probes, 1), 1e-30)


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

    The answer depends on ``servers`` only through the load, and suits a large number of them. If
    the equations have several solutions, it is the one with the least stealing.

    Warns
    -----
    AccuracyWarning
        If the pool may be too small for the response time to be within 10%. Also if the pool can
        both thrash and run for a long time without doing so, as no one number describes that.

    Examples
    --------
    >>> found = fixed_point(servers=100, arrival_rate=80, service_rate=1, migrated_rate=0.5,
    ...                     threshold=3, probes=4)
    >>> round(found.response_time, 3)
    3.409
    """
    system = _System(servers, arrival_rate, service_rate, migrated_rate, threshold, probes)

    alone, *others = system.lone_server().fixed_points(system.probes)
    if trouble := _two_regimes(system, alone, others) or _too_few_servers(system, alone):
        warnings.warn(trouble, AccuracyWarning, stacklevel=2)
    return Migration(
        response_time=alone.response_time / system.service_rate,
        migrated=alone.stealing / system.load,
        time_on_migrated=alone.stealing / system.slow,
    )


def _two_regimes(system: _System, alone: Server, others: list[Server]) -> str:
    worst = max([alone, *others], key=lambda server: server.response_time)
    slow_to_start = system.jobs_until_theft() > _RARE_THEFT
    calm = 1 / (1 - system.load) if slow_to_start else alone.response_time
    if math.log(worst.response_time / calm) <= _SLIGHT_HARM:
        return ""
    return (
        f"this pool can run for long with a response time near {calm / system.service_rate:.3g}, "
        f"but a large one that starts to thrash stays near "
        f"{worst.response_time / system.service_rate:.3g}; raise the threshold, or use "
        "affinity.simulate for as many jobs as the pool will see"
    )


def _too_few_servers(system: _System, alone: Server) -> str:
    """Add up what a finite pool changes. The weights come from comparison with simulations."""
    servers, harm = min(system.servers, 10**9), system.harm(alone)
    if not system.probes:
        return ""
    # A thief may probe the same server twice.
    distinct = (servers - 1) * (1 - (1 - 1 / (servers - 1)) ** system.probes)
    fewer_probes = system.lone_server().fixed_points(distinct)[0]
    doubt = 2.5 * abs(system.harm(fewer_probes) - harm) + abs(harm) / servers / 2
    if harm > 0:  # thrashing dies out when no server happens to have a job to spare
        victims = servers * alone.eligible
        doubt += harm * (0.2 / (1 + victims) + 0.5 / (1 + 10 * victims))
    else:  # no stealing can remove the wait that one shared queue would have
        shared_wait = erlang_c(servers, servers * system.load) / servers / (1 - system.load)
        doubt -= math.expm1(harm) * shared_wait / alone.response_time
    if doubt <= _MOST_DOUBT:
        return ""
    return (
        f"the fixed point describes a very large pool, and with servers={system.servers} and this "
        "policy it may be more than 10% off; use affinity.simulate"
    )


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
        spare, typical = 1 - system.load, system.lone_server().fixed_points(system.probes)[0]
        relaxation = min(2 / spare**2, 4 * system.threshold**2) + 1 / system.slow
        relaxation = max(relaxation, typical.response_time / spare)  # to clear a usual queue
        self.memory = system.servers * relaxation / 4 + 2 / spare**2
        if system.harm(typical) > _SLIGHT_HARM:
            self.memory = max(self.memory, system.jobs_until_theft())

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
