"""The groups of slots among which random ties choose."""

import math
from collections import Counter

import numpy as np

from qbounds._arrays import Floats, Ints


def group_ends(heights: Floats, kinds: Ints) -> Ints:
    """For each slot of a line, return the position of the last slot in its group.

    The line is sorted by height, and then by the kind of server. Slots of one height form a group
    if they are of several kinds. Otherwise each is its own group, because a choice among equal
    servers changes nothing that is measured.
    """
    first = heights.searchsorted(heights, side="left")
    last = heights.searchsorted(heights, side="right") - 1
    return np.where(kinds[first] == kinds[last], np.arange(heights.size), last)


def staircase_size(weights: tuple[int, ...]) -> int:
    """Count the lumped states in a period that arrivals alone lead to, if ties are random.

    Each is a choice of how many servers of each weight have filled their slot at one height. The
    weights in a choice all have a slot at as many heights as their greatest common divisor.
    """
    choices = Counter({0: 1})  # by that divisor
    for weight, servers in Counter(weights).items():
        for divisor, count in list(choices.items()):
            choices[math.gcd(divisor, weight)] += count * servers
    return sum(divisor * count for divisor, count in choices.items())


def grid_sides(weights: tuple[int, ...]) -> list[int]:
    """The ways to fill the group of all servers form a grid. Return its sides, shortest first."""
    return sorted(servers + 1 for servers in Counter(weights).values())
