"""Narrow a bracket by drift, which needs no common period, and say when that is the better way."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from qbounds._arguments import EPSILON
from qbounds._arrays import Floats
from qbounds.bounding import drift_certificates
from qbounds.bounding.bracket import Bracket, round_off
from qbounds.bounding.checker.any_rates import AnyRates, Jobs, Late
from qbounds.bounding.checker.arithmetic import NotCertified
from qbounds.bounding.drift import Evidence, Outcome, RowChain, narrow, narrow_mean
from qbounds.bounding.drift_tails import Chances, Places, TailGoal
from qbounds.bounding.numbering import Rows
from qbounds.bounding.request import Effort, Found
from qbounds.bounding.tails import Question, stages_exceed
from qbounds.expected_delay._drift_rules import ClusterRules
from qbounds.expected_delay._limits import most_states, search_budget
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.markov.exploration import Region
from qbounds.markov.sojourn import NEGLIGIBLE
from qbounds.results import Measure

_SHORT_PERIOD = 40  # jobs for each server, up to which a ladder is always the better
_MOST_SERVERS = 200


def in_turn(
    cluster: ExpectedDelay,
    effort: Effort,
    by_ladder: Callable[[], bool],
    by_drift: Callable[[], Outcome],
) -> bool:
    """Try the methods until one does not run out of states. Return whether they all did."""
    methods = _methods(cluster, effort)
    return all(by_ladder() if method == "ladder" else by_drift().stopped for method in methods)


def certified_in_turn(
    cluster: ExpectedDelay,
    effort: Effort,
    by_ladder: Callable[[], Found],
    by_drift: Callable[[], Found],
) -> Found:
    """Try the methods until one does not run out of states. Return the narrowest certificate."""
    results, refusals = [], []
    for method in _methods(cluster, effort):
        try:
            results.append(by_ladder() if method == "ladder" else by_drift())
        except NotCertified as refusal:
            refusals.append(refusal)
        if results and results[-1].stopped_at is None:
            break
    if not results:
        raise refusals[0]
    return min(results, key=lambda found: found.bounds.width)


def _methods(cluster: ExpectedDelay, effort: Effort) -> list[str]:
    """List those worth trying, with the one that should be the quicker first.

    A ladder's work grows with the period, and drift's with the jobs that it must count up to.
    """
    if cluster.servers > _MOST_SERVERS:
        return ["ladder"]
    if not search_budget(cluster, effort.budget):
        return ["drift"]
    if cluster.period <= _SHORT_PERIOD * cluster.servers:
        return ["ladder"]
    jobs = cluster.servers + (8 - math.log(min(effort.rtol, 1.0))) / -math.log(cluster.load)
    return ["ladder", "drift"] if cluster.period <= 4 * jobs else ["drift", "ladder"]


def narrow_jobs(bracket: Bracket, cluster: ExpectedDelay, waiting: bool, effort: Effort) -> Outcome:
    """Narrow a bracket on the mean number of jobs, or of waiting jobs."""
    rules = ClusterRules(cluster)
    return narrow_mean(bracket, rules, waiting, 1.0, effort, most_states(cluster, effort.budget))


def narrow_tail(
    bracket: Bracket, cluster: ExpectedDelay, question: Question, own: bool, effort: Effort
) -> Outcome:
    """Narrow a bracket on a tail or a percentile."""
    rules, clock = ClusterRules(cluster), max(cluster.service_rates)

    def goal_on(chain: RowChain) -> TailGoal:
        def places_in(region: Region) -> Places:
            return _places(rules, chain.rows(region), own, clock, cluster.load)

        return TailGoal(bracket, question, places_in, peak=1.0, typical=1 / clock)

    return narrow(bracket, rules, goal_on, effort, most_states(cluster, effort.budget))


def certified_mean(cluster: ExpectedDelay, measure: Measure, effort: Effort) -> Found:
    waiting = measure == "waiting_time"
    bracket = Bracket.unknown()
    outcome = narrow_jobs(bracket, cluster, waiting, effort)
    rule = checkers_rule(cluster)
    return drift_certificates.certified_mean(rule, Jobs(waiting), measure, bracket, outcome, effort)


def certified_tail(
    cluster: ExpectedDelay, question: Question, measure: Measure, effort: Effort
) -> Found:
    own = measure == "response_time"
    bracket = Bracket.unknown()
    outcome = narrow_tail(bracket, cluster, question, own, effort)
    rule, name = checkers_rule(cluster), question.name(measure)

    def late(evidence: Evidence, side: str) -> Late:
        return Late(rule, own, evidence.states, evidence.t)

    return drift_certificates.certified_tail(rule, late, question, name, bracket, outcome, effort)


def checkers_rule(cluster: ExpectedDelay) -> AnyRates:
    rules = ClusterRules(cluster)
    return AnyRates(cluster, rules.steepness, rules.margin)


def _places(rules: ClusterRules, rows: Rows, own: bool, clock: float, load: float) -> Places:
    source, server, share = rules.joins(rows)
    taken, place = np.unique(
        rows[source, server].astype(np.intp) * rules.servers + server, return_inverse=True
    )
    ahead, server = np.divmod(taken, rules.servers)
    slack = round_off(rules.servers, load)
    chances = partial(_chances, ahead + own, rules.rates[server], clock, slack)
    return Places(sparse.csr_array((share, (source, place)), (len(rows), taken.size)), chances)


def _chances(stages: np.ndarray, rates: Floats, clock: float, slack: float, t: float) -> Chances:
    services = min(t * clock, 1e300) * rates
    chance = stages_exceed(stages, services)
    # Round-off in the rates grows with the number of stages and of services.
    error = chance * (slack + 64 * EPSILON * (stages + np.minimum(services, stages + 1e3)))
    return Chances(np.maximum(chance - error - NEGLIGIBLE, 0), chance + error + NEGLIGIBLE)
