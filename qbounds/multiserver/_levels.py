"""One queue in a random environment: a QBD whose first few levels have their own rates."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from qbounds._arrays import Floats
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.markov.qbd import solve_qbd

Blocks = tuple[Floats, Floats, Floats]

MOST_PHASES = 1500
_MOST_STATES = 100_000


def check_size(phases: int, levels: int, cause: str) -> None:
    if phases > MOST_PHASES or phases * levels > _MOST_STATES or levels > 20_000:
        raise ModelError(
            f"{cause} would need {phases:,} phases on each of {levels:,} levels; the limits are "
            f"{MOST_PHASES:,} phases, 20,000 levels and {_MOST_STATES:,} states"
        )


@contextmanager
def round_off_reported() -> Iterator[None]:
    """Within a public function, pass on the QBDs' last warning only, at the caller's line."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for warning in {warning.category: warning for warning in caught}.values():
        level = 4 if warning.category is AccuracyWarning else 3
        warnings.warn(warning.message, stacklevel=level)


def with_diagonal(up: Floats, local: Floats, down: Floats) -> Blocks:
    local = local - np.diag(local.diagonal())
    return up, local - np.diag((up + local + down).sum(axis=1)), down


class Levels:
    """The stationary distribution, given each level's rates (up, local, down) off the diagonal.

    ``blocks(n)`` must be the same for all ``n >= repeats_from``, which is at least 1.

    Attributes
    ----------
    low
        The probabilities of the levels below ``repeats_from``, a row each.
    high
        The probability of each phase, summed over all the other levels.
    mean
        The mean level.
    """

    def __init__(self, blocks: Callable[[int], Blocks], repeats_from: int) -> None:
        up, local, down = with_diagonal(*blocks(repeats_from))
        size, parts = len(up), []
        for level in range(repeats_from):
            rates = with_diagonal(*blocks(level))
            for step, block in zip((1, 0, -1), rates, strict=True):
                rows, columns = np.nonzero(block)
                parts.append(
                    (block[rows, columns], rows + level * size, columns + (level + step) * size)
                )
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        states = repeats_from * size
        matrix = sparse.csr_array((values, (rows, columns)), shape=(states, states + size))
        solved = solve_qbd(
            up=up,
            local=local,
            down=down,
            boundary=matrix[:, :states],
            boundary_up=matrix[:, states:],
            boundary_down=np.pad(down, ((0, 0), (states - size, 0))),
            rare_phases=False,  # the survey's solvers add up over the phases
        )
        self.low, self.rate_matrix = solved.boundary.reshape(-1, size), solved.rate_matrix
        self.high = np.linalg.solve(np.eye(size) - self.rate_matrix.T, solved.first)
        low_mean = np.arange(repeats_from) @ self.low.sum(axis=1)
        self.mean = float(low_mean + solved.mean(boundary=0, first=repeats_from, slope=1))
