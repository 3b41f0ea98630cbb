"""Whether every class of a gang-scheduled machine keeps up.

A class's *strain* is its load on the time that it gets while it never runs out of jobs. It keeps up
if that is below 1. How much time it gets depends on how well the others fill their slots.
"""

from typing import NamedTuple

import numpy as np

from qbounds._arguments import overloaded
from qbounds.errors import ConvergenceError, UnstableError
from qbounds.multiserver._gang_chain import Chains
from qbounds.multiserver._gang_machine import Machine
from qbounds.multiserver._gang_vacations import Decomposed, decompose

_BUDGETS = (4_000, 16_000, 60_000)  # the states in each attempt


class Verdict(NamedTuple):
    """What is known of a machine that has not been shown to be unstable.

    Attributes
    ----------
    guess
        The decomposition. If that wrongly finds a class unstable, it is of a lighter machine.
    lightened
        Whether it is.
    doubts
        The estimated strain of each class that could not be shown to keep up.
    """

    guess: Decomposed
    lightened: bool
    doubts: dict[int, float]


def _unstable(which: int, strain: float, qualifier: str = "") -> UnstableError:
    return UnstableError(
        f"the load of class {which} on its share of the time is {qualifier}{strain:.6g}, and must "
        "be below 1; give it a longer quantum"
    )


def require_room(machine: Machine) -> None:
    """Refuse a machine that could not keep up with full slots. For one slot each, that is all."""
    worst = int(machine.least_strains.argmax())
    others = machine.loads.sum() - machine.loads[worst]
    shortest = (machine.overheads.sum() + machine.quanta[worst]) / (1 - others)
    strain = machine.loads[worst] * shortest / machine.quanta[worst]
    if not overloaded(strain):
        return
    # A class that falls behind too takes only its quanta, which shortens the round.
    for _ in range(machine.classes):
        behind = machine.loads * shortest >= machine.quanta
        behind[worst] = True
        fixed = machine.overheads.sum() + machine.quanta[behind].sum()
        shortest = fixed / (1 - machine.loads[~behind].sum())
    strain = machine.loads[worst] * shortest / machine.quanta[worst]
    raise _unstable(worst, strain, "" if machine.one_slot_each else "at least ")


def judge(machine: Machine) -> Verdict:
    """Raise `UnstableError` if a class is found not to keep up."""
    guess = decompose(machine)
    doubts, scales = {}, np.ones(machine.classes)
    for c in map(int, np.argsort(-guess.strains)):
        strain, error = float(guess.strains[c]), 0.0
        if guess.queues[c] and machine.surely_stable(c):
            continue
        # With two classes, one that never runs out is just the vacation that the other assumes.
        if machine.classes > 2 and not machine.one_slot_each:
            strain, error = _strain(machine, guess, c)
        if error and error >= abs(strain - 1):
            doubts[c] = float(guess.strains[c])
        elif overloaded(strain):
            raise _unstable(c, strain, "about " if error > 1e-6 else "")
        elif guess.queues[c] is None:
            scales[c] = strain / guess.strains[c]
    if (scales == 1).all() or any(map(overloaded, doubts.values())):
        return Verdict(guess, lightened=False, doubts=doubts)
    guess = decompose(machine._replace(arrivals=machine.arrivals * scales))
    if None in guess.queues:
        raise ConvergenceError("the machine is stable, but too near its limit to be solved")
    return Verdict(guess, lightened=True, doubts=doubts)


def _strain(machine: Machine, guess: Decomposed, which: int) -> tuple[float, float]:
    """Return a class's strain and its error, from the chain of the other classes."""
    turns, used = guess.turns.copy(), guess.used.copy()
    turns[which], used[which] = machine.quanta[which], 1
    counted = [c for c, queue in enumerate(guess.queues) if queue and c != which]
    if not counted:  # every turn is a whole quantum
        return float(guess.strains[which]), 0.0
    strain, error = float(guess.strains[which]), np.inf
    chains = Chains(machine, guess._replace(turns=turns, used=used))
    for found in chains.growing(counted, _BUDGETS):
        strains = machine.loads / found.running
        strain = float(strains[which])
        error = found.error * strain
        if strain > 1 and np.delete(strains, counted).min() < 1:
            return strain, np.inf  # a class that was taken to use all its quanta does not
        if error < abs(strain - 1) / 4:
            break
    return strain, error
