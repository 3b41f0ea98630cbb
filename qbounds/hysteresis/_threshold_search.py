"""The search behind `best_thresholds`.

With no limit on the response time, moving downhill in cost works well. A limit is a wall, against
which such a search sticks, so it is replaced by a price on delay. A design that meets the limit and
costs less than the best one known has

    cost + price * delay  <  best cost + price * limit,

whatever the price. At the price whose cheapest design is nearest to the limit, few designs pass
that test, and they lie together. The search spreads out through them.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from heapq import heappop, heappush
from itertools import islice
from typing import NamedTuple

from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import ModelError
from qbounds.hysteresis._cells import MAX_STATES, count_states
from qbounds.hysteresis._exact import exact
from qbounds.hysteresis._threshold_moves import Point, moved, moves, tightest
from qbounds.hysteresis.model import Hysteresis

_GAIN = 1e-9  # a smaller relative saving is not worth a move
_ROUGH_GAIN = 1e-5  # the same, before the last descent
_CLOSE = 0.003  # a smaller relative saving is not worth a wider search
_ALIKE = 1e-3  # designs whose costs and delays differ by less are spread from only once
_PRICES = 12  # the most prices on delay that are tried
_MOST_SPREAD = 1500  # the most designs that are solved in spreading out


class Outcome(NamedTuple):
    cost: float
    delay: float

    def is_like(self, other: "Outcome") -> bool:
        same_delay = math.isclose(self.delay, other.delay, rel_tol=_ALIKE)
        return same_delay and math.isclose(self.cost, other.cost, rel_tol=_ALIKE)


Score = Callable[[Outcome], float]


def _slope(near: Outcome, far: Outcome, delay: float, curved: bool) -> float:
    """How fast cost falls at this delay: on a power law through two outcomes, or on a line."""
    if not curved or not 0 < far.cost < near.cost:
        return max(near.cost - far.cost, 0.0) / (far.delay - near.delay)
    power = (math.log(near.cost) - math.log(far.cost)) / math.log(far.delay / near.delay)
    return power * near.cost * math.exp(-power * math.log(delay / near.delay)) / delay


class Search:
    """``prices`` are those of a job held, a server running and a set-up begun."""

    def __init__(self, scaler: Hysteresis, prices: Floats, limit: float, bar: Progress) -> None:
        self._scaler = scaler
        self._prices = prices
        self._limit = limit
        self._bar = bar
        self.known: dict[Point, Outcome] = {}

    def system(self, point: Point) -> Hysteresis:
        half = len(point) // 2
        return replace(self._scaler, forward=point[:half], reverse=point[half:])

    def outcome(self, point: Point) -> Outcome:
        if point not in self.known:
            tried = len(self.known)
            self._bar.update(tried / (tried + 500), f"{tried:,} tried")
            system = self.system(point)
            if tried and count_states(system) > MAX_STATES:
                return Outcome(math.inf, math.inf)
            solved = exact(system, progress=False)
            # The active servers cost the same under any thresholds.
            running = solved.starting_servers + system.arrival_rate / system.service_rate
            cost = float(self._prices @ (solved.jobs, running, solved.start_rate))
            self.known[point] = Outcome(cost, solved.response_time)
        return self.known[point]

    def cheapest(self) -> Point:
        start = self._scaler.forward + self._scaler.reverse
        self.outcome(start)
        quickest = self._quick_enough(tightest(len(start)))
        free = self._priced(0.0)
        # The lowest thresholds go first. From high ones, a server that is hardly ever used would
        # show no slope to follow.
        self._descend(quickest, free)
        if self._best(free) == start:
            self._descend(start, free)
        self._spread(self._price_of_delay(quickest))
        return self._descend(self._best(self._limited), self._limited, last=True)

    def _best(self, score: Score) -> Point:
        return min(self.known, key=lambda point: score(self.known[point]))

    def _limited(self, outcome: Outcome) -> float:
        return outcome.cost if outcome.delay <= self._limit else math.inf

    def _priced(self, price: float) -> Score:
        """Score by cost plus a price on delay. Far past the limit, there is no need to look."""
        return lambda o: o.cost + price * o.delay if o.delay <= 2 * self._limit else math.inf

    def _to_beat(self, price: float) -> float:
        """The score below which a design must be, to meet the limit and save enough to matter."""
        least = self.known[self._best(self._limited)].cost
        return least * (1 - _CLOSE) + (price * self._limit if price else 0.0)

    def _quick_enough(self, point: Point) -> Point:
        if self.outcome(point).delay > self._limit:
            point = self._descend(point, lambda outcome: outcome.delay, last=True)
        if (least := self.outcome(point).delay) > self._limit:
            raise ModelError(
                f"found no thresholds that meet response_time={self._limit!r}; the quickest found "
                f"give {least:.6g}"
            )
        return point

    def _price_of_delay(self, fast: Point) -> float:
        """Walk along the lower convex hull of (delay, cost) towards the limit, from both sides."""
        slow, price = self._best(self._priced(0.0)), 0.0
        curved = True  # until a price finds nothing new
        for _ in range(_PRICES):
            near, far = self.outcome(fast), self.outcome(slow)
            if far.delay <= self._limit:
                break
            price = _slope(near, far, self._limit, curved)
            score = self._priced(price)
            between = self._descend(self._best(score), score)
            if score(self.outcome(between)) >= self._to_beat(price):
                break
            if not near.delay < self.outcome(between).delay < far.delay:
                if not curved:
                    break
                curved = False
            elif self.outcome(between).delay <= self._limit:
                fast = between
            else:
                slow = between
        return price

    def _spread(self, price: float) -> None:
        """Solve the neighbours of each design that passes the test, the best score first."""
        score, budget = self._priced(price), len(self.known) + _MOST_SPREAD
        waiting = sorted((score(outcome), point) for point, outcome in self.known.items())
        to_beat = self._to_beat(price)
        centres: list[Outcome] = []
        while waiting and waiting[0][0] < to_beat and len(self.known) < budget:
            _, point = heappop(waiting)
            if any(map(self.known[point].is_like, centres)):
                continue
            centres.append(self.known[point])
            before = len(self.known)
            self._solve_around(point)
            for new in islice(self.known, before, None):
                heappush(waiting, (score(self.known[new]), new))
            to_beat = self._to_beat(price)

    def _solve_around(self, point: Point) -> None:
        for move in moves(len(point)):
            self.outcome(moved(point, move, 1))
        for server in range(len(point) // 2):
            self._bring_into_use(point, server)

    def _bring_into_use(self, point: Point, server: int) -> None:
        """Lower a forward threshold until it makes a difference. One step may make none."""

        def matters(step: int) -> bool:
            return not self.outcome(moved(point, ((server, -1),), step)).is_like(self.known[point])

        if not matters(1):
            bisect_left(range(2, point[server]), True, key=matters)

    def _descend(self, point: Point, score: Score, last: bool = False) -> Point:
        """Take the first improving move, again and again, with ever shorter steps."""
        best = score(self.outcome(point))
        step = max(max(point, default=0) // (64 if last else 8), 1)
        gain = _GAIN if last else _ROUGH_GAIN
        # A server that is never needed has its thresholds raised only until it hardly matters.
        negligible = _GAIN**2 * next(iter(self.known.values())).cost
        while step:
            improved = False
            for move in moves(len(point), in_pairs=last):
                stride = step
                while True:  # a move that works is tried again, twice as far
                    trial = moved(point, move, stride)
                    value = score(self.outcome(trial))
                    if not value < best * (1 - gain) - negligible:
                        break
                    point, best, improved, stride = trial, value, True, 2 * stride
            step = step if improved else step // 2
        return point
