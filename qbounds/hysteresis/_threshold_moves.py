"""The moves from one set of thresholds to another, which keep the thresholds in order."""

from collections.abc import Iterator
from itertools import combinations, product

Point = tuple[int, ...]  # the forward thresholds, then the reverse ones
Move = tuple[tuple[int, int], ...]  # (position in a point, direction) pairs


def moves(size: int, in_pairs: bool = False) -> Iterator[Move]:
    """Move one threshold, the last few forward ones, or both of a server's; and perhaps any two."""
    half = size // 2
    for sign in (1, -1):
        yield from (((i, sign),) for i in range(size))
        yield from (tuple((k, sign) for k in range(i, half)) for i in range(half - 1))
        yield from (((i, sign), (half + i, sign)) for i in range(half))
    if in_pairs:
        for pair, signs in product(combinations(range(size), 2), product((1, -1), repeat=2)):
            yield tuple(zip(pair, signs, strict=True))


def tightest(size: int) -> Point:
    """The lowest thresholds that are allowed."""
    half = size // 2
    return (*range(2, half + 2), *range(1, half + 1))


def moved(point: Point, move: Move, step: int) -> Point:
    """Move thresholds in turn, each pushing others ahead of it to keep them in order."""
    half, lowest = len(point) // 2, tightest(len(point))
    # Measured from the lowest thresholds, the only rules are that no entry is negative, that each
    # row is non-decreasing, and that the forward row is at least the reverse one.
    slack = [value - least for value, least in zip(point, lowest, strict=True)]
    for position, sign in move:
        value = max(point[position] - lowest[position] + sign * step, 0)
        row, column = divmod(position, half)
        if sign > 0:
            for r, c in product(range(row + 1), range(column, half)):
                slack[r * half + c] = max(slack[r * half + c], value)
        else:
            for r, c in product(range(row, 2), range(column + 1)):
                slack[r * half + c] = min(slack[r * half + c], value)
    return tuple(value + least for value, least in zip(slack, lowest, strict=True))
