"""Solve an infinite chain, given by its transition rule, as a QBD."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from numbers import Integral

import numpy as np
from scipy import sparse

from qbounds._arguments import function, whole
from qbounds._arrays import Floats, Ints
from qbounds.errors import ModelError, UnstableError
from qbounds.markov.chains import Cost, Rule, State, costs_of, explore, generator_of, moves_from
from qbounds.markov.qbd import solve_qbd

_CHECKED_LEVELS = 3  # the levels above Repeating.after on which the repetition is checked
_FAR_LEVELS = [2**k for k in range(2, 21)]  # and those on which it is sampled
_MAX_PHASES = 5000  # the blocks are dense


@dataclass(frozen=True, kw_only=True)
class Repeating:
    """How an infinite kept set repeats, so that it can be solved as a QBD.

    Attributes
    ----------
    level
        Gives the level of a state, a whole number. A move may change it by at most 1.
    step
        What is added to a state, a tuple of integers, to get its counterpart one level up.
    after
        The last irregular level. Above it, each level's states and moves are those of the
        level below plus ``step``, and the cost is linear in the level. That is checked on the
        first three levels and on a sample of others up to a million, and otherwise taken on trust.

    Examples
    --------
    >>> from qbounds.markov import bound_model
    >>> def mm1(state):
    ...     return {(state[0] + 1,): 1.0, (state[0] - 1,): 2.0 * (state[0] > 0)}
    >>> bound_model(mm1, sum, keep=lambda state: True, redirect=lambda source, target: source,
    ...             start=(0,), repeating=Repeating(level=sum, step=(1,), after=0))
    BoundModel(mean_cost=1, 2 states)
    """

    level: Callable[[State], int]
    step: tuple[int, ...]
    after: int

    def __post_init__(self) -> None:
        function("level", self.level)
        entries = self.step if isinstance(self.step, Iterable) else [None]
        if not all(isinstance(entry, Integral) for entry in entries):
            raise ModelError(f"step must be a tuple of integers, not {self.step!r}")
        object.__setattr__(self, "step", tuple(map(int, self.step)))
        object.__setattr__(self, "after", whole("after", self.after, minimum=0))

    def _height(self, state: State) -> int:
        level = self.level(state)
        if not isinstance(level, Integral):
            raise ModelError(f"level({state!r}) must be a whole number, not {level!r}")
        return int(level) - self.after

    def _next(self, state: State, levels: int = 1) -> State:
        if not isinstance(state, tuple) or len(state) != len(self.step):
            raise ModelError(f"step={self.step!r} cannot be added to the state {state!r}")
        return tuple(entry + levels * by for entry, by in zip(state, self.step, strict=True))


def solve_repeating(
    transitions: Rule, cost: Cost, start: State, repeating: Repeating, max_states: int
) -> tuple[float, int]:
    """Return the mean cost, and the number of states up to the first repeating level."""
    if repeating._height(start) > 0:
        raise ModelError(f"start={start!r} must be at a level up to after={repeating.after}")
    # Some states are reached only by way of much higher levels. The search goes higher until
    # the levels agree, for then no move can lead to a state that has not been found.
    ceiling = _CHECKED_LEVELS
    while True:
        states, heights, rates = _explore_up_to(ceiling, transitions, start, repeating, max_states)
        levels, odd = _repeating_levels(states, heights, repeating)
        if not odd:
            break
        if ceiling > 8 + 4 * len(levels[0]):
            raise _does_not_repeat(repeating, f"{min(odd)!r} has no counterpart in the next level")
        ceiling *= 2
    boundary = np.flatnonzero(heights <= 0)
    rises = [*range(1, _CHECKED_LEVELS), *_FAR_LEVELS]
    for state, rise in product(levels[0], rises):
        _check_moves_repeat(transitions, repeating, state, rise)
    first_cost, slope = _linear_cost(cost, repeating, levels[0], rises)

    number = {state: i for i, state in enumerate(states)}
    first, second = ([number[state] for state in members] for members in levels[:2])
    generator, size = generator_of(rates), boundary.size + len(first)
    try:
        solution = solve_qbd(
            up=generator[first][:, second],
            local=generator[first][:, first],
            down=generator[second][:, first],
            boundary=generator[boundary][:, boundary],
            boundary_up=generator[boundary][:, first],
            boundary_down=generator[first][:, boundary],
        )
    except UnstableError:
        if slope.min() > 0:
            return math.inf, size
        raise
    boundary_cost = costs_of((states[i] for i in boundary), cost)
    return solution.mean(boundary=boundary_cost, first=first_cost, slope=slope), size


def _explore_up_to(
    ceiling: int, transitions: Rule, start: State, repeating: Repeating, max_states: int
) -> tuple[list[State], Ints, sparse.csr_array]:
    """Return the states, how far each is above the last irregular level, and the rates."""
    height = repeating._height
    states, rates = explore(transitions, [start], max_states, lambda s, _: height(s) <= ceiling)
    heights = np.array([height(state) for state in states])
    _check_one_level_at_a_time(states, heights, rates)
    return states, heights, rates


def _repeating_levels(
    states: list[State], heights: Ints, repeating: Repeating
) -> tuple[list[list[State]], set[State]]:
    """Return the first level's states and their counterparts, and any that break the pattern."""
    levels = [[states[i] for i in np.flatnonzero(heights == 1)]]
    if not 0 < len(levels[0]) <= _MAX_PHASES:
        raise ModelError(
            f"level {repeating.after + 1} has {len(levels[0]):,} reachable states; a repeating "
            f"level needs 1 to {_MAX_PHASES:,}"
        )
    odd: set[State] = set()
    for height in range(2, _CHECKED_LEVELS + 1):
        levels.append([repeating._next(state) for state in levels[-1]])
        odd |= {states[i] for i in np.flatnonzero(heights == height)} ^ set(levels[-1])
    return levels, odd


def _check_one_level_at_a_time(states: list[State], heights: Ints, rates: sparse.csr_array) -> None:
    source, target = rates.nonzero()
    regular = np.maximum(heights, 0)
    for i in np.flatnonzero(np.abs(regular[source] - regular[target]) > 1)[:1]:
        raise ModelError(
            f"the move from {states[source[i]]!r} to {states[target[i]]!r} changes the level by "
            "more than 1; choose a level function with wider levels"
        )


def _check_moves_repeat(transitions: Rule, repeating: Repeating, state: State, rise: int) -> None:
    difference: dict[State, float] = defaultdict(float)
    moves, higher = moves_from(transitions, state), repeating._next(state, rise)
    for target, rate in moves:
        difference[repeating._next(target, rise)] += rate
    for target, rate in moves_from(transitions, higher):
        difference[target] -= rate
    if max(map(abs, difference.values()), default=0) > 1e-12 * sum(rate for _, rate in moves):
        raise _does_not_repeat(repeating, f"{state!r} and {higher!r} have different moves")


def _linear_cost(
    cost: Cost, repeating: Repeating, states: list[State], rises: list[int]
) -> tuple[Floats, Floats]:
    """Return the cost at the first repeating level, and its rise from one level to the next."""
    first = costs_of(states, cost)
    slope = costs_of(map(repeating._next, states), cost) - first
    for rise in rises:
        higher = [repeating._next(state, rise) for state in states]
        bend = np.abs(costs_of(higher, cost) - first - rise * slope)
        if bend.max() > 1e-12 * rise * (np.abs(first) + np.abs(slope)).max():
            reason = f"the cost is not linear in the level at {higher[int(bend.argmax())]!r}"
            raise _does_not_repeat(repeating, reason)
    return first, slope


def _does_not_repeat(repeating: Repeating, reason: str) -> ModelError:
    return ModelError(
        f"the model does not repeat with step={repeating.step!r} above after={repeating.after}: "
        f"{reason}"
    )
