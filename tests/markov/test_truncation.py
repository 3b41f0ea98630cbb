import math

import pytest
from reference import changed, solve_by_states, waiting_jobs

import qbounds as qb
from qbounds.markov import Repeating, bound_model, check_precedence

QUEUE = qb.ShortestQueue(servers=2, arrival_rate=1.8, service_rate=1)


def threshold_model(threshold, redirect, **change):
    arguments = {
        "transitions": QUEUE.transitions,
        "cost": waiting_jobs,
        "keep": lambda state: state[1] - state[0] <= threshold,
        "redirect": redirect,
        "start": (0, 0),
        "repeating": Repeating(level=min, step=(1, 1), after=0),
    }
    return bound_model(**arguments | change)


def jockey(source, target):
    return changed(source, -1, -1)


def block(source, target):
    return source


@pytest.mark.parametrize(("level", "after"), [(min, 0), (min, 3), (max, 7)])
def test_the_tool_gives_table_1_whatever_the_levels(level, after):
    # van Houtum et al., Table 1, at load 0.9.
    repeating = Repeating(level=level, step=(1, 1), after=after)
    for redirect, printed in [(jockey, 4.4744), (block, 4.4831)]:
        model = threshold_model(7, redirect, repeating=repeating)
        assert round(model.mean_cost / 1.8, 4) == printed


def test_a_model_lists_the_pairs_that_its_bound_needs():
    lower, upper = threshold_model(2, jockey), threshold_model(2, block)
    assert ((1, 3), (0, 3), (1, 2)) in lower.redirections
    assert lower.transitions((1, 3)) == [((2, 3), 1.8), ((1, 2), 1), ((1, 2), 1)]
    assert check_precedence(QUEUE.transitions, waiting_jobs, lower.pairs("lower"))
    assert check_precedence(QUEUE.transitions, waiting_jobs, upper.pairs("upper"))
    assert not check_precedence(QUEUE.transitions, waiting_jobs, lower.pairs("upper"))


def test_an_unstable_model_costs_infinity_only_if_its_cost_grows():
    assert threshold_model(1, block).mean_cost == math.inf
    with pytest.raises(qb.UnstableError):
        threshold_model(1, block, cost=lambda state: state[0] > 0)


def test_a_finite_kept_set_gives_mm1_with_limited_room():
    model = bound_model(
        lambda n: {n + 1: 3, n - 1: 4 * (n > 0)},
        float,
        keep=lambda n: n < 9,
        redirect=block,
        start=0,
    )
    weights = [0.75**n for n in range(9)]
    assert model.mean_cost == pytest.approx(
        sum(n * w for n, w in enumerate(weights)) / sum(weights)
    )


def test_three_longest_queues_are_bracketed():
    def moves(state):
        yield from ((changed(state, i, 1), 0.15) for i in range(3))
        if state[-1]:
            yield changed(state, -1, -1), 1

    def add_to_the_shortest(source, target):
        return tuple(max(n, target[-1] - 3) for n in target)

    capped = solve_by_states(lambda s: [m for m in moves(s) if sum(m[0]) <= 40], (0, 0, 0))
    truth = sum(p * waiting_jobs(state) for state, p in capped.items())
    lower, upper = (
        bound_model(
            moves,
            waiting_jobs,
            keep=lambda state: state[-1] - state[0] <= 3,
            redirect=redirect,
            start=(0, 0, 0),
            repeating=Repeating(level=min, step=(1, 1, 1), after=0),
        ).mean_cost
        for redirect in (block, add_to_the_shortest)
    )
    assert 0.9 * truth < lower < truth < upper < 1.2 * truth


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": (0, 5)}, r"start=\(0, 5\) is not a kept state"),
        ({"redirect": lambda source, target: target}, r"gave \(0, 3\), which is not a kept"),
        ({"redirect": lambda source, target: None}, "gave None"),
        ({"redirect": lambda source, target: (0, 0)}, "changes the level by more than 1"),
        ({"cost": lambda state: state[0] ** 2}, "cost is not linear"),
        ({"cost": lambda state: state[0] >= 50}, r"cost is not linear in the level at \(65,"),
        ({"keep": lambda state: state[1] <= min(state[0] + 2, 40)}, "kept set does not repeat"),
        ({"repeating": Repeating(level=tuple, step=(1, 1), after=0)}, "must be a whole number"),
        ({"repeating": None, "max_states": 99}, "is the chain infinite"),
        ({"repeating": Repeating(level=max, step=(1, 1), after=0)}, "no counterpart"),
        ({"repeating": Repeating(level=min, step=(1,), after=0)}, "cannot be added"),
        (
            {"transitions": lambda s: [(t, r * (1 + s[0])) for t, r in QUEUE.transitions(s)]},
            "have different moves",
        ),
    ],
)
def test_bad_models_are_named(change, message):
    with pytest.raises(qb.ModelError, match=message):
        threshold_model(2, **{"redirect": block} | change)
