"""Bounds by drift for service times in phases, for which the shortest queue's order fails."""

import math

from scipy import sparse

from qbounds.bounding import drift_certificates
from qbounds.bounding.bracket import Bracket
from qbounds.bounding.checker.arithmetic import Side
from qbounds.bounding.checker.phase_pool import Late, PhasePool, Waiting
from qbounds.bounding.drift import Evidence, Outcome, RowChain, narrow, narrow_mean
from qbounds.bounding.drift_tails import Places, TailGoal
from qbounds.bounding.numbering import Rows
from qbounds.bounding.request import Effort, Found
from qbounds.bounding.tails import Interval, Question, Tail
from qbounds.distributions import Erlang, Hyperexponential
from qbounds.markov.exploration import Region
from qbounds.markov.sojourn import NEGLIGIBLE
from qbounds.results import Bounds, Measure
from qbounds.shortest_queue._deadlines import Deadlines
from qbounds.shortest_queue._fallbacks import slack_of
from qbounds.shortest_queue._phase_rules import PhaseRules, service_of
from qbounds.shortest_queue._search import offered_load, phases_for
from qbounds.shortest_queue.model import ShortestQueue

_ADVICE = (
    ". With service that is not exponential, the states multiply with each server and each phase; "
    "qbounds.simulate has no such limit."
)
_PLAIN_MOVES = 16  # a state with more moves than this counts for more


def wait_bracket(queue: ShortestQueue, offset: float, effort: Effort) -> tuple[Bracket, bool]:
    """Bracket the mean wait in mean services, and say whether the budget ended the search."""
    rules = _rules(queue)
    bracket = Bracket(0.0, _most_wait(queue, rules), "nothing", "drift", offset)
    return bracket, _narrow_wait(bracket, queue, rules, effort).stopped


def certified_mean(queue: ShortestQueue, measure: Measure, effort: Effort) -> Found:
    rules, offset = _rules(queue), float(measure != "waiting_time")
    bracket = Bracket.unknown(offset)
    outcome = _narrow_wait(bracket, queue, rules, effort)
    pool = checkers_rule(queue)
    return drift_certificates.certified_mean(pool, Waiting(pool), measure, bracket, outcome, effort)


def tail_bounds(
    queue: ShortestQueue, question: Question, measure: Measure, effort: Effort
) -> Found:
    """Do the work of `qbounds.bound_tail` and `qbounds.bound_percentile`."""
    rules, own, name = _rules(queue), measure == "response_time", question.name(measure)
    if not effort.certify:
        first = question.answer(_tail_with_no_states(queue, rules, own), 1 / queue.service_rate)
        bracket = Bracket(*first, "service alone", "drift")
        stopped = _narrow_tail(bracket, queue, question, own, effort).stopped
        bounds = bracket.as_bounds(bracket.lower, bracket.upper, name, effort.rtol)
        return found(bounds, effort, stopped)
    bracket = Bracket.unknown()
    outcome = _narrow_tail(bracket, queue, question, own, effort)
    pool = checkers_rule(queue)

    def late(evidence: Evidence, side: Side) -> Late:
        return Late(pool, own, evidence.states, evidence.t, side)

    return drift_certificates.certified_tail(pool, late, question, name, bracket, outcome, effort)


def checkers_rule(queue: ShortestQueue) -> PhasePool:
    rules = _rules(queue)
    return PhasePool(queue, rules.steepness, rules.margin, rules.surplus)


def _narrow_wait(
    bracket: Bracket, queue: ShortestQueue, rules: PhaseRules, effort: Effort
) -> Outcome:
    return narrow_mean(bracket, rules, True, offered_load(queue), effort, _budget(rules, effort))


def _narrow_tail(
    bracket: Bracket, queue: ShortestQueue, question: Question, own: bool, effort: Effort
) -> Outcome:
    rules = _rules(queue)

    def goal_on(chain: RowChain) -> TailGoal:
        def places_in(region: Region) -> Places:
            return _places(queue, rules, chain.rows(region), own)

        return TailGoal(bracket, question, places_in, _peak(queue, rules), 1 / queue.service_rate)

    return narrow(bracket, rules, goal_on, effort, _budget(rules, effort))


def _tail_with_no_states(queue: ShortestQueue, rules: PhaseRules, own: bool) -> Tail:
    """From below, by a job's own service. From above, by Markov's inequality."""
    slack, clock = slack_of(queue), queue.service_rate
    alone = Deadlines(rules.service, 0, own, clock, slack)
    # A job waits for the service in progress, and for at most its share of the waiting jobs.
    waiting = _peak(queue, rules) * _most_wait(queue, rules) * queue.load
    mean = (waiting + float(rules.service.remaining.max()) + own) * (1 + slack)

    def tail(t: float) -> Interval:
        by_mean = mean / (t * clock) if t * clock > 0 and mean < math.inf else 1.0
        return Interval(float(alone.chances(t).least[0]), min(by_mean + NEGLIGIBLE, 1.0))

    return tail


def _peak(queue: ShortestQueue, rules: PhaseRules) -> float:
    """The highest arrival rate in any phase, over the mean rate."""
    return float(rules.rate_in_phase.max()) / offered_load(queue) * (1 + slack_of(queue))


def found(bounds: Bounds, effort: Effort, stopped: bool) -> Found:
    return Found(bounds, effort.budget, _ADVICE) if stopped else Found(bounds)


def _rules(queue: ShortestQueue) -> PhaseRules:
    assert isinstance(queue.service, Erlang | Hyperexponential)
    return PhaseRules(queue.servers, service_of(queue.service), phases_for(queue, 1.0))


def _budget(rules: PhaseRules, effort: Effort) -> int:
    return effort.budget * _PLAIN_MOVES // max(rules.usual_moves, _PLAIN_MOVES)


def _most_wait(queue: ShortestQueue, rules: PhaseRules) -> float:
    """The mean drift is not negative, so the mean number of jobs is at most excess / spare."""
    if not rules.spare > 0:
        return math.inf
    return rules.excess / rules.spare / offered_load(queue) * (1 + 4 * slack_of(queue)) - 1


def _places(queue: ShortestQueue, rules: PhaseRules, rows: Rows, own: bool) -> Places:
    """An arrival's place is the code of the server that it joins."""
    source, server, share = rules.joins(rows)
    share = share * rules.rate_in_phase[rows[source, -1]] / offered_load(queue)
    code = rows[source, server]
    longest = int(rules.lengths(code).max())
    shares = sparse.csr_array((share, (source, code)), (len(rows), 1 + longest * rules.phases))
    deadlines = Deadlines(rules.service, longest, own, queue.service_rate, slack_of(queue))
    return Places(shares, deadlines.chances)
