"""What the checks on row sums let through. Expected values are those of birth-death chains."""

import numpy as np
import pytest
from scipy import sparse

import qbounds as qb
from qbounds.markov import check_lumpability, rate_matrix, solve_qbd, stationary


def two_states(leave, back, dtype=float):
    return np.array([[1 - leave, leave], [back, 1 - back]], dtype=dtype)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.ndarray.tolist])
@pytest.mark.parametrize("leave", [1e-7, 1e-12, 1e-15, 1e-20])
@pytest.mark.parametrize("back", [0.5, 3e-9])
def test_a_transition_matrix_less_the_identity_is_a_generator(form, leave, back):
    found = stationary(form(two_states(leave, back) - np.eye(2)))
    assert found[1] == pytest.approx(leave / (leave + back), rel=1e-12, abs=0)


@pytest.mark.parametrize(("speed", "back"), [(1e-9, 1e-7), (60, 1e-7), (1e9, 0.5)])
def test_so_is_a_multiple_of_it(speed, back):
    found = stationary(speed * (two_states(1e-7, back) - np.eye(2)))
    assert found[1] == pytest.approx(1e-7 / (1e-7 + back), rel=1e-12, abs=0)


def test_and_one_in_single_precision():
    generator = two_states(1e-5, 0.5, np.float32) - np.eye(2, dtype=np.float32)
    assert stationary(generator)[1] == pytest.approx(1e-5 / 0.50001, rel=1e-6)


def test_the_other_tools_take_it_too():
    assert check_lumpability(two_states(1e-7, 0.5) - np.eye(2), ["a", "b"])


def slotted_queue(arrive, leave, identity, dtype=float):
    blocks = {
        "up": arrive,
        "down": leave,
        "boundary_up": arrive,
        "boundary_down": leave,
        "local": 1 - arrive - leave,
        "first_local": 1 - arrive - leave,
        "boundary": 1 - arrive,
    }
    blocks = {name: np.array([[value]], dtype=dtype) for name, value in blocks.items()}
    for name in identity:
        blocks[name] -= 1
    return blocks


@pytest.mark.parametrize(
    ("chance", "dtype"), [(1e-9, float), (0.1, np.float32), (1e-4, np.float32)]
)
def test_a_qbd_in_discrete_time(chance, dtype):
    blocks = slotted_queue(chance, 3 * chance, ["local", "first_local", "boundary"], dtype)
    assert solve_qbd(**blocks).boundary == pytest.approx([2 / 3])
    repeating = {name: blocks[name] for name in ("up", "local", "down")}
    assert rate_matrix(**repeating)[0, 0] == pytest.approx(1 / 3)


def test_probabilities_get_a_hint():
    with pytest.raises(qb.ModelError, match=r"sums to 1, .* subtract the identity matrix from it"):
        stationary(two_states(1e-7, 0.5))
    names = ["local", "boundary", "first_local"]
    for done, name in enumerate(names):
        with pytest.raises(qb.ModelError, match=f"subtract the identity matrix from {name},"):
            solve_qbd(**slotted_queue(0.1, 0.3, names[:done]))


@pytest.mark.parametrize("speed", [1e-30, 1e-16, 1e-9, 1, 1e30])
def test_a_wrong_row_is_refused_on_any_clock(speed):
    with pytest.raises(qb.ModelError, match=r"row 1 of generator sums to .*, not to zero$"):
        stationary(speed * np.array([[-1, 1], [2, -2.1]]))
