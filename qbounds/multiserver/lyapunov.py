"""Stability, and geometric bounds on a stationary tail, from the drift of a Lyapunov function.

The idea is that of Bertsimas, Gamarnik and Tsitsiklis (2001). A linear or piecewise-linear function
of a queueing network's state can move in only a few ways. A *pattern* lists the moves out of one
kind of state, as ``(change in the function, rate)`` pairs. `drift_bounds` takes the patterns of
your own function, and `stability` searches for a function that suits a network.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from qbounds._arguments import EPSILON, exactly, finite, instance, non_negative
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import ModelError, UnstableError
from qbounds.multiserver._network_bounds import (
    Staircase,
    from_pieces,
    from_workloads,
    under_max_pressure,
)
from qbounds.multiserver._pieces import Groups, proposals
from qbounds.multiserver._virtual_station import MOST_CLASSES, outranks
from qbounds.multiserver.network import Network, Policy
from qbounds.results import Bounds

__all__ = ["DriftBounds", "Stability", "drift_bounds", "stability"]

Pattern = Iterable[tuple[float, float]]

_METHOD = "drift below and above"
_SLACK = 64 * EPSILON


@dataclass(frozen=True, kw_only=True)
class DriftBounds:
    """Bounds on the stationary value of the function, as made by `drift_bounds`.

    Attributes
    ----------
    level
        Above this, the drift is negative.
    upper_ratio, upper_step
        Above ``level``, the tail falls by at least the ratio with each step.
    lower_ratio, lower_step
        Everywhere, it falls by at most the ratio with each step.

    Examples
    --------
    >>> print(drift_bounds([[(1, 1), (-1, 2)]], below=[[(1, 1)]]).tail(3))
    [0.000457, 0.251]
    """

    level: float
    upper_ratio: float
    upper_step: float
    lower_ratio: float
    lower_step: float

    def tail(self, x: float) -> Bounds:
        """Bound the probability that the function exceeds ``x``."""
        x = non_negative("x", x)
        falls = max(math.floor(min((x - self.level) // self.upper_step, 1e18)) + 1, 0)
        rises = math.floor(min(x // self.lower_step, 1e18)) + 1
        upper = math.nextafter(self.upper_ratio**falls, 1)
        return Bounds(
            lower=self.lower_ratio**rises, upper=upper, measure=f"P(> {x:g})", method=_METHOD
        )

    @property
    def mean(self) -> Bounds:
        """Bounds on the function's mean: the integrals of those on its tail."""
        lower = self.lower_step * self.lower_ratio / (1 - self.lower_ratio)
        upper = self.level + self.upper_step * self.upper_ratio / (1 - self.upper_ratio)
        return Bounds(lower=lower, upper=upper, measure="mean", method=_METHOD)


def drift_bounds(
    above: Iterable[Pattern], *, below: Iterable[Pattern], level: float = 0.0
) -> DriftBounds:
    """Bound a non-negative function of an irreducible chain, given every way that it can move.

    The bounds are proven only if no pattern is left out. The function must exceed any given value
    on all but finitely many states.

    Parameters
    ----------
    above
        The patterns of the states where the function exceeds ``level``.
    below
        Those of all the other states.
    level
        Zero or more.

    Raises
    ------
    ModelError
        If a pattern in ``above`` does not drift down. The system may still be stable.

    Examples
    --------
    The jobs in an M/M/1 queue with load 1/2, whose true mean is 1:

    >>> print(drift_bounds([[(1, 1), (-1, 2)]], below=[[(1, 1)]]).mean)
    [0.249, 2.01]
    """
    level = non_negative("level", level)
    outer = _patterns("above", above)
    every = outer + _patterns("below", below)
    drifts = np.array([change @ rate for change, rate in every])
    noise = _SLACK * np.array([np.abs(change) @ rate for change, rate in every])
    most = (drifts + noise)[: len(outer)]
    if most.max() >= 0:
        raise ModelError(
            f"above[{most.argmax()}] has the drift {drifts[most.argmax()]:.6g}, but it must be "
            "negative by more than round-off; try another function or a higher level"
        )
    rise = max(np.maximum(change, 0) @ rate for change, rate in every) * (1 + _SLACK)
    if not rise > 0:
        raise ModelError("no pattern raises the function, so there is nothing to bound")
    changes = np.concatenate([change for change, _ in every])

    # Each size of upward move gives a lower bound. Keep the one with the largest mean.
    def push(size: float) -> float:
        return min(rate[change >= size].sum() for change, rate in every) * size / 2

    size = max(np.unique(changes[changes > 0]), key=lambda size: size * push(size))
    if rise / (rise - most.max()) > 1 - 1e-12:
        raise ModelError("the drift is too weak beside the rises to give a bound")
    return DriftBounds(
        level=level,
        upper_ratio=float(rise / (rise - most.max())),
        upper_step=float(changes.max() - changes.min()),
        lower_ratio=float(push(size) / (push(size) - (drifts - noise).min())) * (1 - _SLACK),
        lower_step=float(size / 2),
    )


def _patterns(name: str, patterns: Iterable[Pattern]) -> list[tuple[Floats, Floats]]:
    found = []
    for i, pattern in enumerate(patterns if isinstance(patterns, Iterable) else ()):
        if not isinstance(pattern, Iterable):
            raise ModelError(f"{name}[{i}] must list (change, rate) pairs, not {pattern!r}")
        moves = [exactly(2, f"{name}[{i}][{k}]", move, finite) for k, move in enumerate(pattern)]
        for _, rate in moves:
            non_negative(f"a rate in {name}[{i}]", rate)
        change, rates = np.array([move for move in moves if move[1] > 0]).reshape(-1, 2).T
        found.append((change, rates))
    if not found:
        raise ModelError(f"{name} must be a list of at least one pattern, not {patterns!r}")
    return found


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stability:
    """What `stability` could prove about a network.

    Attributes
    ----------
    verdict
        ``"stable"`` or ``"unstable"``, both proven; or ``"undecided"``, which proves nothing.
    reason
        The proof that was found, or what to try next.
    jobs
        Bounds on the mean number of jobs in the network; None unless it is stable. The upper end
        is often hundreds of times the truth, or more.
    weights
        The pieces, a row each, if a linear program found them. The Lyapunov function is the soft
        maximum (6.5.20) of ``weights @ state``; the plain maximum can drift up where pieces tie.

    Examples
    --------
    >>> one = Network(arrival_rates=[1], service_rates=[2], stations=[0], next_classes=[None])
    >>> found = stability(one)
    >>> print(found.verdict, found.jobs, found.tail(10))
    stable [0.499, 2.01] [9.55e-11, 0.0314]
    """

    verdict: Literal["stable", "unstable", "undecided"]
    reason: str
    jobs: Bounds | None = None
    weights: Floats | None = None
    _above: Staircase | None = field(default=None)
    _below: tuple[Staircase, ...] = field(default=())

    def __repr__(self) -> str:
        jobs = "" if self.jobs is None else f"; jobs in {self.jobs}"
        return f"Stability({self.verdict}: {self.reason}{jobs})"

    def __bool__(self) -> bool:
        """Be true only if the network is proven stable."""
        return self.verdict == "stable"

    def tail(self, jobs: float) -> Bounds:
        """Bound the probability that a stable network holds more than this many jobs."""
        jobs = non_negative("jobs", jobs)
        if self._above is None:
            error = UnstableError if self.verdict == "unstable" else ModelError
            raise error(f"there are no bounds, since the verdict is {self.verdict}: {self.reason}")
        whole_jobs = math.floor(jobs)
        lower = max((stairs.at(whole_jobs) for stairs in self._below), default=0.0)
        upper = math.nextafter(self._above.at(jobs), 1)
        return Bounds(lower=lower, upper=upper, measure=f"P(jobs > {jobs:g})", method=_METHOD)


def stability(network: Network, policy: Policy | None = None) -> Stability:
    """Try to prove a network stable or unstable, and bound its jobs if it is stable.

    Linear programs search for a piecewise-linear Lyapunov function. A priority policy is unstable
    if it makes an overloaded *virtual station*: classes that it never serves at the same time.
    Max pressure is stable whenever the loads are below 1. Section 6.5 of the book has the proofs.

    Parameters
    ----------
    network
        The system, with at most 100 classes.
    policy
        As for `network.sample_path`. Without one, ``"stable"`` holds for every policy that chooses
        by the queue lengths and never idles a station that has a job, and so do the bounds.

    Examples
    --------
    Rybko and Stolyar's network, where both loads are 0.7:

    >>> crossed = Network(arrival_rates=(1, 0, 1, 0), service_rates=(10, 1 / 0.6) * 2,
    ...                   stations=(0, 1, 1, 0), next_classes=(1, None, 3, None))
    >>> stability(crossed, (1, 3, 0, 2))
    Stability(unstable: classes (1, 3) are never served together, but need 1.2 of the time)
    >>> stability(crossed, (0, 2, 1, 3)).verdict, stability(crossed).verdict
    ('stable', 'undecided')
    """
    stations = instance("network", network, Network).stations
    if len(stations) > MOST_CLASSES:
        raise ModelError(f"network may have at most {MOST_CLASSES} classes, not {len(stations):,}")
    order = None if policy is None else network._priorities(policy)
    if policy is not None and order is None:
        if above := under_max_pressure(network):
            return _stable(network, "the sum of the squares of the queues drifts down", above)
        return Stability(verdict="undecided", reason="a load is within round-off of 1")

    by_station = np.equal.outer(np.unique(stations), stations)
    tries = {"under every policy that chooses by the queue lengths and never idles": by_station}
    if order is not None:
        virtual = network._virtual_station(order)
        if virtual.overloaded:
            return Stability(verdict="unstable", reason=str(virtual))
        if len(by_station) < len(stations):  # a group for each class, with those that outrank it
            tries["under these priorities"] = outranks(stations, order).T | np.eye(
                len(stations), dtype=bool
            )
    proofs = []
    with Progress("qbounds") as bar:
        for done, (scope, groups) in enumerate(tries.items()):
            bar.update(done / len(tries), f"{len(groups)} pieces")
            if found := _by_pieces(network, groups, scope):
                proofs.append(found)
    if proofs:
        return min(proofs, key=lambda proof: proof.jobs.upper if proof.jobs else math.inf)
    advice = "name a policy" if policy is None else "watch network.sample_path from a large start"
    return Stability(verdict="undecided", reason=f"no Lyapunov function was found; {advice}")


def _by_pieces(network: Network, groups: Groups, scope: str) -> Stability | None:
    """Narrow the gap for as long as that improves the upper bound."""
    best, weights = None, None
    for pieces in proposals(network, groups):
        above = from_pieces(network, pieces)
        if best is not None and (above is None or above.area >= best.area):
            break
        best, weights = above, pieces.weights / pieces.weights.max()
    if best is None:
        return None
    return _stable(network, f"a soft maximum of linear pieces drifts down {scope}", best, weights)


def _stable(
    network: Network, reason: str, above: Staircase, weights: Floats | None = None
) -> Stability:
    below = from_workloads(network)
    in_service = sum(network.loads) * (1 - 1e-9)
    lower = max([in_service, *(stairs.area for stairs in below)])
    return Stability(
        verdict="stable",
        reason=reason,
        jobs=Bounds(lower=lower, upper=above.area, measure="jobs", method=_METHOD),
        weights=weights,
        _above=above,
        _below=tuple(below),
    )
