"""Share out the gap between the bound models among the moves that leave the kept set."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats
from qbounds.shortest_queue._sampled.chain import Chain, Moves, Part, Place
from qbounds.shortest_queue._sampled.growth import Front, joined, merged
from qbounds.shortest_queue._sampled.quantities import Value


class Solved(NamedTuple):
    """What growth needs from a solve. Arrays have a row for each state and a column for each phase.

    Attributes
    ----------
    positions
        The distribution over the top level's profiles, in the tail.
    weights, in_tail
        The probabilities of the kept states, and of the tail; 0 and 1 if the model is unstable.
    value
        None if it is unstable.
    """

    positions: Floats
    weights: Floats
    in_tail: float
    value: Value | None


def blames(chain: Chain, priced_by: Solved, upper: Solved) -> Floats:
    """Charge each spill its flow in the upper model, times the difference between its replacements.

    The last entry is the blame for the top level's being too low.
    """
    parts = []
    for part, moves, by in _kinds(chain):
        in_tail = part is chain.tail
        better = Place(*(entries[moves.spills] for entries in moves.target))
        worse = _worth(chain, priced_by, moves.upper, in_tail)
        price = np.abs(worse - _worth(chain, priced_by, better, in_tail))
        mass = upper.positions * upper.in_tail if in_tail else upper.weights
        parts.append(_flow(chain, moves, by, mass) * price)
    values = [model.value for model in (priced_by, upper) if model.value]
    return np.concatenate([*parts, [sum(value.bound.toll + value.beyond for value in values)]])


def spilled(chain: Chain, blame: Floats, weights: Floats) -> Front:
    """Return the states that the spills lead to."""
    fronts, start = [], 0
    for part, moves, by in _kinds(chain):
        targets = part.states.moved(moves.source[moves.spills], moves.spill_height, by)
        flow = _flow(chain, moves, by, weights[-len(part.states) :])
        fronts.append(Front(targets, blame[start : start + flow.size], flow))
        start += flow.size
    return merged(joined(fronts), chain.rules.slots)


def _kinds(chain: Chain) -> Iterator[tuple[Part, Moves, int]]:
    """Yield each list of moves, with its part and the change that it makes in the jobs."""
    for part in (chain.lower_part, chain.tail):
        yield part, part.departures, -1
        yield part, part.arrivals, +1


def _flow(chain: Chain, moves: Moves, by: int, weights: Floats) -> Floats:
    rates = chain.rules.arrival_rates if by > 0 else np.ones(chain.phases)
    return (weights @ rates)[moves.source[moves.spills]] * moves.rate[moves.spills]


def _worth(chain: Chain, model: Solved, places: Place, in_tail: bool) -> Floats:
    """Return the relative value of these states, or failing that their number of jobs."""
    kept, phases = chain.kept, chain.phases
    if model.value is None:
        level = kept.states.level[places.number] + places.rise
        jobs = level * chain.rules.servers + kept.states.jobs_above_level[places.number]
        return jobs.astype(float)
    bound, shares = model.value.bound, chain.rules.phase_shares
    values = (bound.relative.reshape(-1, phases) @ shares)[places.number]
    high = np.flatnonzero(places.rise + in_tail)
    position = (places.number[high] - kept.first_on_top)[:, None] * phases + np.arange(phases)
    values[high] = bound.relative_in_tail(places.rise[high, None] - 1, position) @ shares
    return values
