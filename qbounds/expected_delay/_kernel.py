"""The simulation kernel for unequal servers."""

import numpy as np

from qbounds._arguments import one_of
from qbounds._arrays import Floats, Ints
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.simulation.compiling import compiled
from qbounds.simulation.driver import CHUNK, require_load, streams

ROUTINGS = ("expected_delay", "shortest_queue")


class ClusterKernel:
    """Time is in units of the fastest service, and restarts from zero with each chunk."""

    def __init__(self, cluster: ExpectedDelay, routing: str, seed: int) -> None:
        require_load(cluster.load)
        ratios = [cluster._ratios[server] for server in cluster._priority]
        # A server's mean service time is kept as a fraction. One correctly rounded division then
        # gives an expected delay, so delays that are equal come out equal.
        self._fractions = np.array([(r.denominator, r.numerator) for r in ratios], dtype=float)
        self._means = self._fractions[:, 0] / self._fractions[:, 1]
        by_length = one_of("routing", routing, ROUTINGS) == "shortest_queue"
        if by_length:
            self._fractions[:] = 1
        self._unit = 1 / max(cluster.service_rates)
        self._arrivals, self._services, self._draws = streams(seed)
        self._random_ties = by_length or cluster.ties == "random"
        self._free = np.zeros(cluster.servers)
        self._leaves, self._server_of = np.empty(0), np.empty(0, dtype=np.intp)

        self.arrival_rate, self.typical_response = cluster.arrival_rate, self._unit
        # Besides relaxing as one queue does, the system must see its slowest server finish. That
        # server is rarely used by the expected delay if it is far slower than the usual stay.
        load, slowest = cluster.load, float(self._means.max())
        usual_stay = 1 + 1 / (1 - load) / float((1 / self._means).sum())
        if not by_length:
            slowest = min(slowest, 30 * usual_stay)
        turnover = cluster.servers + cluster.arrival_rate * self._unit * slowest
        self.memory = min(2 * load / (1 - load) ** 2 + turnover, 1e15)

    def advance(self) -> tuple[Floats, Floats]:
        count, left_over = max(CHUNK, self._free.size), self._leaves.size
        times = np.cumsum(self._arrivals.standard_exponential(count))
        times /= self.arrival_rate * self._unit
        services, waits = self._services.standard_exponential(count), np.empty(count)
        leaves = np.append(self._leaves, np.empty(count))
        server_of = np.append(self._server_of, np.empty(count, dtype=np.intp))
        draws = self._draws.random(count) if self._random_ties else np.zeros(count)
        compiled(_route)(
            times,
            services,
            draws,
            self._fractions,
            self._means,
            self._free,
            leaves,
            server_of,
            waits,
        )
        responses = waits + services * self._means[server_of[left_over:]]
        staying = leaves > times[-1]
        self._leaves, self._server_of = leaves[staying] - times[-1], server_of[staying]
        self._free -= times[-1]
        return waits * self._unit, responses * self._unit


def _route(
    times: Floats,
    services: Floats,
    draws: Floats,
    fractions: Floats,
    means: Floats,
    free: Floats,
    leaves: Floats,
    server_of: Ints,
    waits: Floats,
) -> None:
    """Send each job to a server with the least ``(length + 1) * fraction``; its draw says which.

    ``leaves`` and ``server_of`` start with the jobs left over from before. A job's departure is
    filed under the first arrival after it, and a binary tree keeps the least delays, so a
    job costs time in proportion to the logarithm of the number of servers.
    """
    count, servers, left_over = times.size, means.size, leaves.size - times.size
    filed, following = np.full(count + 1, -1), np.empty(leaves.size, np.intp)
    lengths, width = np.zeros(servers), 1
    while width < servers:
        width *= 2
    delay, tied = np.full(2 * width, np.inf), np.ones(2 * width, np.intp)

    def change(server: int, by: int) -> None:
        lengths[server] += by
        node = width + server
        delay[node] = (lengths[server] + 1) * fractions[server, 0] / fractions[server, 1]
        while node > 1:
            node //= 2
            left, right = delay[2 * node], delay[2 * node + 1]
            delay[node] = min(left, right)
            tied[node] = tied[2 * node] * (left <= right) + tied[2 * node + 1] * (right <= left)

    for server in range(servers):
        change(server, 0)
    for slot in range(leaves.size):
        job = slot - left_over
        if job >= 0:
            gone = filed[job]
            while gone >= 0:
                change(server_of[gone], -1)
                gone = following[gone]
            node, pick = 1, int(draws[job] * tied[1])
            while node < width:
                on_left = tied[2 * node] * (delay[2 * node] == delay[node])
                node, pick = (2 * node, pick) if pick < on_left else (2 * node + 1, pick - on_left)
            server_of[slot] = server = node - width
            start = max(times[job], free[server])
            waits[job] = start - times[job]
            free[server] = leaves[slot] = start + services[job] * means[server]
        change(server_of[slot], 1)
        # Gallop, then bisect: most jobs leave within a few arrivals.
        low, step = max(job, -1), 1
        while low + step < count and times[low + step] < leaves[slot]:
            low, step = low + step, 2 * step
        high = min(low + step, count)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if times[middle] < leaves[slot] else (low, middle)
        following[slot], filed[high] = filed[high], slot
