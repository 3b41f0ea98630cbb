"""The two modified models of Golubchik and Lui (1997), solved level by level."""

import warnings
from typing import get_args

import numpy as np
from scipy.linalg.lapack import dgtsv

from qbounds._arguments import one_of
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ConvergenceError
from qbounds.hysteresis._cells import MAX_STATES, Cells
from qbounds.hysteresis._exact import exact
from qbounds.hysteresis._repeating import Tail
from qbounds.hysteresis.model import Hysteresis, Variant
from qbounds.hysteresis.solution import Solution

_TOLERANCE = 0.1
_ROUND_OFF = 1e-6  # a model is not on the wrong side by a smaller relative amount


def decomposition(
    scaler: Hysteresis, variant: Variant, *, max_states: int = MAX_STATES, progress: bool = True
) -> Solution:
    """Solve one of the paper's modified models. **These are not bounds in general.**

    The paper's theorem 4 says that they enclose the real system. They do on its own example, but
    either can fall on the wrong side, as Chapter 5 of the book shows. Use `exact` or
    `qbounds.bound` for a number to rely on.

    Each level is solved alone, as a stochastic complement (theorems 3 and 5), and the levels are
    then weighted by the aggregated chain (eqs. 21 to 24). With fewer than three servers, or instant
    set-up, both models are the real system.

    Parameters
    ----------
    scaler
        The system.
    variant
        What is left when the level falls: ``"upper"`` leaves one server active (eq. 26), and
        ``"lower"`` makes all of the new level's servers active at once (eq. 27).
    max_states, progress
        As for `exact`.

    Warns
    -----
    AccuracyWarning
        If the mean wait is more than 10% from the real system's, or on the wrong side of it. The
        real system is solved too, to find out. The rates of starting and stopping are the modified
        model's own, and are not checked.

    Examples
    --------
    >>> scaler = Hysteresis(arrival_rate=270, service_rate=60, setup_rate=1200,
    ...                     forward=(25, 50, 75, 100), reverse=(12, 24, 49, 74))
    >>> round(decomposition(scaler, "upper").response_time, 6)
    0.328654
    """
    one_of("variant", variant, get_args(Variant))
    cells = Cells(scaler, max_states)
    if scaler._instant or scaler.servers == 1:
        return exact(scaler, max_states=max_states, progress=progress)
    modified = _solve(scaler, cells, variant, progress)
    real = exact(scaler, max_states=max_states, progress=progress)
    if fault := _fault(modified.waiting_time, real.waiting_time, variant):
        warnings.warn(
            f"the {variant} model's mean wait, {modified.waiting_time:.6g}, is {fault} the real "
            f"system's, {real.waiting_time:.6g}; use qbounds.hysteresis.exact",
            AccuracyWarning,
            stacklevel=2,
        )
    return modified


def _fault(modified: float, real: float, variant: Variant) -> str:
    """Say how a modified model's mean wait would mislead, if it would."""
    if variant == "upper" and modified < real * (1 - _ROUND_OFF):
        return "below"
    if variant == "lower" and modified > real * (1 + _ROUND_OFF):
        return "above"
    return "more than 10% from" if abs(modified - real) > _TOLERANCE * real else ""


def _solve(scaler: Hysteresis, cells: Cells, variant: Variant, progress: bool) -> Solution:
    servers, offered, tail = scaler.servers, scaler.arrival_rate / scaler.service_rate, Tail(scaler)
    sets, shares, entering, up_rate = [np.ones(1)], np.ones(1), np.ones(1), offered  # eq. 21
    states = [np.zeros((3, 1), dtype=np.intp)]
    with Progress("qbounds", progress) as bar:
        for level in range(1, servers + 1):
            bar.update((level / servers) ** 2, f"level {level:,} of {servers:,}")
            given = _conditional(scaler, cells, tail, level, entering, variant)
            active = np.arange(1, level + 1)
            # One more state of the aggregated birth-death chain, with its total kept at 1.
            down_rate = float(active @ given[:, 0])  # eq. 23
            if not up_rate + down_rate > 0:
                raise ConvergenceError(f"the flows into and out of level {level} both underflow")
            shares = np.append(shares * down_rate, shares[-1] * up_rate)
            shares /= shares.sum()
            up_rate = offered * float(given[:, -1].sum())  # eq. 22
            # Theorem 5's z. If the level is never left upwards, no higher level has any weight.
            entering = given[:, -1] * (offered / up_rate) if up_rate > 1e-300 else np.eye(level)[-1]
            jobs = cells.jobs[cells.first[level] : cells.first[level + 1]]
            sets.append(given.ravel())
            states.append(np.reshape(np.broadcast_arrays(jobs, active[:, None], level), (3, -1)))
    weights = np.concatenate([share * given for share, given in zip(shares, sets, strict=True)])
    jobs, active, levels = np.concatenate(states, axis=1)
    return Solution(scaler, (jobs, active, levels), weights, tail)  # eq. 24


def _conditional(
    scaler: Hysteresis, cells: Cells, tail: Tail, level: int, entering: Floats, variant: Variant
) -> Floats:
    """Return the distribution on a level's boundary states, by active servers and then jobs.

    In the stochastic complement a move up returns to one state (theorem 3), and a move down returns
    as ``entering`` says (theorem 5). Its stationary distribution is a mix of the times spent in the
    level from those two starts, in the proportion that balances the flows.
    """
    offered, setup_rate = (
        r / scaler.service_rate for r in (scaler.arrival_rate, scaler.setup_rate)
    )
    start, width = cells.first[level], cells.first[level + 1] - cells.first[level]
    # Two starts, from below and from above, each with a row for every number of active servers.
    times = np.zeros((level, 2, width))
    times[: entering.size, 0, cells.from_below(level) - start] = entering
    if level < scaler.servers:
        times[0 if variant == "upper" else -1, 1, cells.from_above(level) - start] = 1
    # Within a level the active servers only increase, so each row is one tridiagonal solve.
    for row, active in enumerate(range(1, level + 1)):
        setups, last = (level - active) * setup_rate, level == scaler.servers
        outflow = np.full(width, offered + active + setups)
        if last:  # an excursion into the tail comes back to the last column
            outflow[-1] = tail.returns[row].sum() + active + setups
        arrivals, departures = np.full(width - 1, -offered), np.full(width - 1, -float(active))
        times[row] = dgtsv(arrivals, outflow, departures, times[row].T)[3].T
        times[row + 1 : row + 2] += setups * times[row]
        if last:
            times[:, 0, -1] += times[row, 0, -1] * tail.returns[row]
    given, from_above = times[:, 0], times[:, 1]
    if level < scaler.servers:
        rises, falls = offered * given[:, -1].sum(), np.arange(1, level + 1) @ from_above[:, 0]
        given = falls * given + rises * from_above
    return given / given.sum()
