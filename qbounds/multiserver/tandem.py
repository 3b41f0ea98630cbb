"""Two queues in series, where the first server may idle to keep jobs out of a dearer second buffer.

Arrivals are Poisson and services exponential. A state is the two queue lengths, and a policy says
whether the first server works. The second always does.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from qbounds._arguments import (
    exactly,
    non_negative,
    overloaded,
    positive,
    require_stable,
    stable_load,
    whole,
)
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError

__all__ = ["Control", "optimal", "safety_stock"]

Serves = NDArray[np.bool_]

_EDGE = 1e-10  # the most time that may be spent at a cap
_MAX_STATES = 300_000
_FURTHEST = 10**6  # the longest first queue for which a stock is looked at


@dataclass(frozen=True, eq=False, repr=False)
class Control:
    """A policy and its long-run means, on a chain whose caps are reached under 1e-10 of the time.

    Attributes
    ----------
    cost
        The mean holding cost per unit of time.
    jobs
        The mean length of each queue.
    stocks
        For each length of the first queue up to half its cap, the length of the second at which
        the first server stops. For a policy that never stops, that is the second cap.

    Examples
    --------
    >>> optimal(arrival_rate=0.7, service_rates=(1.5, 1), holding_costs=(1, 3)).stocks[1:8]
    (2, 3, 3, 3, 4, 4, 4)
    """

    cost: float
    jobs: tuple[float, float]
    stocks: tuple[int, ...]

    def __repr__(self) -> str:
        return f"Control(cost={self.cost:.6g}, jobs=({self.jobs[0]:.6g}, {self.jobs[1]:.6g}))"


class _Tandem:
    def __init__(
        self, arrival_rate: float, service_rates: Iterable[float], holding_costs: Iterable[float]
    ) -> None:
        arrival_rate = positive("arrival_rate", arrival_rate)
        rates = exactly(2, "service_rates", service_rates, positive)
        stable_load(arrival_rate, min(rates))  # the worse load is the one to report
        self.loads = [stable_load(arrival_rate, rate) for rate in rates]
        self.costs = np.array(exactly(2, "holding_costs", holding_costs, positive))
        if max(rates) > 1e6 * min(rates) or self.costs.max() > 1e3 * self.costs.min():
            raise ModelError(
                f"service_rates={rates} may differ by a factor of at most a million, and "
                f"holding_costs={tuple(self.costs.tolist())} by at most a thousand"
            )

    def solve(self, serves: Serves) -> tuple[Floats, Floats]:
        """Return the stationary probabilities, and each state's value relative to the empty one."""
        state, (first, second) = (
            np.arange(serves.size).reshape(serves.shape),
            np.indices(serves.shape),
        )
        moves: list[tuple[Any, Any, Any]] = [
            (state[:-1], state[1:], 1.0),
            (state[1:, :-1], state[:-1, 1:], serves[1:, :-1] / self.loads[0]),
            (state[:, 1:], state[:, :-1], 1 / self.loads[1]),
        ]
        source, target, rate = (
            np.concatenate([np.broadcast_to(move[k], move[0].shape).ravel() for move in moves])
            for k in range(3)
        )
        rates = sparse.csr_array((rate, (source, target)), shape=(state.size, state.size))
        block = sparse.csc_array(sparse.diags_array(rates.sum(axis=1)) - rates)[1:, 1:]
        factors = splu(block, diag_pivot_thresh=0.0)
        weights = np.append(1, factors.solve(rates[[0]].toarray()[0, 1:], trans="T"))
        weights /= weights.sum()
        cost = (self.costs[0] * first + self.costs[1] * second).ravel() / self.costs.max()
        values = np.append(0, factors.solve(cost[1:] - weights @ cost))
        return weights.reshape(serves.shape), values.reshape(serves.shape)

    def load_with(self, stock: float) -> float:
        """Return the load on a long first queue, behind which the second has room for the stock."""
        high, room = max(self.loads), max(math.ceil(min(stock, 1e18)), 1)
        log_ratio = math.log(min(self.loads) / high)
        if not log_ratio:
            return high * (1 + 1 / room)
        return high * math.expm1((room + 1) * log_ratio) / math.expm1(room * log_ratio)

    def with_high_caps(self, policy: Callable[[tuple[int, int]], Serves]) -> Control:
        caps = [math.ceil(1.2 * math.log(_EDGE) / math.log(max(self.loads))) + 8, 16]
        with Progress("qbounds") as bar:
            while math.prod(caps) <= _MAX_STATES:
                bar.update(0.5, f"{math.prod(caps):,} states")
                serves = policy((caps[0], caps[1]))
                weights, _ = self.solve(serves)
                margins = weights.sum(axis=1), weights.sum(axis=0)
                if max(abs(margin[-1]) for margin in margins) < _EDGE:
                    first, second = (float(margin @ np.arange(margin.size)) for margin in margins)
                    stocks = tuple(serves[: caps[0] // 2].argmin(axis=1).tolist())
                    return Control(float(self.costs @ (first, second)), (first, second), stocks)
                # A low second cap can itself make the first queue long, so it is raised first.
                caps[int(abs(margins[1][-1]) >= _EDGE)] *= 2
        raise ConvergenceError(
            f"the queues are too long for {_MAX_STATES:,} states; the policy may not be stable"
        )


def optimal(
    *, arrival_rate: float, service_rates: Iterable[float], holding_costs: Iterable[float]
) -> Control:
    """Find the policy with the least mean holding cost, by policy iteration.

    Loads up to about 0.95 are within reach.

    Parameters
    ----------
    arrival_rate
        At the first queue.
    service_rates
        Of the two servers.
    holding_costs
        Per job and unit of time, in each queue. Idling can pay only if the second is larger.

    Examples
    --------
    >>> optimal(arrival_rate=0.7, service_rates=(1.5, 1), holding_costs=(1, 3))
    Control(cost=6.58108, jobs=(2.27998, 1.4337))
    """
    tandem = _Tandem(arrival_rate, service_rates, holding_costs)

    def best(shape: tuple[int, int]) -> Serves:
        serves = np.zeros(shape, dtype=bool)
        serves[1:, :-1] = True
        tried = set()
        for _ in range(500):
            tried.add(serves.tobytes())
            _, values = tandem.solve(serves)
            gain = values[1:, :-1] - values[:-1, 1:]
            clear = np.abs(gain) > 1e-11 * np.abs(values[1:, :-1])
            serves[1:, :-1] = np.where(clear, gain > 0, serves[1:, :-1])
            # Near the cap, idling would pay only because it turns arrivals away.
            serves[shape[0] * 2 // 3 :] = serves[shape[0] * 2 // 3 - 1]
            serves[1:, 0] = True
            if serves.tobytes() in tried:  # those copied rows can flip back and forth
                return serves
        raise ConvergenceError("policy iteration did not settle in 500 rounds")

    return tandem.with_high_caps(best)


def safety_stock(
    stock: int | Callable[[int], float],
    *,
    arrival_rate: float,
    service_rates: Iterable[float],
    holding_costs: Iterable[float],
) -> Control:
    """Evaluate the policy that works only while the second queue is shorter than ``stock``.

    ``stock`` is 1 or more, or a function of the first queue's length; the first server never idles
    while the second is empty. The other arguments are as for `optimal`.

    Raises
    ------
    UnstableError
        If a constant stock starves the second server too often.

    Warns
    -----
    AccuracyWarning
        If a function's stock does so at lengths beyond the chain's cap, and for long enough to
        matter. Only a few hundred lengths are looked at, up to a million.

    Examples
    --------
    >>> safety_stock(3, arrival_rate=0.7, service_rates=(1.5, 1), holding_costs=(1, 3))
    Control(cost=6.75263, jobs=(2.57806, 1.39153))
    """
    tandem = _Tandem(arrival_rate, service_rates, holding_costs)
    if not callable(stock):
        stock = whole("stock", stock)
        require_stable(tandem.load_with(stock), f"with stock={stock} the load")

    def policy(shape: tuple[int, int]) -> Serves:
        wanted = [stock(n) if callable(stock) else stock for n in range(1, shape[0])]
        limits = [max(non_negative(f"stock({n})", s), 1) for n, s in enumerate(wanted, 1)]
        return np.arange(shape[1]) < np.minimum([0, *limits], shape[1] - 1)[:, None]

    control = tandem.with_high_caps(policy)
    if callable(stock):
        _check_beyond_the_cap(tandem, stock, 2 * len(control.stocks))
    return control


def _check_beyond_the_cap(tandem: _Tandem, stock: Callable[[int], float], cap: int) -> None:
    """Warn if the first queue, once past its cap, would be carried on to lengths that matter."""
    lengths = np.unique(np.geomspace(cap, _FURTHEST, 300).astype(int)).tolist()
    log_chance = math.log(_EDGE)  # each job more multiplies the chance by about the load
    for length, longer in pairwise(lengths):
        try:
            load = tandem.load_with(non_negative("stock", stock(length)))
        except (ArithmeticError, LookupError, ValueError):  # it was not written for such lengths
            return
        log_chance += (longer - length) * math.log(load)
        if log_chance > math.log(1e4 * _EDGE) or (longer == lengths[-1] and overloaded(load)):
            warnings.warn(
                f"with stock({length})={stock(length):g} the load is {load:.6g}, so the policy may "
                f"be unstable, and these means hold only until the first queue passes {cap}; use "
                "a stock that does not fall",
                AccuracyWarning,
                stacklevel=3,
            )
            return
