"""The model. Expected values come from the paper's examples, or from `cluster_reference`."""

import math
import pickle
from fractions import Fraction

import cluster_reference as reference
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import cluster

import qbounds as qb

RATES = st.lists(st.integers(1, 12), min_size=1, max_size=5)
TIES = st.sampled_from(["fastest", "slowest"])
CLOCKS = st.sampled_from([1, 0.1, 1 / 3, 1e-9, 1e9, math.pi])


@given(rates=RATES, ties=TIES, clock=CLOCKS, data=st.data())
def test_routing_and_imbalance_are_exact_on_any_clock(rates, ties, clock, data):
    system = cluster([rate * clock for rate in rates], 0.5, ties=ties)
    # Start from a tie among all servers, which is where floating point goes wrong.
    state = tuple(7 * rate - 1 + data.draw(st.sampled_from([0, 0, 1, 3])) for rate in rates)
    assert system.transitions(state)[0][0] == reference.joined(rates, state, ties)
    assert system.imbalance(state) == reference.imbalance(rates, state)
    assert system.weights == tuple(rate // math.gcd(*rates) for rate in rates)


@given(rates=RATES, ties=TIES, data=st.data())
def test_the_policy_is_proper_and_an_arrival_keeps_the_imbalance(rates, ties, data):
    system, lengths = cluster(rates, 0.5, ties=ties), st.tuples(*[st.integers(0, 9)] * len(rates))
    less = data.draw(lengths)
    more = tuple(np.maximum(less, data.draw(lengths)))
    after_less, after_more = (system.transitions(state)[0][0] for state in (less, more))
    assert np.all(np.less_equal(after_less, after_more))  # definition 4
    assert system.imbalance(after_less) <= max(system.imbalance(less), 1)


@pytest.mark.parametrize(
    "rates",
    [
        (0.3, 0.2, 0.1),
        (0.1 + 0.2, 0.2, 0.1),
        np.array([0.3, 0.2, 0.1], dtype=np.float32),
        [Fraction(3, 10), Fraction(1, 5), Fraction(1, 10)],
        iter([0.3, 0.2, 0.1]),
    ],
)
def test_decimal_rates_behave_as_whole_ones(rates):
    slow = qb.bound(qb.ExpectedDelay(service_rates=rates, arrival_rate=0.48))
    assert slow.midpoint == pytest.approx(10 * qb.bound(cluster((1, 2, 3), 0.8)).midpoint, rel=1e-6)


def test_lumping_sorts_only_among_equal_servers():
    assert cluster((1, 3, 1, 3, 2), 0.5).lump((0, 1, 5, 4, 9)) == (5, 4, 0, 1, 9)


def test_a_model_is_frozen_hashable_and_picklable():
    system = cluster([1.37, 1], 0.5)
    assert system.weights == (137, 100)
    assert {pickle.loads(pickle.dumps(system)), cluster((1.37, 1.0), 0.5)} == {system}
    with pytest.raises(AttributeError):
        system.arrival_rate = 1


@given(rates=st.lists(st.floats(0.5, 20), min_size=1, max_size=4), period=st.integers(200, 2000))
def test_rounding_keeps_the_load_and_stays_near(rates, period):
    rounded = cluster(rates, 0.7).rounded(period)
    assert rounded.period <= period and rounded.load == pytest.approx(0.7)
    # Plain rounding at that period is off by about half a unit, and rescaling by as much again.
    assert rounded.service_rates == pytest.approx(rates, rel=1.5 * sum(rates) / min(rates) / period)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"service_rates": ()}, "service_rates is empty"),
        ({"service_rates": 3}, "service_rates must be a list of numbers, not 3"),
        ({"service_rates": "21"}, "service_rates must be a list"),
        ({"service_rates": {2, 1}}, "service_rates must be a list"),
        ({"service_rates": np.ones((2, 2))}, "service_rates must be a list"),
        ({"service_rates": (2, 0)}, r"service_rates\[1\] must be a positive.* not 0"),
        ({"service_rates": (2, True)}, r"service_rates\[1\] .* not True"),
        ({"service_rates": (math.nan, 2)}, r"service_rates\[0\] .* not nan"),
        ({"service_rates": (1e20, 1)}, "differ by a factor of at most"),
        ({"arrival_rate": 0}, "arrival_rate must be a positive"),
        ({"ties": "first"}, "ties must be one of 'fastest', 'slowest', 'random', not 'first'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(qb.ModelError, match=message):
        qb.ExpectedDelay(**{"service_rates": (2, 1), "arrival_rate": 1, **change})


@pytest.mark.parametrize("arrival_rate", [0.3, 0.1 + 0.2, 5])
def test_overload_is_refused(arrival_rate):
    with pytest.raises(qb.UnstableError, match="the load is"):
        qb.ExpectedDelay(service_rates=(0.1, 0.2), arrival_rate=arrival_rate)


def test_a_bad_state_is_named():
    with pytest.raises(qb.ModelError, match="state must list 2 queue lengths"):
        cluster((2, 1), 0.5).route((1, 2, 3))
    with pytest.raises(qb.ModelError, match=r"state\[1\] must be a whole number"):
        cluster((2, 1), 0.5).imbalance((1, -1))
