"""Networks with random routes, against Jackson's product form, capped chains and paths by hand."""

import dataclasses

import numpy as np
import pytest
from reference import solve_by_states
from scipy import sparse

import qbounds as qb
from qbounds.multiserver.fluid import myopic_draining, optimal_draining
from qbounds.multiserver.network import Network, fluid_path, sample_path

REWORK = Network(
    arrival_rates=(1, 0), service_rates=(4, 3), stations=(0, 1), routing=((0, 1), (0.25, 0.25))
)


def test_the_loads_solve_the_traffic_equations():
    # By hand, the flows satisfy a = 1 + b / 4 and b = a + b / 4, so a = 3 / 2 and b = 2.
    assert REWORK.loads == pytest.approx((3 / 8, 2 / 3))


def test_the_simulation_has_jacksons_means():
    path = sample_path(REWORK, (0, 1), start=(0, 0), horizon=2e5, points=10_000, seed=1)
    assert path.levels.mean(axis=0) == pytest.approx((0.6, 2), rel=0.05)
    assert [path.cost(unit) / 2e5 for unit in np.eye(2)] == pytest.approx((0.6, 2), rel=0.03)


@pytest.mark.parametrize("policy", [(0, 1), (1, 0), "max_pressure"])
def test_one_station_matches_its_chain(policy):
    routing, rates = np.array([[0.1, 0.6], [0.3, 0]]), np.array([4, 3])

    def moves(state):
        if sum(state) < 50:
            yield (state[0] + 1, state[1]), 1
        if policy == "max_pressure":
            served = np.argmax(rates * (state - routing @ state))
        else:
            served = next((c for c in policy if state[c]), 0)
        if state[served]:
            left = state - np.eye(2, dtype=int)[served]
            yield tuple(left), rates[served] * (1 - routing[served].sum())
            for after, unit in enumerate(np.eye(2, dtype=int)):
                yield tuple(left + unit), rates[served] * routing[served, after]

    means = sum(p * np.array(state) for state, p in solve_by_states(moves, (0, 0)).items())
    network = Network(arrival_rates=(1, 0), service_rates=rates, stations=(0, 0), routing=routing)
    path = sample_path(network, policy, start=(0, 0), horizon=2e5, seed=1)
    assert [path.cost(unit) / 2e5 for unit in np.eye(2)] == pytest.approx(means, rel=0.04)


@pytest.mark.parametrize("policy", [(0, 1), "max_pressure"])
def test_scaled_paths_follow_the_fluid(policy):
    fluid = fluid_path(REWORK, policy, start=(1, 0), horizon=3, points=30)
    real = sample_path(REWORK, policy, start=(50_000, 0), horizon=150_000, points=30, seed=1)
    assert real.levels / 50_000 == pytest.approx(fluid.levels, abs=0.02)


@pytest.mark.parametrize("again", [0.5, 0.999])
def test_a_job_that_comes_back_is_a_slower_job(again):
    one = Network(
        arrival_rates=[1], service_rates=[3 / (1 - again)], stations=[0], routing=[[again]]
    )
    given = {"start": [1], "holding_costs": [1]}
    paths = [
        fluid_path(one, [0], start=[1], horizon=9),
        optimal_draining(one, **given, steps=10),
        myopic_draining(one, **given),
    ]
    assert [path.cost([1]) for path in paths] == pytest.approx([1 / 4] * 3, rel=5e-3)


def test_control_at_one_station_follows_klimovs_order():
    # Class 1 goes first, as it frees cost at the rate 2, and class 0 at only 1 * (1 - 1/2).
    # It is gone at t = 1/2. Then each job of class 0 takes 1 + 1/2 * 1/2 in all.
    network = Network(
        arrival_rates=(0, 0), service_rates=(1, 2), stations=(0, 0), routing=((0, 0.5), (0, 0))
    )
    by_hand = 1 / 4 + 1 / 2 + 1.25 / 2
    for drain in (optimal_draining, myopic_draining):
        path = drain(network, start=(1, 1), holding_costs=(1, 1))
        assert path.cost((1, 1)) == pytest.approx(by_hand)


def test_zeros_and_ones_are_a_fixed_route():
    certain = dataclasses.replace(REWORK, routing=((0, 1), (0, 0)))
    fixed = dataclasses.replace(REWORK, routing=None, next_classes=(1, None))
    given = {"start": (3, 1), "horizon": 50, "points": 20, "seed": 1}
    first, second = (sample_path(network, (0, 1), **given).levels for network in (certain, fixed))
    assert first.tolist() == second.tolist()


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.float32, list])
def test_any_form_of_matrix_is_the_same_network(form):
    assert dataclasses.replace(REWORK, routing=form(list(REWORK.routing))) == REWORK


def test_numba_changes_no_path(monkeypatch):
    def both():
        given = {"start": (5, 1), "horizon": 1, "points": 3}
        paths = (
            fluid_path(REWORK, "max_pressure", **given),
            sample_path(REWORK, "max_pressure", seed=1, **given),
        )
        return [(path.levels.tolist(), path.cost((1, 2))) for path in paths]

    compiled = both()
    monkeypatch.setenv("QBOUNDS_NUMBA", "0")
    assert both() == compiled


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"routing": ((0, 1), (0.7, 0.4))}, r"routing\[1\] must sum to at most 1"),
        ({"routing": ((0, 1), (-0.1, 0))}, r"routing\[1\]\[0\] must be .* not -0.1"),
        ({"routing": ((0, 1),)}, "routing must have 2 entries"),
        ({"routing": (1, None)}, r"routing\[0\] must be a list"),
        ({"routing": ((0, 1), (0.3 - 1e-16, 0.7))}, "never lets class 0 leave"),
        ({"routing": ((0, 0), (0, 1))}, "never lets class 1 leave"),
        ({"routing": ((0, 1), (0, 0.7))}, r"load of station 1 is 1\.11111"),
        ({"routing": ((0, 1), (0, 0.99)), "service_rates": (4, 100)}, "station 1 is 1,"),
        ({"routing": None}, "either next_classes or routing"),
        ({"next_classes": (1, None)}, "either next_classes or routing"),
    ],
)
def test_bad_routes_are_named(change, message):
    with pytest.raises(qb.ModelError, match=message):
        dataclasses.replace(REWORK, **change)
