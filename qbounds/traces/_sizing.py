"""The fewest servers on which a replay of the log meets a target."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qbounds._arguments import DURATIONS, durations, instance, non_negative, one_of, percents, whole
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.simulation.driver import checked_seed
from qbounds.simulation.pool import MAX_SLOTS
from qbounds.traces._diagnosis import Diagnosis, diagnose
from qbounds.traces._poisson_model import compare
from qbounds.traces._replay import TIMES, Rule, Setup, checked_setup
from qbounds.traces._search import Goal, Outcome, Search
from qbounds.traces._trace import Trace, coarse_durations, coarse_stamps, too_brief
from qbounds.traces._wording import counted, duration, indented, paragraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_BEYOND = 10  # requests beyond a percentile, for it to mean much
_RULE_NAMES = {
    "shortest_queue": "shortest-queue routing",
    "bernoulli": "random routing",
    "round_robin": "round robin",
    "power_of_d": "the shortest of {choices} queues",
    "shared": "one shared queue",
}


@dataclass(frozen=True, kw_only=True)
class Trial:
    """The replays of a log on one size of pool.

    Attributes
    ----------
    servers
        The size.
    low
        The least value that the mean or percentile took in the replays, in seconds.
    high
        The greatest.
    runs
        The number of replays, each with its own random ties; 1 if nothing is random.
    met
        How many of them met the target.
    overloaded
        Whether work came faster than this pool can do it. That does not count as meeting a
        target, unless the log lasts under 20 service times and so has no rate to speak of.

    Examples
    --------
    >>> log = Trace(arrivals=range(500), service_times=[2.5] * 500)
    >>> fewest_servers(log, target=3, routing="shared").trials[1]
    Trial(servers=3, low=2.5, high=2.5, runs=1, met=1, overloaded=False)
    """

    servers: int
    low: float
    high: float
    runs: int
    met: int
    overloaded: bool


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sizing:
    """What `fewest_servers` measured on a log. It prints as a report, and is not a bound.

    Attributes
    ----------
    servers
        A size that met the target in every replay, where one server fewer did not.
    trials
        The replays at that size and on either side of it.
    poisson_servers
        The answer for Poisson arrivals and exponential service at the log's mean rates, or None if
        that model has none.
    reason
        That answer in words, with the reason for any gap.
    cautions
        Reasons to doubt ``servers``. Each was also given as a warning.
    diagnosis
        The log's `Diagnosis`.

    Examples
    --------
    >>> log = Trace(arrivals=range(500), service_times=[2.5] * 500)
    >>> found = fewest_servers(log, target=3)
    >>> found.servers, found.poisson_servers
    (3, 5)
    """

    servers: int
    trials: tuple[Trial, ...]
    poisson_servers: int | None
    reason: str
    cautions: tuple[str, ...]
    diagnosis: Diagnosis
    _goal: Goal
    _setup: Setup

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the trials against the target, on ``ax`` or a new figure. This needs Matplotlib."""
        from qbounds.traces._plots import draw_sizes

        ranges = {trial.servers: (trial.low, trial.high) for trial in self.trials}
        return draw_sizes(ranges, self._goal, ax)

    def __repr__(self) -> str:
        lines = [paragraph("Decision", self._decision()), *map(indented, self._table())]
        lines.append(paragraph("Model", self.reason))
        lines += [paragraph("Caution", f"{text[0].upper()}{text[1:]}.") for text in self.cautions]
        return "\n".join(lines)

    def _decision(self) -> str:
        setup = self._setup
        slots = f" of {setup.slots:,} slots" if setup.slots > 1 else ""
        rule = _RULE_NAMES[setup.routing].format(choices=setup.choices or 2)
        growth = f" and {100 * (setup.speed - 1):+.4g}% traffic" if setup.speed != 1 else ""
        return (
            f"{counted(self.servers, 'server')}{slots}, for a {self._goal} within "
            f"{duration(self._goal.target)}, with {rule}{growth}. This is measured on one log, "
            "and is no guarantee."
        )

    def _table(self) -> list[str]:
        lines = [f"{'servers':>7}  {self._goal!s:>23}  replays within the target"]
        for trial in self.trials:
            ends = (duration(end, like=self._goal.target) for end in (trial.low, trial.high))
            value = " to ".join(dict.fromkeys(ends))
            remark = "overloaded" if trial.overloaded else ""
            if trial.servers == self.servers:
                remark = "<-"
            lines.append(f"{trial.servers:>7,}  {value:>23}  {trial.met} of {trial.runs}  {remark}")
        return lines


def fewest_servers(
    trace: Trace,
    target: Any,
    *,
    percentile: float | None = None,
    measure: str = "response_time",
    slots: int = 1,
    routing: Rule = "shortest_queue",
    choices: int | None = None,
    growth: float = 0,
    runs: int = 5,
    seed: int | None = 0,
    progress: bool = True,
) -> Sizing:
    """Find the fewest servers on which a replay of the log meets a target.

    Random ties move a replayed percentile by a few per cent, so a size must meet the target in
    each of several replays. That allows for the ties, but not for another day's traffic.

    Parameters
    ----------
    trace
        The log.
    target
        The most that the mean, or the percentile, may be: seconds, or a timedelta.
    percentile
        Above 0 and below 100. By default the target is for the mean.
    measure
        ``"response_time"`` or ``"waiting_time"``.
    slots, routing, choices, growth, progress
        As for `replay`.
    runs
        How many replays a size must pass, if the routing has anything random.
    seed
        The seed of the first replay. The others count up from it.

    Raises
    ------
    ModelError
        If the log's service times alone break the target.

    Warns
    -----
    AccuracyWarning
        If the backlog is still growing as the log ends, the log is brief beside its service times,
        too few requests lie beyond the percentile, the times are coarse, or a larger pool did
        worse.

    Examples
    --------
    >>> log = Trace(arrivals=range(500), service_times=[2.5] * 500)
    >>> fewest_servers(log, target=3, percentile=90).servers
    3
    """
    instance("trace", trace, Trace)
    if isinstance(target, DURATIONS):
        (target,) = durations("target", [target])
    if percentile is not None:
        (percentile,) = percents("percentile", [percentile])
    goal = Goal(non_negative("target", target), percentile, one_of("measure", measure, TIMES))
    setup = checked_setup(slots, routing, choices, growth)
    seed = checked_seed(seed)
    seeds = range(seed, seed + whole("runs", runs))
    if not goal.is_met_by(floor := goal.floor(trace)):
        raise ModelError(
            f"a target of {duration(goal.target)} cannot be met with any number of servers: with "
            f"no waiting at all, the log's {goal} is {duration(floor)}; check the units, and "
            "whether its durations already include waiting"
        )

    with Progress("qbounds", progress) as bar:
        search = Search(trace, setup, goal, seeds, bar)
        servers = search.fewest()
        nearby = [k for k in (servers - 1, servers, servers + 1) if 0 < k * slots <= MAX_SLOTS]
        trials = tuple(_trial(k, search.outcomes(k)) for k in nearby)
        behind = setup.falling_behind(trace, servers, setup.waits(trace, servers, seed, bar))
        diagnosis = diagnose(trace)
        model = compare(diagnosis, setup, goal, servers, seed, bar)

    doubts = [
        behind,
        too_brief(trace),
        _thin_tail(trace, goal),
        coarse_stamps(trace),
        _uneven(trials[-1]),
    ]
    cautions = tuple(filter(None, [*doubts, coarse_durations(trace)]))
    for caution in cautions:
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    return Sizing(
        servers=servers,
        trials=trials,
        poisson_servers=model.servers,
        reason=model.reason,
        cautions=cautions,
        diagnosis=diagnosis,
        _goal=goal,
        _setup=setup,
    )


def _trial(servers: int, outcomes: list[Outcome]) -> Trial:
    return Trial(
        servers=servers,
        low=min(outcome.value for outcome in outcomes),
        high=max(outcome.value for outcome in outcomes),
        runs=len(outcomes),
        met=sum(outcome.met for outcome in outcomes),
        overloaded=any(outcome.overloaded for outcome in outcomes),
    )


def _thin_tail(trace: Trace, goal: Goal) -> str:
    if goal.percentile is None:
        return ""
    beyond = round(len(trace) * (1 - goal.percentile / 100))
    if beyond >= _FEWEST_BEYOND:
        return ""
    return (
        f"the log has about {counted(beyond, 'request')} beyond percentile "
        f"{goal.percentile:.10g}, which is too few to place it; use a longer log"
    )


def _uneven(largest: Trial) -> str:
    if largest.met == largest.runs:
        return ""
    return (
        f"a pool of {largest.servers:,} missed the target in a replay, though a smaller one met "
        "it; the answer owes something to luck, so add a margin"
    )
