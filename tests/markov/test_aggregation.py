"""Expected values come from a dense null space of the whole generator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

import qbounds as qb
from qbounds.markov import aggregate, build_chain, check_lumpability


def generator(rates):
    rates = rates - np.diag(rates.diagonal())
    return rates - np.diag(rates.sum(axis=1))


def solved(matrix):
    (weights,) = null_space(matrix.T).T
    return weights / weights.sum()


@given(sizes=st.lists(st.integers(1, 4), min_size=1, max_size=5), seed=st.integers(0, 99))
def test_a_row_of_blocks_with_one_entry_from_each_side(sizes, seed):
    rng, block = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    first, last = (np.diff(block, **{end: -1}) != 0 for end in ("prepend", "append"))
    step = block[None, :] - block[:, None]
    allowed = (step == 0) | ((step == 1) & first) | ((step == -1) & last)
    matrix = generator(rng.uniform(0.1, 2, allowed.shape) * allowed)
    found, truth = aggregate(matrix, block), solved(matrix)
    assert found.probabilities == pytest.approx(truth)
    assert found.chain.probabilities == pytest.approx(np.bincount(block, truth))
    assert found.chain.states == tuple(range(len(sizes)))


def test_two_entries_are_named():
    ring = build_chain(lambda n: {(n + 1) % 4: 1, (n - 1) % 4: 2}, 0)
    with pytest.raises(qb.ModelError, match=r"block True has no single entry.*both [01] and [01]"):
        aggregate(ring, lambda n: n < 2)


@given(seed=st.integers(0, 99))
def test_identical_machines_lump_to_a_count(seed):
    fail, mend = np.random.default_rng(seed).uniform(0.1, 2, 2)

    def moves(up):
        return [(up ^ (1 << i), fail if up >> i & 1 else mend) for i in range(4)]

    found = check_lumpability(build_chain(moves, 0), int.bit_count)
    share = mend / (fail + mend)  # the count is binomial
    assert found and found.chain.mean(lambda n: n == 2) == pytest.approx(
        6 * (share - share**2) ** 2
    )


def test_moves_inside_a_block_do_not_matter_but_others_do():
    rates = np.array([[0, 5, 1.0], [2, 0, 1], [1, 1, 0]])
    assert check_lumpability(generator(rates), "aab")
    rates[1, 2] += 1e-6
    assert not check_lumpability(generator(rates), {2: "b", 0: "a", 1: "a"})
    found = check_lumpability(generator(rates), "aab")
    assert not found and found.witness == (0, 1, "b") and found.rates == (1, 1 + 1e-6)


@pytest.mark.parametrize(
    ("matrix", "blocks", "message"),
    [
        ([[-1, 1], [1, -1]], [0], "1 labels for 2 states"),
        ([[-1, 1], [1, -1]], 3, "blocks must be a list"),
        ([[-1, 1], [1, -1]], [[0], [1]], "a hashable label for each state"),
        ([[-1, 1], [1, -1]], {0: "a"}, "no label for the state 1"),
        ([[-1, 1], [1, -2]], [0, 1], "row 1"),
        ([[-1, 1], [0, 0]], [0, 1], "state 1 cannot reach state 0"),
    ],
)
def test_bad_input_is_named(matrix, blocks, message):
    with pytest.raises(qb.ModelError, match=message):
        aggregate(matrix, blocks)
