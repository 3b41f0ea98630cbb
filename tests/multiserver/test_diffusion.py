import math

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from reference import solve_by_states
from systems import queue

import qbounds as qb
from qbounds.multiserver import heavy_traffic, parallel_servers, staffing


def test_pooling_meets_the_proven_bounds_and_pollaczek_khinchine():
    found = heavy_traffic.pooled(servers=3, arrival_rate=2.997, service_rate=1)
    assert found.response_time == pytest.approx(qb.bound(queue(3, 0.999)).midpoint, rel=3e-3)
    rates = {"arrival_rate": 1.9998, "service_rate": 2}
    bursty = heavy_traffic.pooled(servers=1, service_scv=4, **rates)
    assert bursty.jobs == pytest.approx(qb.classical.mg1(scv=4, **rates).jobs, rel=1e-3)
    assert heavy_traffic.pooled(servers=1, **rates).tail(2e4) == pytest.approx(
        0.9999**2e4, rel=1e-3
    )


@pytest.mark.parametrize("beta", [0.1, 1, 3])
def test_the_limit_is_erlang_c_for_many_servers(beta):
    exact = qb.classical.erlang_c(10**8 + round(beta * 1e4), 1e8)
    assert staffing.halfin_whitt(beta) == pytest.approx(exact, rel=2e-3)
    assert staffing.safety_factor(staffing.halfin_whitt(beta)) == pytest.approx(beta)


@given(load=st.floats(-3, 5).map(lambda x: 10**x), target=st.floats(0.01, 0.99))
def test_staffing_is_the_least_that_will_do(load, target):
    servers = staffing.exact(load, target)
    assert qb.classical.erlang_c(servers, load) <= target
    assert servers - 1 <= load or qb.classical.erlang_c(servers - 1, load) > target
    assert 0 <= servers - staffing.square_root(load, target) <= 2


@pytest.mark.parametrize("target", [0, 1, math.nan, "0.2"])
def test_a_bad_probability_is_named(target):
    with pytest.raises(qb.ModelError, match="wait_probability must be"):
        staffing.exact(10, target)


@given(
    threshold=st.integers(1, 6),
    arrivals=st.tuples(st.floats(0.1, 1.3), st.floats(0.05, 0.4)),
    rates=st.tuples(st.just(1), st.floats(1, 3), st.floats(1, 3)),
    costs=st.tuples(st.floats(0.1, 5), st.floats(0.1, 5)),
)
def test_a_threshold_policy_matches_its_chain_and_is_above_the_floor(
    threshold, arrivals, rates, costs
):
    system = {"arrival_rates": arrivals, "service_rates": rates}
    assume(parallel_servers.threshold_load(threshold, **system) < 0.4)

    def moves(state):
        m, n = state
        helps = m > threshold or (m > 1 and n == 0)
        yield from [((m + 1, n), arrivals[0])] * (m < 60) + [((m, n + 1), arrivals[1])] * (n < 40)
        yield from [((m - 1, n), 1 + rates[1] * helps)] * (m > 0)
        yield from [((m, n - 1), rates[2])] * (n > 0 and not helps)

    own = solve_by_states(moves, (0, 0))
    jobs = [sum(p * state[i] for state, p in own.items()) for i in (0, 1)]
    assert parallel_servers.threshold_policy(threshold, **system).jobs == pytest.approx(jobs, 1e-5)
    floor = parallel_servers.cost_floor(holding_costs=costs, **system)
    assert floor < costs[0] * jobs[0] + costs[1] * jobs[1]


def test_the_c_mu_rule_is_unstable_where_m_m_2_says_so():
    # With equal rates class 1 is an M/M/2 queue, and class 2 is served while it has under two jobs.
    room = 1 - qb.classical.erlang_c(2, 1.2)
    rates = {"service_rates": (1, 1, 1)}
    assert (
        parallel_servers.threshold_policy(1, arrival_rates=(1.2, room * 0.999), **rates).jobs[1]
        > 900
    )
    with pytest.raises(qb.UnstableError, match=r"threshold=1 the load of class 2 is 1\.001"):
        parallel_servers.threshold_policy(1, arrival_rates=(1.2, room * 1.001), **rates)
    with pytest.raises(qb.UnstableError, match="under any policy"):
        parallel_servers.threshold_load(5, arrival_rates=(1.2, 0.8), **rates)


def test_the_floor_is_met_in_heavy_traffic():
    system = {"arrival_rates": (1.6, 1.399), "service_rates": (1, 2, 2)}
    first, second = parallel_servers.threshold_policy(22, **system).jobs
    floor = parallel_servers.cost_floor(holding_costs=(3, 1), **system)
    assert floor < 3 * first + second < 1.05 * floor
