"""Erlang A, against its birth-death chain. The library integrates the offered wait instead."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import poisson

import qbounds as qb
from qbounds.classical import erlang_a, erlang_b, erlang_c, mmk
from qbounds.multiserver.staffing import for_service_level


def centre(servers, load, theta):
    return erlang_a(servers=servers, arrival_rate=load, service_rate=1, patience_rate=theta)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


def chain_in_40_digits(servers, load, theta):
    """Sum the states outwards from the one at which the servers are just all busy."""
    with mpmath.workdps(40):
        load, theta = mpmath.mpf(load), mpmath.mpf(theta)
        weight, free, busy = mpmath.mpf(1), 0, 0
        for jobs in range(servers, 0, -1):
            weight *= jobs / load
            free += weight
            busy += weight * (jobs - 1)
            if weight < 1e-30 * free:
                break
        weight, full, queue, waiting = mpmath.mpf(1), 1, 0, 0
        while weight * (waiting + 1) > 1e-30 * queue:
            waiting += 1
            weight *= load / (servers + theta * waiting)
            full += weight
            queue += weight * waiting
        busy += servers * full
        total = free + full
        return {
            "abandonment": float(theta * queue / total / load),
            "wait_probability": float(full / total),
            "waiting_time": float(queue / total / load),
            "response_time": float((queue + busy) / total / load),
            "jobs": float((queue + busy) / total),
            "occupancy": float(busy / total / servers),
        }


def assert_matches_the_chain(*system):
    expected, found = chain_in_40_digits(*system), centre(*system)
    measures = {name: getattr(found, name) for name in expected}
    assert measures == pytest.approx(expected, rel=1e-11, abs=1e-290)


@given(servers=st.integers(1, 60), load=powers_of_ten(-2, 1), theta=powers_of_ten(-0.5, 8))
def test_small_centres_match_the_chain(servers, load, theta):
    assert_matches_the_chain(servers, servers * load, theta)


@pytest.mark.parametrize(
    "system",
    [
        (100_000, 100_000, 1.5),
        (100_000, 99_700, 1e-9),
        (100_000, 95_000, 0.1),
        (100_000, 101_000, 0.2),
        (100_000, 1e6, 1e4),
        (100, 200, 0.01),
        (1, 1e12, 1e12),
        (1, 1e-9, 1e-3),
    ],
)
def test_large_and_extreme_centres_match_the_chain(system):
    assert_matches_the_chain(*system)


def level_by_following_a_caller(servers, load, theta, within):
    counts = np.arange(1, servers + 120)
    departures = np.minimum(counts, servers) + theta * np.maximum(counts - servers, 0)
    seen = np.cumprod(np.append(1, load / departures))
    seen /= seen.sum()
    # State 0 is being answered, and state n is being n-th in the queue.
    advances = np.append(0, servers + theta * np.arange(120))
    generator = np.diag(advances[1:], -1) - np.diag(advances + theta * (advances > 0))
    return seen[:servers].sum() + seen[servers:] @ expm(generator * within)[1:, 0]


@pytest.mark.parametrize("system", [(14, 15, 1.5), (1, 0.4, 30), (5, 9, 0.2), (8, 5, 0)])
@pytest.mark.parametrize("within", [0, 0.11, 2, 60])
def test_the_service_level_matches_a_tagged_callers_chain(system, within):
    expected = level_by_following_a_caller(*system, within)
    assert centre(*system).service_level(within) == pytest.approx(expected, rel=1e-10, abs=0)


def test_patience_runs_from_erlang_c_to_erlang_b():
    patient = mmk(servers=50, arrival_rate=48, service_rate=1)
    for theta in (0, 1e-40):
        assert centre(50, 48, theta).waiting_time == pytest.approx(patient.waiting_time, rel=1e-12)
    assert centre(50, 48, 1e40).abandonment == pytest.approx(erlang_b(50, 48), rel=1e-12)


def test_a_queue_too_long_to_list_is_the_fluid_one():
    # Half are lost, so the queue holds 1e14 callers, and one who is answered waits log(2) / theta.
    found = centre(100_000, 200_000, 1e-9)
    assert (found.abandonment, found.jobs) == pytest.approx((0.5, 1e14 + 1e5), rel=1e-12)
    levels = [found.service_level(factor * math.log(2) * 1e9) for factor in (0.999, 1, 1.001)]
    assert levels == pytest.approx([0, 0.25, 0.5], abs=1e-6)


@given(
    servers=powers_of_ten(0, 9).map(round),
    load=powers_of_ten(-49, 10),
    theta=powers_of_ten(-49, 49),
    within=powers_of_ten(-300, 300),
)
def test_every_caller_is_answered_or_hangs_up(servers, load, theta, within):
    found = centre(servers, load, theta)
    assert found.abandonment + found.service_level(1e300) == pytest.approx(1, rel=1e-12)
    assert found.service_level(0) <= found.service_level(within) <= 1 - found.abandonment + 1e-12


def test_the_textbook_centre_needs_14_agents():
    calls = {"arrival_rate": 10 / 180, "service_rate": 1 / 180, "within": 20, "share": 0.8}
    assert for_service_level(**calls) == 14
    assert for_service_level(**calls, patience_rate=1 / 60) == 12
    too_few, enough = (level_by_following_a_caller(k, 10, 3, 20 / 180) for k in (11, 12))
    assert too_few < 0.8 < enough


@given(load=powers_of_ten(-3, 5), within=powers_of_ten(-3, 2), share=st.floats(0.01, 0.9999))
def test_patient_callers_are_staffed_by_erlang_c(load, within, share):
    def level(servers):
        if servers <= load:
            return 0
        return 1 - erlang_c(servers, load) * math.exp((load - servers) * within)

    servers = for_service_level(arrival_rate=load, service_rate=1, within=within, share=share)
    assert level(servers - 1) < share <= level(servers) + 1e-12


@pytest.mark.parametrize("load", [0.3, 40, 100_000])
@pytest.mark.parametrize("share", [0.05, 0.8, 0.999999])
def test_staffing_for_callers_who_leave_as_fast_as_they_are_served(load, share):
    # The number present is then Poisson, and a caller is answered at once if it is below K.
    calls = {"arrival_rate": 2 * load, "service_rate": 2, "patience_rate": 2}
    assert for_service_level(**calls, within=0, share=share) == poisson.ppf(share, load) + 1


def test_a_loose_target_needs_fewer_agents_than_erlangs():
    calls = {"arrival_rate": 1000.5, "service_rate": 1, "patience_rate": 1}
    # Every agent is always busy, and 80% of the work is 800.4 erlangs.
    assert for_service_level(**calls, within=100, share=0.8) == 801


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"share": 80}, r"share must be below 1, not 80; for 80%, give 0\.8"),
        ({"share": 1}, "share must be below 1, not 1$"),
        ({"within": -1}, "within must be .* not -1"),
        ({"within": np.timedelta64(20, "s")}, "total_seconds"),
        ({"patience_rate": math.inf}, "patience_rate must be .* not inf"),
        ({"patience_rate": 1e-200}, "patience_rate=1e-200 must be at least 1e-50"),
        ({"arrival_rate": 1e300, "service_rate": 1e-300}, "arrival_rate=1e.300 .* at most 1e.12"),
    ],
)
def test_a_bad_request_is_named(changes, message):
    calls = {"arrival_rate": 10, "service_rate": 1, "within": 0.1, "share": 0.8}
    with pytest.raises(qb.ModelError, match=message):
        for_service_level(**calls | changes)


def test_only_callers_who_never_hang_up_can_overload_it():
    with pytest.raises(qb.UnstableError, match=r"the load is 1\.5"):
        centre(2, 3, 0)
