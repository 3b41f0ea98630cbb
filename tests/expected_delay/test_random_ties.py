"""Random ties, against the chains of `cluster_reference`, in which no state is lumped."""

import math
from fractions import Fraction

import cluster_reference as reference
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from systems import cluster

import qbounds as qb
from qbounds import expected_delay
from qbounds.expected_delay._chain import Chain
from qbounds.expected_delay._growth import starting_phases
from qbounds.expected_delay._slots import Slots
from qbounds.expected_delay._ties import staircase_size

TABLE_3 = (3, 3, 3, 3, 2, 2, 1, 1)
MEASURES = ("response_time", "waiting_time")


def rates(most_servers, fastest=4):
    return st.lists(st.integers(1, fastest), min_size=2, max_size=most_servers).map(tuple)


def tied(rates, load):
    return cluster(rates, load, ties="random")


@given(rates=rates(5, 12), clock=st.sampled_from([1, 0.1, 1e-9, math.pi]), data=st.data())
def test_the_tied_servers_share_the_arrivals(rates, clock, data):
    system = tied([rate * clock for rate in rates], 0.5)
    state = tuple(7 * rate - 1 + data.draw(st.sampled_from([0, 0, 1, 3])) for rate in rates)
    servers = reference.candidates(rates, state, "random")
    arrivals = [(reference.plus(state, i, 1), system.arrival_rate / len(servers)) for i in servers]
    assert system.transitions(state)[: -sum(n > 0 for n in state) or None] == arrivals


@settings(max_examples=25)
@given(rates=rates(4), load=st.floats(0.02, 0.25), rtol=st.sampled_from([0.3, 1e-3, 1e-6]))
def test_the_brute_force_value_is_inside(rates, load, rtol):
    load = load / 3 if len(rates) == 4 else load
    system = tied(rates, load)
    truth = reference.capped(rates, system.arrival_rate, int(-24 / math.log(load)) + 4, "random")
    for measure, value in zip(MEASURES, truth, strict=True):
        found = qb.bound(system, measure, rtol=rtol)
        assert found.converged and found.relative_width <= rtol
        assert found.lower * (1 - 1e-7) <= value <= found.upper  # the cap makes it a little low


@settings(max_examples=15)
@given(rates=rates(4, 3), budget=st.integers(30, 150))
def test_each_model_matches_its_own_chain(rates, budget):
    rates = tuple(sorted(rates, reverse=True))
    system = tied(rates, 0.15)
    slots = Slots(system)
    chain = Chain(slots, starting_phases(slots, budget, lambda: None))
    upper = chain.solve("upper", False, 0.0, lambda: None)
    assume(upper.solution.decay < 0.5**system.period)  # so that a cap of 40 does not matter
    phases = set(map(tuple, slots.lengths(chain.phases.rows).tolist()))

    def kept(state):
        periods = math.ceil(max(map(Fraction, state, system.weights))) - 1
        return tuple(system.lump(state) - periods * np.array(system.weights)) in phases

    def block(state, target):
        return target if kept(target) else state

    def remove(state, target):
        while not kept(target):
            top = max(range(len(rates)), key=lambda i: (Fraction(target[i], rates[i]), i))
            target = reference.plus(target, top, -1)
        return target

    for side, redirect in [("lower", remove), ("upper", block)]:
        response, _ = reference.capped(rates, system.arrival_rate, 40, "random", redirect)
        jobs = chain.solve(side, False, 0.0, lambda: None).high
        assert jobs == pytest.approx(response * system.arrival_rate, rel=1e-8)


@given(rates=rates(5, 6))
def test_the_smallest_kept_set_is_what_arrivals_lead_to(rates):
    rates = tuple(sorted(rates, reverse=True))
    system, reached, front = tied(rates, 0.5), set(), {(0,) * len(rates)}
    for _ in range(system.period):
        moves = [(s, i) for s in front for i in reference.candidates(rates, s, "random")]
        front = {system.lump(reference.plus(state, i, 1)) for state, i in moves}
        reached |= front
    slots = Slots(system)
    assert sorted(map(tuple, slots.lengths(slots.staircase()).tolist())) == sorted(reached)
    assert staircase_size(system.weights) == len(reached)


def test_two_servers_at_a_high_load():
    truth, _ = reference.capped((1, 3), 3.2, 115, "random")
    assert qb.bound(tied((1, 3), 0.8), rtol=1e-8).midpoint == pytest.approx(truth, rel=2e-8)


def test_table_3_matches_a_simulation():
    found, run = qb.bound(tied(TABLE_3, 0.7), rtol=1e-3), qb.simulate(tied(TABLE_3, 0.7), seed=1)
    assert abs(found.midpoint - run.mean) < 2 * run.half_width < 0.02 * run.mean


@pytest.mark.parametrize("rates", [range(1, 41), (2, 1) * 200])
def test_too_many_ways_to_tie_give_a_valid_interval_and_a_warning(rates):
    system = tied(rates, 0.8)
    with pytest.warns(qb.AccuracyWarning, match="a tie can be partly filled in too many ways"):
        found = qb.bound(system)
    assert found.states == 0 and qb.simulate(system, customers=500_000, seed=1).mean in found


@pytest.mark.parametrize("budget", [1, 100, 129, 130, 3000])
def test_a_small_budget_is_kept(budget):
    with pytest.warns(qb.AccuracyWarning, match=f"max_states={budget:,} does not"):
        found = qb.bound(tied(TABLE_3, 0.7), max_states=budget)
    assert 0.52494 in found and found.states <= budget  # the value is that of the test above


def test_rounding_keeps_random_ties_only_if_they_imitate_best():
    assert tied((2, 1, 0.2501), 0.5).rounded(13).ties == "random"  # the second job faces a tie
    assert tied((2.001, 1), 0.5).rounded(3).ties == "fastest"
    assert tied((1.999, 1), 0.5).rounded(3).ties == "slowest"


def test_what_needs_a_fixed_order_refuses():
    system = tied((2, 1), 0.5)
    for call in (
        lambda: system.route((0, 0)),
        lambda: expected_delay.imbalance_bounds(system, 2),
        lambda: expected_delay.capacity_bounds(system, 2, 4),
        lambda: expected_delay.suspension_model(system, 2, 4),
        lambda: expected_delay.full_service_model(system, 2, 4),
    ):
        with pytest.raises(qb.ModelError, match="ties='fastest' or 'slowest', not 'random'"):
            call()


def test_the_rule_makes_no_difference_to_equal_servers():
    plain, random = (cluster((1, 1, 1), 0.7, ties=ties) for ties in ("fastest", "random"))
    assert expected_delay.capacity_bounds(random, 2, 4) == expected_delay.capacity_bounds(
        plain, 2, 4
    )
