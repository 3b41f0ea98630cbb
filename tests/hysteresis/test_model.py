import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scaler_reference as reference
from hypothesis import given
from hypothesis import strategies as st
from systems import scaler, thresholds

import qbounds as qb

GOOD = {"arrival_rate": 2, "service_rate": 1, "setup_rate": 1, "forward": (4, 8), "reverse": (2, 5)}


@given(pair=thresholds(), variant=st.sampled_from([None, "upper", "lower"]))
def test_the_transitions_are_those_of_the_paper(pair, variant):
    for state in reference.capped(30, 0.5, 0.25, *pair, variant):
        expected = dict(reference.moves(state, 0.5, 0.25, *pair, variant))
        assert dict(scaler(0.5, 0.25, *pair).transitions(state, variant)) == expected


def test_other_number_types_make_the_same_model():
    other = scaler(Fraction(2), np.float32(1), np.array([4, 8]), [2.0, np.int8(5)])
    assert {pickle.loads(pickle.dumps(other))} == {qb.Hysteresis(**GOOD)}
    assert scaler(0.5, np.inf, [], []).setup_rate == math.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"forward": (8, 8)}, r"forward\[1\]=8 must be above forward\[0\]=8"),
        ({"reverse": (3, 2)}, r"reverse\[1\]=2 must be above reverse\[0\]=3"),
        ({"reverse": (2, 8)}, r"reverse\[1\]=8 must be below forward\[1\]=8"),
        ({"reverse": (0, 5)}, r"reverse\[0\] must be a whole number, 1 or more, not 0"),
        ({"forward": (4, 8.5)}, r"forward\[1\] must be a whole number.* not 8.5"),
        ({"forward": (4, 8, 9)}, r"same length, but forward\[2\]=9 has no reverse\[2\]"),
        ({"forward": ()}, r"reverse\[0\]=2 has no forward\[0\]"),
        ({"forward": 4}, "forward must be a list of numbers, not 4"),
        ({"setup_rate": 0}, "setup_rate, unless it is inf, must be a positive"),
        ({"setup_rate": math.nan}, "setup_rate, unless it is inf, must be a positive"),
        ({"setup_rate": "inf"}, "setup_rate, unless it is inf, must be a positive"),
        ({"setup_rate": 1e-200}, "setup_rate=1e-200 must be at least"),
        ({"service_rate": math.inf}, "service_rate must be a positive, finite"),
        ({"arrival_rate": 3}, "the load is 1, and must be below 1"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(qb.ModelError, match=message):
        qb.Hysteresis(**{**GOOD, **change})


@pytest.mark.parametrize("state", [(5, 1, 1), (2, 1, 2), (3, 3, 2), (3, 0, 0), (9, 1, 4), (1, 1)])
def test_a_state_that_cannot_occur_is_refused(state):
    with pytest.raises(qb.ModelError, match=r"is no \(jobs, active servers, level\)"):
        qb.Hysteresis(**GOOD).transitions(state)
