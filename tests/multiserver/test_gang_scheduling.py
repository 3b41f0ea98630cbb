"""Gang scheduling, against a brute-force chain, closed forms and simulation."""

import numpy as np
import pytest
from reference import solve_by_states

import qbounds as qb
from qbounds.multiserver import _gang_means, _gang_stability
from qbounds.multiserver._gang_machine import Machine, conservation
from qbounds.multiserver.gang_scheduling import fixed_point, simulate


def machine(arrivals, slots, quanta, overheads, services=1):
    each = np.ones(len(arrivals))
    return {
        "arrival_rates": arrivals,
        "service_rates": each * services,
        "slots": each * slots,
        "quanta": each * quanta,
        "overheads": each * overheads,
    }


def brute_force(most, arrival_rates, service_rates, slots, quanta, overheads):
    """Return the mean jobs of the chain that holds at most so many in all."""

    def moves(state):
        *jobs, c, running = state
        if sum(jobs) < most:
            for k, rate in enumerate(arrival_rates):
                yield (*jobs[:k], jobs[k] + 1, *jobs[k + 1 :], c, running), rate
        if running:
            yield (*jobs, c, False), 1 / quanta[c]
            speed = min(jobs[c], slots[c]) * service_rates[c]
            yield (*jobs[:c], jobs[c] - 1, *jobs[c + 1 :], c, jobs[c] > 1), speed
        else:
            following = (c + 1) % len(jobs)
            yield (*jobs, following, jobs[following] > 0), 1 / overheads[c]

    solved = solve_by_states(moves, (*[0] * len(slots), 0, False))
    return sum(p * np.array(state[:-2]) for state, p in solved.items())


UNLIKE = machine((0.1, 0.2, 0.05), 1, (2, 1, 5), (0.1, 0.3, 0.05), services=(1, 2, 0.7))
TIGHT = machine((0.1745, 1, 1), (1, 8, 8), (1, 20, 20), 0.05)


@pytest.mark.parametrize(
    ("given", "most", "error"),
    [
        (machine((0.9,), 3, 1, 0.5), 55, 1e-7),
        (machine((0.2, 1e-7), (1, 2), 1, 0.5), 35, 1e-6),
        (machine((0.15, 0.4), (1, 3), (1, 2), (0.5, 0.2), services=(1, 0.8)), 50, 1e-6),
        (machine((0.1, 0.2, 0.15), (1, 3, 2), 2, 0.1), 15, 2e-3),
    ],
)
def test_small_machines_match_brute_force(given, most, error):
    assert fixed_point(**given).jobs == pytest.approx(brute_force(most, **given), rel=error)


def test_the_law_and_the_simulation_match_brute_force():
    jobs, law = brute_force(15, **UNLIKE), conservation(Machine.checked(**UNLIKE))
    assert law.weights @ jobs == pytest.approx(law.total, rel=1e-4)
    found = simulate(**UNLIKE, customers=200_000, seed=1)
    for estimate, time in zip(found, jobs / UNLIKE["arrival_rates"], strict=True):
        assert abs(estimate.mean - time) < 2 * estimate.half_width < 0.05 * time


def test_endless_quanta_give_exhaustive_polling():
    # The classical mean wait: M/M/1's, the rest of the switches, and the others' turns.
    wait = 9 + 0.01 / 2 + 0.05 * (1 - 0.18) / (2 * 0.1)
    found = fixed_point(**machine([0.18] * 5, 1, 1e7, 0.01))
    assert found.response_time == pytest.approx([1 + wait] * 5) and found.method == "exact"


def test_two_classes_in_heavy_traffic():
    # Classes that differ in the ninth digit are solved by their chain, and like ones by the law.
    alike = fixed_point(**machine((0.45, 0.45), 1, 2, 0.01))
    assert min(alike.response_time) > 10  # M/M/1
    nearly = fixed_point(**machine((0.45, 0.45 + 1e-9), 1, 2, 0.01))
    assert nearly.jobs == pytest.approx(alike.jobs, rel=1e-3)


def test_one_very_long_queue_needs_no_cap():
    # The second class is all but absent, so it adds only its switch. The first then has the law.
    given = machine((0.49999, 1e-12), (1, 2), 1, 0.5)
    law = conservation(Machine.checked(**given | {"slots": (1, 1)}))
    assert fixed_point(**given).jobs[0] == pytest.approx(law.total / law.weights[0], rel=1e-4)


@pytest.mark.parametrize("slots", [1, (1, 2, 1, 4)])
def test_pairs_come_close_to_the_whole_chain(slots, monkeypatch):
    given = machine((0.05, 0.15, 0.1, 0.1), slots, (1, 2, 4, 2), 0.05)
    whole = fixed_point(**given)
    monkeypatch.setattr(_gang_means, "_whole_chains", lambda chains: [])
    paired = fixed_point(**given)
    assert paired.method == "approximate" != whole.method
    assert paired.jobs == pytest.approx(whole.jobs, rel=0.05)


def test_a_crowded_machine_warns_and_still_conserves_work():
    with pytest.warns(qb.AccuracyWarning, match="gang_scheduling.simulate") as caught:
        found = fixed_point(**machine((0.16, 0.18, 0.18, 0.18, 0.2), 1, 2, 0.01))
    assert sum(found.jobs) > 9 and [each.filename for each in caught] == [__file__]  # M/M/1


def test_one_slot_each_is_stable_up_to_the_polling_limit():
    # A round lasts 1 / (1 - load), and must bring less work than a quantum.
    assert fixed_point(**machine((0.333, 0.333), 1, 1, 0.5)).jobs[0] > 100
    with pytest.raises(qb.UnstableError, match=r"class 0 .* is 1\.002,"):
        fixed_point(**machine((0.334, 0.334), 1, 1, 0.5))


def test_two_classes_are_stable_up_to_their_exact_limit():
    def moves(state):  # class 0 never runs out
        jobs, phase = state
        yield from [((jobs + 1, phase), 1)] * (jobs < 80)
        if phase == "second":
            yield (jobs - 1, "second" if jobs > 1 else "back"), min(jobs, 8)
            yield (jobs, "back"), 1 / 20
        elif phase == "first":
            yield (jobs, "away"), 1
        else:
            yield (jobs, "first" if phase == "back" else "second" if jobs else "back"), 20

    limit = sum(p for (_, at), p in solve_by_states(moves, (0, "first")).items() if at == "first")
    assert fixed_point(**machine((0.999 * limit, 1), (1, 8), (1, 20), 0.05)).jobs[0] > 500
    with pytest.raises(qb.UnstableError, match=r"class 0 .* is 1\.001,"):
        fixed_point(**machine((1.001 * limit, 1), (1, 8), (1, 20), 0.05))


def test_half_empty_slots_take_time_from_the_others():
    # Section 6.3's chain gives class 0 the limit 0.17303.
    for call in (fixed_point, simulate):
        with pytest.raises(qb.UnstableError, match=r"class 0 .* about 1\.008"):
            call(**TIGHT)


def test_a_doubt_about_stability_is_stated(monkeypatch):
    monkeypatch.setattr(_gang_stability, "_BUDGETS", ())
    monkeypatch.setattr(_gang_means, "_whole_chains", lambda chains: [])
    monkeypatch.setattr(_gang_means, "_MOST_PAIRED_STATES", 0)
    with pytest.warns(qb.AccuracyWarning, match="not even sure that the machine is stable"):
        fixed_point(**TIGHT)
    with pytest.raises(qb.UnstableError, match="not sure"):
        fixed_point(**TIGHT | {"arrival_rates": (0.19, 1, 1)})


def test_a_simulation_repeats_and_knows_its_limits():
    with pytest.warns(qb.AccuracyWarning, match="too short") as caught:
        first, second = (simulate(**UNLIKE, customers=500, seed=3) for _ in range(2))
    assert first == second and caught[0].filename == __file__
    with pytest.raises(qb.ModelError, match="the limit"):
        simulate(**machine((0.2, 1e-12), 1, 1, 0.5))
