"""The search, against trying every set of thresholds in a range."""

import functools
from itertools import combinations, product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import scaler, thresholds

import qbounds as qb
from qbounds.hysteresis import best_thresholds, exact
from qbounds.hysteresis.design import _moved

START = scaler(2, 0.5, (8, 16), (4, 12))


@functools.cache
def every_design():
    grid = product(combinations(range(2, 14), 2), combinations(range(1, 6), 2))
    return [exact(scaler(2, 0.5, f, r)) for f, r in grid if r[0] < f[0] and r[1] < f[1]]


@pytest.mark.parametrize(
    ("holding", "running", "start", "limit"),
    [(1, 0, 0, None), (1, 2, 30, None), (0, 1, 10, 3.2), (0, 0, 1, 2.8), (1, 0, 100, 3.0)],
)
def test_the_search_is_as_good_as_trying_them_all(holding, running, start, limit):
    def cost(s):
        return (
            holding * s.jobs
            + running * (s.active_servers + s.starting_servers)
            + start * s.start_rate
        )

    found = best_thresholds(
        START, holding_cost=holding, running_cost=running, start_cost=start, response_time=limit
    )
    best = min(cost(s) for s in every_design() if s.response_time <= (limit or 99))
    assert found.cost == pytest.approx(cost(exact(found.scaler)))
    assert found.cost <= best * (1 + 1e-9) and found.solution.response_time <= (limit or 99)


@given(pair=thresholds(5).filter(lambda pair: pair[0]), step=st.integers(1, 9), data=st.data())
def test_a_move_keeps_the_thresholds_valid(pair, step, data):
    point, half = pair[0] + pair[1], len(pair[0])
    position, sign = data.draw(st.integers(0, 2 * half - 1)), data.draw(st.sampled_from([1, -1]))
    moved = _moved(point, ((position, sign),), step)
    scaler(0.5, 1, moved[:half], moved[half:])  # raises if they are out of order
    least = position % half + 1 + (position < half)
    assert moved[position] == max(point[position] + sign * step, least)


def test_one_server_has_nothing_to_choose():
    assert best_thresholds(scaler(0.5, 1, (), ()), holding_cost=2).cost == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_cost": 1}, "delay is free"),
        ({"holding_cost": -1}, "holding_cost must be"),
        ({"response_time": 1.2}, "always on, it would be 1.44444"),
        ({"response_time": 1.5}, "found no thresholds that meet response_time=1.5"),
    ],
)
def test_an_impossible_request_is_explained(options, message):
    with pytest.raises(qb.ModelError, match=message):
        best_thresholds(START, **options)
