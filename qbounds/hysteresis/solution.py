"""A stationary distribution of the autoscaler, and the measures that follow from it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qbounds._arguments import EPSILON, function, whole
from qbounds._arrays import Floats, Ints
from qbounds.errors import ConvergenceError, ModelError
from qbounds.hysteresis._repeating import Tail
from qbounds.hysteresis.model import Hysteresis

_BLOCK = 250_000  # tail states handled at a time
_MOST_TERMS = 5_000_000
_LONGEST = 10_000_000


class Solution:
    """The long-run behaviour of a `Hysteresis` system, as found by `exact` or `decomposition`.

    A probability below about 1e-300 may come out as 0.

    Attributes
    ----------
    response_time, waiting_time, jobs
        The means.
    active_servers
        The mean number of servers that are serving. An active server is never idle, so this
        is ``arrival_rate / service_rate`` whatever the thresholds.
    starting_servers
        The mean number that are setting up.
    start_rate
        Set-ups begun per unit of time. The first server has none, and is not counted.
    stop_rate, cancel_rate
        How often the level falls with every server active, so that one stops; and with a set-up
        under way, which is cancelled. They sum to ``start_rate``.
    rate_matrix
        R. Its rows and columns stand for 1 to K active servers.
    states
        The number of states in the boundary.

    Examples
    --------
    >>> from qbounds.hysteresis import exact
    >>> scaler = Hysteresis(arrival_rate=1.5, service_rate=1, setup_rate=0.5,
    ...                     forward=[10], reverse=[5])
    >>> solved = exact(scaler)
    >>> round(solved.active_servers, 6), round(solved.start_rate, 4)
    (1.5, 0.0364)
    """

    def __init__(
        self, scaler: Hysteresis, states: tuple[Ints, Ints, Ints], weights: Floats, tail: Tail
    ) -> None:
        self._scaler, self._states, self.rate_matrix = scaler, states, tail.rate_matrix
        jobs, active, level = states
        servers, self._border = scaler.servers, int(jobs.max())
        at_border = (jobs == self._border) & (level == servers)
        border = np.bincount(active[at_border] - 1, weights[at_border], servers).astype(float)
        in_tail = tail.summed(border)
        total = weights.sum() + in_tail.sum()
        self._weights, self._at_border = weights, border = weights / total, border / total
        in_tail /= total
        beyond = float((in_tail + tail.summed(in_tail)).sum())  # the last term of eq. 25

        def linear(cost: Ints, tail_cost: Ints) -> float:
            return float(weights @ cost + in_tail @ tail_cost)

        phases = np.arange(1, servers + 1)
        self.states = jobs.size
        self.jobs = linear(jobs, np.full(servers, self._border)) + beyond
        self.response_time = self.jobs / scaler.arrival_rate
        waiting = linear(jobs - active, self._border - phases) + beyond
        self.waiting_time = waiting / scaler.arrival_rate
        self.active_servers = linear(active, phases)
        self.starting_servers = linear(level - active, servers - phases)

        rises = jobs == np.array([-1, *scaler.forward, -1])[level]
        falls = jobs == np.array([-2, -2, *scaler.reverse])[level] + 1
        self.start_rate = scaler.arrival_rate * float(weights[rises].sum())
        self.stop_rate, self.cancel_rate = (
            scaler.service_rate * float(weights[which] @ active[which])
            for which in (falls & (active == level), falls & (active < level))
        )

    def __repr__(self) -> str:
        shown = ("response_time", "jobs", "active_servers", "starting_servers", "start_rate")
        return f"Solution({', '.join(f'{name}={getattr(self, name):.6g}' for name in shown)})"

    def queue_lengths(self, longest: int) -> Floats:
        """Return the probabilities of 0, 1, ..., ``longest`` jobs, counting those in service.

        Examples
        --------
        >>> from qbounds.hysteresis import exact
        >>> exact(Hysteresis(arrival_rate=1, service_rate=2, setup_rate=1)).queue_lengths(3)
        array([0.5   , 0.25  , 0.125 , 0.0625])
        """
        if whole("longest", longest, minimum=0) > _LONGEST:
            raise ModelError(f"longest must be at most {_LONGEST:,}, not {longest!r}")
        lengths = np.zeros(int(longest) + 1)
        boundary = np.bincount(self._states[0], self._weights)[: lengths.size]
        lengths[: boundary.size] = boundary
        for first, block in self._tail_blocks():
            if first >= lengths.size:
                break
            lengths[first : first + len(block)] = block.sum(axis=1)[: lengths.size - first]
        return lengths

    def mean(self, reward: Callable[[Any, Any, Any], Any], *, vectorized: bool = False) -> float:
        """Return the long-run mean of ``reward(jobs, active, level)``.

        The reward is called once for each state, or on arrays of floats if ``vectorized``. The
        infinite tail is summed until its probability is below 1e-30 and its terms no longer count.

        Examples
        --------
        >>> from qbounds.hysteresis import exact
        >>> solved = exact(Hysteresis(arrival_rate=1, service_rate=2, setup_rate=1))
        >>> round(solved.mean(lambda jobs, active, level: jobs > 2), 6)
        0.125
        """
        try:
            function("reward", reward)(*np.ones((3, 1)) if vectorized else (1, 1, 1))
        except TypeError as error:
            raise ModelError(f"reward must take (jobs, active, level), but {error}") from error
        terms = _rewarded(reward, vectorized, self._weights, *self._states)
        total, size, servers = terms.sum(), np.abs(terms).sum(), self._scaler.servers
        for first, block in self._tail_blocks():
            step, phase = np.indices(block.shape).reshape(2, -1)
            level = np.full(step.size, servers)
            terms = _rewarded(reward, vectorized, block.ravel(), first + step, phase + 1, level)
            total, size = total + terms.sum(), size + np.abs(terms).sum()
            if block.sum() < 1e-30 and np.abs(terms).sum() < EPSILON * size:
                break
            if (first - self._border) * servers > _MOST_TERMS * (10 if vectorized else 1):
                raise ConvergenceError(
                    f"the tail falls too slowly to sum a reward over it: {block[-1].sum():.1e} "
                    f"of the time is still spent at {first + len(block) - 1:,} jobs"
                )
        return float(total)

    def _tail_blocks(self) -> Iterator[tuple[int, Floats]]:
        """Yield a number of jobs and the probabilities from there on, until they underflow."""
        first, power = self._border + 1, self.rate_matrix
        block = self._at_border[None] @ power
        while block.sum() > 1e-300:
            yield first, block
            first, block = first + len(block), block @ power
            if block.size < _BLOCK:
                block, power = np.vstack([block, block @ power]), power @ power


def _rewarded(
    reward: Callable[..., Any], vectorized: bool, weights: Floats, *states: Ints
) -> Floats:
    """Return each state's reward times its weight. States that never occur are not asked."""
    occurs = weights > 0
    arguments = [part[occurs] for part in states]
    if vectorized:  # floats, because jobs**8 would silently overflow an array of integers
        values = np.asarray(reward(*(part.astype(float) for part in arguments)))
        if values.shape != arguments[0].shape or values.dtype.kind not in "biuf":
            raise ModelError("a vectorized reward must return one real number for each state")
    else:
        values = np.array([_number(v) for v in map(reward, *(a.tolist() for a in arguments))])
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        state = tuple(int(part[i]) for part in arguments)
        raise ModelError(f"reward{state} must be a finite number")
    return weights[occurs] * values


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan
