import pytest

import qbounds as qb
from qbounds.markov import build_chain


def test_rates_add_up_and_self_loops_and_zeros_vanish():
    rule = {"a": [("b", 1), ("b", 2), ("a", 9), ("never", 0)], "b": {"a": 6}}
    chain = build_chain(rule.get, "a")
    assert chain.states == ("a", "b")
    assert chain.generator.toarray().tolist() == [[-3, 3], [6, -6]]
    assert chain.mean(lambda state: state == "a") == pytest.approx(2 / 3)


def test_a_closed_network_has_its_product_form():
    # Gordon and Newell: with 6 jobs cycling, P(n at the first station) is proportional to 1.5**n.
    def moves(state):
        first, second = state
        yield (first - 1, second + 1), 2 * (first > 0)
        yield (first + 1, second - 1), 3 * (second > 0)

    chain = build_chain(moves, (6, 0))
    expected = [1.5**first / sum(1.5**n for n in range(7)) for first, _ in chain.states]
    assert chain.probabilities == pytest.approx(expected)


def test_a_reducible_chain_is_named_by_its_states():
    chain = build_chain({"start": {"won": 1, "lost": 1}, "won": {}, "lost": {}}.get, "start")
    with pytest.raises(qb.ModelError, match="'won' cannot reach state 'lost'"):
        chain.mean(len)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda n: {n + 1: 1}, "more than max_states=50"),
        (lambda n: {1 - n: -2.0}, "the rate from 0 to 1 .* not -2"),
        (lambda n: [([1], 1.0)], r"hashable.* not \[1\]"),
        (lambda n: (1, 1.0), "pairs, not 1"),
        (lambda n: None, "pairs, not None"),
        ("rule", "transitions must be a function"),
    ],
)
def test_bad_rules_are_named(rule, message):
    with pytest.raises(qb.ModelError, match=message):
        build_chain(rule, 0, max_states=50)
