"""Identical servers behind a dispatcher. Both `simulate` and the replay of a log run on this."""

from typing import Literal, get_args

import numpy as np

from qbounds._arguments import one_of, whole
from qbounds._arrays import Floats
from qbounds.errors import ModelError
from qbounds.simulation._loops import index, route_blindly, route_by_length
from qbounds.simulation.compiling import compiled

Routing = Literal["shortest_queue", "bernoulli", "round_robin", "power_of_d"]
ROUTINGS: tuple[str, ...] = get_args(Routing)

MAX_SLOTS = 10_000_000  # over all servers
_MOST_CHOICES = 10_000  # with replacement
_MAX_DRAWS = 4_000_000  # routing draws held at a time


class Pool:
    """Servers that start empty. Each has its own queue, and serves ``slots`` jobs at once.

    Jobs come in batches. The clock restarts from zero at each batch's last arrival, to keep its
    digits.
    """

    def __init__(
        self,
        *,
        servers: int,
        slots: int,
        routing: str,
        choices: int | None,
        rng: np.random.Generator,
        replacement: bool = False,
    ) -> None:
        require_size(servers, slots)
        if replacement and choices is not None and choices > _MOST_CHOICES:
            raise ModelError(
                f"choices={choices:,} is more than the {_MOST_CHOICES:,} that can be simulated"
            )
        self.routing = one_of("routing", routing, ROUTINGS)
        self.choices = checked_choices(choices, routing, _MOST_CHOICES if replacement else servers)
        self._replacement = replacement
        self._servers, self._rng = servers, rng
        self._free = np.zeros((servers, slots))  # when each slot runs dry
        self._order = np.arange(servers, dtype=index)
        # When each job that is still present will leave, and from which server.
        self._leaves, self._server_of = np.empty(0), np.empty(0, dtype=index)
        self._next_in_turn = 0

    @property
    def carried(self) -> int:
        """The entries that each batch must copy. A batch should have at least as many jobs."""
        return max(self._free.size, self._leaves.size)

    def serve(self, times: Floats, services: Floats) -> Floats:
        """Return the waits of jobs that arrive at ``times``, counted from the last batch's end."""
        count = times.size
        waits = np.empty(count)
        if self.routing == "bernoulli":
            chosen = self._rng.integers(self._servers, size=count, dtype=np.intp)
            compiled(route_blindly)(times, services, chosen, self._free, waits)
        elif self.routing == "round_robin" or self._servers == 1:
            chosen = (self._next_in_turn + np.arange(count)) % self._servers
            self._next_in_turn = int(chosen[-1]) + 1
            compiled(route_blindly)(times, services, chosen, self._free, waits)
        else:
            step = max(_MAX_DRAWS // self.choices, 1)
            for part in (slice(first, first + step) for first in range(0, count, step)):
                self._route_by_length(times[part], services[part], waits[part])
        self._free -= times[-1]
        self._leaves -= times[-1]
        return waits

    def _route_by_length(self, times: Floats, services: Floats, waits: Floats) -> None:
        sampled = self.routing == "power_of_d"
        # In a browser, bincount takes nothing but the machine's own signed integers.
        lengths = np.bincount(self._server_of.astype(np.intp), minlength=self._servers)
        if not sampled:
            self._order = np.argsort(lengths, kind="stable").astype(index)
        draws = self._rng.random((times.size, self.choices))
        size = self._leaves.size + times.size
        leaves, server_of = np.empty(size), np.empty(size, dtype=index)
        leaves[: self._leaves.size], server_of[: self._leaves.size] = self._leaves, self._server_of
        compiled(route_by_length)(
            times,
            services,
            draws,
            sampled,
            self._replacement,
            self._free,
            lengths.astype(index),
            self._order,
            leaves,
            server_of,
            waits,
        )
        staying = np.flatnonzero(leaves > times[-1])
        self._leaves, self._server_of = leaves[staying], server_of[staying]


def require_size(servers: int, slots: int) -> None:
    if servers * slots > MAX_SLOTS:
        given = f"servers={servers:,}" + (f" times slots={slots:,}" if slots > 1 else "")
        raise ModelError(f"{given} is more than the {MAX_SLOTS:,} that can be simulated")


def checked_choices(choices: int | None, routing: str, servers: int) -> int:
    """Return the number of random draws that routing a job takes."""
    if routing != "power_of_d":
        if choices is not None:
            raise ModelError(f"choices={choices!r} needs routing='power_of_d', not {routing!r}")
        return 1
    if choices is None:
        return min(2, servers)
    if whole("choices", choices) > servers:
        raise ModelError(f"choices must be at most servers={servers}, not {choices!r}")
    return int(choices)


def refuse_choices(choices: int | None) -> None:
    if choices is not None:
        raise ModelError(f"choices={choices!r} is for a ShortestQueue with routing='power_of_d'")
