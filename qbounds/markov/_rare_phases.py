"""A QBD's matrix R with no subtraction, so that even its tiniest entries keep their digits.

The quick method leaves an error of about 1e-16 in every entry, which swamps a phase that is rare.
Here every step adds, multiplies or divides numbers that are not negative. A diagonal is never
updated: it is the sum of the rates that leave its row, as in state reduction.
"""

import numpy as np

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats

_MISMATCH = 1e-11
_UNDERFLOW = 1e-280  # an entry this small may have lost its digits by any method


def has_every_digit(rates: Floats, up: Floats, local: Floats, down: Floats) -> bool:
    """Say whether R solves its equation in every entry, relative to that entry's own size."""
    leaving = rates * -local.diagonal()
    entering = up + rates @ (local - np.diag(local.diagonal()) + rates @ down)
    return bool((np.abs(entering - leaving) <= _MISMATCH * leaving + _UNDERFLOW).all())


def without_subtracting(up: Floats, local: Floats, down: Floats) -> Floats:
    """Find R by cyclic reduction, in which each step doubles the levels that it accounts for."""
    rise, fall = up, down
    stay = lowest = local - np.diag(local.diagonal())
    for _ in range(100):
        times = _times(stay, (rise + fall).sum(axis=1))
        after_rise, after_fall = rise @ times, fall @ times
        there_and_back = after_rise @ fall
        lowest = lowest + there_and_back
        if (there_and_back <= EPSILON * lowest + _UNDERFLOW).all():
            return up @ _times(lowest, down.sum(axis=1))
        stay = stay + there_and_back + after_fall @ rise
        rise, fall = after_rise @ rise, after_fall @ fall
    raise np.linalg.LinAlgError


def _times(moves: Floats, exits: Floats) -> Floats:
    """Return the mean time spent in each state before an exit, from each state.

    That is the inverse of minus the generator. The diagonal of ``moves`` is ignored. The first half
    of the states is solved alone, and then the second, with its trips through the first cut out.
    """
    if len(exits) == 1:
        if not exits[0] > 0:
            raise np.linalg.LinAlgError
        return 1 / exits[None]
    first, second = slice(len(exits) // 2), slice(len(exits) // 2, None)
    across, back = moves[first, second], moves[second, first]
    in_first = _times(moves[first, first], exits[first] + across.sum(axis=1))
    crossing, returning = in_first @ across, back @ in_first
    in_second = _times(
        moves[second, second] + back @ crossing, exits[second] + returning @ exits[first]
    )
    times = np.empty(moves.shape)
    times[second, second] = in_second
    times[first, second] = crossing @ in_second
    times[second, first] = in_second @ returning
    times[first, first] = in_first + times[first, second] @ returning
    return times
