"""Busy periods and the methods that rest on them, against capped chains and closed forms."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import solve_by_states

import qbounds as qb
from qbounds.multiserver import cycle_stealing, moments, priority


def phase_moments(starts, onward, ends):
    times = np.linalg.inv(np.diag(onward.sum(axis=1) + ends) - onward)
    return [
        math.factorial(k) * (starts @ np.linalg.matrix_power(times, k)).sum() for k in (1, 2, 3)
    ]


def means(moves, start, *counts):
    solved = solve_by_states(moves, start)
    return [sum(p * count(*state) for state, p in solved.items()) for count in counts]


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_busy_period_is_a_first_passage(jobs):
    onward = 0.6 * np.eye(300, k=1) + np.eye(300, k=-1)
    erlang = jobs, jobs * (jobs + 1), jobs * (jobs + 1) * (jobs + 2)
    expected = phase_moments(np.eye(300)[jobs - 1], onward, np.eye(300)[0])
    assert moments.busy_period(0.6, (1, 2, 6), first=erlang) == pytest.approx(expected)


@given(first=st.floats(0.1, 10), second=st.floats(0.1, 10), onward=st.floats(0, 1))
def test_every_coxian_is_within_reach(first, second, onward):
    ends = np.array([first * (1 - onward), second])
    wanted = phase_moments(np.array([1, 0]), np.array([[0, first * onward], [0, 0]]), ends)
    assert moments.fit_coxian(wanted).moments == pytest.approx(wanted, rel=1e-6)


@given(scv=st.floats(0.05, 20), skew=st.floats(1.05, 20))
def test_more_stages_reach_the_rest(scv, skew):
    wanted = 3, 9 * (1 + scv), 27 * (1 + scv) ** 2 * skew
    fit = moments._phase_type(wanted)
    assert min(part.min() for part in fit) >= 0 and phase_moments(*fit) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ((1, 1.25, 2), r"at least 0\.5, not 0\.25"),
        ((1, 4, 20), "third moment above 24"),
        ((1, 1.75, 9), r"third moment from 4\.28033 to 4\.5"),
        ((1, 0.5, 1), "not the moments of any time"),
        ((1, 1, 5), "not the moments of any time"),
        ((1, 2), "must have 3 entries"),
    ],
)
def test_moments_out_of_reach_are_explained(wanted, message):
    with pytest.raises(qb.ModelError, match=message):
        moments.fit_coxian(wanted)


def test_the_stated_reach_is_the_real_one():
    for third in (4.2804, 4.4999):
        assert moments.fit_coxian((1, 1.75, third)).moments == pytest.approx((1, 1.75, third))
    with pytest.raises(qb.ModelError):
        moments.fit_coxian((1, 1.75, 4.2802))


STEALING = {"arrival_rates": (1.8, 0.4), "short_rate": 2, "long_moments": (1, 2, 6)}


def test_immediate_dispatch_matches_its_chain():
    def moves(state):
        short, long, stolen = state
        if not (long or stolen):
            yield (short, 0, 1), 1.8
        elif short < 130:
            yield (short + 1, long, stolen), 1.8
        yield from [((short, long + 1, stolen), 0.4)] * (long < 30)
        yield from [((short - 1, long, stolen), 2)] * (short > 0)
        if long or stolen:
            yield ((short, long, 0), 2) if stolen else ((short, long - 1, 0), 1)

    short, long = means(moves, (0, 0, 0), lambda s, _, x: s + x, lambda _, n, x: n)
    found = cycle_stealing.immediate_dispatch(**STEALING)
    assert found.jobs == (pytest.approx(short, rel=1e-7), pytest.approx(long, rel=1e-8))


def test_the_central_queue_matches_its_chain():
    def moves(state):
        short, long, running = state
        yield from [((short + 1, long, running), 1.8)] * (short < 130)
        yield from [((short, long + 1, running or short < 2), 0.4)] * (long < 30)
        yield from [((short - 1, long, long > 0), 2 * min(short, 2 - running))] * (short > 0)
        yield from [((short, long - 1, long > 1), 1)] * running

    expected = means(moves, (0, 0, False), lambda s, *_: s, lambda _, n, x: n)
    assert cycle_stealing.central_queue(**STEALING).jobs == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "policy", [cycle_stealing.immediate_dispatch, cycle_stealing.central_queue]
)
def test_constant_long_jobs_and_the_limits_of_stealing(policy):
    found = policy(arrival_rates=(1e-7, 0.02), short_rate=1, long_moments=(10, 100, 1000))
    assert found.response_time == pytest.approx((1, 11.25), rel=1e-5)  # M/D/1
    # At a long load of 0.5 the limits are 1.5, and the root of x^2 - x / 2 = 1.
    limit = 1.5 if policy is cycle_stealing.central_queue else (0.5 + math.sqrt(4.25)) / 2
    others = {"short_rate": 1, "long_moments": (1, 2, 6)}
    assert policy(arrival_rates=(limit * 0.999, 0.5), **others).jobs[0] > 500
    with pytest.raises(qb.UnstableError, match="short jobs"):
        policy(arrival_rates=(limit * 1.001, 0.5), **others)


@pytest.mark.parametrize(
    ("servers", "lam", "mu", "most"),
    [
        (2, (0.5, 1.6), (1, 2), 110),
        (4, (6, 0.6), (4, 0.5), 90),
        (2, (0.3, 0.15, 0.6), (1, 0.5, 2), 26),
        (3, (1, 0.4, 0.25), (2, 1, 0.5), 26),
    ],
)
def test_priority_is_near_its_chain(servers, lam, mu, most):
    def moves(state):
        for c, n in enumerate(state):
            serving = min(n, servers - sum(state[:c]))
            yield from [((*state[:c], n + 1, *state[c + 1 :]), lam[c])] * (sum(state) < most)
            yield from [((*state[:c], n - 1, *state[c + 1 :]), serving * mu[c])] * (serving > 0)

    expected = means(moves, (0,) * len(lam), *(lambda *n, c=c: n[c] for c in range(len(lam))))
    found = priority.preemptive(servers=servers, arrival_rates=lam, service_rates=mu)
    assert found.jobs == pytest.approx(expected, rel=3e-3)


@given(st.lists(st.tuples(st.floats(0.01, 0.19), st.floats(0.1, 10)), min_size=1, max_size=5))
def test_one_server_gives_the_classical_priority_formula(classes):
    loads, mu = np.array(classes).T
    above, through = np.cumsum(loads) - loads, np.cumsum(loads)
    expected = (1 / mu + np.cumsum(loads / mu) / (1 - through)) / (1 - above)
    found = priority.preemptive(servers=1, arrival_rates=loads * mu, service_rates=mu)
    assert found.response_time == pytest.approx(expected)


def test_equal_speeds_make_the_total_an_mmk_queue():
    found = priority.preemptive(servers=3, arrival_rates=[0.6] * 4, service_rates=[1] * 4)
    total = qb.classical.mmk(servers=3, arrival_rate=2.4, service_rate=1).jobs
    assert sum(found.jobs) == pytest.approx(total, rel=2e-3)


def test_priority_refuses_overload_and_huge_systems():
    with pytest.raises(qb.UnstableError, match="the load is 1,"):
        priority.preemptive(servers=2, arrival_rates=(1, 2), service_rates=(1, 2))
    for servers in (60, 10**6):
        with pytest.raises(qb.ModelError, match=f"3 classes on servers={servers:,} would need"):
            priority.preemptive(servers=servers, arrival_rates=(1, 1, 1), service_rates=(1, 2, 3))


def test_a_fit_keeps_a_rare_long_stage():
    wanted = 1, 2 + 4e-9, 3e8  # nearly exponential, but for its third moment
    assert moments.fit_coxian(wanted).moments == pytest.approx(wanted, rel=1e-6)


def test_a_fit_that_cannot_match_says_so():
    with pytest.raises(qb.ConvergenceError, match="100 stages"):
        moments._phase_type((1000.99, 1e8 + 0.99, 1e13 + 0.99))


POLICIES = [cycle_stealing.immediate_dispatch, cycle_stealing.central_queue]


def test_long_busy_periods_rank_the_policies_rightly():
    given = {"arrival_rates": (0.9, 0.008), "short_rate": 1, "long_moments": (100, 2e4, 6e6)}
    times = [policy(**given).response_time[0] for policy in POLICIES]
    assert times == pytest.approx([7.690, 7.548], abs=5e-4)  # section 6.3's full chains


@pytest.mark.parametrize(
    "size", [{"long_moments": (1000.99, 1e8 + 0.99, 1e13 + 0.99)}, {"long_times": [1] * 99 + [1e5]}]
)
def test_rare_giants_are_not_lost(size):
    # As a fluid, 20,000 jobs pile up in a giant and drain at the rate 0.8. Between, it is M/M/2.
    expected = 4e-8 * 20_000 * (1e5 + 20_000 / 0.8) / 2 / 1.2 + 1 / (1 - 0.6**2)
    found = cycle_stealing.central_queue(arrival_rates=(1.2, 4e-6), short_rate=1, **size)
    assert found.response_time[0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("short", [1 - 1e-7, 1, 1.15])
def test_the_central_queue_at_and_past_a_short_load_of_1(short):
    def moves(state):
        jobs, long, running = state
        yield from [((jobs + 1, long, running), short)] * (jobs < 130)
        yield from [((jobs, long + 1, running or jobs < 2), 0.6)] * (long < 20)
        yield from [((jobs - 1, long, long > 0), min(jobs, 2 - running))] * (jobs > 0)
        yield from [((jobs, long - 1, long > 1), 2)] * running

    expected = means(moves, (0, 0, False), lambda s, *_: s, lambda _, n, x: n)
    found = cycle_stealing.central_queue(
        arrival_rates=(short, 0.6), short_rate=1, long_moments=(0.5, 0.5, 0.75)
    )
    assert found.jobs == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("policy", POLICIES)
def test_many_measured_times_give_their_distribution(policy):
    quantiles = -10 * np.log1p(-(np.arange(100_000) + 0.5) / 100_000)
    rates = {"arrival_rates": (1.1, 0.04), "short_rate": 1}
    exponential = policy(**rates, long_moments=(10, 200, 6000)).jobs
    assert policy(**rates, long_times=quantiles).jobs == pytest.approx(exponential, rel=3e-4)


@pytest.mark.parametrize("policy", POLICIES)
def test_moments_that_leave_the_answer_open_give_a_range(policy):
    times = np.array([1.0] * 900 + [150] * 99 + [6000])
    rates = {"arrival_rates": (0.85, 0.3 / times.mean()), "short_rate": 1}
    with pytest.warns(qb.AccuracyWarning, match="long_times") as caught:
        policy(**rates, long_moments=[np.mean(times**k) for k in (1, 2, 3)])
    least, most = map(float, re.search(r"from (\S+) to (\S+),", str(caught[0].message)).groups())
    assert least < policy(**rates, long_times=times).response_time[0] < most
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ({}, "either long_moments or long_times"),
        ({"long_moments": (1, 2, 6), "long_times": [1]}, "not both"),
        ({"long_times": [0, 0]}, "mean of long_times"),
        ({"long_times": [1, -2]}, r"long_times\[1\]"),
        ({"long_times": [1e-20]}, "the limit"),
    ],
)
def test_the_long_jobs_are_checked(size, message):
    with pytest.raises(qb.ModelError, match=message):
        cycle_stealing.central_queue(arrival_rates=(0.5, 0.1), short_rate=1, **size)


def test_round_off_is_reported_once_at_the_callers_line():
    with pytest.warns(qb.AccuracyWarning, match="floating point") as caught:
        priority.preemptive(servers=2, arrival_rates=(1e-12, 0.5), service_rates=(1e-12, 1))
    assert [warning.filename for warning in caught] == [__file__]
