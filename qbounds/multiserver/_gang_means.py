"""The mean numbers of jobs on a stable gang-scheduled machine, by the best method that fits."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.multiserver._gang_chain import Chains, Solved
from qbounds.multiserver._gang_machine import Machine, conservation
from qbounds.multiserver._gang_stability import Verdict

_EXACT = 1e-7
# The limits below keep the error within about 10%; see benchmarks/error_maps/priority.py.
# With one slot each, the conservation law mends so much that they are wider.
_MOST_CHAIN_ERROR, _MOST_CHAIN_ERROR_ONE_SLOT = 0.1, 0.2
_MOST_CORRECTION_ONE_SLOT = 0.37
# With several slots it is this over the number of classes. Two classes that depend on each other
# also make a third's vacations more variable, which no pair sees and no law restores.
_MOST_CORRECTION = 0.7
_MOST_PAIR_ERROR = 0.1
_MOST_PAIRED_CLASSES = 24
_PAIR_BUDGETS = (1_500, 6_000, 24_000, 80_000)  # the states in each attempt
_MOST_PAIRED_STATES = 600_000  # in all the pairs' larger chains


class Means(NamedTuple):
    """Each class's mean jobs, how they were found, and any reason to doubt them."""

    jobs: Floats
    method: str
    doubt: str = ""


class Paired(NamedTuple):
    """The decomposition's mean jobs, corrected by the chain of each pair of classes.

    ``correction`` is the most that any class was moved, as the sum of the sizes of the logarithms
    of its factors. ``error`` is the most that any suffers from the chains being cut off.
    """

    jobs: Floats
    correction: float
    error: float


def of_like_classes(machine: Machine) -> Means:
    """With one slot each, the law gives the total, and like classes share it equally."""
    law = conservation(machine)
    return Means(np.full(machine.classes, law.total / law.weights.sum()), "exact")


def best_means(machine: Machine, verdict: Verdict) -> Means:
    guess = verdict.guess
    if machine.classes == 1:
        return Means(guess.jobs, "exact")
    chains = Chains(machine, guess)
    most_error, most_correction = _MOST_CHAIN_ERROR, _MOST_CORRECTION / machine.classes
    if machine.one_slot_each:
        most_error, most_correction = _MOST_CHAIN_ERROR_ONE_SLOT, _MOST_CORRECTION_ONE_SLOT
    jobs, error = guess.jobs, math.inf
    for found, enough in _whole_chains(chains):
        if found.error < error:
            jobs, error = found.jobs, found.error
        if error < enough:
            break
    if error < _EXACT:
        return Means(jobs, "exact")
    if error < most_error:
        percent = np.format_float_positional(100 * error, 1, fractional=False, trim="-")
        method = f"from a chain with the queues cut off, within about {percent}%"
        return Means(_conserving(machine, jobs), method)

    doubt = "the queues are too long for the machine's own chain"
    if error > 1:
        jobs = guess.jobs
    if 2 < machine.classes <= _MOST_PAIRED_CLASSES and not verdict.lightened:
        paired = _from_pairs(chains)
        sure = paired.error < _MOST_PAIR_ERROR
        if sure and paired.correction < most_correction and not verdict.doubts:
            doubt = ""
        elif sure:
            doubt += ", and the classes depend on each other too much to be solved in pairs"
        if not doubt or error > 1:
            jobs = paired.jobs
    elif machine.classes > _MOST_PAIRED_CLASSES:
        doubt = f"there are more than {_MOST_PAIRED_CLASSES} classes"
    return Means(_conserving(machine, jobs), "approximate", doubt)


def _whole_chains(chains: Chains) -> Iterator[tuple[Solved, float]]:
    """Yield solutions in order of cost, each with the error that makes the next not worth it."""
    everyone = range(chains.machine.classes)
    if len(everyone) == 2:
        stages = [
            (chains.growing(everyone, [4_000]), _EXACT),
            (chains.with_one_uncut(40), _EXACT),
            (chains.growing(everyone, [16_000]), 1e-5),
            (chains.growing(everyone, [60_000]), 0.02),
            (chains.with_one_uncut(150), 0.02),
            (chains.growing(everyone, [200_000]), 0),
        ]
        yield from ((found, enough) for stage, enough in stages for found in stage)
        return
    for found in chains.growing(everyone, [4_000, 16_000, 60_000]):
        yield found, 1e-3


def _from_pairs(chains: Chains) -> Paired:
    """Count each pair of classes in turn, and multiply together what that does to each mean."""
    size = chains.machine.classes
    jobs, corrections, errors = chains.guess.jobs, np.zeros(size), np.zeros(size)
    pairs = [list(pair) for pair in itertools.combinations(range(size), 2)]
    allowed = _MOST_PAIRED_STATES
    with Progress("qbounds") as bar:
        for done, pair in enumerate(pairs):
            bar.update(done / len(pairs), f"classes {pair[0]} and {pair[1]}")
            found = None
            for budget in _PAIR_BUDGETS:
                if budget > _PAIR_BUDGETS[0]:
                    allowed -= budget * (size + 2) // 4  # each class adds to the fill of the LU
                    if allowed < 0:
                        break
                found = next(chains.growing(pair, [budget]), found)
                if found and found.error < _MOST_PAIR_ERROR / 2 / size:
                    break
            errors[pair] += found.error if found else math.inf
            if found and found.error < 1:
                factors = _factors(chains, pair, found)
                jobs, corrections = jobs * factors, corrections + np.abs(np.log(factors))
            if errors.max() > _MOST_PAIR_ERROR:  # the answer is in doubt whatever the rest give
                allowed = 0
    return Paired(jobs, float(corrections.max()), float(errors.max()))


def _factors(chains: Chains, pair: list[int], found: Solved) -> Floats:
    """Return what counting a pair of classes does to the mean of every class."""
    machine, guess = chains.machine, chains.guess
    factors = np.ones(machine.classes)
    if (machine.slots[pair] > 1).any():
        # The pair's turns change in length, which matters most to a class that is near its limit.
        switching = machine.overheads.sum()
        turns = found.running * switching / (1 - found.running.sum())
        longer = (turns - guess.turns)[pair].sum()
        away = switching + guess.turns.sum() - guess.turns
        room = 1 - machine.loads * longer / machine.quanta / (1 - guess.strains)
        waiting = 1 - machine.arrivals / machine.services / guess.jobs
        factors += waiting * (np.maximum(1 + longer / away, 0.1) / np.maximum(room, 0.1) - 1)
    factors[pair] = found.jobs[pair] / guess.jobs[pair]
    return factors


def _conserving(machine: Machine, jobs: Floats) -> Floats:
    """Stretch every class's wait by the one factor that makes the mean work right."""
    law, in_service = conservation(machine), machine.arrivals / machine.services
    waiting = np.maximum(jobs - in_service, 0)
    if not waiting.any():
        return in_service
    missing = law.total - float(law.weights @ in_service)
    stretch = max(missing, 0) / float(law.weights @ waiting)
    return in_service + waiting * (stretch if machine.one_slot_each else max(stretch, 1))
