"""Certified bounds for a cluster: put its bound models in the checker's terms, and check them."""

import math
from collections.abc import Callable
from functools import partial

from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket
from qbounds.bounding.certificates import (
    Guesses,
    Prover,
    certified,
    certified_answer,
    leeway,
    spare,
)
from qbounds.bounding.checker import chain as checker
from qbounds.bounding.checker.arithmetic import NotCertified, Side, outwards
from qbounds.bounding.checker.cluster import Cluster, Jobs, Line, lateness
from qbounds.bounding.checker.questions import difference
from qbounds.bounding.ladder import LadderSolution
from qbounds.bounding.relative import Repeating
from qbounds.bounding.request import MAX_STATES, Effort, Found
from qbounds.bounding.tails import Interval, Question
from qbounds.expected_delay._chain import Chain
from qbounds.expected_delay._models import Models
from qbounds.expected_delay._search import search
from qbounds.expected_delay._tail_models import Pair, TailModels
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.results import Measure

_QUEUES_A_STATE = 48  # the checker takes about as much memory for these as a search for one state


def certified_mean(cluster: ExpectedDelay, measure: Measure, effort: Effort) -> Found:
    waiting = measure == "waiting_time"
    bracket = Bracket.unknown()
    stopped = search(bracket, cluster, lambda chain, tick: Models(chain, waiting, tick), effort)
    allowed, rule = leeway(bracket, effort), Cluster(cluster)
    with Progress("qbounds", effort.progress) as bar:
        bar.update(1.0, "checking a certificate")
        proofs = Proofs(rule, effort, bar.tick)

        def end(side: Side) -> float:
            if side == "lower" and not bracket.lower:
                return 0.0
            models, solution = bracket.witnesses[side]
            prover = proofs.prover(models.chain, side, solution)
            jobs = prover.bound(Jobs(rule, waiting), side, allowed)
            return outwards(rule.measure(measure, jobs), side)

        ends = Interval(end("lower"), end("upper"))
    return certified(bracket, ends, measure, effort, stopped)


def certified_tail(
    cluster: ExpectedDelay, question: Question, measure: Measure, effort: Effort
) -> Found:
    own = measure == "response_time"
    bracket = Bracket.unknown()
    stopped = search(bracket, cluster, partial(TailModels, cluster, question, own), effort)
    room, rule = leeway(bracket, effort), Cluster(cluster)
    line, provers = Line(rule), {}
    with Progress("qbounds", effort.progress) as bar:
        bar.update(1.0, "checking a certificate")
        proofs = Proofs(rule, effort, bar.tick)

        def prover(pair: Pair, side: Side) -> Prover:
            if (pair, side) not in provers:
                provers[pair, side] = proofs.prover(pair.chain, side, pair.solution(side))
            return provers[pair, side]

        def estimate(side: Side, t: float) -> float:
            end: Interval = bracket.witnesses[side].solution.pair.end(side, t)
            return end.low if side == "lower" else end.high

        def proven(side: Side, t: float) -> float:
            allowed = spare(question, room, lambda: estimate(side, t))
            pair: Pair = bracket.witnesses[side].solution.pair
            costs = lateness(line, t, own, pair.periods(t), side)
            if not pair.uses_credit(side, t):
                return prover(pair, side).bound(costs.envelope, side, allowed)

            def mean(cost: checker.Cost, side: Side) -> float:
                return prover(pair, side).bound(cost, side, allowed / 2)

            return difference(partial(mean, costs.with_credit), partial(mean, costs.credit), side)

        ends = certified_answer(question, Interval(bracket.lower, bracket.upper), room, proven)
    return certified(bracket, ends, question.name(measure), effort, stopped)


class Proofs:
    """Makes provers. The two models on one kept set share the checker's list of true moves."""

    def __init__(self, rule: Cluster, effort: Effort, tick: Callable[[], None]) -> None:
        self._rule, self._effort, self._tick = rule, effort, tick
        self._listings: dict[Chain, checker.Listing] = {}

    def prover(self, chain: Chain, side: Side, solution: LadderSolution) -> Prover:
        if chain not in self._listings:
            self._require_room(chain)
            rows = chain.queue_lengths()
            self._listings[chain] = checker.Listing(self._rule, rows, chain.states - chain.top)
        self._tick()
        redirections = checker.Redirections(*chain.redirections(side))
        checked = checker.Chain(self._listings[chain], redirections, side)
        repeating, guesses = Repeating.of_ladder(chain.ladder(side)), Guesses.of_ladder(solution)
        return Prover(checked, repeating, guesses, self._effort, self._tick)

    def _require_room(self, chain: Chain) -> None:
        """The search counts equal servers together, but the checker lists every queue."""
        servers = chain.slots.servers
        needed = math.ceil(chain.states * servers / _QUEUES_A_STATE)
        if needed > max(self._effort.budget, MAX_STATES):
            raise NotCertified(
                f"to list {chain.states:,} states of {servers:,} queues each, the checker needs "
                f"max_states={needed:,}"
            )
