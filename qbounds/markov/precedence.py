"""Test claimed precedence pairs by value iteration.

Uniformise a chain, and let ``v_t(m)`` be the expected cost of its first t steps from state m:

    v_0 = 0,    v_{t+1}(m) = cost(m) + sum over n of p(m, n) v_t(n).

``(m, n)`` is a precedence pair if ``v_t(m) <= v_t(n)`` for every t (van Houtum, Adan, Wessels and
Zijm, 1995, eqs. 2 and 5). A computer can refute that, but can try only finitely many t.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qbounds._arguments import EPSILON, positive, whole
from qbounds.errors import ModelError
from qbounds.markov.chains import MAX_STATES, Cost, Rule, State, costs_of, explore


@dataclass(frozen=True)
class Counterexample:
    """A pair whose supposedly better state costs more over some number of steps.

    Its attributes are ``better``, ``worse``, ``steps``, ``better_cost`` and ``worse_cost``.

    Examples
    --------
    >>> def mm1(n):
    ...     return {n + 1: 1.0, n - 1: 2.0 * (n > 0)}
    >>> found = check_precedence(mm1, lambda n: n, [(1, 0)]).counterexample
    >>> found.steps, found.better_cost, found.worse_cost
    (1, 1.0, 0.0)
    """

    better: State
    worse: State
    steps: int
    better_cost: float
    worse_cost: float

    def __str__(self) -> str:
        steps, digits = f"{self.steps} step{'s' * (self.steps > 1)}", 6
        while digits < 17 and f"{self.better_cost:.{digits}g}" == f"{self.worse_cost:.{digits}g}":
            digits += 1
        return (
            f"{self.better!r} does not precede {self.worse!r}: over {steps} it costs "
            f"{self.better_cost:.{digits}g} against {self.worse_cost:.{digits}g}"
        )


@dataclass(frozen=True, repr=False)
class PrecedenceCheck:
    """The outcome of `check_precedence`. It is true if no counterexample was found.

    Attributes
    ----------
    counterexample
        One with the fewest steps, or None.
    pairs
        The number of pairs tried.
    horizon
        The most steps tried.
    rate
        The uniformisation rate.

    Examples
    --------
    >>> def mm1(n):
    ...     return {n + 1: 1.0, n - 1: 2.0 * (n > 0)}
    >>> bool(check_precedence(mm1, lambda n: n, [(0, 1)]))
    True
    """

    counterexample: Counterexample | None
    pairs: int
    horizon: int
    rate: float

    def __bool__(self) -> bool:
        return self.counterexample is None

    def __repr__(self) -> str:
        if self.counterexample is not None:
            return f"Counterexample: {self.counterexample}."
        return (
            f"No counterexample among {self.pairs:,} pairs within {self.horizon:,} steps. "
            "This is evidence, not proof."
        )


def check_precedence(
    transitions: Rule,
    cost: Cost,
    pairs: Iterable[tuple[State, State]],
    *,
    horizon: int = 100,
    rate: float | None = None,
    max_states: int = MAX_STATES,
) -> PrecedenceCheck:
    """Look for a counterexample to claimed precedence pairs. Finding none is not a proof.

    Every state within ``horizon`` steps of the pairs is visited, so the values are exact even if
    the chain is infinite. A difference within round-off counts as a tie.

    Parameters
    ----------
    transitions
        The transition rule of the original model, as for `build_chain`.
    cost
        The cost of a state.
    pairs
        ``(better, worse)`` pairs of states.
    horizon
        The most steps to try.
    rate
        The uniformisation rate; by default the largest total rate out of a visited state. A
        pair that fails at one rate can hold at a larger one, and any one rate proves a bound.
    max_states
        Visiting more states than this raises `ModelError`.

    Examples
    --------
    >>> def mm1(n):
    ...     return {n + 1: 1.0, n - 1: 2.0 * (n > 0)}
    >>> check_precedence(mm1, lambda n: n, [(0, 1), (1, 2)])
    No counterexample among 2 pairs within 100 steps. This is evidence, not proof.
    >>> check_precedence(mm1, lambda n: n > 0, [(2, 1)])
    Counterexample: 2 does not precede 1: over 2 steps it costs 2 against 1.33333.
    """
    horizon = whole("horizon", horizon)
    claims = _as_pairs(pairs)
    starts = [state for pair in claims for state in pair]
    states, rates = explore(transitions, starts, max_states, lambda _, steps: steps < horizon - 1)
    outflow = rates.sum(axis=1)
    fastest = float(outflow.max())
    rate = (fastest or 1.0) if rate is None else positive("rate", rate)
    if rate < fastest * (1 - 1e-12):
        raise ModelError(f"rate={rate!r} is below the total rate out of a state, {fastest!r}")

    number = {state: i for i, state in enumerate(states)}
    better, worse = np.array([[number[state] for state in pair] for pair in claims]).T
    costs = costs_of(states, cost)
    # The second column runs on the costs' magnitudes, which set the scale of round-off.
    direct = np.column_stack([costs, np.abs(costs)])
    moves, stays, values = rates / rate, (1 - outflow / rate)[:, None], np.zeros_like(direct)
    for steps in range(1, horizon + 1):
        values = direct + moves @ values + stays * values
        round_off = 16 * EPSILON * steps * (values[better, 1] + values[worse, 1])
        excess = values[better, 0] - values[worse, 0] - round_off
        if excess.max() > 0:
            i = int(excess.argmax())
            found = float(values[better[i], 0]), float(values[worse[i], 0])
            example = Counterexample(*claims[i], steps, *found)
            return PrecedenceCheck(example, len(claims), horizon, rate)
    return PrecedenceCheck(None, len(claims), horizon, rate)


def _as_pairs(pairs: Iterable[tuple[State, State]]) -> list[tuple[State, State]]:
    try:
        claims = [(better, worse) for better, worse in pairs]
    except (TypeError, ValueError) as error:
        raise ModelError(f"pairs must hold (better, worse) pairs of states: {error}") from None
    if not claims:
        raise ModelError("pairs is empty, so there is nothing to check")
    return claims
