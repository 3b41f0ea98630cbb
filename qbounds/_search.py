"""The search for the fewest servers that pass a test."""

from collections.abc import Callable

_MOST_DOUBLINGS = 30


def first_passing(enough: Callable[[int], bool], too_few: int, step: int) -> int | None:
    """Return a size that passes, just above one that does not: by doubling, and then bisection."""
    for _ in range(_MOST_DOUBLINGS):
        if enough(too_few + step):
            break
        too_few += step
        step *= 2
    else:
        return None
    passing = too_few + step
    while passing - too_few > 1:
        middle = (too_few + passing) // 2
        if enough(middle):
            passing = middle
        else:
            too_few = middle
    return passing
