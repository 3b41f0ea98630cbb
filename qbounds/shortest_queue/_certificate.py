"""Certified bounds for a pool: put its bound models in the checker's terms, and check them."""

from collections.abc import Callable

import numpy as np

from qbounds._arrays import Ints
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
from qbounds.bounding.checker.arithmetic import Side, outwards, require
from qbounds.bounding.checker.pool import Late, Pool, Waiting
from qbounds.bounding.relative import Repeating
from qbounds.bounding.request import Effort, Found
from qbounds.bounding.tails import Interval, Question
from qbounds.results import Measure
from qbounds.shortest_queue._chain import Chain, Redirection
from qbounds.shortest_queue._costs import TailRequest
from qbounds.shortest_queue._distributions import with_phases
from qbounds.shortest_queue._models import LadderModels, Solved
from qbounds.shortest_queue._sampled.certificate import SampledProofs
from qbounds.shortest_queue._search import search
from qbounds.shortest_queue.model import ShortestQueue, sees_every_queue

_MOST_ENTRIES = 100_000_000  # in the rows of all the states


def certified_mean(queue: ShortestQueue, measure: Measure, effort: Effort) -> Found:
    pool, offset = Pool(queue, componentwise=False), float(measure != "waiting_time")
    bracket = Bracket.unknown(offset)
    with Progress("qbounds", effort.progress) as bar:
        stopped = search(
            bracket, queue, None, rtol=effort.aim, max_states=effort.budget, progress=bar
        )
        allowed = leeway(bracket, effort) * float(pool.offered)
        proofs = _proofs(queue, pool, bracket, effort, bar)

        def end(side: Side) -> float:
            waiting = (
                proofs.bound(Waiting(pool), side, allowed)
                if side == "upper" or bracket.lower
                else 0
            )
            return outwards(pool.measure(measure, waiting), side)

        ends = Interval(end("lower"), end("upper"))
    return certified(bracket, ends, measure, effort, stopped)


def certified_tail(
    queue: ShortestQueue, question: Question, measure: Measure, effort: Effort
) -> Found:
    pool = Pool(queue, componentwise=True)
    request = TailRequest(queue, question, measure == "response_time")
    bracket = Bracket.unknown()
    with Progress("qbounds", effort.progress) as bar:
        budget = effort.budget
        stopped = search(bracket, queue, request, rtol=effort.aim, max_states=budget, progress=bar)
        proofs = _proofs(queue, pool, bracket, effort, bar)

        room = leeway(bracket, effort)

        def proven(side: Side, t: float) -> float:
            allowed = spare(question, room, lambda: proofs.estimate(side, t))
            return proofs.bound(Late(pool, t, request.own), side, allowed)

        ends = certified_answer(question, Interval(bracket.lower, bracket.upper), room, proven)
    return certified(bracket, ends, question.name(measure), effort, stopped)


def _proofs(
    queue: ShortestQueue, pool: Pool, bracket: Bracket, effort: Effort, bar: Progress
) -> "LadderProofs | SampledProofs":
    bar.update(1.0, "checking a certificate")
    if sees_every_queue(queue) or queue.choices == 1:
        return LadderProofs(pool, bracket, effort, bar.tick)
    return SampledProofs(pool, bracket, bar.tick)


class LadderProofs:
    """The two ladders that gave a bracket its ends."""

    def __init__(
        self, pool: Pool, bracket: Bracket, effort: Effort, tick: Callable[[], None]
    ) -> None:
        self._pool, self._witnesses, self._effort, self._tick = (
            pool,
            bracket.witnesses,
            effort,
            tick,
        )
        self._listings: dict[Chain, checker.Listing] = {}

    def estimate(self, side: Side, t: float) -> float:
        models, solved = self._witnesses[side]
        chance = solved.model.chance(models.request.lateness(t))
        return float(chance.low if side == "lower" else chance.high)

    def bound(self, cost: checker.Cost, side: Side, allowed: float) -> float:
        return self.prover(side).bound(cost, side, allowed)

    def prover(self, side: Side) -> Prover:
        models: LadderModels = self._witnesses[side].models
        solved: Solved = self._witnesses[side].solution
        chain, redirection, phases = models.chain, models.redirection(side), self._pool.phases
        if chain not in self._listings:
            positions = (chain.level.size - chain.top) * phases
            self._listings[chain] = checker.Listing(self._pool, _rows(chain, phases), positions)
        self._tick()
        checked = checker.Chain(self._listings[chain], self.redirections(chain, redirection), side)

        ladder = chain.ladder(redirection)
        if models.phases is not None:
            ladder = with_phases(ladder, chain.arrival_moves, models.phases)
        guesses = Guesses.of_ladder(solved.model.by_queues)._replace(likely=solved.model.likeliest)
        return Prover(checked, Repeating.of_ladder(ladder), guesses, self._effort, self._tick)

    def redirections(self, chain: Chain, redirection: Redirection) -> checker.Redirections:
        spill, source = chain.spill_states
        length = chain.level[source] - chain.spills.depth[spill]
        target = chain.spill_targets(redirection)
        phases = self._pool.phases
        phase = np.arange(phases)[:, None]
        return checker.Redirections(
            source=(source * phases + phase).ravel(),
            event=self._pool.event(length, False, phase).ravel(),
            target=(target * phases + phase).ravel(),
        )


def _rows(chain: Chain, phases: int) -> checker.Rows:
    """Return the states as the checker has them. The layer j from the top lacks tj jobs."""
    width, states = chain.top_level + 3, chain.level.size
    require(
        states * phases * width <= _MOST_ENTRIES, "its states are too many and too long to list"
    )
    kind = np.int16 if max(chain.servers, phases) < 2**15 else np.int32
    rows: checker.Rows = np.zeros((states, width), dtype=kind)
    layers = (chain.servers - chain.entries(np.arange(chain.t1.size))).astype(kind)
    starts: Ints = chain.level.searchsorted(np.arange(chain.top_level + 2))
    for level in range(1, chain.top_level + 1):
        here, known = slice(starts[level], starts[level + 1]), min(level, layers.shape[1])
        rows[here, 1 : level + 1] = chain.servers
        rows[here, level : level - known : -1] = layers[chain.phase[here], :known]
    rows = np.repeat(rows, phases, axis=0)
    rows[:, 0] = np.tile(np.arange(phases), states)
    return rows
