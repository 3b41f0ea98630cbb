"""The chance that an arrival is late, and the monotone costs that enclose it.

That chance can fall when a job is added, so the sandwich does not order its means. But it depends
only on the first tie group that is not full, and on which of its slots are. The count
`Slots.filled` never falls when a job is added. So a table over that count, the *credit*, that
adds up every possible fall is monotone, and so is the chance plus the credit. Chapter 4 has the
proof, under "Tails and percentiles". Time is in units of the fastest service.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.bounding.ladder import LadderSolution
from qbounds.bounding.tails import Interval, stages_exceed, too_few_stages
from qbounds.expected_delay._chain import Chain
from qbounds.expected_delay._slots import Slots


class Table(NamedTuple):
    """A cost for each place in some whole periods, a row a period, and one for all later places."""

    rows: Floats
    beyond: float

    def with_repeats(self, periods: int, decay: float) -> Floats:
        """Sum ``decay**k`` times the cost k periods up, for each place in the first periods."""
        later = self.rows[periods:]
        powers = decay ** np.arange(len(later) + 1)
        rest = powers[:-1] @ later + powers[-1] * self.beyond / (1 - decay)
        sums = np.vstack([self.rows[:periods], rest])
        # After each pass, a row holds the terms of twice as many rows from there on.
        span = 1
        while span <= periods:
            sums[:-span] += decay**span * sums[span:]
            span *= 2
        return sums[:-1].ravel()


class Lateness(NamedTuple):
    """The tables for one deadline.

    Attributes
    ----------
    least, most
        By slot, from 0: the chance that a job there is late. They differ only beyond the rows.
    credit
        By `Slots.filled`. Adding it to the chance in either table gives a monotone cost.
    floor, ceiling
        By `Slots.filled`: monotone costs below and above the chance.
    """

    least: Table
    most: Table
    credit: Table
    floor: Table
    ceiling: Table


class Line:
    """One period of the slots, in order of rank, for the wait or, if ``own``, the response time."""

    def __init__(self, slots: Slots, own: bool) -> None:
        ranks = np.arange(1, slots.period + 1, dtype=np.int32)
        server = slots.server_of(ranks)
        self._stages = slots.lengths(ranks) - (not own)
        self._weights, self._rates = slots.weights[server], slots.rates[server]
        ends = np.unique(slots.group_end(ranks))
        sizes = np.diff(ends, prepend=0)
        # For each size of group, the places of the groups that have it, a row a group.
        self._groups = [
            ends[sizes == size, None] + np.arange(-size, 0) for size in np.unique(sizes[sizes > 1])
        ]

    def periods_to_certainty(self, t: float) -> int:
        """After so many periods of slots, a job is late for sure as far as a float can tell."""
        return math.ceil((_too_many_stages(self._rates * t) / self._weights).max())

    def lateness(self, t: float, periods: int) -> Lateness:
        chances = self._chances(t, periods + 1)
        # Each server's later slots are later still.
        chance, least_beyond = chances[:-1], float(chances[-1].min())
        lowest, highest = self._extremes(chance)
        lowest = np.append(lowest, least_beyond)
        credit = np.cumsum(np.append(0, np.maximum(highest - lowest[1:], 0)))
        floor = np.minimum.accumulate(lowest[::-1])[::-1]
        return Lateness(
            least=Table(chance, least_beyond),
            most=Table(chance, 1.0),
            credit=Table(credit[:-1].reshape(chance.shape), float(credit[-1])),
            floor=Table(floor[:-1].reshape(chance.shape), least_beyond),
            ceiling=Table(np.maximum.accumulate(highest).reshape(chance.shape), 1.0),
        )

    def _chances(self, t: float, periods: int) -> Floats:
        stages = self._stages + np.arange(periods)[:, None] * self._weights
        services = self._rates * t
        certain = stages >= _too_many_stages(services)
        chances = certain.astype(float)
        row, place = np.nonzero(~certain & (stages >= too_few_stages(float(services.min()))))
        chances[row, place] = stages_exceed(stages[row, place], services[place])
        return chances

    def _extremes(self, chance: Floats) -> tuple[Floats, Floats]:
        """For each count of filled slots, the least and most that the empty tied ones average."""
        lowest, highest = chance.copy(), chance.copy()
        for places in self._groups:
            rising, empty = np.sort(chance[:, places]), np.arange(1, places.shape[1] + 1)
            lowest[:, places[:, ::-1]] = np.cumsum(rising, axis=-1) / empty
            highest[:, places[:, ::-1]] = np.cumsum(rising[..., ::-1], axis=-1) / empty
        return lowest.ravel(), highest.ravel()


def _too_many_stages(services: Floats) -> Floats:
    """With this many stages, `stages_exceed` is 1 to within round-off."""
    return services + 10 * np.sqrt(services) + 40


class Marginal:
    """A model's distribution of a place in the line, which is all that a `Table`'s mean needs."""

    def __init__(
        self, chain: Chain, solution: LadderSolution, state: Ints, place: Ints, share: Floats
    ) -> None:
        self._periods = periods_reached(chain)
        size = self._periods * chain.slots.period
        repeating = state >= solution.top
        weights = np.bincount(place + size * repeating, solution.weights[state] * share, 2 * size)
        self._solution = replace(solution, weights=weights.astype(float), top=size)

    def mean(self, table: Table) -> Interval:
        def cost(decay: float) -> Floats:
            return np.append(table.rows[: self._periods], table.with_repeats(self._periods, decay))

        return Interval(*self._solution.mean(cost))


def periods_reached(chain: Chain) -> int:
    """The periods that hold every slot that an arrival to one of the chain's states can take."""
    return int(chain.extent.last.max()) + 2
