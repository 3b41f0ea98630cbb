"""When the paper's modified models warn. The real system's wait is from `threshold_reference`."""

import pytest
from systems import scaler
from threshold_reference import solved

import qbounds as qb
from qbounds.hysteresis import decomposition


def real_wait(load, setup, forward, reverse):
    return solved([forward], [reverse], load, setup).jobs[0] / load - 1


@pytest.mark.parametrize(
    ("variant", "system", "fault", "least", "most"),
    [
        ("upper", (1.5, 0.5, (2, 3), (1, 2)), "more than 10% from", 1.1, 1.2),
        ("lower", (1.2, 0.05, (2, 3, 4), (1, 2, 3)), "more than 10% from", 0, 0.9),
        ("upper", (2.5, 0.2, (20, 24), (1, 2)), "below", 0.9, 1),
        ("lower", (2, 0.01, (22, 28, 35), (7, 15, 21)), "above", 1, 1.1),
    ],
)
def test_a_misleading_model_warns_at_the_callers_line(variant, system, fault, least, most):
    with pytest.warns(qb.AccuracyWarning, match=f"is {fault} the real .*hysteresis.exact") as told:
        found = decomposition(scaler(*system), variant)
    assert [warning.filename for warning in told] == [__file__]
    assert least < found.waiting_time / real_wait(*system) < most


def test_close_models_on_their_own_sides_do_not_warn():
    system = 2.5, 2, (6, 12, 18), (3, 6, 9)
    lower, upper = (decomposition(scaler(*system), v).waiting_time for v in ("lower", "upper"))
    assert lower < real_wait(*system) < upper < 1.1 * lower
