import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import solve_by_states

import qbounds as qb
from qbounds.markov import drift, rate_matrix, solve_qbd

METHODS = ["cyclic_reduction", "substitution"]


def mm1(load):
    return {"up": [[load]], "local": [[-1 - load]], "down": [[1]]}


def with_diagonal(block, *others):
    block = block - np.diag(block.diagonal())
    return block - np.diag(sum(part.sum(axis=1) for part in (block, *others)))


@pytest.mark.parametrize("method", METHODS)
@given(phases=st.integers(1, 4), size=st.integers(1, 3), seed=st.integers(0, 10**6))
def test_random_qbds_match_a_capped_chain(method, phases, size, seed):
    rng = np.random.default_rng(seed)
    up, within, down = rng.uniform(0.1, 1, (3, phases, phases))
    up *= 0.7 * (down.sum(axis=1) / up.sum(axis=1))[:, None] * rng.random((phases, 1))
    inside, leave, enter = (rng.random(s) for s in [(size, size), (size, phases), (phases, size)])

    def moves(state):
        level, i = state
        blocks = {0: inside, 1: leave}
        if level:
            blocks = {level - 1: down if level > 1 else enter, level: within, level + 1: up}
        return [((n, j), r) for n, b in blocks.items() for j, r in enumerate(b[i]) if n <= 90]

    expected = solve_by_states(moves, (0, 0))
    solution = solve_qbd(
        up=up,
        local=with_diagonal(within, up, down),
        down=down,
        boundary=with_diagonal(inside, leave),
        boundary_up=leave,
        boundary_down=enter,
        first_local=with_diagonal(within, up, enter),
        method=method,
    )
    for level, count in [(0, size), (1, phases), (4, phases)]:
        assert solution.level(level) == pytest.approx([expected[level, i] for i in range(count)])
    assert solution.mean_level == pytest.approx(sum(n * p for (n, _), p in expected.items()))
    cost = solution.mean(boundary=range(size), first=5, slope=range(phases))
    assert cost == pytest.approx(
        sum(p * (5 + (n - 1) * i if n else i) for (n, i), p in expected.items())
    )
    assert solution.decay_rate == pytest.approx(expected[31, 0] / expected[30, 0], rel=1e-3)


@pytest.mark.parametrize("clock", [1e-9, 1, 1e9])
@pytest.mark.parametrize("load", [1e-9, 0.5, 1 - 1e-7])
def test_erlang_arrivals_decay_at_their_closed_form_even_in_heavy_traffic(load, clock):
    # For E_2/M/1, the decay rate solves s (1 + (1 - s) / 2 load)^2 = 1, a quadratic after s = 1.
    rate = 2 * load
    blocks = {
        "up": np.array([[0, 0], [rate, 0]]),
        "local": np.array([[-rate - 1, rate], [0, -rate - 1]]),
        "down": np.eye(2),
    }
    found = rate_matrix(**{name: block * clock for name, block in blocks.items()}).trace()
    expected = 2 * rate**2 / (1 + 2 * rate + np.sqrt(1 + 4 * rate))
    assert found == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_phases_that_never_return_give_a_triangular_r(method):
    # Phase 0 serves at rate 1 until it turns, at rate 2, into phase 1, an M/M/1 with load 1/2.
    found = rate_matrix(
        up=2 * np.eye(2), local=[[-5, 2], [0, -6]], down=np.diag([1, 4]), method=method
    )
    assert found.diagonal() == pytest.approx([(5 - 17**0.5) / 2, 0.5])
    assert found[1, 0] == pytest.approx(0, abs=1e-15)


def test_only_cyclic_reduction_converges_in_a_few_steps():
    blocks = {"up": np.diag([1.5, 0.4]), "local": [[-3.5, 1], [1, -2.4]], "down": np.eye(2)}
    fast = rate_matrix(**blocks, max_iterations=8)
    assert fast == pytest.approx(rate_matrix(**blocks, method="substitution"), abs=1e-12)
    with pytest.raises(qb.ConvergenceError, match="max_iterations=100"):
        rate_matrix(**blocks, method="substitution", max_iterations=100)


def test_drift_weighs_the_phases():
    # The phases have probabilities 3/4 and 1/4, and drifts -1 and +2.
    blocks = {"up": np.diag([0, 3]), "local": [[-2, 1], [3, -7]], "down": np.eye(2)}
    assert drift(**blocks) == pytest.approx(-1 / 4)


def test_one_unstable_class_of_phases_is_enough():
    blocks = {"up": np.diag([1, 3]), "local": np.diag([-3, -5]), "down": 2 * np.eye(2)}
    assert drift(**blocks) == 1
    with pytest.raises(qb.UnstableError, match=r"load of 1\.5"):
        rate_matrix(**blocks)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("load", [1, 0.3 / (0.1 + 0.2), 1.2])
def test_an_unstable_qbd_raises(method, load):
    with pytest.raises(qb.UnstableError, match="a load of 1"):
        rate_matrix(**mm1(load), method=method)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"local": [[-2]]}, r"row 0 of up \+ local \+ down sums to -0.5"),
        ({"down": np.eye(2)}, r"down must have shape \(1, 1\)"),
        ({"up": [[-0.5]]}, r"up\[0, 0\] is -0.5"),
        ({"boundary": [[-1]]}, "row 0 of the boundary sums to -0.5"),
        ({"boundary_down": [[2]]}, "row 0 of level 1 sums to 1"),
        ({"method": "newton"}, "method must be one of .* not 'newton'"),
    ],
)
def test_bad_blocks_are_named(change, message):
    good = {**mm1(0.5), "boundary": [[-0.5]], "boundary_up": [[0.5]], "boundary_down": [[1]]}
    with pytest.raises(qb.ModelError, match=message):
        solve_qbd(**good | change)


def test_a_phase_that_cannot_be_reached_gets_exactly_nothing():
    solution = solve_qbd(
        up=np.diag([1, 1.9]),
        local=np.diag([-11, -3.9]),
        down=np.diag([10, 2]),
        boundary=[[-1]],
        boundary_up=[[1, 0]],
        boundary_down=[[10], [2]],
    )
    assert solution.level(30) == pytest.approx([0.9 * 0.1**30, 0], rel=1e-9, abs=0)  # M/M/1


def test_a_slip_in_the_diagonal_does_not_reach_the_answer():
    assert 1 - rate_matrix(up=[[1 - 1e-9]], local=[[-2 + 1.1e-9]], down=[[1]])[
        0, 0
    ] == pytest.approx(1e-9, rel=1e-5, abs=0)


def test_stiff_phases_warn_and_then_raise():
    def switching(rate):
        up, down, switch = np.diag([1.5, 0.2]), np.eye(2), rate * np.array([[-1, 1], [1, -1]])
        blocks = {"up": up, "local": switch - up - down, "down": down}
        return solve_qbd(**blocks, boundary=switch - up, boundary_up=up, boundary_down=down)

    # Fast switching averages the arrival rates, which leaves M/M/1 with load 0.85.
    assert switching(1e7).mean_level == pytest.approx(0.85 / 0.15, rel=1e-6)
    for rate in (1e-12, 1e12):
        with pytest.warns(qb.AccuracyWarning, match="too far apart"):
            switching(rate)
    with pytest.raises(qb.ConvergenceError, match="too far apart"):
        switching(1e-17)


def mean_level_by_phase(up, changes, down):
    """Solve in 80 digits, by doubling. Level 0 has the same moves, but for those down."""
    size = len(up)
    with mp.workdps(80):
        up, changes, down = (mp.matrix(block.tolist()) for block in (up, changes, down))
        ones = mp.ones(size, 1)
        rise, fall = up, down
        stay = lowest = changes - mp.diag((up + changes + down) * ones)
        while mp.norm(rise, 1) > 1e-70:
            times = (-stay) ** -1
            lowest = lowest + rise * times * fall
            stay = stay + rise * times * fall + fall * times * rise
            rise, fall = rise * times * rise, fall * times * fall
        rates = up * (-lowest) ** -1
        sums = (mp.eye(size) - rates) ** -1
        balance = changes - mp.diag((up + changes) * ones) + rates * down
        balance[:, 0] = sums * ones  # one equation gives way to the total of 1
        return [float(mean) for mean in (balance**-1)[0, :] * rates * sums * sums]


@pytest.mark.parametrize("seed", range(30))
def test_rare_phases_keep_their_digits(seed):
    rng, size = np.random.default_rng(seed), 6
    ups, downs, forward, back = 10 ** rng.uniform(-4, 4, (4, size))
    changes = np.diag(forward[1:], 1) + np.diag(back[1:], -1)
    up, down = np.diag(np.minimum(ups, 0.9 * downs)), np.diag(downs)
    solution = solve_qbd(
        up=up,
        local=with_diagonal(changes, up, down),
        down=down,
        boundary=with_diagonal(changes, up),
        boundary_up=up,
        boundary_down=down,
    )
    found = [solution.mean(boundary=0, first=phase, slope=phase) for phase in np.eye(size)]
    assert found == pytest.approx(mean_level_by_phase(up, changes, down), rel=1e-8, abs=0)
