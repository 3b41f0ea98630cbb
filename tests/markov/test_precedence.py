from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement

import pytest
from reference import shortest_queue_moves, waiting_jobs

import qbounds as qb
from qbounds.markov import check_precedence

QUEUE = qb.ShortestQueue(servers=2, arrival_rate=1.5, service_rate=1)
STATES = list(combinations_with_replacement(range(6), 2))
ONE_JOB_FEWER = [((a, b), n) for a, b in STATES for n in [(a + 1, b), (a, b + 1)] if n[0] <= n[1]]
BETTER_BALANCED = [((a, b), (a - 1, b + 1)) for a, b in STATES if a]


def test_the_papers_pairs_pass_and_the_result_says_it_is_no_proof():
    # Eq. 7 of van Houtum et al.
    check = check_precedence(QUEUE.transitions, waiting_jobs, ONE_JOB_FEWER + BETTER_BALANCED)
    assert check and check.counterexample is None and check.rate == 3.5
    assert "evidence, not proof" in repr(check)


def test_balance_is_no_better_for_the_chance_of_waiting():
    def both_busy(state):
        return state[0] > 0

    assert check_precedence(QUEUE.transitions, both_busy, ONE_JOB_FEWER)
    example = check_precedence(QUEUE.transitions, both_busy, BETTER_BALANCED).counterexample
    assert (example.better[0], example.worse[0], example.steps) == (1, 0, 1)


def test_a_late_counterexample_has_the_values_of_an_exact_recursion():
    @cache
    def value(steps, state):
        if not steps:
            return 0
        moves = list(shortest_queue_moves(Fraction(3, 2), state))
        moves.append((state, 4 - sum(rate for _, rate in moves)))
        return sum(state) + sum(Fraction(r) / 4 * value(steps - 1, to) for to, r in moves)

    pair = (0, 9), (5, 5)  # one job fewer, but a server is idle
    first = next(t for t in range(99) if value(t, pair[0]) > value(t, pair[1]))
    assert first > 5
    assert check_precedence(QUEUE.transitions, sum, [pair], horizon=first - 1, rate=4)
    check = check_precedence(QUEUE.transitions, sum, [pair], horizon=first, rate=4)
    assert not check and check.counterexample.steps == first
    assert check.counterexample.better_cost == pytest.approx(float(value(first, pair[0])))
    assert check.counterexample.worse_cost == pytest.approx(float(value(first, pair[1])))


def test_round_off_is_not_a_counterexample():
    # Both states cost 0.3 and have the same moves, but 0.1 + 0.2 > 0.3 in floating point.
    costs = {"a": 0.1 + 0.2, "b": 0.3}
    assert check_precedence(lambda state: {"a": 1, "b": 2}, costs.get, [("a", "b")])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pairs": []}, "pairs is empty"),
        ({"pairs": [1, 2]}, "pairs must hold"),
        ({"rate": 2}, "rate=2.0 is below"),
        ({"horizon": 0}, "horizon"),
        ({"max_states": 100}, "max_states=100"),
        ({"cost": lambda state: None}, r"the cost of state \(0, 0\)"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"transitions": QUEUE.transitions, "cost": sum, "pairs": ONE_JOB_FEWER}
    with pytest.raises(qb.ModelError, match=message):
        check_precedence(**good | change)
