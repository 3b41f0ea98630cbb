"""The kernel, against state-by-state solves. Intervals are doubled, so that a seed is no matter."""

import cluster_reference
import pytest
from reference import solve_by_states
from systems import cluster

import qbounds as qb


@pytest.mark.parametrize("ties", ["fastest", "slowest", "random"])
def test_each_tie_rule_matches_its_chain(ties):
    truth = cluster_reference.capped((1, 3, 2), 3.0, 30, ties)
    system = cluster((0.1, 0.3, 0.2), 0.5, ties=ties)
    for measure, value in zip(["response_time", "waiting_time"], truth, strict=True):
        found = qb.simulate(system, measure, seed=1)
        assert abs(found.mean - 10 * value) < 2 * found.half_width < 0.05 * found.mean


def test_shortest_queue_routing_matches_its_chain():
    def moves(state):
        fast, slow = state
        if fast + slow < 60:
            share = 0.5 if fast == slow else float(fast < slow)
            moves = [((fast + 1, slow), 2.4 * share), ((fast, slow + 1), 2.4 - 2.4 * share)]
            yield from (move for move in moves if move[1])
        yield from [((fast - 1, slow), 3)] * (fast > 0) + [((fast, slow - 1), 1)] * (slow > 0)

    truth, _ = cluster_reference.means(solve_by_states(moves, (0, 0)), 2.4)
    found = qb.simulate(cluster((1, 3), 0.6), routing="shortest_queue", seed=2)
    assert abs(found.mean - truth) < 2 * found.half_width < 0.03 * truth


def test_numba_changes_nothing(monkeypatch):
    system = cluster((3, 3, 2, 1, 1), 0.5)
    compiled = qb.simulate(system, customers=20_000, seed=3, percentiles=[90])
    monkeypatch.setenv("QBOUNDS_NUMBA", "0")
    assert qb.simulate(system, customers=20_000, seed=3, percentiles=[90]) == compiled


@pytest.mark.parametrize("options", [{"routing": "round_robin"}, {"choices": 2}])
def test_options_of_other_models_are_refused(options):
    with pytest.raises(qb.ModelError, match=next(iter(options))):
        qb.simulate(cluster((2, 1), 0.5), **options)
