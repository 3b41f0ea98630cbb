import mpmath
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from systems import queue

import qbounds as qb
from qbounds.shortest_queue import (
    basic_approximation,
    bernoulli_splitting,
    fork_join_approximation,
    improved_approximation,
    round_robin,
)


@given(r=st.floats(1e-6, 0.999))
def test_the_basic_form_gives_eqs_10_to_12(r):
    printed = {
        2: 2 * r**2 / (1 + r) / (1 - r**2),
        3: 9 * r**3 / (1 - r**3) / (2 + 4 * r + 3 * r**2),
        4: 32 * r**4 / (1 - r**4) / (3 + 9 * r + 12 * r**2 + 8 * r**3),
    }
    for servers, wait in printed.items():
        found = basic_approximation(queue(servers, r, 4.0), "waiting_time")
        assert found == pytest.approx(wait / 4, rel=1e-10, abs=0)


def test_general_times_enter_through_eq_16():
    # With a total variability of 4.5, a load of 0.4 acts as 1.8 / 3 = 0.6.
    bursty = queue(2, 0.4, interarrival=qb.Erlang(2), service=qb.Hyperexponential(scv=4))
    assert basic_approximation(bursty) == pytest.approx(1 + 2 * 0.36 / 1.6 / 0.64)
    assert basic_approximation(bursty, "jobs") == pytest.approx(0.8 * basic_approximation(bursty))
    clockwork = queue(3, 0.9, interarrival=qb.Deterministic(), service=qb.Deterministic())
    assert basic_approximation(clockwork) == 1


@pytest.mark.parametrize("load", [1e-9, 0.5, 1 - 1e-9])
def test_one_server_is_exact(load):
    for method in (basic_approximation, improved_approximation, bernoulli_splitting, round_robin):
        assert method(queue(1, load), "waiting_time") == pytest.approx(
            load / (1 - load), abs=0, rel=1e-6
        )
    steady = queue(1, load, service=qb.Deterministic())  # Pollaczek-Khinchine
    for method in (basic_approximation, bernoulli_splitting):
        assert method(steady) == pytest.approx(1 + load / (1 - load) / 2)


@pytest.mark.parametrize("servers", [2, 5, 16])
@pytest.mark.parametrize("load", [1e-6, 0.3, 0.9, 1 - 2**-16, 1 - 2**-40])
def test_both_improved_forms_match_the_paper_in_150_digits(servers, load):
    system = queue(servers, load)
    with mpmath.workdps(150):
        k, r, log2 = servers, mpmath.mpf(system.load), lambda x: mpmath.log(x, 2)
        last = (k * r) ** k / mpmath.factorial(k) / (1 - r)
        delay = last / (last + sum((k * r) ** n / mpmath.factorial(n) for n in range(k)))
        xi = r * (1 - k * r ** (k - 1) + (k - 1) * r**k) / (1 - r) / (1 - r**k)
        q = 1 - k * r / (k + 4) + k * r / (k + 4) / (k - 1) * xi
        wait = delay / (1 - r**k) * (r**k + q * (1 - r**k))
        power = r ** (-1 / log2(0.0455 * log2(k) + 0.7678))
        bump = 1 / (1 - 4 * (0.0216 * log2(k) + 0.0045) * power * (1 - power))
        expected = {True: float(wait * bump), False: float((1 + wait) * bump - 1)}
    for as_printed, value in expected.items():
        found = improved_approximation(system, "waiting_time", as_printed=as_printed)
        assert found == pytest.approx(value, rel=1e-10, abs=0)


def test_only_the_default_form_meets_the_papers_claim():
    systems = [queue(8, load) for load in (0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95)]
    truths = [qb.bound(system, rtol=1e-4).midpoint for system in systems]

    def worst(**form):
        found = [improved_approximation(system, **form) for system in systems]
        return max(abs(value / truth - 1) for value, truth in zip(found, truths, strict=True))

    assert worst() < 0.005 and worst(as_printed=True) > 0.03


@pytest.mark.parametrize("servers", [17, 34, 35, 10**6])
def test_beyond_its_range_the_improved_form_warns_but_stays_sane(servers):
    with pytest.warns(qb.AccuracyWarning, match="up to 16 servers"):
        assert 1 <= improved_approximation(queue(servers, 0.9)) < 1.6


def test_two_server_fork_join_matches_its_chain():
    def moves(state):
        if state[1] < 60:
            yield (state[0] + 1, state[1] + 1), 1
        yield from ((reference.changed(state, i, -1), 2) for i in (0, 1) if state[i])

    jobs = sum(max(s) * p for s, p in reference.solve_by_states(moves, (0, 0)).items())
    assert fork_join_approximation(servers=2, arrival_rate=1, service_rate=2) == pytest.approx(jobs)
    assert fork_join_approximation(servers=1, arrival_rate=1, service_rate=2) == 1


def test_fork_join_in_light_traffic_is_the_slowest_task():
    found = fork_join_approximation(servers=4, arrival_rate=1e-9, service_rate=1)
    assert found == pytest.approx(1 + 1 / 2 + 1 / 3 + 1 / 4)


@pytest.mark.parametrize(
    ("method", "advice"),
    [
        (qb.bound, "qbounds.simulate .* or .*basic_approximation"),
        (lambda q: qb.shortest_queue.threshold_bounds(q, 2), "qbounds.simulate"),
        (lambda q: qb.shortest_queue.waiting_tail_bounds(q, 1), "qbounds.simulate"),
        (lambda q: q.transitions((0, 0)), "qbounds.simulate"),
        (improved_approximation, "basic_approximation"),
        (round_robin, "routing='round_robin'"),
        (bernoulli_splitting, "routing='bernoulli'"),
    ],
)
def test_exponential_methods_say_why_not_and_what_to_use(method, advice):
    with pytest.raises(qb.ModelError, match=rf"interarrival=Deterministic\(\); .*{advice}"):
        method(queue(2, 0.5, interarrival=qb.Deterministic()))
