"""Verdicts on stability, against known limits, product forms and drifts summed state by state."""

from itertools import permutations, product

import numpy as np
import pytest
from scipy.stats import nbinom

import qbounds as qb
from qbounds.multiserver import _network_bounds, _pieces
from qbounds.multiserver.lyapunov import stability
from qbounds.multiserver.network import Network, sample_path

LEAVING_FIRST, QUICK_FIRST = (1, 3, 0, 2), (0, 2, 1, 3)


def crossed(slow, again=0.0):
    """Rybko and Stolyar's network. With the chance `again`, a slow step is repeated."""
    return Network(
        arrival_rates=(1, 0, 1, 0),
        service_rates=(10, 1 / slow / (1 - again)) * 2,
        stations=(0, 1, 1, 0),
        routing=((0, 1, 0, 0), (0, again, 0, 0), (0, 0, 0, 1), (0, 0, 0, again)),
    )


def scattered(seed, stations, load):
    rng, size = np.random.default_rng(seed), len(stations)
    routing = rng.random((size, size)) * (rng.random((size, size)) < 0.5)
    routing *= 0.8 / np.maximum(routing.sum(axis=1, keepdims=True), 0.1)
    arrivals, times = rng.random(size), rng.random(size) + 0.05
    work = np.bincount(stations, np.linalg.solve(np.eye(size) - routing.T, arrivals) * times)
    rates = work[list(stations)] / load / times
    return Network(arrival_rates=arrivals, service_rates=rates, stations=stations, routing=routing)


@pytest.mark.parametrize("again", [0, 0.4])
@pytest.mark.parametrize(
    ("slow", "verdicts"),
    [
        (0.4999, ["stable", "stable", "stable"]),
        (0.5, ["undecided", "undecided", "stable"]),
        (0.5001, ["undecided", "unstable", "stable"]),
        (0.899, ["undecided", "unstable", "stable"]),
    ],
)
def test_the_crossed_network_changes_at_one_half(slow, again, verdicts):
    found = [stability(crossed(slow, again), each) for each in (None, LEAVING_FIRST, QUICK_FIRST)]
    assert [each.verdict for each in found] == verdicts
    assert [bool(each) for each in found] == [verdict == "stable" for verdict in verdicts]


def test_lu_and_kumars_line_is_unstable_under_just_one_choice_of_priorities():
    line = Network(
        arrival_rates=(1, 0, 0, 0),
        service_rates=(10, 1 / 0.6, 10, 1 / 0.6),
        stations=(0, 1, 1, 0),
        next_classes=(1, 2, 3, None),
    )
    for first, second in product(permutations((0, 3)), permutations((1, 2))):
        found = stability(line, first + second)
        assert found.verdict == ("unstable" if first + second == (3, 0, 1, 2) else "stable")
        path = sample_path(line, first + second, start=(100, 0, 0, 0), horizon=2e4, seed=1)
        assert (path.levels[-1].sum() < 100) == bool(found)


def test_arrivals_to_a_slow_class_break_the_virtual_station():
    network = Network(
        arrival_rates=(0.1, 0.9, 0.1, 0.9),
        service_rates=(10, 1 / 0.6) * 2,
        stations=(0, 1, 1, 0),
        next_classes=(1, None, 3, None),
    )
    assert stability(network, LEAVING_FIRST).verdict == "stable"


@pytest.mark.parametrize("policy", [None, "max_pressure"])
def test_one_queue_is_inside_its_bounds(policy):
    one = Network(arrival_rates=[9], service_rates=[10], stations=[0], next_classes=[None])
    found = stability(one, policy)
    assert 9 in found.jobs and all(0.9 ** (n + 1) in found.tail(n) for n in range(0, 900, 7))
    if policy is None:  # by hand: u = 9/10, l = 9/11, steps of 2 and 1/2
        assert (found.jobs.lower, found.jobs.upper) == pytest.approx((9 / 4, 18), rel=2e-3)


@pytest.mark.parametrize(("seed", "load"), list(enumerate([0.01, 0.5, 0.9, 0.99, 0.999])))
def test_a_jackson_network_is_stable_and_inside_its_bounds(seed, load):
    found = stability(scattered(seed, range(5), load))
    assert 5 * load / (1 - load) in found.jobs
    for jobs in [0, 0.5, 3, *(found.jobs.upper * np.array([0.1, 1, 1.5]))]:
        truth = nbinom.sf(jobs, 5, 1 - load)  # a sum of five geometric queues
        assert found.tail(jobs).lower <= truth <= found.tail(jobs).upper
    assert found.tail(100 * found.jobs.upper).upper < 1e-6


def moves(network, state, served):
    units = np.eye(len(state))
    for c, rate in enumerate(network.arrival_rates):
        yield state + units[c], rate
    for c in served:
        rate, chances = network.service_rates[c], network.routing[c]
        yield state - units[c], rate * (1 - sum(chances))
        for after, chance in enumerate(chances):
            yield state - units[c] + units[after], rate * chance


def pattern(height, network, state, served):
    """Return the change in the function under each move, and the move's rate."""
    found = [(height(to) - height(state), r) for to, r in moves(network, state, served) if r]
    return np.array(found).T


@pytest.mark.parametrize("network", [crossed(0.45, 0.3), scattered(1, (0, 1, 2, 0), 0.8)])
def test_the_soft_maximum_moves_as_the_proof_says(network):
    groups = np.equal.outer(np.unique(network.stations), network.stations)
    pieces = next(_pieces.proposals(network, groups))
    weights, rng = pieces.weights / pieces.weights.max(), np.random.default_rng(1)
    sharpness, clock = 1e-3, max(network.service_rates)
    claimed = _network_bounds._Moves(network, weights)
    pull, push = claimed.soft_drifts(pieces, sharpness)

    def height(state):
        return np.logaddexp.reduce(sharpness * weights @ state) / sharpness

    excesses, changes = [], []
    for _ in range(100):
        state = np.floor(10 ** rng.uniform(0, 6, 4)) * (rng.random(4) < 0.6)
        idle_share = len(weights) * np.exp(-sharpness * pieces.gap * height(state))
        for served in product(*(np.flatnonzero(g * state) for g in groups if g @ state)):
            change, rate = pattern(height, network, state, served)
            excesses.append(change @ rate / clock + pull - idle_share * (pull + push))
            changes += list(change)
            assert np.maximum(change, 0) @ rate / clock <= claimed.rises + 1e-9
    assert -0.1 < max(excesses) / pull < 1e-5 and pull > 0
    assert 0.9 * claimed.span < np.ptp(changes) <= claimed.span + 1e-9


def test_max_pressure_moves_as_the_proof_says():
    network, rng = scattered(2, (0, 1, 1, 0), 0.9), np.random.default_rng(1)
    stairs, rises, pulls = _network_bounds.under_max_pressure(network), [], []
    for _ in range(300):
        direction = rng.random(4) ** 4
        # With four classes, the length is at least half of the jobs.
        state = np.ceil(direction / np.linalg.norm(direction) * stairs.level / 2)
        pressures = network.service_rates * (state - np.array(network.routing) @ state)
        best = [max(classes, key=pressures.__getitem__) for classes in ((0, 3), (1, 2))]
        served = [c for c in best if pressures[c] > 0]
        change, rate = pattern(np.linalg.norm, network, state, served)
        rises.append(np.maximum(change, 0) @ rate)
        pulls.append(-change @ rate)
    assert min(pulls) > 0 and max(rises) / (max(rises) + min(pulls)) <= stairs.ratio


def test_false_weights_prove_nothing():
    network = crossed(0.45)
    groups = np.equal.outer((0, 1), network.stations)
    honest = next(_pieces.proposals(network, groups))
    assert _network_bounds.from_pieces(network, honest)
    assert _network_bounds.from_pieces(crossed(0.55), honest) is None
    # Each station's work drifts down while it is busy, but may be the larger while it is idle.
    work = np.array([[0.1, 0, 0.55, 0.55], [0.55, 0.55, 0.1, 0]])
    false = _pieces.Pieces(groups, work, honest.mixtures, honest.gap)
    assert _network_bounds.from_pieces(crossed(0.55), false) is None


@pytest.mark.parametrize("policy", [LEAVING_FIRST, QUICK_FIRST, "max_pressure"])
def test_a_simulated_mean_is_inside_the_bounds(policy):
    path = sample_path(crossed(0.4, 0.3), policy, start=(0, 0, 0, 0), horizon=2e4, seed=1)
    assert path.cost([1] * 4) / 2e4 in stability(crossed(0.4, 0.3), policy).jobs


def test_there_are_no_bounds_without_a_proof():
    unstable, undecided = stability(crossed(0.6), LEAVING_FIRST), stability(crossed(0.6))
    assert unstable.jobs is undecided.jobs is None
    with pytest.raises(qb.UnstableError, match=r"need 1\.2 of the time"):
        unstable.tail(3)
    with pytest.raises(qb.ModelError, match="the verdict is undecided"):
        undecided.tail(3)


def test_bad_arguments_are_named():
    with pytest.raises(qb.ModelError, match="each of the 4 classes once"):
        stability(crossed(0.4), (0, 1))
    many = {"arrival_rates": [0] * 101, "service_rates": [1] * 101, "stations": [0] * 101}
    with pytest.raises(qb.ModelError, match="at most 100 classes, not 101"):
        stability(Network(**many, next_classes=[None] * 101))
