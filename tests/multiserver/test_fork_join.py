"""Expected values come from capped chains, in which the jobs are the longest queue's tasks."""

import math

import numpy as np
import pytest
from reference import changed, solve_by_states

import qbounds as qb
from qbounds.multiserver import fork_join


def system(servers, load):
    return {"servers": servers, "arrival_rate": 2 * load, "service_rate": 2}


def by_chain(servers, load, depth=23):
    most = math.ceil(-depth / math.log(load))

    def moves(state):
        yield from [(tuple(n + 1 for n in state), load)] * (state[-1] < most)
        yield from ((changed(state, i, -1), 1) for i, n in enumerate(state) if n)

    return (
        sum(p * state[-1] for state, p in solve_by_states(moves, (0,) * servers).items()) / load / 2
    )


@pytest.mark.parametrize(("servers", "load"), [(1, 0.6), (2, 0.1), (2, 0.7), (3, 0.4), (5, 0.1)])
def test_every_method_against_the_chain(servers, load):
    truth, given = by_chain(servers, load), system(servers, load)
    bounds, run = fork_join.bounds(**given), fork_join.simulate(**given, customers=400_000, seed=1)
    assert bounds.lower * (1 - 1e-7) <= truth <= bounds.upper
    assert abs(run.mean - truth) < 2 * run.half_width < 0.06 * truth
    close = 1e-7 if servers <= 2 else 0.01
    assert fork_join.nelson_tantawi(**given) == pytest.approx(truth, rel=close)
    assert fork_join.interpolation(**given) == pytest.approx(truth, rel=close)
    if servers <= 2:
        assert fork_join.exact(**given) == pytest.approx(truth, rel=1e-7)


def test_the_interpolation_has_the_right_slope_and_end():
    light, truth = system(6, 1e-3), by_chain(6, 1e-3)
    assert fork_join.interpolation(**light, heavy_traffic=1.5) == pytest.approx(truth, rel=2e-6)
    assert fork_join.interpolation(**system(6, 0.9999), heavy_traffic=2) == pytest.approx(1e4, 1e-3)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9999])
def test_a_million_servers(load):
    given = system(10**6, load)
    bounds = fork_join.bounds(**given)
    assert fork_join.interpolation(**given) in bounds


def test_both_formulas_lie_within_the_bounds():
    for servers in (1, 2, 3, 5, 30, 10**4, 10**8):
        for load in (1e-9, 0.01, 0.3, 0.67, 0.9, 1 - 1e-9):
            given = system(servers, load)
            assert fork_join.interpolation(**given) in fork_join.bounds(**given)
            assert fork_join.nelson_tantawi(**given) in fork_join.bounds(**given)


def test_the_heavy_traffic_limit_matches_random_walks():
    # Sixteen Gaussian walks that share half their variance, each reflected at 0. The coarse steps
    # lower one walk and the highest of them alike, and one Brownian backlog has the mean 1.
    rng, tick = np.random.default_rng(1), 0.05
    steps = rng.normal(-tick, tick**0.5, (16, 400_000)) + rng.normal(0, tick**0.5, 400_000)
    sums = steps.cumsum(axis=1)
    backlogs = sums - np.minimum.accumulate(sums, axis=1)
    limit = 1 + backlogs.max(axis=0).mean() - backlogs.mean()
    assert 2e-6 * fork_join.interpolation(**system(16, 1 - 1e-6)) == pytest.approx(limit, rel=0.02)


def test_many_busy_servers():
    # A long simulation gives 43.5 ± 0.3, and Varma and Makowski's formula 37.0.
    found = fork_join.interpolation(servers=256, arrival_rate=0.9, service_rate=1)
    assert found == pytest.approx(43.5, abs=0.3)


def test_each_server_adds_at_least_what_the_lower_bound_says():
    load = 0.7  # above 2/3, where the rise of load / 2 / (1 - load) / servers is the larger
    lower = fork_join.bounds(**system(3, load)).lower
    assert fork_join.exact(**system(2, load)) + 0.19 < lower < 0.99 * by_chain(3, load, depth=9)
    assert 16.49 < fork_join.bounds(servers=4, arrival_rate=0.9, service_rate=1).lower < 16.51


def test_a_doubtful_answer_names_a_better_one():
    with pytest.warns(qb.AccuracyWarning, match="leave heavy_traffic out") as first:
        fork_join.interpolation(**system(256, 0.9), heavy_traffic=3.43)
    with pytest.warns(qb.AccuracyWarning, match="fork_join.interpolation") as second:
        fork_join.nelson_tantawi(**system(10**12, 0.6))
    with pytest.warns(qb.AccuracyWarning, match="fork_join.interpolation") as third:
        qb.shortest_queue.fork_join_approximation(**system(10**12, 0.6))
    assert {caught[0].filename for caught in (first, second, third)} == {__file__}


def test_what_is_not_known_is_refused():
    with pytest.raises(qb.ModelError, match="no exact value is known for servers=3"):
        fork_join.exact(**system(3, 0.5))
    with pytest.raises(qb.UnstableError):
        fork_join.bounds(**system(3, 1))
