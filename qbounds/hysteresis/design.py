"""Search for the thresholds that cost least."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from qbounds._arguments import instance, non_negative, positive
from qbounds._progress import Progress
from qbounds.classical import mmk
from qbounds.errors import ModelError
from qbounds.hysteresis._cells import MAX_STATES, count_states
from qbounds.hysteresis._exact import exact
from qbounds.hysteresis.model import Hysteresis
from qbounds.hysteresis.solution import Solution

_GAIN = 1e-9  # a smaller relative saving is not worth a move
_PRICES = 12  # the most prices on delay that are tried, to meet a target

Point = tuple[int, ...]  # the forward thresholds, then the reverse ones


@dataclass(frozen=True, kw_only=True)
class Design:
    """What `best_thresholds` found.

    Attributes
    ----------
    scaler
        The system with the chosen thresholds.
    cost
        Its cost per unit of time.
    solution
        Its exact solution.
    tried
        The number of sets of thresholds that were solved.

    Examples
    --------
    >>> scaler = Hysteresis(arrival_rate=1.5, service_rate=1, setup_rate=0.5,
    ...                     forward=[10], reverse=[5])
    >>> round(best_thresholds(scaler, holding_cost=1, start_cost=100).cost, 2)
    10.02
    """

    scaler: Hysteresis
    cost: float
    solution: Solution
    tried: int


def best_thresholds(
    scaler: Hysteresis,
    *,
    holding_cost: float = 0.0,
    running_cost: float = 0.0,
    start_cost: float = 0.0,
    response_time: float | None = None,
    progress: bool = True,
) -> Design:
    """Choose the thresholds that minimise a cost, perhaps under a limit on the mean response time.

    The result is a **local optimum**. No change of 1 in one threshold or in two, with others moved
    as far as their order requires, saves more than a relative 1e-9 and meets the limit. Each
    candidate is solved exactly. The search is by moves of shrinking length, and meets a limit by
    putting a price on delay. Its time grows with about the cube of the number of servers, and
    with the size of the thresholds: from a second for four servers and thresholds in the tens, to
    minutes. A server that is not needed gets thresholds so high that it is hardly ever started.

    Parameters
    ----------
    scaler
        Gives the rates, the number of servers, and the thresholds to start from.
    holding_cost
        Per job in the system, per unit of time.
    running_cost
        Per server that is active or setting up, per unit of time.
    start_cost
        Per set-up begun, whether or not it is cancelled.
    response_time
        The most that the mean response time may be.
    progress
        As for `qbounds.bound`.

    Raises
    ------
    ModelError
        If no thresholds that meet the limit are found, or nothing puts a price on delay.

    Examples
    --------
    >>> scaler = Hysteresis(arrival_rate=1.5, service_rate=1, setup_rate=0.5,
    ...                     forward=[10], reverse=[5])
    >>> found = best_thresholds(scaler, holding_cost=1, start_cost=100)
    >>> found.scaler.forward, found.scaler.reverse
    ((7,), (1,))
    """
    instance("scaler", scaler, Hysteresis)
    costs = {"holding_cost": holding_cost, "running_cost": running_cost, "start_cost": start_cost}
    prices = np.array([non_negative(name, value) for name, value in costs.items()])
    limit = math.inf if response_time is None else positive("response_time", response_time)
    if limit == math.inf and not prices[0]:
        raise ModelError(
            "give a positive holding_cost or a response_time; with neither, delay is free and "
            "larger thresholds are always cheaper"
        )
    rates = {"arrival_rate": scaler.arrival_rate, "service_rate": scaler.service_rate}
    if limit < (floor := mmk(servers=scaler.servers, **rates).response_time):
        raise ModelError(
            f"response_time={response_time!r} cannot be met: with all {scaler.servers} servers "
            f"always on, it would be {floor:.6g}"
        )
    unit = float(prices.max()) or 1.0
    with Progress("qbounds", progress) as bar:
        search = _Search(scaler, prices / unit, bar)
        point = search.descend(scaler.forward + scaler.reverse, search.priced(0.0, limit))
        if limit < math.inf:
            point = search.meet(point, limit)
        point = search.descend(point, search.limited(limit), in_pairs=True)
    best = search.system(point)
    cost = search.outcome(point).cost * unit
    return Design(scaler=best, cost=cost, solution=exact(best), tried=len(search.known))


class _Outcome(NamedTuple):
    cost: float
    delay: float


class _Search:
    def __init__(self, scaler: Hysteresis, prices: np.ndarray, bar: Progress) -> None:
        self._scaler, self._prices, self._bar = scaler, prices, bar
        self.known: dict[Point, _Outcome] = {}

    def system(self, point: Point) -> Hysteresis:
        half = len(point) // 2
        return replace(self._scaler, forward=point[:half], reverse=point[half:])

    def outcome(self, point: Point) -> _Outcome:
        if point not in self.known:
            self._bar.update(
                len(self.known) / (len(self.known) + 500), f"{len(self.known):,} tried"
            )
            system = self.system(point)
            if self.known and count_states(system) > MAX_STATES:
                return _Outcome(math.inf, math.inf)
            solved = exact(system, progress=False)
            # The active servers cost the same under any thresholds.
            running = solved.starting_servers + system.arrival_rate / system.service_rate
            cost = float(self._prices @ (solved.jobs, running, solved.start_rate))
            self.known[point] = _Outcome(cost, solved.response_time)
        return self.known[point]

    def priced(self, price: float, limit: float) -> Callable[[_Outcome], float]:
        """Score by cost plus a price on delay. Far past the limit, there is no need to look."""
        return lambda o: o.cost + price * o.delay if o.delay <= 2 * limit else math.inf

    def limited(self, limit: float) -> Callable[[_Outcome], float]:
        return lambda o: o.cost if o.delay <= limit else math.inf

    def meet(self, point: Point, limit: float) -> Point:
        """Return the cheapest point found that meets the limit, trying a range of prices."""
        count = len(point) // 2
        tightest = (*range(2, count + 2), *range(1, count + 1))
        if self.outcome(tightest).delay > limit:
            tightest = self.descend(tightest, lambda o: o.delay, in_pairs=True)
        if (least := self.outcome(tightest).delay) > limit:
            raise ModelError(
                f"found no thresholds that meet response_time={limit!r}; the quickest found give "
                f"{least:.6g}"
            )
        # Walk along the lower convex hull of (delay, cost) towards the limit, from both sides.
        fast, slow = tightest, point
        if self.outcome(slow).delay > 2 * limit:
            slow = self.descend(fast, self.priced(0.0, limit))
        for _ in range(_PRICES):
            near, far = self.outcome(fast), self.outcome(slow)
            if far.delay <= limit:
                break
            price = max(near.cost - far.cost, 0.0) / (far.delay - near.delay)
            score = self.priced(price, limit)
            between = self.descend(min(self.known, key=lambda p: score(self.known[p])), score)
            if between in (fast, slow):
                break
            fast, slow = (
                (between, slow) if self.outcome(between).delay <= limit else (fast, between)
            )
        return min(self.known, key=lambda p: self.limited(limit)(self.known[p]))

    def descend(
        self, point: Point, score: Callable[[_Outcome], float], in_pairs: bool = False
    ) -> Point:
        """Take the first improving move, again and again, with ever shorter steps."""
        best = score(self.outcome(point))
        step = max(max(point, default=0) // (64 if in_pairs else 8), 1)
        # A server that is never needed has its thresholds raised only until it hardly matters.
        negligible = _GAIN**2 * next(iter(self.known.values())).cost
        while step:
            improved = False
            for move in _moves(len(point), in_pairs):
                stride = step
                while True:  # a move that works is tried again, twice as far
                    trial = _moved(point, move, stride)
                    value = score(self.outcome(trial))
                    if not value < best * (1 - _GAIN) - negligible:
                        break
                    point, best, improved, stride = trial, value, True, 2 * stride
            step = step if improved else step // 2
        return point


Move = tuple[tuple[int, int], ...]  # (position in a point, direction) pairs


def _moves(size: int, in_pairs: bool) -> Iterator[Move]:
    half = size // 2
    for sign in (1, -1):
        yield from (((i, sign),) for i in range(size))
        yield from (tuple((k, sign) for k in range(i, half)) for i in range(half - 1))
        yield from (((i, sign), (half + i, sign)) for i in range(half))
    if in_pairs:
        for pair, signs in product(combinations(range(size), 2), product((1, -1), repeat=2)):
            yield tuple(zip(pair, signs, strict=True))


def _moved(point: Point, move: Move, step: int) -> Point:
    """Move thresholds in turn, each pushing others ahead of it to keep them in order."""
    half = len(point) // 2
    # Less these offsets, the only rules are that no entry is negative, that each row is
    # non-decreasing, and that the forward row is at least the reverse one.
    offsets = np.arange(half) + np.array([[2], [1]])
    slack = np.reshape(point, (2, half)) - offsets
    for (position, sign), start in [(part, slack.flat[part[0]]) for part in move]:
        (row, i), value = divmod(position, half), max(start + sign * step, 0)
        if sign > 0:
            slack[: row + 1, i:] = np.maximum(slack[: row + 1, i:], value)
        else:
            slack[row:, : i + 1] = np.minimum(slack[row:, : i + 1], value)
    return tuple((slack + offsets).ravel().tolist())
