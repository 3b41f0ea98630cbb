"""Expected values come from capped chains, in which the jobs are the longest queue's tasks."""

import math

import pytest
from reference import changed, solve_by_states

import qbounds as qb
from qbounds.multiserver import fork_join


def system(servers, load):
    return {"servers": servers, "arrival_rate": 2 * load, "service_rate": 2}


def by_chain(servers, load):
    most = math.ceil(-23 / math.log(load))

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
    assert 0.999 * bounds.lower < fork_join.interpolation(**given) < bounds.upper


def test_what_is_not_known_is_refused():
    with pytest.raises(qb.ModelError, match="no exact value is known for servers=3"):
        fork_join.exact(**system(3, 0.5))
    with pytest.raises(qb.UnstableError):
        fork_join.bounds(**system(3, 1))
