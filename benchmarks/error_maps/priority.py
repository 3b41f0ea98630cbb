"""Section 6.3: the moment fits, cycle stealing, preemptive priority and gang scheduling."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from counted_queues import Move, Phase, gang_run, mean_level, priority_run, settled, stealing_run
from scipy import stats
from worst_case import Approximation, Comparison, Point, between

from qbounds.multiserver import cycle_stealing, gang_scheduling, moments, priority

Call = Callable[[], tuple[float, ...]]


def listed(values: Iterable[float]) -> str:
    return f"({', '.join(f'{value:.3g}' for value in values)})"


def near_the_ends(share: float, least: float, most: float) -> float:
    """Turn a coordinate into a load, evenly in its odds, so that both ends are searched well."""
    odds = between(share, least / (1 - least), most / (1 - most))
    return odds / (1 + odds)


def coxian(point: Point) -> Comparison:
    scv = 1 + (between(point[0], 1e-10, 1e8) if point[1] > 0.3 else -between(point[0], 1e-10, 0.5))
    least = 1.5 * (1 + scv) ** 2
    third = (
        least * (1 + between(point[2], 1e-10, 1e8))
        if scv > 1
        else 6 * scv - point[2] * (1 - scv) ** 1.5
    )
    mean = between(point[3], 1e-9, 1e9)
    wanted = mean, (1 + scv) * mean**2, third * mean**3
    return Comparison(
        f"moments {listed(wanted)}", lambda: moments.fit_coxian(wanted).moments, wanted
    )


def stealing_case(point: Point, most: float) -> tuple[bool, float, float]:
    """Return whether the queue is central, and the loads of the short and the long jobs."""
    central, long_load = point[0] > 0.5, near_the_ends(point[1], 0.01, most)
    limit = 2 - long_load if central else (1 - long_load + math.hypot(1 - long_load, 2)) / 2
    return central, limit * near_the_ends(point[2], 0.05, 0.99), long_load


def stealing_words(
    central: bool, short: float, long_load: float, name: str, given: list[float]
) -> str:
    policy = "central queue" if central else "immediate dispatch"
    return f"{policy}, loads {listed((short, long_load))}, {name} with moments {listed(given)}"


def stealing_call(central: bool, short: float, long: float, **size: Any) -> Call:
    policy = cycle_stealing.central_queue if central else cycle_stealing.immediate_dispatch
    return lambda: policy(arrival_rates=(short, long), short_rate=1, **size).response_time


def stealing_counted(point: Point) -> Comparison | None:
    """Long jobs are exponential, Erlang or two-phase hyperexponential, so the fit is the truth."""
    central, short, long_load = stealing_case(point, most=0.85)
    mean = between(point[3], 0.01, 1e4)
    slow = between(point[5], 1.2, 6)  # these jobs bring half of the work
    kinds: list[tuple[str, list[float], list[float]]] = [
        ("exponential", [1], [1]),
        ("Erlang", [1, 0], [0.5, 0.5]),
        ("hyperexponential", [1 - 0.5 / slow, 0.5 / slow], [0.5 / (1 - 0.5 / slow), slow]),
    ]
    name, starts, shape = kinds[min(int(3 * point[4]), 2)]
    means, long = mean * np.array(shape), long_load / mean
    given = [math.factorial(k + (name == "Erlang")) * np.dot(starts, means**k) for k in (1, 2, 3)]
    cap = 8 + int(14 * means.max() / mean * long_load / (1 - long_load) + 8 * long_load)
    if cap * len(means) > 200:
        return None

    # A phase is the number of long jobs and the stage in service, or "none", or "stolen".
    def start(step: int, count: int, rate: float) -> Iterator[Move]:
        for stage, chance in enumerate(starts):
            yield step, (count, stage if count else "none"), rate * chance

    def moves(level: int, phase: Phase) -> Iterator[Move]:
        count, stage = phase
        idle = phase == (0, "none")
        yield (0, (0, "stolen"), short) if idle and not central else (1, phase, short)
        if idle and (level < 2 or not central):
            yield from start(0, 1, long)
        else:
            yield 0, (count + 1, stage), long
        if central and stage == "none":
            yield from start(-1, count, min(level, 2))
        else:
            yield -1, phase, min(level, 1)
        if stage == "stolen":
            yield from start(0, count, 1)
        elif stage == 0 and name == "Erlang":
            yield 0, (count, 1), 1 / means[0]
        elif stage != "none":
            yield from start(0, count - 1, 1 / means[stage])

    phases = [(0, "none"), *((n, stage) for n in range(1, cap) for stage in range(len(means)))]
    phases += (
        [(n, "none") for n in range(1, cap)] if central else [(n, "stolen") for n in range(cap)]
    )
    level, chances = mean_level(moves, phases, 2)
    if chances @ [n == cap - 1 for n, _ in phases] > 1e-7:
        return None
    stolen = chances @ [stage == "stolen" for _, stage in phases]
    truth = (level + stolen) / short, chances @ [n for n, _ in phases] / long
    system = stealing_words(central, short, long_load, name, given)
    return Comparison(system, stealing_call(central, short, long, long_moments=given), truth)


def long_times(kind: float, spread: float, mean: float) -> tuple[str, np.ndarray]:
    """Return 2,000 evenly spaced quantiles of one of five families."""
    shares = (np.arange(2000) + 0.5) / 2000
    name, times = [
        ("lognormal", stats.lognorm(2.5 * spread + 0.01).ppf(shares)),
        ("gamma", stats.gamma(between(spread, 20, 0.03)).ppf(shares)),
        ("Pareto", stats.pareto(between(spread, 6, 1)).ppf(shares)),
        ("two-valued", np.where(shares > 1 - between(spread, 0.5, 0.002), 100.0, 1.0)),
        ("three-valued", between(spread, 2, 60) ** np.searchsorted([0.9, 0.999], shares)),
    ][min(int(5 * kind), 4)]
    return name, times * mean / times.mean()


def stealing_simulated(point: Point) -> Comparison | None:
    central, short, long_load = stealing_case(point, most=0.95)
    mean = between(point[3], 0.1, 300)
    name, times = long_times(point[4], point[5], mean)
    given = [np.mean(times**k) for k in (1, 2, 3)]
    long = long_load / mean
    run = stealing_run(np.random.default_rng(1), central, short, long, times, 4_000_000)
    if (truth := settled(run[:, :1])) is None:
        return None
    call = stealing_call(central, short, long, long_times=times)
    system = stealing_words(central, short, long_load, name, given)
    return Comparison(system, lambda: call()[:1], truth)


def stealing_by_moments(point: Point) -> Comparison:
    """No simulation settles for the wildest times, so these go against their whole distribution."""
    central, short, long_load = stealing_case(point, most=0.999)
    mean = between(point[3], 0.01, 1e6)
    name, times = long_times(point[4], point[5], mean)
    times = times[4::8] if point[4] < 0.6 else times
    given = [np.mean(times**k) for k in (1, 2, 3)]
    call = partial(stealing_call, central, short, long_load / given[0])
    system = stealing_words(central, short, long_load, name, given)
    return Comparison(system, call(long_moments=given), call(long_times=times)())


def priority_call(
    servers: int, loads: np.ndarray, rates: np.ndarray
) -> tuple[str, np.ndarray, Call]:
    arrivals = servers * loads * rates
    system = f"{servers} servers, loads {listed(loads)}, service rates {listed(rates)}"
    call = partial(
        priority.preemptive, servers=servers, arrival_rates=arrivals, service_rates=rates
    )
    return system, arrivals, lambda: call().response_time


def priority_counted(point: Point, classes: int, most_servers: int) -> Comparison | None:
    """All classes but the last have one service rate, so the last sees them as one queue."""
    servers = round(between(point[0], 2, most_servers))
    upper = near_the_ends(point[1], 0.02, 0.93)
    lowest = (1 - upper) * near_the_ends(point[2], 0.001, 0.99)
    shares = np.array([between(x, 1, 100) for x in point[4 : 3 + classes]])
    loads = np.append(upper * shares / shares.sum(), lowest)
    rate = between(point[3], 1e-5, 1e3)
    system, arrivals, call = priority_call(servers, loads, np.append([rate] * (classes - 1), 1))

    def moves(level: int, phase: Phase) -> Iterator[Move]:
        (urgent,) = phase
        yield 1, phase, arrivals[-1]
        yield -1, phase, min(level, max(servers - urgent, 0))
        yield 0, (urgent + 1,), arrivals[:-1].sum()
        yield 0, (urgent - 1,), rate * min(urgent, servers)

    cap = servers + 5 + int(math.log(1e-7) / math.log(upper))
    jobs, _ = mean_level(moves, [(n,) for n in range(cap)], servers)
    return Comparison(system, lambda: call()[-1:], [jobs / arrivals[-1]])


def priority_simulated(point: Point) -> Comparison | None:
    classes = 3 if point[0] < 0.6 else 4 if point[0] < 0.9 else 5
    servers = round(between(point[1], 2, {3: 7, 4: 3, 5: 2}[classes]))
    shares = np.array([between(x, 1, 30) for x in point[3 : 3 + classes]])
    loads = near_the_ends(point[2], 0.2, 0.93) * shares / shares.sum()
    rates = np.array([between(x, 0.03, 30) for x in point[8 : 8 + classes]])
    system, arrivals, call = priority_call(servers, loads, rates)
    truth = settled(priority_run(np.random.default_rng(1), servers, arrivals, rates, 8_000_000))
    return None if truth is None else Comparison(system, call, truth)


def gang(point: Point, fewest: int, most: int, most_slots: int) -> Comparison | None:
    """Each quantity has a typical value, and a spread about it from class to class.

    Only the classes that the simulation settles are compared.
    """
    size = round(between(point[0], fewest, most))

    def spread(which: int) -> np.ndarray:
        own = np.array(point[10 + which :: 5][:size])
        return 100 ** (point[5 + which] * (own - 0.5))

    rates, shares = spread(0), spread(1)
    quanta = between(point[1], 0.1, 1000) * spread(2)
    overheads = between(point[2], 0.003, 3) * spread(3)
    slots = np.clip(between(point[3], 1, most_slots) * spread(4), 1, most_slots).round()
    # With full slots, the machine is stable up to `limit`.
    shares /= shares.sum()
    limit = 1 / (1 + (shares * overheads.sum() / quanta).max())
    arrivals = limit * near_the_ends(point[4], 0.05, 0.97) * shares * rates * slots
    machine = {
        "arrival_rates": arrivals,
        "service_rates": rates,
        "slots": slots,
        "quanta": quanta,
        "overheads": overheads,
    }
    run = gang_run(np.random.default_rng(1), arrivals, rates, slots, quanta, overheads, 4_000_000)
    truth = {c: means[0] for c in range(size) if (means := settled(run[:, [c]])) is not None}
    if len(truth) < size / 2:
        return None
    system = ", ".join(f"`{name}` {listed(values)}" for name, values in machine.items())
    if size > 3:
        load = (arrivals / rates / slots).sum()
        system = f"{size} classes, load {load:.2f}, slots {listed(slots)}"

    def approximate() -> list[float]:
        times = gang_scheduling.fixed_point(**machine).response_time
        return [times[c] for c in truth]

    return Comparison(system, approximate, list(truth.values()))


MAPS = [
    Approximation(
        "`moments.fit_coxian`",
        "everywhere; it refuses what it cannot match",
        "the moments that it was given",
        4,
        coxian,
        3000,
    ),
    Approximation(
        "`cycle_stealing`, exponential, Erlang or hyperexponential long jobs",
        "every distribution with the moments is within 10%",
        "a chain that counts the long jobs",
        6,
        stealing_counted,
        150,
    ),
    Approximation(
        "`cycle_stealing` from `long_times`",
        "everywhere; it is exact",
        "simulation, to about 2%",
        6,
        stealing_simulated,
        40,
    ),
    Approximation(
        "`cycle_stealing` from `long_moments`, five other families",
        "every distribution with the moments is within 10%",
        "the exact answer from `long_times`",
        6,
        stealing_by_moments,
        400,
    ),
    Approximation(
        "`priority.preemptive`, 2 classes",
        "everywhere",
        "a chain that counts the urgent jobs",
        5,
        partial(priority_counted, classes=2, most_servers=64),
        80,
    ),
    Approximation(
        "`priority.preemptive`, 3 classes, the first two equally fast",
        "everywhere",
        "a chain that counts the urgent jobs",
        6,
        partial(priority_counted, classes=3, most_servers=6),
        80,
    ),
    Approximation(
        "`priority.preemptive`, 3 to 5 classes",
        "everywhere",
        "simulation, to about 2%",
        13,
        priority_simulated,
        40,
    ),
    Approximation(
        "`gang_scheduling.fixed_point`, 2 classes",
        "its own chain fits",
        "simulation, to about 2%",
        20,
        partial(gang, fewest=2, most=2, most_slots=64),
        40,
    ),
    Approximation(
        "`gang_scheduling.fixed_point`, 3 to 10 classes of one slot",
        "its own chain fits, or pairs correct it by less than 45%",
        "simulation, to about 2%",
        60,
        partial(gang, fewest=3, most=10, most_slots=1),
        45,
    ),
    Approximation(
        "`gang_scheduling.fixed_point`, 3 to 10 classes of up to 32 slots",
        "its own chain fits, or pairs correct it by less than about 70% / classes",
        "simulation, to about 2%",
        60,
        partial(gang, fewest=3, most=10, most_slots=32),
        45,
    ),
]
