"""Gang scheduling: classes of parallel jobs take turns on one machine.

The decomposition follows Squillante, Wang and Papaefthymiou (1996). To one class, the others'
turns are a vacation. Each class is solved as a queue with vacations, which gives the length of its
own turns, and that is repeated until the classes agree.
"""

from collections.abc import Iterable

import numpy as np

from qbounds._arguments import (
    exactly,
    overloaded,
    positive,
    rates_for,
    require_stable,
    whole,
)
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import ConvergenceError, UnstableError
from qbounds.multiserver._classes import ClassMeans
from qbounds.multiserver._levels import Blocks, Levels, check_size

__all__ = ["fixed_point"]

_MOST_ROUNDS = 3000


def fixed_point(
    *,
    arrival_rates: Iterable[float],
    service_rates: Iterable[float],
    slots: Iterable[int],
    quanta: Iterable[float],
    overheads: Iterable[float],
) -> ClassMeans:
    """Approximate each class's means. Every argument has an entry for each class, in turn order.

    A turn ends when its quantum does, or when the class runs out of jobs. Arrivals are Poisson, and
    all times exponential. The method takes successive turns to be independent, so it usually
    underestimates delay: by about a tenth at moderate loads, and several times over when there are
    many classes, overheads are small and the load is high. With many slots and long quanta it can
    instead be a quarter too high, or miss that a class is unstable.

    Parameters
    ----------
    arrival_rates
        Jobs per unit of time.
    service_rates
        The rate at which one job finishes while it runs.
    slots
        How many of the class's jobs fit on the machine at once.
    quanta
        The mean length of a turn that is not cut short.
    overheads
        The mean time to switch away from the class. It is paid even after an empty turn.

    Raises
    ------
    UnstableError
        If a class's share of the time is too small. The test is exact if all ``slots`` are 1.

    Examples
    --------
    >>> fixed_point(arrival_rates=(0.3, 1), service_rates=(1, 1), slots=(1, 4),
    ...             quanta=(2, 2), overheads=(0.1, 0.1))
    ClassMeans(response_time=(3.47256, 1.73464), approximate)
    """
    given = rates_for("class", "arrival_rates", arrival_rates, positive)
    others = {"service_rates": service_rates, "quanta": quanta, "overheads": overheads}
    mu, quantum, switch = (np.array(exactly(len(given), n, v, positive)) for n, v in others.items())
    width = exactly(len(given), "slots", slots, whole)
    check_size(2 * len(given), max(width) + 1, f"{len(given)} classes with {max(width):,} slots")
    lam = np.array(given)

    # If every class always filled its slots, its turns would take this long. Really they take
    # longer, so the iteration rises from here, and a share that is too small already stays so.
    loads = lam / mu / width
    require_stable(loads.sum())
    turn, jobs = loads * switch.sum() / (1 - loads.sum()), np.zeros(lam.size)
    used = np.minimum(turn / np.minimum(quantum, 1 / mu), 1)
    with Progress("qbounds") as bar:
        for done in range(_MOST_ROUNDS):
            bar.update(done / _MOST_ROUNDS, f"round {done:,}")
            before = jobs.copy()
            for c in range(lam.size):
                later, away = np.roll(np.arange(lam.size), -c), switch.sum() + turn.sum() - turn[c]
                if overloaded(load := loads[c] * (1 + away / quantum[c])):
                    raise UnstableError(
                        f"the load of class {c} on its share of the time is "
                        f"{'about' if done else 'at least'} {load:.6g}, and must be below 1; "
                        "give it a longer quantum"
                    )
                vacation = _vacation(switch[later], turn[later], used[later])
                jobs[c], running, used[c] = _alone(lam[c], mu[c], width[c], quantum[c], vacation)
                turn[c] = away * running / (1 - running)
            if (np.abs(jobs - before) <= 1e-9 * jobs).all():
                return ClassMeans._of_jobs(jobs, given, "approximate" if lam.size > 1 else "exact")
    raise ConvergenceError(f"the classes' turns did not settle in {_MOST_ROUNDS:,} rounds")


def _vacation(switch: Floats, turn: Floats, used: Floats) -> Floats:
    """Return the rates round a cycle whose even phases are turns, and odd phases switches.

    The class's own turn is phase 0, and its rate out is left for the caller.
    """
    size = 2 * switch.size
    rates = np.zeros((size, size))
    for k in range(1, switch.size):
        rates[2 * k - 1, 2 * k : 2 * k + 2] = np.array([used[k], 1 - used[k]]) / switch[k - 1]
        rates[2 * k, 2 * k + 1] = used[k] / turn[k]
    rates[-1, 0] = 1 / switch[-1]
    return rates


def _alone(
    lam: float, mu: float, slots: int, quantum: float, cycle: Floats
) -> tuple[float, float, float]:
    """Return a class's mean jobs, the share of time that it runs, and of its turns that it uses."""

    def blocks(level: int) -> Blocks:
        local, down = cycle.copy(), np.zeros_like(cycle)
        local[0, 1] = 1 / quantum
        down[0, int(level == 1)] = mu * min(level, slots)  # the last job ends the turn
        if level == 0:  # an empty turn is skipped
            local[-1, 1], local[-1, 0] = local[-1, 1] + local[-1, 0], 0
        return lam * np.eye(len(cycle)), local, down

    levels = Levels(blocks, max(slots, 2))
    with_work = levels.low[1:].sum(axis=0) + levels.high
    return levels.mean, with_work[0], with_work[-1] / (with_work[-1] + levels.low[0, -1])
