"""Replace groups of states by single states, exactly.

A partition into *blocks* is given by a label for each state. Every function takes either a
generator and a list of labels, or a `Chain` and a function that labels a state.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qbounds._arrays import ROW_TOLERANCE, Floats, Ints, Matrix, off_diagonal
from qbounds.errors import ModelError
from qbounds.markov.chains import Chain, State, generator_of, hashable
from qbounds.markov.steady_state import rates_of, require_irreducible, stationary_of_rates

Labels = Iterable[Hashable] | Mapping[State, Hashable] | Callable[[State], Hashable]


@dataclass(frozen=True, eq=False, repr=False)
class Aggregation:
    """The outcome of `aggregate`.

    Attributes
    ----------
    chain
        The aggregated `Chain`, whose states are the labels in order of first appearance.
    conditional
        The probability of each original state, given its block.
    probabilities
        The probability of each original state.

    Examples
    --------
    >>> aggregate([[-1, 1, 0], [0, -2, 2], [4, 0, -4]], ["a", "a", "b"]).chain.states
    ('a', 'b')
    """

    chain: Chain
    conditional: Floats
    probabilities: Floats

    def __repr__(self) -> str:
        return f"Aggregation({self.conditional.size:,} states as {len(self.chain.states):,})"


@dataclass(frozen=True, eq=False, repr=False)
class Lumpability:
    """The outcome of `check_lumpability`. It is true if the chain is lumpable.

    Attributes
    ----------
    chain
        The lumped `Chain`, or None.
    witness
        If there is none: two states of one block, and a block that they enter at different rates.
    rates
        Those two rates.

    Examples
    --------
    >>> found = check_lumpability([[-2, 1, 1], [3, -3, 0], [3, 0, -3]], ["a", "a", "b"])
    >>> bool(found), found.witness, found.rates
    (False, (0, 1, 'b'), (1.0, 0.0))
    """

    chain: Chain | None
    witness: tuple[State, State, Hashable] | None = None
    rates: tuple[float, float] | None = None

    def __bool__(self) -> bool:
        return self.chain is not None

    def __repr__(self) -> str:
        if self.witness is None or self.rates is None:
            return f"Lumpable: {self.chain!r}"
        first, second, block = self.witness
        return (
            f"Not lumpable: {first!r} enters block {block!r} at the rate {self.rates[0]:.12g}, "
            f"but {second!r} at the rate {self.rates[1]:.12g}."
        )


def aggregate(generator: Matrix | Chain, blocks: Labels) -> Aggregation:
    """Solve a chain block by block, where each block's re-entry states are known.

    Take a block away, and the other states fall into connected parts. If each part leads into the
    block at a single state, a move out to that part can be folded back to that state, and the
    block solved alone. This is lemma 2 and theorem 1 of Lui, Muntz and Towsley (1993). Each block
    costs a few milliseconds and a pass over the whole chain.

    Parameters
    ----------
    generator
        An irreducible chain: its generator, dense or sparse, or a `Chain`.
    blocks
        A label for each state: a list, a dict or a function. A generator's states are 0, 1, ...

    Raises
    ------
    ModelError
        Naming a block and two states at which one part enters it.

    Examples
    --------
    >>> cycle = [[-1, 1, 0], [0, -2, 2], [4, 0, -4]]
    >>> found = aggregate(cycle, ["a", "a", "b"])
    >>> found.conditional.round(3), found.chain.probabilities.round(3)
    (array([0.667, 0.333, 1.   ]), array([0.857, 0.143]))
    """
    rates, states = rates_and_states(generator)
    labels, block = _numbered(blocks, states)
    require_irreducible(rates, states)
    conditional = np.empty(len(states))
    for number, label in enumerate(labels):
        inside, outside = np.flatnonzero(block == number), np.flatnonzero(block != number)
        folded = rates[inside][:, inside]
        if outside.size:
            parts, part = connected_components(rates[outside][:, outside], directed=False)
            source, entry = rates[outside][:, inside].nonzero()
            entry_of = np.empty(parts, dtype=np.intp)
            entry_of[part[source]] = entry
            for clash in np.flatnonzero(entry_of[part[source]] != entry)[:1]:
                two = (states[inside[i]] for i in (entry[clash], entry_of[part[source[clash]]]))
                raise ModelError(
                    f"block {label!r} has no single entry: the same part of the chain enters it "
                    f"at both {' and '.join(map(repr, two))}; use stochastic_complement"
                )
            folded = folded + rates[inside][:, outside] @ _members(entry_of[part], inside.size)
        conditional[inside] = stationary_of_rates(off_diagonal(folded), allow_transient=False)
    members = _members(block, len(labels))
    chain = Chain(labels, generator_of(members.T @ (rates * conditional[:, None]) @ members))
    return Aggregation(chain, conditional, conditional * chain.probabilities[block])


def check_lumpability(generator: Matrix | Chain, blocks: Labels) -> Lumpability:
    """Test whether the block that a chain is in is itself a Markov chain, from any start.

    That is so if all the states of a block enter each other block at the same total rate (Kemeny
    and Snell, 1960). Rates within a relative 1e-10 count as equal. The arguments are as for
    `aggregate`, but the chain may be reducible.

    Examples
    --------
    >>> star = [[-2, 1, 1], [3, -3, 0], [3, 0, -3]]
    >>> check_lumpability(star, ["hub", "tip", "tip"])
    Lumpable: Chain(2 states)
    >>> check_lumpability(star, ["near", "near", "far"])
    Not lumpable: 0 enters block 'far' at the rate 1, but 1 at the rate 0.
    """
    rates, states = rates_and_states(generator)
    labels, block = _numbered(blocks, states)
    into = sparse.coo_array(rates @ _members(block, len(labels)))
    into.data[into.col == block[into.row]] = 0  # moves inside a block do not matter
    into = sparse.csr_array(into)
    _, first = np.unique(block, return_index=True)
    like_first = into[first[block]]
    excess = sparse.coo_array(abs(into - like_first) - ROW_TOLERANCE * (into + like_first))
    for i in np.flatnonzero(excess.data > 0)[:1]:
        state, other = excess.row[i], excess.col[i]
        pair = first[block[state]], state
        found = float(into[pair[0], other]), float(into[pair[1], other])
        return Lumpability(None, (states[pair[0]], states[pair[1]], labels[other]), found)
    return Lumpability(Chain(labels, generator_of(into[first])))


def rates_and_states(generator: Matrix | Chain) -> tuple[sparse.csr_array, Sequence[State]]:
    if isinstance(generator, Chain):
        return off_diagonal(generator.generator), generator.states
    rates = rates_of(generator)
    return rates, range(rates.shape[0])


def _numbered(blocks: Any, states: Sequence[State]) -> tuple[tuple[Hashable, ...], Ints]:
    if isinstance(blocks, Mapping):
        for missing in (state for state in states if state not in blocks):
            raise ModelError(f"blocks has no label for the state {missing!r}")
        blocks = blocks.__getitem__
    if not callable(blocks) and (isinstance(blocks, Set) or not isinstance(blocks, Iterable)):
        raise ModelError(f"blocks must be a list of labels, a dict or a function, not {blocks!r}")
    given = list(map(blocks, states) if callable(blocks) else blocks)
    for label in given:
        if not isinstance(label, Hashable) or label != label:
            raise ModelError(f"blocks must give a hashable label for each state, not {label!r}")
    plain = (label.item() if isinstance(label, np.generic) else label for label in given)
    number: dict[Hashable, int] = {}
    block = np.array([number.setdefault(hashable(label), len(number)) for label in plain])
    if block.size != len(states):
        raise ModelError(f"blocks has {block.size:,} labels for {len(states):,} states")
    return tuple(number), block


def _members(block: Ints, count: int) -> sparse.csr_array:
    """Return the matrix with a 1 for each state in its block's column."""
    return sparse.csr_array(
        (np.ones(block.size), (np.arange(block.size), block)), (block.size, count)
    )
