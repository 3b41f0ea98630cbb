import math
import pickle
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qbounds as qb


def interval(lower, upper, **rest):
    return qb.Bounds(lower=lower, upper=upper, measure="jobs", method="test", **rest)


@given(lower=st.floats(0, 1e30), gap=st.floats(0, 10))
def test_the_printed_interval_holds_the_real_one(lower, gap):
    bounds = interval(lower, lower * (1 + gap**8))
    low, high = map(Decimal, str(bounds).strip("[]").split(","))
    assert low <= Decimal(bounds.lower) and Decimal(bounds.upper) <= high


@pytest.mark.parametrize(
    ("lower", "upper", "text"),
    [
        (2.13445232, 2.13445361, "[2.1344523, 2.1344537]"),
        (1.0001, 9.87654, "[1.00, 9.88]"),
        (1.234567e-12, 1.234999e-12, "[1.23456e-12, 1.23500e-12]"),
        (4.26315789, math.inf, "[4.2631, inf]"),
    ],
)
def test_digits_stop_soon_after_the_ends_part(lower, upper, text):
    assert str(interval(lower, upper)) == text


def test_an_interval_knows_its_size_and_contents():
    bounds = interval(2, 3, states=1200, converged=False)
    assert (bounds.width, bounds.midpoint, bounds.relative_width) == (1, 2.5, 0.5)
    assert 2 in bounds and 3 in bounds and 3.01 not in bounds
    assert repr(bounds).endswith("1,200 states, not converged)")
    assert pickle.loads(pickle.dumps(bounds)) == bounds


@pytest.mark.parametrize("upper", [1.0, math.nan])
def test_an_inverted_interval_is_refused(upper):
    with pytest.raises(qb.ModelError, match=r"lower=2\.0"):
        interval(2, upper)
