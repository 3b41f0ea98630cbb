"""Bound models by the precedence relation method (van Houtum, Adan, Wessels and Zijm, 1995).

Keep some states, and redirect each move that would leave them. If every move is redirected to a
state that precedes its old target, the new model's mean cost is a lower bound for the original's;
if every old target precedes its replacement, an upper bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from qbounds._arguments import function, instance, one_of
from qbounds.errors import ModelError
from qbounds.markov.chains import MAX_STATES, Cost, Rule, State, build_chain, hashable, moves_from
from qbounds.markov.repeating import Repeating, solve_repeating


@dataclass(frozen=True, repr=False)
class BoundModel:
    """A solved truncation, as made by `bound_model`.

    Attributes
    ----------
    mean_cost
        Its long-run mean cost. If it is unstable and its cost grows with the level, ``inf``.
    redirections
        ``(source, old target, new target)`` for each redirected move. For an infinite kept set,
        those up to three levels above the last irregular one.
    states
        The number of states, counted up to the first repeating level if there is one.
    transitions
        Its transition rule.

    Examples
    --------
    >>> def mm1(n):
    ...     return {n + 1: 1.0, n - 1: 2.0 * (n > 0)}
    >>> bound_model(mm1, lambda n: n, keep=lambda n: n <= 5,
    ...             redirect=lambda source, target: source, start=0).redirections
    ((5, 6, 5),)
    """

    mean_cost: float
    redirections: tuple[tuple[State, State, State], ...]
    states: int
    transitions: Rule

    def __repr__(self) -> str:
        return f"BoundModel(mean_cost={self.mean_cost:.6g}, {self.states:,} states)"

    def pairs(self, side: Literal["lower", "upper"]) -> list[tuple[State, State]]:
        """List the ``(better, worse)`` pairs that make `mean_cost` a bound on that side."""
        lower = one_of("side", side, ("lower", "upper")) == "lower"
        needed = ((new, old) if lower else (old, new) for _, old, new in self.redirections)
        return list(dict.fromkeys(needed))


def bound_model(
    transitions: Rule,
    cost: Cost,
    *,
    keep: Callable[[State], bool],
    redirect: Callable[[State, State], State],
    start: State,
    repeating: Repeating | None = None,
    max_states: int = MAX_STATES,
) -> BoundModel:
    """Truncate a model by redirecting moves, and solve it.

    The result is a bound only once you have proved the pairs that `BoundModel.pairs` lists, so
    it is not a `Bounds`. `check_precedence` tests those pairs.

    Parameters
    ----------
    transitions
        The transition rule of the original model, as for `build_chain`.
    cost
        The cost of a state.
    keep
        Whether a state is kept.
    redirect
        ``redirect(source, target)`` gives the kept state that replaces an unkept target.
    start
        A kept state. The model is built on the states that it can reach.
    repeating
        Needed if the kept set is infinite.
    max_states
        Visiting more states than this raises `ModelError`.

    Examples
    --------
    Turning away the sixth job gives a lower bound for the M/M/1 queue, whose mean is 1:

    >>> def mm1(n):
    ...     return {n + 1: 1.0, n - 1: 2.0 * (n > 0)}
    >>> model = bound_model(mm1, lambda n: n, keep=lambda n: n <= 5,
    ...                     redirect=lambda source, target: source, start=0)
    >>> model, model.pairs("lower")
    (BoundModel(mean_cost=0.904762, 6 states), [(5, 6)])
    """
    for name, given in [("transitions", transitions), ("keep", keep), ("redirect", redirect)]:
        function(name, given)
    if not keep(start):
        raise ModelError(f"start={start!r} is not a kept state")
    redirections: dict[tuple[State, State, State], None] = {}  # an ordered set

    def kept_target(source: State, target: State) -> State:
        if keep(target):
            return target
        replacement = hashable(redirect(source, target))
        if replacement is None or not keep(replacement):
            raise ModelError(
                f"redirect({source!r}, {target!r}) gave {replacement!r}, which is not a kept state"
            )
        if repeating is None or repeating.level(source) <= repeating.after + 3:
            redirections[source, target, replacement] = None
        return replacement

    def truncated(state: State) -> list[tuple[State, float]]:
        if not keep(state):  # only the check of the repeating levels can ask for such a state
            raise ModelError(f"the kept set does not repeat: {state!r} is not kept")
        return [(kept_target(state, to), rate) for to, rate in moves_from(transitions, state)]

    if repeating is None:
        chain = build_chain(truncated, start, max_states=max_states)
        mean_cost, states = chain.mean(cost), len(chain.states)
    else:
        instance("repeating", repeating, Repeating)
        mean_cost, states = solve_repeating(truncated, cost, start, repeating, max_states)
    return BoundModel(mean_cost, tuple(redirections), states, truncated)
