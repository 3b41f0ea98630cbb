"""From a transition rule to a sparse generator.

A *transition rule* is a function that takes a state and returns its moves, as ``(target, rate)``
pairs or as a mapping from targets to rates. A state is anything hashable. Rates to the same
target add up, and a rate of zero is no move.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qbounds._arguments import finite, function, non_negative, whole
from qbounds._arrays import Floats, off_diagonal
from qbounds.errors import ModelError
from qbounds.markov.steady_state import stationary_of_rates

State = Any
Rule = Callable[[State], Iterable[tuple[State, float]] | Mapping[State, float]]
Cost = Callable[[State], float]

MAX_STATES = 500_000


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """A finite continuous-time chain, as made by `build_chain`.

    Attributes
    ----------
    states
        The states, in the order of the generator's rows.
    generator
        A SciPy sparse array whose rows sum to zero.

    Examples
    --------
    >>> chain = build_chain({"up": {"down": 1}, "down": {"up": 9}}.get, start="up")
    >>> chain.states, chain.probabilities
    (('up', 'down'), array([0.9, 0.1]))
    """

    states: tuple[State, ...]
    generator: sparse.csr_array

    def __repr__(self) -> str:
        return f"Chain({len(self.states):,} states)"

    @cached_property
    def probabilities(self) -> Floats:
        """The long-run probability of each state. Transient states get 0."""
        return stationary_of_rates(off_diagonal(self.generator), True, self.states)

    def mean(self, cost: Cost) -> float:
        """Return the long-run mean of a function of the state."""
        return float(self.probabilities @ costs_of(self.states, cost))


def build_chain(transitions: Rule, start: State, *, max_states: int = MAX_STATES) -> Chain:
    """Build the chain on all the states that can be reached from ``start``.

    Parameters
    ----------
    transitions
        Takes a state and returns ``(target, rate)`` pairs, or a mapping from targets to rates.
    start
        Any hashable state.
    max_states
        More states than this raise `ModelError`, so an infinite chain cannot use up the memory.

    Examples
    --------
    An M/M/1 queue with room for two jobs:

    >>> def moves(n):
    ...     return {n + 1: 1.0 * (n < 2), n - 1: 2.0 * (n > 0)}
    >>> chain = build_chain(moves, start=0)
    >>> chain.states, round(chain.mean(lambda n: n), 6)
    ((0, 1, 2), 0.571429)
    """
    states, rates = explore(transitions, [start], max_states)
    return Chain(tuple(states), generator_of(rates))


def generator_of(rates: sparse.csr_array) -> sparse.csr_array:
    rates = off_diagonal(rates)
    return sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1)))


def costs_of(states: Iterable[State], cost: Cost) -> Floats:
    function("cost", cost)
    costs = []
    for state in states:
        value = cost(state)
        indicator = isinstance(value, bool | np.bool_)
        costs.append(float(value) if indicator else finite(f"the cost of state {state!r}", value))
    return np.array(costs)


def moves_from(transitions: Rule, state: State) -> list[tuple[State, float]]:
    """Call a rule, check what it returns, and drop the moves with rate zero."""
    given = transitions(state)
    if not isinstance(given, Iterable):
        raise ModelError(f"transitions({state!r}) must give (target, rate) pairs, not {given!r}")
    moves = []
    for move in given.items() if isinstance(given, Mapping) else given:
        try:
            target, rate = move
        except (TypeError, ValueError):
            raise ModelError(
                f"transitions({state!r}) must give (target, rate) pairs, not {move!r}"
            ) from None
        if not (type(rate) is float and 0 <= rate < math.inf):
            rate = non_negative(f"the rate from {state!r} to {target!r}", rate)
        if rate:
            moves.append((hashable(target), rate))
    return moves


def hashable(state: State) -> State:
    try:
        hash(state)
    except TypeError:
        raise ModelError(f"a state must be hashable, such as a tuple, not {state!r}") from None
    return state


def explore(
    transitions: Rule,
    starts: Iterable[State],
    max_states: int,
    expand: Callable[[State, int], bool] = lambda state, steps: True,
) -> tuple[list[State], sparse.csr_array]:
    """Search breadth first, and return the states and the rates between them.

    A state gets its moves only if ``expand(state, steps from the nearest start)`` is true.
    Self-loops are kept.
    """
    function("transitions", transitions)
    max_states = whole("max_states", max_states)
    states = list(dict.fromkeys(map(hashable, starts)))
    number = {state: i for i, state in enumerate(states)}
    steps = [0] * len(states)
    sources, targets, rates = [], [], []
    for source, state in enumerate(states):  # the list grows as the search goes
        if len(states) > max_states:
            raise ModelError(
                f"more than max_states={max_states:,} states can be reached, "
                f"among them {states[-1]!r}; is the chain infinite?"
            )
        if not expand(state, steps[source]):
            continue
        for target, rate in moves_from(transitions, state):
            if target not in number:
                number[target] = len(states)
                states.append(target)
                steps.append(steps[source] + 1)
            sources.append(source)
            targets.append(number[target])
            rates.append(rate)
    shape = (len(states), len(states))
    return states, sparse.csr_array((rates, (sources, targets)), shape=shape, dtype=float)
