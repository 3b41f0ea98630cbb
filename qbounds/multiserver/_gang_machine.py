"""A gang-scheduled machine, and what follows from the conservation of its work."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from qbounds._arguments import exactly, positive, rates_for, require_stable, whole
from qbounds._arrays import Floats, Ints
from qbounds.multiserver._levels import check_size


class Machine(NamedTuple):
    """The checked arguments, each with an entry for each class."""

    arrivals: Floats
    services: Floats
    slots: Ints
    quanta: Floats
    overheads: Floats

    @classmethod
    def checked(
        cls,
        arrival_rates: Iterable[float],
        service_rates: Iterable[float],
        slots: Iterable[int],
        quanta: Iterable[float],
        overheads: Iterable[float],
    ) -> Self:
        arrivals = rates_for("class", "arrival_rates", arrival_rates, positive)
        size = len(arrivals)
        services = exactly(size, "service_rates", service_rates, positive)
        lengths = exactly(size, "quanta", quanta, positive)
        switches = exactly(size, "overheads", overheads, positive)
        widths = exactly(size, "slots", slots, whole)
        check_size(2 * size, max(widths) + 1, f"{size} classes with {max(widths):,} slots")
        machine = cls(*map(np.array, (arrivals, services, widths, lengths, switches)))
        require_stable(float(machine.loads.sum()))
        return machine

    @property
    def classes(self) -> int:
        return self.arrivals.size

    @property
    def loads(self) -> Floats:
        """The share of the time that each class would need if it always filled its slots."""
        return self.arrivals / self.services / self.slots

    @property
    def one_slot_each(self) -> bool:
        return bool((self.slots == 1).all())

    @property
    def alike(self) -> bool:
        """Whether all the classes are the same."""
        return all((entries == entries[0]).all() for entries in self)

    @property
    def shortest_round(self) -> float:
        """The mean time for a round of turns if all slots were filled; really it is no less."""
        return float(self.overheads.sum() / (1 - self.loads.sum()))

    @property
    def least_strains(self) -> Floats:
        """The work that the shortest round brings each class, in quanta. It must be below 1."""
        return self.loads * self.shortest_round / self.quanta

    def surely_stable(self, which: int) -> bool:
        """Whether a class keeps up even if the others run their jobs one at a time."""
        longest_allowed = self.quanta[which] / self.loads[which]
        turns = np.minimum(self.quanta, self.arrivals / self.services * longest_allowed)
        turns[which] = self.quanta[which]
        return bool(self.overheads.sum() + turns.sum() < longest_allowed)


class Law(NamedTuple):
    """The classes' mean numbers of jobs have ``weights @ jobs == total``, or at least that."""

    weights: Floats
    total: float


def conservation(machine: Machine) -> Law:
    """Return the law for the mean work, which is an equality if each class has one slot.

    The work is that of one queue that never switches, plus what is present during a switch. That is
    what came since each class's last turn, and what its quantum then made it leave behind.
    """
    loads, load = machine.loads, machine.loads.sum()
    sizes = 1 / machine.services / machine.slots
    unswitched = float(loads @ sizes / (1 - load))
    if not machine.one_slot_each:
        return Law(sizes, unswitched)
    switching, strains = machine.overheads.sum(), machine.least_strains
    in_switches = load * (switching + machine.overheads @ (machine.overheads / switching)) / 2
    in_turns = machine.shortest_round * (load**2 - loads @ loads) / 2
    return Law(sizes * (1 - strains), float(unswitched + in_switches + in_turns + sizes @ strains))
