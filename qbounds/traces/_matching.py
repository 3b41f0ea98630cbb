"""Choose a Markov-modulated Poisson process whose counts vary as a log's do.

At each width of window, two figures are matched by least squares. The variance of the counts says
how far the rate swings, and for how long. Their skewness tells rare high bursts from long mild
ones, which have the same variance and need very different pools.

The phases stand in a row, and each leads only to its neighbours. So a phase brings three numbers
to fit: its arrival rate, and the rates of entering and leaving it. Time is counted in mean gaps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from qbounds._arrays import Floats

_NEAR_ENOUGH = 0.1  # an error that even a width with countless windows is allowed
_FASTEST_SWITCH = 100.0  # for each mean gap
_HIGHEST_BURST = 1e5  # times the calmest rate
_WIDEST_SPREAD = 1e11  # of all the rates; MarkovModulated takes ten times this
_WORTH_A_PHASE = 8.0  # a fall in the misfit; a needless third phase gains up to about 5 by chance
_STEPS = 40  # of the search, from each start


class Moments(NamedTuple):
    """The counts' variance over their mean, and their skewness, at each width."""

    dispersion: Floats
    skewness: Floats


class Row(NamedTuple):
    """Phases in a row: their arrival rates, and the rates to the next phase and back from it."""

    rates: Floats
    onward: Floats
    back: Floats

    @property
    def switching(self) -> Floats:
        return np.diag(self.onward, 1) + np.diag(self.back, -1)

    @property
    def shares(self) -> Floats:
        weights = np.cumprod(np.append(1, self.onward / self.back))
        return weights / weights.sum()

    def moments(self, widths: Floats) -> Moments:
        """Given the rate's path, a count is Poisson with the rate's integral M as its mean.

        Let Q be the generator, and E hold the rates less their mean. Put Q on the diagonal of a
        block matrix, and E above it. Then block j of the first row of its exponential, times j!,
        holds the jth central moment of M by first and last phase.
        """
        phases, shares, switching = self.rates.size, self.shares, self.switching
        generator = switching - np.diag(switching.sum(axis=1))
        excess = np.diag(self.rates / (shares @ self.rates) - 1)
        blocks = np.kron(np.eye(4), generator) + np.kron(np.eye(4, k=1), excess)
        first_row = expm(widths[:, None, None] * blocks)[:, :phases]
        sums = (shares @ first_row).reshape(-1, 4, phases).sum(axis=2)
        second, third = 2 * sums[:, 2], 6 * sums[:, 3]
        variance = widths + np.maximum(second, 0)
        return Moments(variance / widths, (widths + 3 * second + third) / variance**1.5)


POISSON = Row(np.ones(1), np.empty(0), np.empty(0))


class _Candidate(NamedTuple):
    row: Row
    misfit: float


def matched(widths: Floats, windows: Floats, measured: Moments, most_phases: int) -> Row:
    """Add one phase at a time, for as long as that helps."""
    best = _Candidate(POISSON, math.inf)
    for _ in range(most_phases - 1):
        starts = _with_another_phase(best.row, widths, measured)
        candidates = [_refined(start, widths, windows, measured) for start in starts]
        found = min(candidates, key=lambda candidate: candidate.misfit)
        if found.misfit > best.misfit - _WORTH_A_PHASE:
            break
        best = found
    return best.row


def _with_another_phase(row: Row, widths: Floats, measured: Moments) -> list[Row]:
    """Return starts for the search: a short, a middling and a long burst, at either end."""
    starts = []
    ends = [row, Row(row.rates[::-1], row.back[::-1], row.onward[::-1])]
    for end in ends[: row.rates.size]:
        for spell in np.geomspace(widths[0], widths[-1], 3):
            # In windows shorter than a spell, the dispersion is 1 + variance * width.
            variance = max(np.interp(spell, widths, measured.dispersion) - 1, 0.1) / spell
            share = 0.3 / (1 + variance)
            rate = end.rates[-1] * (1 + 2 * math.sqrt(variance / share))
            starts.append(
                Row(
                    rates=np.append(end.rates, rate),
                    onward=np.append(end.onward, share / spell),
                    back=np.append(end.back, 1 / spell),
                )
            )
    return starts


def _refined(start: Row, widths: Floats, windows: Floats, measured: Moments) -> _Candidate:
    """Search on the logarithms of the rates. No spell may outlast the log, on average."""
    phases, span = start.rates.size, float(widths[-1] * windows[-1])
    # These are the standard errors for normal counts, so that a few wide windows count for little.
    dispersion_error = np.sqrt(2 / windows + _NEAR_ENOUGH**2)
    skewness_error = np.sqrt(6 / windows + _NEAR_ENOUGH**2)
    dispersion = np.maximum(measured.dispersion, 1)  # no such process has less

    def row_at(point: Floats) -> Row:
        return Row(*np.split(np.exp(point), [phases, 2 * phases - 1]))

    def errors(point: Floats) -> Floats:
        model = row_at(point).moments(widths)
        return np.append(
            np.log(model.dispersion / dispersion) / dispersion_error,
            (np.arcsinh(model.skewness) - np.arcsinh(measured.skewness)) / skewness_error,
        )

    reach = math.sqrt(min(_HIGHEST_BURST, _WIDEST_SPREAD / span))
    sizes = [phases, 2 * phases - 2]
    lower = np.log(np.repeat([1 / reach, 1 / span], sizes))
    upper = np.log(np.repeat([reach, _FASTEST_SWITCH], sizes))
    centred = start.rates / math.sqrt(start.rates.min() * start.rates.max())
    point = np.log(np.concatenate([centred, start.onward, start.back]))
    point = np.clip(point, lower + 0.01, upper - 0.01)
    found = least_squares(
        errors, point, bounds=(lower, upper), ftol=1e-4, diff_step=1e-5, max_nfev=_STEPS
    )
    return _Candidate(row_at(found.x), 2 * found.cost)
