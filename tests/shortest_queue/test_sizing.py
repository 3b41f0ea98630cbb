import math

import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from systems import queue

import qbounds as qb
from qbounds.shortest_queue import fewest_servers

OFFERED = 1.3


@pytest.fixture(scope="module")
def brute_force():
    return {k: reference.shortest_queue(k, OFFERED / k) for k in range(2, 7)}


@given(
    servers=st.integers(3, 6),
    share=st.floats(0.001, 0.999),
    measure=st.sampled_from(["response_time", "waiting_time", "jobs"]),
    t=st.none() | st.floats(0.5, 4),
)
def test_a_target_between_two_brute_force_values_needs_the_larger_size(
    brute_force, servers, share, measure, t
):
    def truth(k):
        if t is not None and measure != "jobs":
            return reference.tail(brute_force[k], t, own_service=measure == "response_time")
        wait = reference.mean_wait(brute_force[k], OFFERED)
        return {"waiting_time": wait, "response_time": wait + 1, "jobs": (wait + 1) * OFFERED}[
            measure
        ]

    limit = share * truth(servers) + (1 - share) * truth(servers - 1)
    goal = {"target": limit}
    if t is not None and measure != "jobs":
        goal = {"target": t, "percentile": 100 * (1 - limit)}
    found = fewest_servers(arrival_rate=OFFERED, service_rate=1, measure=measure, **goal)
    assert found.servers == servers and found.proven
    assert found.enough.lower * (1 - 1e-9) <= truth(servers) <= found.enough.upper <= found.limit
    assert found.limit < found.one_fewer.lower <= truth(servers - 1) * (1 + 1e-9)


@pytest.mark.parametrize(
    ("arrival_rate", "service_rate", "servers"), [(0.5, 1, 1), (3, 1, 4), (0.3, 0.1, 4)]
)
def test_a_loose_target_needs_only_stability(arrival_rate, service_rate, servers):
    found = fewest_servers(arrival_rate=arrival_rate, service_rate=service_rate, target=1e6)
    assert (found.servers, found.one_fewer, found.proven) == (servers, None, True)
    assert "unstable with one fewer" in repr(found)


def test_a_thousand_servers():
    # A separate program simulated 1.00642 ± 0.00015 for 1,000 servers; each one less adds 0.0005.
    found = fewest_servers(arrival_rate=950, service_rate=1, target=1.0066)
    assert found.servers == 1000 and found.proven


def test_a_target_that_is_met_exactly_is_not_called_proven():
    # The M/M/1 queue at load 1/2 has the response time 2.
    with pytest.warns(qb.AccuracyWarning, match="2 servers are enough, but fewer may be"):
        found = fewest_servers(arrival_rate=0.5, service_rate=1, target=2)
    assert not found.proven and 2 in found.one_fewer and "may also do" in repr(found)


def test_with_no_budget_the_answer_is_still_enough():
    with pytest.warns(qb.AccuracyWarning, match="max_states=1 "):
        found = fewest_servers(arrival_rate=8, service_rate=1, target=1.3, max_states=1)
    in_turn = [qb.shortest_queue.round_robin(queue(k, 8 / k)) for k in range(9, 30)]
    assert found.servers == 9 + sum(time > 1.3 for time in in_turn) and not found.proven


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"target": 0.5}, "target=0.5 cannot be met.* above 0.5$"),
        ({"target": 0, "measure": "waiting_time"}, "above 0$"),
        ({"target": 2, "percentile": 99}, f"above {math.log(100) / 2:.6g}$"),
        ({"target": 3, "percentile": 100}, "percentile must be below 100"),
        ({"target": 3, "percentile": 99, "measure": "jobs"}, "measure .* not 'jobs'"),
    ],
)
def test_a_target_out_of_reach_is_refused(goal, message):
    with pytest.raises(qb.ModelError, match=message):
        fewest_servers(arrival_rate=3, service_rate=2, **goal)


def test_a_target_within_round_off_of_the_service_time_is_not_claimed():
    with pytest.raises(qb.ConvergenceError, match="too near"):
        fewest_servers(arrival_rate=3, service_rate=1, target=math.nextafter(1, 2), max_states=100)
