"""Expected values come from listing every state, from eq. 6 itself, and from LINE 3.0.8."""

import math
import warnings
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import poisson

import qbounds as qb
from qbounds.multiserver.loss_network import exact, fixed_point, plan_capacity

TWO_LINKS = (1, 1), (1, 0), (0, 1)


def quietly(*network, **options):
    with warnings.catch_warnings(action="ignore", category=qb.AccuracyWarning):
        return np.array(fixed_point(*network, **options))


@st.composite
def networks(draw, most=6, heaviest=1):
    links = draw(st.integers(1, 4))
    route = st.tuples(*[st.integers(0, 2)] * links).filter(any)
    routes = draw(st.lists(route, min_size=1, max_size=4))
    loads = [draw(st.just(0) | st.floats(-2, heaviest).map(lambda x: 10**x)) for _ in routes]
    return draw(st.tuples(*[st.integers(0, most)] * links)), routes, loads


@given(networks())
def test_exact_matches_a_list_of_states(network):
    capacities, routes, loads = map(np.array, network)
    total, blocked = 0, np.zeros(len(routes))
    for calls in product(range(7), repeat=len(routes)):
        free = capacities - calls @ routes
        if free.min() >= 0:
            weight = math.prod(
                load**n / math.factorial(n) for load, n in zip(loads, calls, strict=True)
            )
            total, blocked = total + weight, blocked + weight * (routes > free).any(axis=1)
    assert exact(*network) == pytest.approx(blocked / total, rel=1e-10, abs=0)


def test_both_match_line():
    network = {"capacities": (20, 20), "routes": TWO_LINKS, "loads": (10, 11, 9)}
    assert exact(**network) == pytest.approx((0.231968, 0.160977, 0.092645), abs=1e-6)
    assert fixed_point(**network) == pytest.approx((0.239925, 0.160160, 0.094977), abs=1e-6)


@pytest.mark.parametrize(("size", "load"), [(15, 8.108), (5000, 4800), (3, 1e9), (100, 1e-1)])
def test_one_link_is_erlangs_formula(size, load):
    for solver in (exact, fixed_point):
        expected = qb.classical.erlang_b(size, load)
        assert solver([size], [[1]], [load]) == pytest.approx([expected], rel=1e-8, abs=0)


def check_equation_6(capacities, routes, loads):
    # A route with no load on each link reveals that link's blocking.
    links = len(capacities)
    probed = sparse.vstack([sparse.csr_array(routes), sparse.eye_array(links)])
    blocking = quietly(capacities, probed, [*loads, *[0] * links], method="erlang")[-links:]
    routes = sparse.csr_array(routes)
    loads = loads * (routes.toarray() <= capacities).all(axis=1)  # the others never get in
    passing = np.exp(routes @ np.log(np.maximum(1 - blocking, 1e-300)))
    for size, lost, carried in zip(capacities, blocking, routes.T @ (loads * passing), strict=True):
        if size:
            assert lost == pytest.approx(
                qb.classical.erlang_b(size, carried / (1 - lost)), abs=1e-7
            )


@given(networks(most=300, heaviest=6))
def test_the_fixed_point_solves_its_equations_under_any_overload(network):
    check_equation_6(*network)


@pytest.mark.parametrize("overload", [0.9, 100])
def test_a_large_network(overload):
    rng = np.random.default_rng(1)
    routes = sparse.csr_array(
        (np.ones(15_000), (np.arange(15_000) // 5, rng.integers(300, size=15_000)))
    )
    check_equation_6(rng.integers(50, 150, 300), routes, overload * rng.uniform(0, 4, 3000))


def test_the_fixed_point_is_asymptotically_exact():
    def error(scale):
        network = (4 * scale, 5 * scale), TWO_LINKS, np.array([3, 2, 1]) * scale
        return np.abs(exact(*network) - quietly(*network)).max()

    assert error(100) < error(10) / 5 and error(100) < 1e-4


def test_a_call_that_cannot_fit_is_always_lost():
    assert fixed_point([5], [[7], [1]], [100, 1]) == pytest.approx((1, qb.classical.erlang_b(5, 1)))


def test_the_plan_is_the_best_of_a_grid():
    loads, revenues, costs = np.array([6, 4, 3]), np.array([2, 1, 1]), np.array([0.5, 0.3])

    def profit(sizes):
        return revenues * loads @ (1 - quietly(sizes, TWO_LINKS, loads)) - costs @ sizes

    best = max(product(range(6, 18), repeat=2), key=profit)
    found = plan_capacity(TWO_LINKS, loads, revenues=revenues, costs=costs)
    assert (found.capacities, found.profit) == (best, pytest.approx(profit(best)))
    assert plan_capacity(TWO_LINKS, loads, revenues=revenues, costs=(0.99, 0.99)).capacities == (
        0,
        0,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacities": (10**5, 10**5)}, "more than max_work=100,000,000; raise that"),
        ({"capacities": (20,)}, "capacities must have 2 entries"),
        ({"capacities": (20, 2.5)}, r"capacities\[1\] must be a whole number"),
        ({"routes": ((1, 1), (1, 0), (0, 0))}, r"routes\[2\] uses no link"),
        ({"routes": ((1, 1), (1, -1), (0, 1))}, r"routes\[1\]\[1\] must be a whole number"),
        ({"loads": (1, math.nan, 1)}, r"loads\[1\] must be a finite"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(qb.ModelError, match=message):
        exact(**{"capacities": (20, 20), "routes": TWO_LINKS, "loads": (1, 1, 1), **change})


@pytest.mark.parametrize(
    "link",
    [
        ([155], [[1], [24]], [40, 2]),
        ([5000], [[1], [10], [7]], [2500, 250, 0]),
        ([100], [[6], [9]], [1e9, 1e20]),
        ([10**6], [[1000], [5000]], [400, 100]),
    ],
)
def test_one_link_with_wide_calls_is_exact(link):
    unit = math.gcd(*np.ravel(link[1]))
    smaller = np.array(link[0]) // unit, np.array(link[1]) // unit, link[2]
    assert fixed_point(*link) == pytest.approx(exact(*smaller), rel=1e-8)


@given(networks(most=40, heaviest=3))
def test_with_wide_calls_each_link_is_exact_for_its_reduced_loads(network):
    capacities, routes, loads = map(np.array, network)
    loads = loads * (routes <= capacities).all(axis=1)
    # Routes with no load reveal each link's blocking of calls of widths 1 and 2.
    eye = np.eye(len(capacities))
    found = quietly(capacities, np.vstack([routes, eye, 2 * eye]), [*loads, *[0] * 2 * len(eye)])
    blocking = np.vstack([np.zeros(len(eye)), found[len(loads) :].reshape(2, -1)])
    passing = 1 - blocking[routes, np.arange(len(eye))]
    assert found[: len(loads)] == pytest.approx(1 - passing.prod(axis=1), abs=1e-9)
    for link, size in enumerate(capacities):
        reduced = loads * np.delete(passing, link, axis=1).prod(axis=1)
        offered = [reduced[routes[:, link] == width].sum() for width in (1, 2)]
        assert blocking[1:, link] == pytest.approx(exact([size], [[1], [2]], offered), abs=1e-6)


def test_equation_6_is_warned_about_for_wide_calls():
    with pytest.warns(qb.AccuracyWarning, match="the true value is 0.0808") as caught:
        losses = fixed_point([155], [[1], [24]], [40, 2], method="erlang")
    assert losses[1] == pytest.approx(7.5e-10, rel=0.01) and caught[0].filename == __file__
    with pytest.warns(qb.AccuracyWarning, match="use method='kaufman_roberts'"):
        fixed_point([155] * 5, [[1] * 5, [24, 0, 0, 0, 0]], [40, 2], method="erlang")
    with pytest.warns(qb.AccuracyWarning, match="count the circuits in larger units"):
        fixed_point([10**8], [[1], [24]], [4e7, 2e6])


@pytest.mark.parametrize("links", [2, 40])
def test_links_in_series_are_warned_about(links):
    with pytest.warns(qb.AccuracyWarning, match="use loss_network.exact"):
        (loss,) = fixed_point([20] * links, [[1] * links], [15])
    assert loss > 1.5 * qb.classical.erlang_b(20, 15)


def test_a_large_network_that_shares_little_is_right_and_not_warned_about():
    # Forty spokes each send calls through one hub. Given those, the spokes are independent.
    eye, calls = np.eye(41), np.arange(31)
    routes = np.vstack([eye[0] + eye[1:], eye[1:], eye[0]])
    losses = fixed_point([200] + [30] * 40, routes, [3] * 40 + [24] * 40 + [90])
    spoke, hub = poisson.pmf(calls, 3) * poisson.cdf(30 - calls, 24), poisson.pmf(range(201), 90)
    for _ in range(40):
        hub = np.convolve(hub, spoke)[:201]
    assert losses[-1] == pytest.approx(hub[-1] / hub.sum(), rel=0.02)


def test_a_plan_for_wide_calls():
    market = {"routes": [[1], [24]], "loads": (40, 2), "revenues": (1, 24), "costs": [0.2]}
    profits = [
        np.dot((40, 48), 1 - np.array(exact([size], [[1], [24]], (40, 2)))) - 0.2 * size
        for size in range(100, 200)
    ]
    found = plan_capacity(**market)
    assert found.capacities == (100 + np.argmax(profits),) == (142,)
    assert found.profit == pytest.approx(max(profits)) == pytest.approx(54.11, abs=0.005)
    with pytest.warns(qb.AccuracyWarning, match="64.2 from a plan that earns 51.9") as caught:
        assert plan_capacity(**market, method="erlang").capacities == (114,)
    assert caught[0].filename == __file__


def test_a_plan_for_links_in_series_is_exact_or_warned_about():
    # The links act as one, so Erlang's formula prices every design.
    profits = [10 * (1 - qb.classical.erlang_b(size, 10)) - 0.6 * size for size in range(1, 30)]
    found = plan_capacity([[1] * 3], [10], revenues=[1], costs=[0.2] * 3)
    assert found.capacities == (1 + np.argmax(profits),) * 3
    assert found.profit == pytest.approx(max(profits))
    with pytest.warns(qb.AccuracyWarning, match="loss_network.exact"):
        plan_capacity([[1] * 12], [10], revenues=[1], costs=[0.05] * 12)
