"""What the Poisson model would have answered, and why the log differs.

The model is changed into the log in two steps: first its service times, and then its arrivals. The
size after each step shows which of them is to blame.
"""

import contextlib
import warnings
from dataclasses import dataclass, replace

import numpy as np

from qbounds import shortest_queue
from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError
from qbounds.traces._diagnosis import Diagnosis
from qbounds.traces._replay import Setup
from qbounds.traces._search import Goal, Search
from qbounds.traces._trace import Trace, coarse_stamps, too_brief
from qbounds.traces._wording import counted, duration, rounded

_HEAVIEST_TO_BOUND = 300  # erlangs; above this the bounds take longer than the replays
_STATES = 200_000
_JOBS = (20_000, 200_000)  # in a made-up log: five times the real one, within these limits
_JOBS_FOR_EACH_SLOT = 200
_MOST_JOBS = 2_000_000


@dataclass(frozen=True)
class Comparison:
    servers: int | None
    reason: str


def compare(
    diagnosis: Diagnosis, setup: Setup, goal: Goal, replayed: int, seed: int, bar: Progress
) -> Comparison:
    trace = diagnosis.trace
    if not trace.span or not trace.service_times.any():
        return Comparison(None, "The log has no rates from which to make a Poisson model.")
    rng = np.random.default_rng(seed)
    offered = trace.offered_load * setup.speed
    for_a_large_pool = min(_JOBS_FOR_EACH_SLOT * offered, _MOST_JOBS)
    jobs = int(max(np.clip(5 * len(trace), *_JOBS), for_a_large_pool))
    arrivals = rng.exponential(1 / trace.arrival_rate, jobs).cumsum()

    def simulated(services: Floats) -> int | None:
        made_up = Trace(arrivals, services)
        # Sampling can lift the floor just above a target that the log itself can meet.
        reachable = replace(goal, target=max(goal.target, goal.floor(made_up)))
        with contextlib.suppress(ConvergenceError):
            return Search(made_up, setup, reachable, range(seed, seed + 1), bar).fewest()
        return None

    floor = _exponential_floor(goal, trace.service_rate)
    if goal.target <= floor:
        model = None
        answer = (
            "The Poisson model cannot meet the target with any number of servers: with "
            f"exponential service, its {goal} is above {duration(floor)}."
        )
    else:
        model, method = _from_bounds(trace, setup, goal), "by its bounds"
        if model is None:
            model, method = simulated(rng.exponential(1 / trace.service_rate, jobs)), "simulated"
        size = "no size" if model is None else counted(model, "server")
        answer = f"The Poisson model, with exponential service, gives {size} ({method})."

    if not diagnosis.conclusive or too_brief(trace):
        gap = "The log is too short to compare with it."
    elif coarse_stamps(trace) and model != replayed:
        gap = "The log's coarse stamps make bursts of their own, and may explain the gap."
    elif "bound" in diagnosis.trusted:
        gap = "That agrees." if model == replayed else "The log fits it, so the gap is chance."
    else:
        halfway = simulated(np.resize(rng.permutation(trace.service_times), jobs))
        gap = _explanation(diagnosis, model, halfway, replayed)
    return Comparison(model, f"{answer} {gap}")


def _exponential_floor(goal: Goal, service_rate: float) -> float:
    if goal.measure == "waiting_time":
        return 0.0 if goal.percentile is None else -np.inf
    if goal.percentile is None:
        return 1 / service_rate
    return float(-np.log1p(-goal.percentile / 100) / service_rate)


def _from_bounds(trace: Trace, setup: Setup, goal: Goal) -> int | None:
    """Return the size from Chapter 3's bounds, if they cover this pool and settle it quickly."""
    covered = setup.routing == "shortest_queue" and setup.slots == 1
    if not covered or trace.offered_load * setup.speed > _HEAVIEST_TO_BOUND:
        return None
    with (
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        contextlib.suppress(ConvergenceError, ModelError),
    ):
        found = shortest_queue.fewest_servers(
            arrival_rate=trace.arrival_rate * setup.speed,
            service_rate=trace.service_rate,
            target=goal.target,
            measure="waiting_time" if goal.measure == "waiting_time" else "response_time",
            percentile=goal.percentile,
            max_states=_STATES,
            progress=False,
        )
        return found.servers if found.proven else None
    return None


def _explanation(
    diagnosis: Diagnosis, model: int | None, halfway: int | None, replayed: int
) -> str:
    if halfway is None:
        return "With the log's own service times, no size was found for Poisson arrivals."
    if model == halfway == replayed:
        return "That agrees, though the log does not fit the model."
    first = f"With the log's own service times, Poisson arrivals need {halfway:,}"
    if halfway == replayed:
        return f"{first}, so the gap comes from the shape of the service times."
    if diagnosis.poisson:
        by_chance = "chance: where in the log its few longest requests happen to fall"
        cause = by_chance if diagnosis.independent else "the runs of long service times"
    elif max(diagnosis.dispersion.values()) > 1 and replayed > halfway:
        most = rounded(max(diagnosis.dispersion.values()))
        cause = f"bursts, which make the log's counts vary up to {most} times as much"
    else:
        cause = "the timing of the log's arrivals, which are not Poisson"
    return f"{first}. The step from there to {replayed:,} is due to {cause}."
