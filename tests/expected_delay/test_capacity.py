"""The paper's models, against state-by-state solves of their own chains in `cluster_reference`."""

import math

import cluster_reference as reference
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from systems import cluster

import qbounds as qb
from qbounds.expected_delay import (
    capacity_bounds,
    capacity_vector,
    full_service_model,
    majorization_model,
    suspension_model,
)

SMALL = {
    "rates": st.lists(st.integers(1, 3), min_size=1, max_size=3).map(tuple),
    "ties": st.sampled_from(["fastest", "slowest"]),
    "d": st.integers(1, 4),
    "multiple": st.integers(1, 3),
}


def both(model):
    return model.response_time, model.waiting_time


@given(**SMALL, load=st.floats(0.05, 0.5), lumped=st.booleans())
def test_suspension_matches_its_own_chain(rates, ties, d, multiple, load, lumped):
    system = cluster(rates, load, ties=ties)
    capacity = capacity_vector(system, multiple)
    model = suspension_model(system, d, capacity, lumped=lumped)
    assume(model.load < 0.5)
    layers = 3 + int(-28 / math.log(model.load))
    own = reference.suspension(rates, system.arrival_rate, d, capacity, layers, ties)
    assert both(model) == pytest.approx(own, rel=1e-8)


@given(**SMALL, load=st.floats(0.05, 0.9), lumped=st.booleans())
def test_full_service_matches_its_own_chain(rates, ties, d, multiple, load, lumped):
    system = cluster(rates, load, ties=ties)
    capacity = capacity_vector(system, multiple)
    own = reference.full_service(rates, system.arrival_rate, d, capacity, 350, ties)
    assert both(full_service_model(system, d, capacity, lumped=lumped)) == pytest.approx(own, 1e-8)


@given(
    servers=st.integers(1, 4),
    d=st.integers(1, 3),
    capacity=st.integers(1, 5),
    load=st.floats(0.05, 0.8),
    lumped=st.booleans(),
)
def test_majorization_matches_its_own_chain(servers, d, capacity, load, lumped):
    model = majorization_model(cluster([1] * servers, load), d, capacity, lumped=lumped)
    own = reference.majorization(servers, servers * load, d, capacity, 150)
    assert both(model) == pytest.approx(own, rel=1e-8)


@given(**SMALL, load=st.floats(0.02, 0.35))
def test_the_brute_force_value_is_inside(rates, ties, d, multiple, load):
    system = cluster(rates, load, ties=ties)
    truth = reference.capped(rates, system.arrival_rate, int(-24 / math.log(load)) + 2, ties)
    for measure, value in zip(["response_time", "waiting_time"], truth, strict=True):
        found = capacity_bounds(system, d, capacity_vector(system, multiple), measure)
        assert found.lower * (1 - 1e-7) <= value <= found.upper  # the cap makes it a little low


def test_table_2_has_the_printed_sizes_and_the_recomputed_upper_values():
    # The sizes are printed in the paper; the values are from a separate sparse solve.
    rows = [
        (4, 8, 1815, math.inf),
        (4, 10, 2475, 4.847),
        (5, 12, 6831, 2.409),
        (6, 13, 15015, 2.141),
    ]
    for d, capacity, states, per_server in rows:
        model = suspension_model(cluster([1] * 8, 0.9), d, capacity)
        assert (model.states, model.stable) == (states, per_server < math.inf)
        assert model.jobs / 8 == pytest.approx(per_server, abs=5e-4)


def test_lumping_saves_states_and_changes_nothing():
    system = cluster((2, 1, 2, 1, 2), 0.6)
    lumped, plain = (capacity_bounds(system, 3, 6, lumped=flag) for flag in (True, False))
    assert plain.states > 4 * lumped.states
    assert (lumped.lower, lumped.upper) == pytest.approx((plain.lower, plain.upper), rel=1e-9)


def test_an_unstable_upper_model_gives_infinity_or_round_robin():
    assert capacity_bounds(cluster((2, 1), 0.95), 1, (2, 1)).upper == math.inf
    found = capacity_bounds(cluster((1, 1), 0.9), 1, 1)
    assert found.method.endswith("round robin above")
    sigma = (4.6 - math.sqrt(4.6**2 - 4 * 1.8**2)) / 2  # the root for E_2/M/1
    assert found.upper == pytest.approx(1 / (1 - sigma))


@pytest.mark.parametrize("load", [1e-6, 0.9999])
def test_one_server_is_mm1_at_extreme_loads(load):
    found = capacity_bounds(cluster([2], load), 1, 5)
    assert 1 / (2 - 2 * load) in found and found.relative_width < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacity": (6, 5)}, r"capacity=\(6, 5\) must be in proportion.*such as \(6, 4\)"),
        ({"capacity": (4, 6)}, r"whole multiple of \(3, 2\)"),
        ({"capacity": (6, 4, 2)}, "must be in proportion"),
        ({"capacity": 7}, "capacity=7 must be in proportion"),
        ({"capacity": (6, 4.5)}, r"capacity\[1\] must be a whole number"),
        ({"capacity": 3 * 10**12}, "needs more than max_states"),
        ({"capacity": 6000, "imbalance": 10**30}, "needs more than max_states"),
        ({"imbalance": 0}, "imbalance must be a whole number, 1 or more, not 0"),
        ({"measure": "delay"}, "measure must be one of"),
        ({"cluster": (3, 2)}, "cluster must be"),
        ({"cluster": cluster((math.pi, 1), 0.5)}, "common period.*too long.*rounded"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(qb.ModelError, match=message):
        capacity_bounds(
            **{"cluster": cluster((3, 2), 0.5), "imbalance": 2, "capacity": 6, **change}
        )


def test_majorization_refuses_unequal_servers():
    with pytest.raises(qb.ModelError, match="needs equal servers"):
        majorization_model(cluster((2, 1), 0.5), 2, 4)
