"""Gang scheduling: classes of parallel jobs take turns on one machine.

A turn ends when its quantum does, or when the class runs out of jobs. Arrivals are Poisson, and all
times are exponential. Every argument of the machine has an entry for each class, in turn order.
"""

import warnings
from collections.abc import Iterable

import numpy as np

from qbounds._arguments import overloaded, whole
from qbounds.errors import AccuracyWarning, ModelError, UnstableError
from qbounds.multiserver._classes import ClassMeans
from qbounds.multiserver._gang_machine import Machine
from qbounds.multiserver._gang_means import best_means, of_like_classes
from qbounds.multiserver._gang_simulation import Kernel, Run
from qbounds.multiserver._gang_stability import judge, require_room
from qbounds.multiserver._levels import round_off_reported
from qbounds.results import Estimate
from qbounds.simulation.driver import BATCHES, checked_seed, estimate, require_load

__all__ = ["fixed_point", "simulate"]

_MOST_JUMPS = 1e10


def fixed_point(
    *,
    arrival_rates: Iterable[float],
    service_rates: Iterable[float],
    slots: Iterable[int],
    quanta: Iterable[float],
    overheads: Iterable[float],
) -> ClassMeans:
    """Find each class's means. The result's ``method`` says whether they are exact.

    It uses the first of these that fits, and may take some seconds.

    1. Like classes with one slot each follow exactly from the conservation of work.
    2. The machine's own chain, with the queues cut off where they are rarely found. With few
       slots and jobs of similar lengths, that reaches a load of about 0.97 for two classes, 0.85
       for three, and 0.6 for five.
    3. The fixed point of Squillante, Wang and Papaefthymiou (1996), in which each class takes the
       others' turns to be independent. It is corrected by the chain of each pair of classes, and
       then made to conserve work.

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
        If a class's share of the time is too small. With three classes or more, and several slots,
        that cannot always be decided, and the message then says so.

    Warns
    -----
    AccuracyWarning
        If a mean may be more than about 10% off, or the machine may be unstable. Use `simulate`.

    Examples
    --------
    >>> fixed_point(arrival_rates=(0.3, 1), service_rates=(1, 1), slots=(1, 4),
    ...             quanta=(2, 2), overheads=(0.1, 0.1))
    ClassMeans(response_time=(4.42432, 2.02211), exact)
    """
    machine = Machine.checked(arrival_rates, service_rates, slots, quanta, overheads)
    require_room(machine)
    if machine.one_slot_each and machine.alike:
        found = of_like_classes(machine)
        return ClassMeans._of_jobs(found.jobs, machine.arrivals.tolist(), found.method)
    with round_off_reported():
        verdict = judge(machine)
        for which, strain in verdict.doubts.items():
            if overloaded(strain):
                raise UnstableError(
                    f"the machine is probably unstable, but that is not sure: the load of class "
                    f"{which} on its share of the time is estimated at {strain:.3g}, and must be "
                    "below 1. Give it a longer quantum, or check with gang_scheduling.simulate"
                )
        found = best_means(machine, verdict)
    if found.doubt:
        message = f"these means may be more than 10% off: {found.doubt}."
        if verdict.doubts:
            which, strain = max(verdict.doubts.items(), key=lambda doubt: doubt[1])
            message += (
                f" It is not even sure that the machine is stable: the load of class {which} on "
                f"its share of the time is only estimated, at {strain:.3g}."
            )
        warnings.warn(f"{message} Use gang_scheduling.simulate", AccuracyWarning, stacklevel=2)
    return ClassMeans._of_jobs(found.jobs, machine.arrivals.tolist(), found.method)


def simulate(
    *,
    arrival_rates: Iterable[float],
    service_rates: Iterable[float],
    slots: Iterable[int],
    quanta: Iterable[float],
    overheads: Iterable[float],
    customers: int = 1_000_000,
    seed: int | None = None,
) -> tuple[Estimate, ...]:
    """Estimate each class's mean response time from one run. The machine is as for `fixed_point`.

    Parameters
    ----------
    customers
        How many jobs to count, of all the classes together.
    seed
        Give one to repeat a run.

    Warns
    -----
    AccuracyWarning
        For each class whose estimate needs a longer run. An unstable machine's always does.

    Examples
    --------
    >>> found = simulate(arrival_rates=(0.3, 1), service_rates=(1, 1), slots=(1, 4),
    ...                  quanta=(2, 2), overheads=(0.1, 0.1), customers=200_000, seed=1)
    >>> [round(each.mean) for each in found]
    [4, 2]
    """
    machine = Machine.checked(arrival_rates, service_rates, slots, quanta, overheads)
    customers, seed = whole("customers", customers, minimum=BATCHES), checked_seed(seed)
    require_room(machine)
    require_load(float(machine.loads.min()))
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        guess = judge(machine).guess
    arriving = machine.arrivals.sum()
    shares = machine.arrivals / arriving
    # A job makes two jumps itself. While any is present, each round makes up to two for each class.
    a_round = machine.overheads.sum() + guess.turns.sum()
    jumps = 2 + 2 * machine.classes * min(guess.jobs.sum(), 1) / (a_round * arriving)
    if (total := jumps * max(customers, BATCHES / shares.min())) > _MOST_JUMPS:
        raise ModelError(
            f"customers={customers:,} would take about {total:.1g} events, with at least {BATCHES} "
            f"jobs of each class; the limit is {_MOST_JUMPS:.0g}"
        )
    relaxation = guess.relaxation(machine)
    if not np.isfinite(relaxation):  # it may well be unstable, so no run is long enough
        relaxation = customers / arriving
    run = Run(machine, int(np.clip(jumps * customers / 4000, 16, 2**15)), seed)
    found = []
    for which, share in enumerate(shares):
        kernel = Kernel(run, which, float(machine.arrivals[which]), relaxation)
        count = max(round(customers * share), BATCHES)
        found.append(estimate(kernel, "response_time", customers=count, seed=seed))
    return tuple(found)
