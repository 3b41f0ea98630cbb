"""Corrupt a certificate from drift, and the checker must refuse it or widen the interval."""

import functools
import math
import warnings
from fractions import Fraction

import numpy as np
import pytest
from systems import cluster, queue

import qbounds as qb
from qbounds.bounding import drift_certificates
from qbounds.bounding.checker import any_rates, phase_pool
from qbounds.bounding.checker.any_rates import AnyRates, Jobs
from qbounds.bounding.checker.arithmetic import NotCertified
from qbounds.bounding.checker.drift import Certificate, Steps, checked_bound
from qbounds.bounding.checker.phase_pool import PhasePool
from qbounds.expected_delay._drift_rules import ClusterRules
from qbounds.shortest_queue._phase_rules import PhaseRules

CLUSTER = cluster((math.pi, 1, 1), 0.5, ties="random")
POOL = queue(2, 0.4, service=qb.Erlang(2), interarrival=qb.Erlang(2))
each_model = pytest.mark.parametrize(
    ("model", "rules"), [(CLUSTER, ClusterRules), (POOL, PhaseRules)], ids=["cluster", "pool"]
)
each_side = pytest.mark.parametrize("side", ["lower", "upper"])


@functools.cache
def honest(model):
    """Return, by side, the arguments with which the checker is called for the mean."""
    calls = {}

    def spy(rule, cost, certificate, side):
        calls[side] = rule, cost, certificate
        return checked_bound(rule, cost, certificate, side)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drift_certificates, "checked_bound", spy)
        assert qb.bound(model, certify=True).certified
    return calls


def quietly_certified(model, **options):
    with warnings.catch_warnings(action="ignore", category=qb.AccuracyWarning):
        return qb.bound(model, certify=True, max_states=1500, **options)


@each_model
@each_side
def test_any_change_in_h_widens_the_bound(model, rules, side):
    rule, cost, certificate = honest(model)[side]
    best, sign = checked_bound(rule, cost, certificate, side), 1 if side == "upper" else -1
    for state in (0, 1, 7):
        for change in (1e-3, -1e-3, 1e6):
            values = certificate.values + change * np.eye(1, certificate.values.size, state)[0]
            bound = checked_bound(rule, cost, certificate._replace(values=values), side)
            assert sign * (bound - best) > 1e-5
    with pytest.raises(NotCertified, match="not finite"):
        checked_bound(rule, cost, certificate._replace(values=values * math.nan), side)


@each_model
@each_side
def test_exact_arithmetic_stays_within_the_checked_bound(model, rules, side):
    rule, cost, (states, values, scale) = honest(model)[side]
    sign, h = 1 if side == "upper" else -1, dict(zip(map(tuple, states), values, strict=True))

    def prices(rows):
        return [Fraction(scale) * Fraction(v) for v in rule.potential(rows)]

    level = max(Fraction(v) - price for v, price in zip(values, prices(states), strict=True))
    totals = [sign * Fraction(c) for c in cost.of(states)]
    source, target, rate = rule.moves(states)
    for i, to, r, price in zip(source, map(tuple, target), rate, prices(target), strict=True):
        totals[i] += Fraction(r) * (Fraction(h.get(to, price + level)) - Fraction(values[i]))
    bound = checked_bound(rule, cost, honest(model)[side][2], side)
    assert 0 <= sign * bound - max(totals) < 1e-6 * bound


@each_model
def test_no_exception_may_be_left_out(model, rules):
    rule, cost, certificate = honest(model)["upper"]
    states, values, _ = certificate
    exceptions = np.flatnonzero(rule.may_be_exceptions(states))
    assert exceptions.size > 15
    for state in [*exceptions[:: exceptions.size // 15], exceptions[-1]]:
        kept = np.arange(len(states)) != state
        fewer = certificate._replace(states=states[kept], values=values[kept])
        with pytest.raises(NotCertified, match="drift may be too weak is not listed"):
            checked_bound(rule, cost, fewer, "upper")


@each_model
def test_a_flatter_v_is_refused_or_weakens_the_bound(model, rules):
    rule, cost, certificate = honest(model)["upper"]
    with pytest.raises(NotCertified, match="too flat"):
        checked_bound(rule, cost, certificate._replace(scale=0.999), "upper")
    rule, cost, certificate = honest(model)["lower"]
    bound = checked_bound(rule, cost, certificate._replace(scale=1e-9), "lower")
    assert bound <= 1e-9 * rule.margin


def test_a_v_that_is_not_steep_enough_for_the_load_is_refused():
    with pytest.raises(NotCertified, match="infinitely many exceptions"):
        AnyRates(CLUSTER, steepness=1.9, margin=1.0)
    with pytest.raises(NotCertified, match="infinitely many exceptions"):
        PhasePool(POOL, steepness=3.0, margin=1.0, surplus=np.zeros(2))
    with pytest.raises(NotCertified, match="not a Lyapunov function"):
        PhasePool(POOL, steepness=9.0, margin=1.0, surplus=np.array([-1.0, 0.0]))


@each_model
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_wrong_rate_in_the_solver_fools_the_ordinary_bound_only(
    model, rules, factor, monkeypatch
):
    truth, moves = qb.bound(model, rtol=1e-8).midpoint, rules.moves

    def corrupted(self, rows):
        found = moves(self, rows)
        emptying = (self.jobs(found.target) == 1) & (self.jobs(rows)[found.source] == 2)
        return found._replace(rate=found.rate * np.where(emptying, factor, 1))

    monkeypatch.setattr(rules, "moves", corrupted)
    assert truth not in qb.bound(model)
    found = quietly_certified(model)
    assert found.certified and not found.converged and truth in found


def shrink_the_solvers_v(rules, factor, monkeypatch):
    potential = rules.potential
    monkeypatch.setattr(rules, "potential", lambda self, rows: potential(self, rows) * factor)


@each_model
def test_a_wrong_v_that_the_solver_does_not_notice_is_refused(model, rules, monkeypatch):
    shrink_the_solvers_v(rules, 1e-3, monkeypatch)
    with pytest.warns(qb.AccuracyWarning, match="not certified: the checker could prove only"):
        assert not qb.bound(model, certify=True, max_states=1500, rtol=1e-3).certified


def test_a_wrong_v_that_stalls_the_solver_widens_the_interval(monkeypatch):
    truth = qb.bound(CLUSTER, rtol=1e-8).midpoint
    shrink_the_solvers_v(ClusterRules, 1e-9, monkeypatch)
    with pytest.warns(qb.AccuracyWarning, match="does not allow rtol"):
        found = qb.bound(CLUSTER, certify=True, max_states=1500, rtol=1e-3)
    assert found.certified and not found.converged and truth in found


@each_model
def test_too_few_exceptions_in_the_solver_are_reported(model, rules, monkeypatch):
    exceptions = rules.exceptions
    monkeypatch.setattr(rules, "exceptions", lambda self, most: exceptions(self, 10**6)[:1])
    with pytest.warns(qb.AccuracyWarning) as caught:
        assert not qb.bound(model, certify=True, max_states=8).certified
    assert "not certified" in str(caught[0].message)


@each_model
@pytest.mark.parametrize("dtype", [np.uint32, np.uint64, float])
def test_states_must_be_signed_integers(model, rules, dtype):
    rule, cost, certificate = honest(model)["lower"]
    recast = certificate._replace(states=certificate.states.astype(dtype))
    with pytest.raises(NotCertified, match="signed integers"):
        checked_bound(rule, cost, recast, "lower")


@each_model
@each_side
@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_the_type_of_h_does_not_change_the_arithmetic(model, rules, side, dtype):
    rule, cost, certificate = honest(model)[side]
    values = certificate.values.astype(dtype)
    narrow, wide = (certificate._replace(values=h) for h in (values, values.astype(float)))
    assert checked_bound(rule, cost, narrow, side) == checked_bound(rule, cost, wide, side)


def test_whole_numbers_in_h_cannot_wrap_round():
    # M/M/1 at the load 1/2 holds one job on average. In 8 bits, each step of this h is a fall.
    rule = AnyRates(cluster((1,), 0.5), steepness=4.0, margin=1.0)
    states = np.arange(4, dtype=np.int32)[:, None]
    values = np.array([0, -128, 0, -128], dtype=np.int8)
    assert checked_bound(rule, Jobs(False), Certificate(states, values, 1.0), "upper") >= 1


def test_the_scale_is_one_number():
    rule, cost, certificate = honest(CLUSTER)["lower"]
    with pytest.raises(NotCertified, match="misshapen"):
        checked_bound(rule, cost, certificate._replace(scale=np.ones(2)), "lower")


def test_an_overflow_cannot_hide_a_state_from_the_greatest_adjusted_cost(monkeypatch):
    # The first state's drift is -2e308 + 3e308, but its first term overflows downwards.
    rule = AnyRates(cluster((1,), 0.5), steepness=4.0, margin=1.0)
    states = np.arange(4, dtype=np.int32)[:, None]
    moves = Steps(np.zeros(3, dtype=int), states[1:], np.array([4.0, 3.0, 3.0]))
    monkeypatch.setattr(rule, "moves", lambda rows: moves)
    certificate = Certificate(states, np.array([0, -5e307, 5e307, 5e307]), 1.0)
    with pytest.raises(NotCertified, match="Q h is not finite"):
        checked_bound(rule, Jobs(False), certificate, "upper")


def test_an_overflow_in_working_out_m_is_refused():
    rule = AnyRates(cluster((1,), 0.5), steepness=4.0, margin=1.0)
    states = np.arange(4, dtype=np.int32)[:, None]
    values = np.array([0, 0, 0, -1.79e308])
    with pytest.raises(NotCertified, match="V is not finite"):
        checked_bound(rule, Jobs(False), Certificate(states, values, 1e305), "lower")


def test_an_underflow_is_allowed_for_before_a_large_rate_multiplies_it(monkeypatch):
    # Every rate may be four roundings too low, and the allowance for that underflows here.
    rule = AnyRates(cluster((1,), 0.5), steepness=4.0, margin=1.0)
    rate, step = 1e90, 1e-315
    states = np.arange(4, dtype=np.int32)[:, None]
    moves = Steps(np.arange(4), states[[1, 0, 0, 0]], np.full(4, rate))
    monkeypatch.setattr(rule, "moves", lambda rows: moves)
    monkeypatch.setattr(Jobs, "of", lambda self, rows: np.zeros(len(rows)))
    certificate = Certificate(states, np.array([0, step, 0, 0]), 1.0)
    most = Fraction(rate) * (1 + Fraction(4, 2**53)) * Fraction(step)
    assert checked_bound(rule, Jobs(False), certificate, "upper") >= most


def test_a_cost_serves_only_the_side_that_it_was_built_for():
    rule, jobs, certificate = honest(POOL)["lower"]
    too_high = phase_pool.Late(rule, True, certificate.states, 2.0, "upper")
    with pytest.raises(NotCertified, match="other side"):
        checked_bound(rule, too_high, certificate, "lower")
    with pytest.raises(NotCertified, match="other side"):
        checked_bound(rule, jobs, certificate, "Upper")


@pytest.mark.parametrize("t", [-1.0, math.inf, math.nan])
def test_a_deadline_is_a_finite_time(t):
    rule, _, certificate = honest(CLUSTER)["upper"]
    with pytest.raises(NotCertified, match="negative or not finite"):
        any_rates.Late(rule, True, certificate.states, t)
    rule, _, certificate = honest(POOL)["upper"]
    with pytest.raises(NotCertified, match="negative or not finite"):
        phase_pool.Late(rule, True, certificate.states, t, "upper")


@each_model
def test_a_solver_that_answers_for_another_deadline_is_not_believed(model, rules, monkeypatch):
    truth, certified_tail = qb.bound_tail(model, 1.0).midpoint, drift_certificates.certified_tail

    def corrupted(rule, late, question, name, bracket, outcome, effort):
        evidence = {side: found._replace(t=1.01) for side, found in outcome.evidence.items()}
        outcome = outcome._replace(evidence=evidence)
        return certified_tail(rule, late, question, name, bracket, outcome, effort)

    monkeypatch.setattr(drift_certificates, "certified_tail", corrupted)
    with warnings.catch_warnings(action="ignore", category=qb.AccuracyWarning):
        found = qb.bound_tail(model, 1.0, rtol=1e-3, certify=True)
    assert found.certified and truth in found


def test_a_pool_keeps_the_v_whose_drift_it_checked():
    surplus = np.array([0.0, 0.5])
    rule = PhasePool(POOL, steepness=9.0, margin=1.0, surplus=surplus)
    rows = np.array([[3, 3, 1]], dtype=np.int32)
    surplus[1] = -100
    assert rule.potential(rows) == 9 * (4 + 0.5 * 2)  # each queue has two jobs, and the work 2
