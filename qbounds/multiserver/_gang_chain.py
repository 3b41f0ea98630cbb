"""Gang scheduling as a Markov chain, cut off where the queues are rarely found.

A state is a *point*, which gives each class's number of jobs, and a *phase*: 2c while class c runs,
and 2c + 1 during the switch away from it. The decomposition says how rare each length of each queue
is. The chain keeps the points whose rarities add up to the least, and turns away a job that would
take it outside them. The share of jobs turned away measures the error.

A class need not be counted. It then takes its turns at random, as it does in the decomposition.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from qbounds._arrays import Floats, Ints
from qbounds.markov.steady_state import stationary_of_rates
from qbounds.multiserver._gang_machine import Machine
from qbounds.multiserver._gang_vacations import Decomposed
from qbounds.multiserver._levels import Blocks, Levels

_LONGEST = 2**15  # no queue is followed further than this
_STEEPEST = 4.0  # the most that one more job adds to a rarity
_HOPELESS = 0.1  # a chain is not solved if the decomposition expects it to miss this share
_UNCUT_STATES = 60_000
_SMALL = 4_000  # up to this many states, the solver that copes with any rates is quick enough


class Solved(NamedTuple):
    """What a chain gives for each class, and an estimate of the largest relative error."""

    jobs: Floats
    running: Floats
    error: float


class Chains:
    """The chains that one machine's decomposition suggests."""

    def __init__(self, machine: Machine, guess: Decomposed) -> None:
        self.machine, self.guess = machine, guess
        self._rarities = [_rarities(queue) for queue in guess.queues]

    def growing(self, counted: Sequence[int], budgets: Sequence[int]) -> Iterator[Solved]:
        """Solve a chain within each budget of states, unless it has no chance of being accurate."""
        size = self.machine.classes
        rarities = [self._rarities[c] if c in counted else np.zeros(1) for c in range(size)]
        for budget in budgets:
            points = _commonest_points(rarities, budget // (size + len(counted)))
            missed = max(self._missed(c, points[:, c].max()) for c in counted)
            if missed < _HOPELESS:
                found = _Chain(self.machine, self.guess, points, counted).solve()
                yield found._replace(error=max(found.error, missed))

    def with_one_uncut(self, lengths: int) -> Iterator[Solved]:
        """Solve two classes as a QBD, whose phases hold this many lengths of the shorter queue."""
        cut = int(np.argmin([rarity.searchsorted(10) for rarity in self._rarities]))
        repeats_from = max(int(self.machine.slots[1 - cut]), 2)
        missed = self._missed(cut, lengths - 1)
        if missed < _HOPELESS and 4 * lengths * repeats_from <= _UNCUT_STATES:
            found = self._as_levels(cut, lengths, repeats_from)
            yield found._replace(error=max(found.error, missed))

    def _missed(self, which: int, longest: int) -> float:
        """Return the share of a class's mean that the decomposition puts past this length."""
        rarity = self._rarities[which]
        return math.exp(-rarity[min(longest + 1, rarity.size - 1)])

    def _as_levels(self, cut: int, lengths: int, repeats_from: int) -> Solved:
        level, other = np.divmod(np.arange((repeats_from + 2) * lengths), lengths)
        points = np.column_stack([level, other] if cut else [other, level])
        rates, size = _Chain(self.machine, self.guess, points, (0, 1)).rates, 4 * lengths

        def blocks(n: int) -> Blocks:
            rows = rates[n * size : (n + 1) * size]
            up, local = (rows[:, m * size : (m + 1) * size].toarray() for m in (n + 1, n))
            return up, local, rows[:, (n - 1) * size : n * size].toarray() if n else 0 * up

        levels = Levels(blocks, repeats_from)
        by_phase = (levels.low.sum(axis=0) + levels.high).reshape(lengths, 4)
        shorter = by_phase.sum(axis=1)
        jobs = np.full(2, levels.mean)
        jobs[cut] = shorter @ np.arange(lengths)
        # The jobs that the shorter queue loses would also have taken time from the longer.
        error = float(shorter[-1] * (lengths + levels.mean))
        return Solved(jobs, by_phase.sum(axis=0)[::2], error)


def _rarities(queue: Levels | None) -> Floats:
    """Return, for each n, minus the logarithm of the share of the mean that is from n or more."""
    if queue is None:
        return np.zeros(1)
    rows, power = (queue.high - queue.high @ queue.rate_matrix)[None], queue.rate_matrix
    while len(rows) < _LONGEST and np.abs(rows[-1] @ power).sum() > 1e-20 * min(queue.mean, 1):
        rows, power = np.vstack([rows, rows @ power]), power @ power
    chances = np.concatenate([queue.low.sum(axis=1), rows.sum(axis=1), [0]])
    parts = np.maximum(chances, 0) * np.arange(chances.size) / queue.mean
    if len(rows) >= _LONGEST:
        parts[-1] = max(1 - parts.sum(), 0)
    shares = np.cumsum(parts[::-1])[::-1]
    steps = -np.diff(np.log(shares[shares > 1e-14]))
    # The decomposition misses the spells in which all queues are long, so its tails are too thin.
    # So each is carried on in a straight line, and none may be very steep.
    last = steps[-1] if steps[-1] > 0 or len(rows) >= _LONGEST else _STEEPEST
    steps = np.append(steps, np.full(max(_LONGEST - steps.size, 0), last))
    return np.append(0, np.cumsum(np.clip(steps, 0, _STEEPEST)))


def _commonest_points(rarities: list[Floats], most: int) -> Ints:
    """Return as many points as are allowed, by a search for the limit on their total rarity."""
    best = np.zeros((1, len(rarities)), dtype=int)
    low, high = 1.0, 4000.0
    for _ in range(10):
        limit = math.sqrt(low * high)
        if (points := _points(rarities, limit, most)) is None:
            high = limit
        else:
            low, best = limit, points
    return best


def _points(rarities: list[Floats], limit: float, most: int) -> Ints | None:
    """List the points within a total rarity, in dictionary order; None if there are too many."""
    points, spent = np.zeros((1, 0), dtype=int), np.zeros(1)
    for rarity in rarities:
        counts = np.maximum(rarity.searchsorted(limit - spent, side="right"), 1)
        if counts.sum(dtype=float) > most:
            return None
        parent = np.repeat(np.arange(counts.size), counts)
        length = np.arange(parent.size) - (np.cumsum(counts) - counts)[parent]
        points, spent = np.column_stack([points[parent], length]), spent[parent] + rarity[length]
    return points


class _Chain:
    """The chain on some points, in which only some classes may be counted."""

    def __init__(
        self, machine: Machine, guess: Decomposed, points: Ints, counted: Sequence[int]
    ) -> None:
        self._machine, self._points, self._counted = machine, points, list(counted)
        self._at_edge = np.zeros(points.shape, dtype=bool)
        phases, moves = 2 * machine.classes, []
        first = np.arange(len(points)) * phases  # each point's first state
        # The chance that a class uses its turn, and the rate at which that is cut off.
        uses, ends = np.tile(guess.used, (len(points), 1)), guess.used / guess.turns
        uses[:, self._counted] = points[:, self._counted] > 0
        ends[self._counted] = 1 / machine.quanta[self._counted]

        def add(rate: Floats | float, source: Ints, target: Ints) -> None:
            moves.append([part.ravel() for part in np.broadcast_arrays(rate, source, target)])

        for c in range(machine.classes):
            run, switch = first + 2 * c, first + 2 * c + 1
            earlier_switch, overhead = first + (2 * c - 1) % phases, machine.overheads[c - 1]
            add(uses[:, c] / overhead, earlier_switch, run)
            add((1 - uses[:, c]) / overhead, earlier_switch, switch)
            add(ends[c], run, switch)
            if c not in counted:
                continue
            # Sorted with this class last, each point that has jobs follows the one with one fewer.
            order = np.lexsort([points[:, c], *np.delete(points, c, axis=1).T])
            raised = points[order[1:], c] > 0
            lower, upper = order[:-1][raised], order[1:][raised]
            self._at_edge[:, c] = True
            self._at_edge[lower, c] = False
            each = np.arange(phases)[:, None]
            add(machine.arrivals[c], first[lower] + each, first[upper] + each)
            speed = machine.services[c] * np.minimum(points[upper, c], machine.slots[c])
            add(speed, run[upper], np.where(points[lower, c] > 0, run[lower], switch[lower]))
        values, rows, columns = map(np.concatenate, zip(*moves, strict=True))
        size = len(points) * phases
        self.rates = sparse.csr_array((values, (rows, columns)), shape=(size, size))
        self.rates.eliminate_zeros()
        self._possible = np.flatnonzero(np.stack([uses > 0, np.ones_like(uses)], axis=2))

    def solve(self) -> Solved:
        machine, points = self._machine, self._points
        rates, phases = self.rates[self._possible][:, self._possible], 2 * machine.classes
        if len(self._counted) > 2:
            found = _by_sweeps(rates, self._possible // phases)
        elif self._possible.size > _SMALL:
            found = _by_inverse_iteration(rates)
        else:
            found = stationary_of_rates(rates, allow_transient=True)
        probabilities = np.zeros((len(points), phases))
        probabilities.flat[self._possible] = found
        by_point, running = probabilities.sum(axis=1), probabilities[:, ::2]
        served = (running * np.minimum(points, machine.slots)).sum(axis=0) * machine.services
        lost = np.maximum(by_point @ self._at_edge, np.abs(1 - served / machine.arrivals))
        # A queue that is cut at n, and loses the share p of its jobs, has a mean about n p too low.
        error = float(lost[self._counted].sum() * (points.max() + 1))
        return Solved(by_point @ points, running.sum(axis=0), error)


def _by_inverse_iteration(rates: sparse.csr_array) -> Floats:
    """Solve a chain of one or two queues with one LU factorisation.

    A slight leak from every state makes the equations regular. The time spent in each state before
    leaking out is then in proportion to its probability, wherever the chain starts.
    """
    outflow = rates.sum(axis=1)
    leaky = sparse.csc_array(sparse.diags_array(outflow * (1 + 1e-13)) - rates.T)
    options = {"SymmetricMode": True}
    factors = splu(leaky, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    weights = np.ones(outflow.size)
    for _ in range(3):
        weights = np.abs(factors.solve(outflow * weights))
        weights /= weights.sum()
    return weights


def _by_sweeps(rates: sparse.csr_array, point: Ints) -> Floats:
    """Solve a chain of three or more queues, whose LU factors would not fit.

    A Gauss-Seidel sweep up through the points follows the arrivals, and one back down follows the
    departures. GMRES finds the distribution that the pair leaves unchanged. If it falls short, a
    class's departures do not match its arrivals, which counts towards the chain's error.
    """
    inflow, size = rates.T.tocoo(), rates.shape[0]
    rise = np.sign(point[inflow.row] - point[inflow.col])
    up, within, down = (
        sparse.csr_array((inflow.data[kind], (inflow.row[kind], inflow.col[kind])), (size, size))
        for kind in (rise > 0, rise == 0, rise < 0)
    )
    staying = sparse.diags_array(rates.sum(axis=1)) - within
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
    upwards = splu(sparse.csc_array(staying - up), **options)
    downwards = splu(sparse.csc_array(staying - down), **options)

    def swept(weights: Floats) -> Floats:
        return np.asarray(downwards.solve(up @ upwards.solve(down @ weights)))

    start = np.full(size, 1 / size)
    for _ in range(10):
        start = swept(start)
    start /= start.sum()
    system = LinearOperator((size, size), lambda x: x - swept(x) + start * x.sum(), dtype=float)
    weights, _ = gmres(system, start, x0=start, rtol=1e-9, restart=40, maxiter=6)
    weights = np.maximum(swept(weights), 0)
    return np.asarray(weights / weights.sum())
