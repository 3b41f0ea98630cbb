"""Stochastic online bin packing, after Gamarnik and Squillante (2005).

In each time slot one bin leaves. It is filled from the waiting items, largest first, for as long as
any fits. Then a Poisson number of new items of each size arrives. Larger items never notice smaller
ones, so each size's stability follows from the stationary distribution of the sizes above it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import convolve1d
from scipy.sparse.linalg import LinearOperator, gmres, splu
from scipy.special import gammaln, xlogy

from qbounds._arguments import entries, exactly, positive, whole
from qbounds._arrays import Floats, Ints
from qbounds._progress import Progress
from qbounds.errors import ConvergenceError, ModelError, UnstableError

__all__ = ["Packing", "largest_first"]

_EDGE = 1e-11  # the most probability that a queue's cap may cut off in a slot
_MAX_STATES = 400_000
_LIMIT_ERROR = 1e-9  # relative, in a limit that comes from the larger sizes' distribution
_RARE = 1e-7  # below this rate, the solver's round-off would swamp a size's mean


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Packing:
    """The steady state just before a bin is filled. Sizes are in the order given.

    Attributes
    ----------
    items
        The mean number of each size that are waiting.
    limits
        The most arrivals a slot that each size could bear, given those of the larger sizes.
    waste
        The probabilities that a bin leaves with 0, 1, 2, ... units of space unused.
    probabilities
        The joint distribution of the queues, with an axis for each size. It is cut off where
        less than 1e-11 would pass the cap in a slot, and each entry may be off by about as much.

    Examples
    --------
    >>> found = largest_first(capacity=10, sizes=(6, 3), arrival_rates=(0.5, 1.5))
    >>> [round(limit, 4) for limit in found.limits]
    [1.0, 2.0]
    """

    items: tuple[float, ...]
    limits: tuple[float, ...]
    waste: tuple[float, ...]
    probabilities: Floats

    @property
    def mean_waste(self) -> float:
        """The mean unused space in a bin."""
        return float(np.arange(len(self.waste)) @ self.waste)

    def __repr__(self) -> str:
        items = ", ".join(f"{n:.5g}" for n in self.items)
        return f"Packing(items=({items}), mean_waste={self.mean_waste:.5g})"


def largest_first(
    *, capacity: int, sizes: Iterable[int], arrival_rates: Iterable[float]
) -> Packing:
    """Solve the packing process. It suits up to three sizes.

    The smallest size may be at 99% of its limit, and the others at about 80% of theirs.

    Parameters
    ----------
    capacity
        The size of a bin.
    sizes
        The different sizes of item, in any order.
    arrival_rates
        The mean number of each that arrive in a slot.

    Raises
    ------
    UnstableError
        Naming the largest size that piles up, and its limit. If the rate is within a billionth of
        that limit, the message says that the verdict is unsure.

    Examples
    --------
    >>> largest_first(capacity=10, sizes=(6, 3), arrival_rates=(0.5, 1.5))
    Packing(items=(0.75, 3.7892), mean_waste=2.5)
    """
    capacity, given = whole("capacity", capacity), entries("sizes", sizes, whole)
    if not given or len(set(given)) < len(given) or max(given) > capacity or capacity > 10**6:
        raise ModelError(
            f"sizes={given} must be one or more different sizes, none above capacity={capacity}, "
            "which must be at most a million"
        )
    order = np.argsort(given)[::-1]
    size_of = np.array(given)[order]
    rates = np.array(exactly(len(given), "arrival_rates", arrival_rates, positive))[order]
    joint, room, limits = np.ones(()), np.array(capacity), []
    with Progress("qbounds") as bar:
        for k, size in enumerate(size_of):
            limits.append(float((joint * (room // size)).sum()))
            if rates[k] >= limits[k] * (1 - _LIMIT_ERROR):
                load = rates[k] / limits[k] if limits[k] else math.inf
                unsure = "; that is too near to be sure of, and too near to solve"
                raise UnstableError(
                    f"the load of size {size} is {load:.6g}: {rates[k]:g} arrive a slot, but "
                    f"there is room for {limits[k]:.6g}{unsure if load < 1 + _LIMIT_ERROR else ''}"
                )
            cap = _burst(rates[k]) + 8
            while True:
                if joint.size * cap > _MAX_STATES:
                    raise ConvergenceError(
                        f"the queues down to size {size} need more than {_MAX_STATES:,} states"
                    )
                bar.update(k / size_of.size, f"{joint.size * cap:,} states")
                solved, left = _solve(capacity, size_of[: k + 1], rates[: k + 1], joint, cap)
                if abs(solved[..., -1].sum()) < _EDGE:
                    break
                cap += cap // 2 + 1
            joint, room = np.maximum(solved, 0), left
    back = np.argsort(order)
    items = [float((joint * lengths).sum()) for lengths in list(np.indices(joint.shape))]
    for k in np.flatnonzero(rates < _RARE).tolist():
        # Rare items never meet each other, so their mean is in proportion to their rate.
        commoner = largest_first(
            capacity=capacity, sizes=size_of[: k + 1], arrival_rates=[*rates[:k], _RARE]
        )
        items[k] = float(commoner.items[-1] * (rates[k] / _RARE))
    return Packing(
        items=tuple(items[i] for i in back),
        limits=tuple(limits[i] for i in back),
        waste=tuple(np.bincount(room.ravel(), joint.ravel(), capacity + 1).tolist()),
        probabilities=joint.transpose(back),
    )


def _burst(rate: float) -> int:
    """More arrivals than this in a slot have a probability below 1e-15."""
    return math.ceil(rate + 9 * math.sqrt(rate) + 9)


def _solve(
    capacity: int, sizes: Ints, rates: Floats, larger: Floats, cap: int
) -> tuple[Floats, Ints]:
    """Return the stationary distribution on a box of lengths, and each state's unused room.

    ``larger`` is the distribution of all the queues but the last, and ``cap`` the last one's
    length.
    """
    shape = (*larger.shape, cap)
    room, left = np.full(shape, capacity), []
    for size, waiting in zip(sizes, np.indices(shape), strict=True):
        fits = room // size
        packed = np.minimum(waiting, fits)
        room -= packed * size
        left.append(waiting - packed)
    after = np.ravel_multi_index(left, shape).ravel()
    arrivals = []
    for rate, length in zip(rates, shape, strict=True):
        number = np.arange(min(_burst(rate), length))
        arrivals.append(np.exp(xlogy(number, rate) - rate - gammaln(number + 1)))

    def step(weights: Floats) -> Floats:
        grid = np.bincount(after, weights, after.size).astype(float).reshape(shape)
        for axis, chances in enumerate(arrivals):
            total = grid.sum(axis=axis)
            grid = convolve1d(
                grid, chances, axis=axis, mode="constant", origin=-(chances.size // 2)
            )
            # The overflow stays at the cap.
            np.moveaxis(grid, axis, 0)[-1] += total - grid.sum(axis=axis)
        return grid.ravel()

    # Adding the total to the equations makes them non-singular, and the answer sum to 1.
    unit = step(np.eye(1, after.size)[0])
    operator = LinearOperator(
        (after.size,) * 2, lambda w: w - step(w) + unit * w.sum(), dtype=float
    )
    slow = _slow_part(larger, fits[..., 0], arrivals[-1], shape[-1])
    weights, failed = gmres(operator, unit, rtol=1e-13, restart=60, maxiter=30, M=slow)
    if failed:
        raise ConvergenceError("the queues settle too slowly; the load is too near its limit")
    return weights.reshape(shape), room


def _slow_part(larger: Floats, fits: Ints, arrivals: Floats, cap: int) -> LinearOperator:
    """Precondition by the last queue alone, as if its room were drawn afresh each slot."""
    length, chances = np.arange(cap), np.bincount(fits.ravel(), larger.ravel()).astype(float)

    def shift(steps: Ints, weights: Floats) -> sparse.csc_array:
        targets = np.clip(length + steps[:, None], 0, cap - 1).ravel()
        entries = np.repeat(weights, cap), (targets, np.tile(length, steps.size))
        return sparse.csc_array(entries, shape=(cap, cap))

    used = np.flatnonzero(chances)
    slot = shift(np.arange(arrivals.size), arrivals) @ shift(-used, chances[used])
    factors = splu(sparse.csc_array(sparse.diags_array(1 + (length == 0) * 1.0) - slot))

    def correct(residual: Floats) -> Floats:
        margin = residual.reshape(-1, cap).sum(axis=0)
        return residual + np.outer(larger, factors.solve(margin) - margin).ravel()

    return LinearOperator((larger.size * cap,) * 2, correct, dtype=float)
