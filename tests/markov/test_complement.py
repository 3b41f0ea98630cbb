import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qbounds as qb
from qbounds.markov import build_chain, stochastic_complement


@given(seed=st.integers(0, 99), keep=st.lists(st.integers(0, 6), min_size=1, unique=True))
def test_it_is_the_schur_complement(seed, keep):
    rng = np.random.default_rng(seed)
    q = rng.random((7, 7)) * (rng.random((7, 7)) < 0.4) + np.roll(np.eye(7), 1, axis=1)
    q -= np.diag(q.sum(axis=1))
    rest = [i for i in range(7) if i not in keep]
    detours = q[keep][:, rest] @ np.linalg.solve(-q[rest][:, rest], q[rest][:, keep])
    found = stochastic_complement(q, keep)
    assert found.states == tuple(keep)
    assert found.generator.toarray() == pytest.approx(q[keep][:, keep] + detours, abs=1e-12)


def test_a_deep_trap_between_the_kept_states():
    # The walk is drawn to 30 so strongly that it leaves once in 1e29 steps, to either end alike.
    def moves(n):
        return {n + 1: (n < 60) * (10 if n < 30 else 1), n - 1: (n > 0) * (10 if n > 30 else 1)}

    found = stochastic_complement(build_chain(moves, 0), lambda n: n in (0, 60))
    assert found.generator[0, 1] == pytest.approx(10 * 0.9 / 2)  # gambler's ruin


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        ([], "at least one"),
        ([1, 1], "none twice"),
        ([2], "keep lists 2, which is not a state"),
        ([False, True], "keep lists False"),
        ([0], "state 1 cannot reach any state that is kept"),
        (1, "keep must be a list"),
    ],
)
def test_bad_input_is_named(keep, message):
    with pytest.raises(qb.ModelError, match=message):
        stochastic_complement([[-1, 1], [0, 0]], keep)
