"""Minimum expected delay routing as a line of slots.

The n-th place in queue i is a *slot*, and a job that takes it expects to stay ``n / rate[i]``. Sort
all slots by that time, breaking ties as the policy does, and number them from 1: that is a slot's
*rank*. An arrival then fills the first empty slot, and a departure empties its server's last.
The order repeats with the cluster's period, and extends to queue lengths below 1.

A state is stored as a row with the rank of each server's last job, so a server is idle if its rank
is below 1. The row's largest rank is its *top*, and the empty slots below the top are *holes*.
The top rises only from a state with no holes, a *gate*, so the chain is a ladder with one rung a
slot. Servers are in the order in which they win ties, and time is in units of the fastest service.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbounds._arrays import Floats, Ints
from qbounds.expected_delay.model import ExpectedDelay

Rows = NDArray[np.int32]


class Departures(NamedTuple):
    """One entry for each source row and each server that can finish there, busy or not."""

    source: Ints
    server: Ints
    rate: Floats


class Slots:
    """The order of a cluster's slots, and the moves of its chain.

    If ``lumped``, equal servers are listed longest queue first. An arrival keeps that order, and
    a departure from any of several equal queues is taken from the last of them.
    """

    def __init__(self, cluster: ExpectedDelay, lumped: bool = True) -> None:
        self.weights = weights = np.array(cluster.weights)[cluster._priority]
        self.servers, self.period = weights.size, int(weights.sum())
        self.rates = weights / weights.max()
        self.arrival_rate = cluster.arrival_rate / max(cluster.service_rates)
        self.load = cluster.load
        self._like_next = np.append((weights[:-1] == weights[1:]) & lumped, False)

        self._first = np.cumsum(weights) - weights
        server = np.repeat(np.arange(self.servers), weights)
        length = np.arange(self.period) - self._first[server] + 1
        # Division rounds correctly, so equal fractions tie and the stable sort puts them in order.
        order = np.argsort(length / weights[server], kind="stable")
        self._rank = np.argsort(order) + 1
        # These are indexed by rank modulo the period.
        server, length = np.roll(server[order], 1), np.roll(length[order], 1)
        rank = self.ranks(length, server)
        self._server, self._length = server, length - weights[server] * (rank // self.period)
        self._up = (self.ranks(length + 1, server) - rank).astype(np.int32)
        self._down = (rank - self.ranks(length - 1, server)).astype(np.int32)

    def ranks(self, lengths: Ints | Rows, server: Ints | int | slice = slice(None)) -> Rows:
        periods, place = np.divmod(lengths - 1, self.weights[server])
        return (self._rank[self._first[server] + place] + periods * self.period).astype(np.int32)

    def lengths(self, ranks: Rows) -> Ints:
        periods, place = np.divmod(ranks, self.period)
        return self._length[place] + periods * self.weights[self._server[place]]

    def first_empty(self, rows: Rows) -> Rows:
        return (rows + self._up[rows % self.period]).min(axis=1)

    def after_arrival(self, rows: Rows) -> Rows:
        slot, targets = self.first_empty(rows), rows.copy()
        targets[np.arange(len(rows)), self._server[slot % self.period]] = slot
        return targets

    def after_departure(self, rows: Rows, server: Ints) -> Rows:
        where, targets = (np.arange(len(rows)), server), rows.copy()
        targets[where] -= self._down[rows[where] % self.period]
        return targets

    def without_top(self, rows: Rows) -> Rows:
        return self.after_departure(rows, rows.argmax(axis=1))

    def departures(self, rows: Rows) -> Departures:
        last_of_run = np.ones(rows.shape, dtype=bool)
        last_of_run[:, :-1] = ~self._like_next[:-1] | (rows[:, 1:] != rows[:, :-1] + 1)
        ends = np.flatnonzero(last_of_run)
        source, server = np.divmod(ends, self.servers)
        return Departures(source, server, self.rates[server] * np.diff(ends, prepend=-1))

    def normalised(self, rows: Rows) -> tuple[Rows, Rows]:
        """Shift each row by whole periods so that its top is in the first; also return by what."""
        periods = (rows.max(axis=1) - 1) // self.period
        return rows - (periods * self.period)[:, None], periods

    def gates(self, tops: Ints) -> Rows:
        """Return the states with these tops and no holes."""
        return self.ranks(self._levels(tops)[1])

    def _levels(self, tops: Ints) -> tuple[Ints, Ints]:
        """Count each server's slots that take no longer than each top; and that rank no higher."""
        top_server = self._server[tops % self.period][:, None]
        work = self.lengths(tops.astype(np.int32))[:, None] * self.weights
        level, remainder = np.divmod(work, self.weights[top_server])
        return level, level - ((remainder == 0) & (np.arange(self.servers) > top_server))

    def within(
        self, imbalance: int, tops: Ints, max_rows: int, shortest: int | None = None
    ) -> Rows | None:
        """List the states with these tops and at most this imbalance, or None if too many."""
        rung = np.arange(tops.size)
        columns: list[tuple[Rows, Rows]] = []  # each state so far: its parent, and one more length
        top_server, (level, full) = self._server[tops % self.period], self._levels(tops)
        for server, weight in enumerate(self.weights):
            most, least = full[:, server], level[:, server] - imbalance
            least = least if shortest is None else np.maximum(least, shortest)
            # The top's own server is full, and so is any equal server that is listed before it.
            alike = self._like_next[server] & (weight == self.weights[top_server])
            pinned = (server == top_server) | (alike & (server < top_server))
            least, most = np.where(pinned, most, least)[rung], most[rung]
            if server and self._like_next[server - 1]:
                most = np.minimum(most, columns[-1][1])
            choices = most - least + 1
            if choices.sum() > max_rows:
                return None
            parent = np.repeat(np.arange(rung.size), choices)
            length = np.arange(parent.size) + (least + choices - np.cumsum(choices))[parent]
            rung = rung[parent]
            columns.append((parent.astype(np.int32), length.astype(np.int32)))

        rows = np.empty((rung.size, self.servers), dtype=np.int32)
        node: Rows = np.arange(rung.size, dtype=np.int32)
        for server in reversed(range(self.servers)):
            parents, lengths = columns.pop()
            rows[:, server], node = self.ranks(lengths, server)[node], parents[node]
        return rows
