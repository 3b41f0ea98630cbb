"""The scenes: their controls, and the systems that each setting of the controls stands for.

The names of models, rules and options are those of ``book/_static/simulator/systems.js``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from qbounds import hysteresis
from qbounds._arguments import overloaded
from qbounds.display import _references as references
from qbounds.display._references import Reference
from qbounds.results import Measure


@dataclass(frozen=True)
class Control:
    """A slider or a menu. ``options`` maps each value to the words that show it."""

    name: str
    label: str
    options: dict[Any, str]
    start: Any
    menu: bool = False


@dataclass(frozen=True)
class System:
    """One panel of a scene. ``options`` go to its model in the browser."""

    title: str
    model: str
    reference: Reference
    colour: int = 0
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    """Systems that run on the same events.

    A server's rate is that of all its slots together. ``setup_rate`` is 0 if there are no set-up
    events.
    """

    rates: tuple[int, ...]
    load: float
    systems: tuple[System, ...]
    measure: Measure = "response_time"
    setup_rate: float = 0.0


@dataclass(frozen=True)
class Snapshot:
    """A system at one moment, for the still.

    ``line`` is the length of a shared queue, and ``sampled`` lists the servers that the dispatcher
    is looking at.
    """

    lengths: tuple[int, ...]
    line: int | None = None
    states: tuple[str, ...] = ()
    sampled: tuple[int, ...] = ()


@dataclass(frozen=True)
class Scene:
    """``setting`` takes the value of each control, by its name."""

    controls: tuple[Control, ...]
    setting: Callable[..., Setting]
    assumptions: str
    snapshots: tuple[Snapshot, ...]
    alt: str

    @property
    def start(self) -> dict[str, Any]:
        return {control.name: control.start for control in self.controls}


LOADS = (0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.1)
_RULES = {
    "shortest_queue": "Shortest queue",
    "random": "Random",
    "round_robin": "Round robin",
    "shared": "One shared queue",
}
_RIVALS = {
    "shortest_queue": "Shortest queue",
    "proportional": "Random, by speed",
    "random": "Random, evenly",
}
_BALANCERS = {
    "random": "Random",
    "two_choices": "Two choices",
    "shortest_queue": "Least connections",
}
_FEW_LOADS = (0.5, 0.7, 0.8, 0.9, 1.1)  # where each setting's bounds take some work
_CLUSTERS = ((2, 1), (4, 1), (3, 2, 1), (8, 1, 1), (4, 4, 1, 1), (3, 3, 3, 3, 2, 2, 1, 1))
_FORWARD = (6, 9, 12, 15)
_LONG_RUN = "Bounds and exact values are for the long run; a finite run wanders around them. "
_MARKOVIAN = f"{_LONG_RUN}They assume Poisson arrivals and independent exponential service times"
_LOOSE = "The bounds are left loose here, so that the band can be seen."


def _load(start: float, loads: tuple[float, ...] = LOADS) -> Control:
    return Control("load", "Load", {load: f"{load:.0%}" for load in loads}, start)


def _number(name: str, label: str, values: tuple[int, ...], start: int) -> Control:
    return Control(name, label, {value: str(value) for value in values}, start)


def _identical(title: str, rule: str, servers: int, load: float, colour: int = 0) -> System:
    reference = references.identical_servers(rule, servers, load)
    if rule == "shared":
        return System(title, "shared", reference, colour)
    return System(title, "separate", reference, colour, {"rule": rule})


def _pool(load: float, servers: int, rule: str) -> Setting:
    return Setting((1,) * servers, load, (_identical(_RULES[rule], rule, servers, load),))


def _shared(load: float, servers: int) -> Setting:
    together = _identical(f"One queue, M/M/{servers}", "shared", servers, load)
    apart = _identical("A queue each, at random", "random", servers, load, colour=1)
    return Setting((1,) * servers, load, (together, apart))


def _bound_models(load: float, servers: int, threshold: int) -> Setting:
    below, real, above = references.threshold_models(servers, load, threshold)
    jockeying = {"redirection": "jockeying", "threshold": threshold}
    blocking = {"redirection": "blocking", "threshold": threshold}
    systems = (
        System("Threshold jockeying", "ranked", below, 1, jockeying),
        System("Shortest queue", "ranked", real),
        System("Threshold blocking", "ranked", above, 2, blocking),
    )
    return Setting((1,) * servers, load, systems, measure="waiting_time")


def _unequal(load: float, rates: tuple[int, ...], rival: str) -> Setting:
    def system(title: str, rule: str, colour: int) -> System:
        reference = references.unequal_servers(rule, rates, load)
        return System(title, "separate", reference, colour, {"rule": rule})

    systems = system("Least expected delay", "expected_delay", 0), system(_RIVALS[rival], rival, 1)
    return Setting(rates, load, systems)


def _autoscaler(load: float, servers: int, setup_time: int, gap: int) -> Setting:
    forward = _FORWARD[: servers - 1]
    reverse = tuple(threshold - gap for threshold in forward)
    instant = setup_time == 0
    setup_rate = math.inf if instant else 1 / setup_time
    reference, start_rate = references.UNSTABLE, None
    if not overloaded(load):
        scaler = hysteresis.Hysteresis(
            arrival_rate=load * servers,
            service_rate=1,
            setup_rate=setup_rate,
            forward=forward,
            reverse=reverse,
        )
        solved = hysteresis.exact(scaler)
        reference, start_rate = references.exact(solved.response_time), solved.start_rate
    options = {"forward": forward, "reverse": reverse, "instant": instant, "start_rate": start_rate}
    system = System("Autoscaler", "autoscaler", reference, options=options)
    return Setting((1,) * servers, load, (system,), setup_rate=0 if instant else setup_rate)


def _balancers(load: float, servers: int, slots: int, rule: str) -> Setting:
    reference = references.balanced_servers(rule, servers, slots, load)
    routing: dict[str, Any] = {"samples": True} if rule == "two_choices" else {"rule": rule}
    system = System(_BALANCERS[rule], "balancer", reference, options={"slots": slots, **routing})
    return Setting((slots,) * servers, load, (system,))


SCENES = {
    "pool": Scene(
        controls=(
            _load(0.8),
            _number("servers", "Servers", (1, 2, 3, 4, 5, 6, 7, 8), 4),
            Control("rule", "Rule", _RULES, "shortest_queue", menu=True),
        ),
        setting=_pool,
        assumptions=f"{_MARKOVIAN} with a mean of 1 s. {_LOOSE}",
        snapshots=(Snapshot((3, 2, 3, 1)),),
        alt="Four servers, each with a short queue of jobs. Below, the proven bounds on the mean "
        "response time of shortest-queue routing form a narrow band that climbs steeply as the "
        "load nears 100%.",
    ),
    "shared": Scene(
        controls=(_load(0.8), _number("servers", "Servers", (1, 2, 3, 4, 5, 6), 3)),
        setting=_shared,
        assumptions=f"{_MARKOVIAN} with a mean of 1 s. Both systems get the same arrivals.",
        snapshots=(Snapshot((1, 1, 1), line=2), Snapshot((5, 0, 2))),
        alt="Three busy servers share one short queue. Three others have a queue each, and one "
        "is idle while jobs wait at the rest. Below, the exact mean response time is lower with "
        "the shared queue at every load.",
    ),
    "bound_models": Scene(
        controls=(
            _load(0.8),
            _number("servers", "Servers", (2, 3, 4), 3),
            _number("threshold", "Threshold", (1, 2, 3, 4, 5), 2),
        ),
        setting=_bound_models,
        assumptions=f"{_MARKOVIAN} with a mean of 1 s. All three systems get the same events, and "
        "a job that is redirected turns orange.",
        snapshots=(Snapshot((3, 2, 1)), Snapshot((4, 2, 0)), Snapshot((4, 3, 2))),
        alt="Three systems of three queues: jockeying has the fewest jobs waiting, the real "
        "shortest-queue system more, and blocking the most. Below, the two models' mean waits "
        "enclose a band that widens as the load grows.",
    ),
    "unequal": Scene(
        controls=(
            _load(0.7),
            Control(
                "rates",
                "Server rates",
                {rates: ", ".join(map(str, rates)) for rates in _CLUSTERS},
                (8, 1, 1),
                menu=True,
            ),
            Control("rival", "Compare with", _RIVALS, "proportional", menu=True),
        ),
        setting=_unequal,
        assumptions=f"{_MARKOVIAN}. {_LOOSE} Rates are in jobs a second.",
        snapshots=(Snapshot((5, 0, 0)), Snapshot((2, 3, 1))),
        alt="One fast server and two slow ones, twice. Routing by expected delay queues its jobs "
        "at the fast server, while random routing leaves some at the slow ones. Below, the first "
        "rule has the lower mean response time at every load.",
    ),
    "autoscaler": Scene(
        controls=(
            _load(0.6),
            _number("servers", "Servers", (2, 3, 4, 5), 4),
            Control("setup_time", "Mean set-up", {0: "none", 2: "2 s", 5: "5 s", 20: "20 s"}, 5),
            _number("gap", "Threshold gap", (1, 3, 5), 3),
        ),
        setting=_autoscaler,
        assumptions=f"{_MARKOVIAN} with a mean of 1 s, and exponential set-up times.",
        snapshots=(Snapshot((1, 1, 0, 0), line=8, states=("on", "on", "starting", "off")),),
        alt="One queue of eight jobs feeds four servers: two are on, one is starting and one is "
        "off. Below, the autoscaler's exact mean response time is plotted against the load.",
    ),
    "balancers": Scene(
        controls=(
            _load(0.9, _FEW_LOADS),
            _number("servers", "Servers", (3, 4, 6), 4),
            _number("slots", "Slots", (1, 2, 4), 4),
            Control("rule", "Rule", _BALANCERS, "two_choices", menu=True),
        ),
        setting=_balancers,
        assumptions=f"{_MARKOVIAN} with a mean of 1 s. {_LOOSE} With two choices, orange frames "
        "mark the two different servers that were sampled for the latest job, and the solid one "
        "got it.",
        snapshots=(Snapshot((6, 2, 5, 3), sampled=(0, 3)),),
        alt="Four servers of four slots each. The dispatcher samples two of them, one with six "
        "jobs and one with three, and picks the second. Below, the proven bounds on the mean "
        "response time with two choices form a band that climbs with the load.",
    ),
}
