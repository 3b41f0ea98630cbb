"""Expected values come from listing every state, from eq. 6 itself, and from LINE 3.0.8."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import qbounds as qb
from qbounds.multiserver.loss_network import exact, fixed_point, plan_capacity

TWO_LINKS = (1, 1), (1, 0), (0, 1)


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
    blocking = np.array(fixed_point(capacities, probed, [*loads, *[0] * links])[-links:])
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
        return np.abs(np.subtract(exact(*network), fixed_point(*network))).max()

    assert error(100) < error(10) / 5 and error(100) < 1e-4


def test_a_call_that_cannot_fit_is_always_lost():
    assert fixed_point([5], [[7], [1]], [100, 1]) == pytest.approx((1, qb.classical.erlang_b(5, 1)))


def test_the_plan_is_the_best_of_a_grid():
    loads, revenues, costs = np.array([6, 4, 3]), np.array([2, 1, 1]), np.array([0.5, 0.3])

    def profit(sizes):
        return (
            revenues * loads @ (1 - np.array(fixed_point(sizes, TWO_LINKS, loads))) - costs @ sizes
        )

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
