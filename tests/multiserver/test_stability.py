"""Drift bounds, networks, bin packing and wireless: against closed forms and plain simulations."""

import math
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import solve_by_states
from scipy.stats import poisson

import qbounds as qb
from qbounds.multiserver import bin_packing, wireless
from qbounds.multiserver.lyapunov import drift_bounds
from qbounds.multiserver.network import Network, fluid_path, sample_path


@given(
    up=st.integers(1, 4),
    down=st.integers(1, 4),
    load=st.floats(0.02, 0.8),
    level=st.integers(0, 5),
    scale=st.sampled_from([1, 0.1, 7]),
)
def test_drift_bounds_hold_for_a_batch_queue(up, down, load, level, scale):
    def moves(n):
        return [(n + up, load / up), (n + 1, 0.01)] + [(max(n - down, 0), 1 / down)] * (n > level)

    def pattern(n):
        return [(scale * (target - n), rate) for target, rate in moves(n)]

    edge = level + down
    found = drift_bounds(
        [pattern(edge + 1)], below=map(pattern, range(edge + 1)), level=scale * edge
    )
    own = solve_by_states(lambda n: [move for move in moves(n) if move[0] < 900], edge + 1)
    assert scale * sum(n * p for n, p in own.items()) in found.mean
    for x in np.arange(0, 30, 0.75) + 1e-9:
        truth, bounds = sum(p for n, p in own.items() if n > x), found.tail(scale * x)
        assert bounds.lower <= truth * (1 + 1e-9) and truth <= bounds.upper * (1 + 1e-9)


def test_the_drift_bounds_of_mm1_are_those_worked_by_hand():
    found = drift_bounds([[(1, 1), (-1, 2)]], below=[[(1, 1)]])
    assert (found.mean.lower, found.mean.upper) == pytest.approx((1 / 4, 2))
    assert (found.tail(4.1).lower, found.tail(4.1).upper) == pytest.approx((3.0**-9, 1 / 8))


@pytest.mark.parametrize(
    ("above", "message"),
    [
        ([[(1, 1), (-1, 2)], [(1, 1), (-1, 1)]], r"above\[1\] has the drift 0"),
        ([], "at least one pattern"),
        ([(1, 1)], r"above\[0\]\[0\] must be a list"),
        ([[(-1, -1)]], r"a rate in above\[0\]"),
    ],
)
def test_bad_patterns_are_named(above, message):
    with pytest.raises(qb.ModelError, match=message):
        drift_bounds(above, below=[[(1, 1)]])


def rybko_stolyar(slow):
    return Network(
        arrival_rates=(1, 0, 1, 0),
        service_rates=(10, 1 / slow, 10, 1 / slow),
        stations=(0, 1, 1, 0),
        next_classes=(1, None, 3, None),
    )


def test_a_tandem_has_jacksons_means():
    tandem = Network(
        arrival_rates=(1, 0.5), service_rates=(2, 4), stations=(0, 1), next_classes=(1, None)
    )
    assert tandem.loads == (0.5, 0.375)
    path = sample_path(tandem, (0, 1), start=(0, 0), horizon=2e5, points=20_000, seed=1)
    assert path.levels.mean(axis=0) == pytest.approx((1, 0.6), rel=0.05)


def test_the_fluid_grows_by_the_factor_worked_by_hand():
    # One half-cycle takes x in buffer 0 to x m / (1 - m) in buffer 2, in that same time.
    path = fluid_path(rybko_stolyar(0.6), (1, 3, 0, 2), start=(1, 0, 0, 0), horizon=1.5)
    assert path.levels[-1] == pytest.approx((0, 0, 1.5, 0), abs=1e-2)


@pytest.mark.parametrize(
    ("slow", "policy", "stable"),
    [
        (0.6, (1, 3, 0, 2), False),
        (0.45, (1, 3, 0, 2), True),
        (0.6, (0, 2, 1, 3), True),
        (0.6, "max_pressure", True),
    ],
)
def test_scaled_paths_follow_the_fluid(slow, policy, stable):
    network, scale = rybko_stolyar(slow), 20_000
    fluid = fluid_path(network, policy, start=(1, 0, 0, 0), horizon=10, points=100).levels
    real = sample_path(
        network, policy, start=(scale, 0, 0, 0), horizon=10 * scale, points=100, seed=1
    )
    assert abs((real.levels / scale - fluid).sum(axis=1)).max() < 0.05 * fluid.max()
    assert (fluid[-1].sum() < 0.3) == stable


@pytest.mark.parametrize(("slow", "grows"), [(0.45, False), (0.6, True)])
def test_few_points_on_a_long_horizon_do_not_change_the_verdict(slow, grows):
    path = fluid_path(rybko_stolyar(slow), (1, 3, 0, 2), start=(1, 0, 0, 0), horizon=1e5, points=2)
    assert path.levels[-1].sum() > 1e4 if grows else not path.levels[-1].any()


def test_a_cost_includes_what_happens_between_the_times():
    one = Network(arrival_rates=[1], service_rates=[3], stations=[0], next_classes=[None])
    fluid = fluid_path(one, [0], start=[1], horizon=1e5)
    assert fluid.cost([1]) == pytest.approx(1 / 4, rel=1e-2)  # a triangle
    real = sample_path(one, [0], start=[10_000], horizon=1e5, points=1, seed=1)
    assert real.cost([1]) == pytest.approx(10_000**2 / 4, rel=0.05)


def test_a_buffer_that_stays_empty_costs_next_to_nothing():
    line = Network(
        arrival_rates=(1, 0), service_rates=(3, 4), stations=(0, 1), next_classes=(1, None)
    )
    path = fluid_path(line, (0, 1), start=(1, 0), horizon=1)
    assert path.cost((1, 1e4)) == pytest.approx(1 / 4, rel=1e-2)
    with pytest.warns(qb.AccuracyWarning, match="this cost may be off") as caught:
        path.cost((1, 1e9))
    assert caught[0].filename == __file__


def test_a_small_backlog_that_grows_is_not_lost_beside_a_large_one():
    network = Network(
        arrival_rates=(1, 0, 1, 0, 0),
        service_rates=(10, 1 / 0.6, 10, 1 / 0.6, 1e7),
        stations=(0, 1, 1, 0, 2),
        next_classes=(1, None, 3, None, None),
    )
    path = fluid_path(network, (1, 3, 0, 2, 4), start=(1, 0, 0, 0, 1e6), horizon=1.5 + 2.25)
    assert path.levels[-1].sum() == pytest.approx(2.25, rel=0.02)  # two swings


@pytest.mark.parametrize("start", [(0, 0, 0, 0), (1, 0, 1, 0)])
def test_a_fluid_that_empties_under_an_unstable_policy_warns(start):
    with pytest.warns(qb.AccuracyWarning, match=r"unstable: classes \(1, 3\)") as caught:
        fluid_path(rybko_stolyar(0.6), (1, 3, 0, 2), start=start, horizon=10)
    assert caught[0].filename == __file__


def test_steps_are_made_finer_near_the_critical_point(monkeypatch):
    backlogs = (0.505 / 0.495) ** np.arange(1, 201)
    given = {"start": (1, 0, 0, 0), "horizon": backlogs.sum(), "points": 2}
    monkeypatch.setattr("qbounds.multiserver.network._STEP", 0.03)
    path = fluid_path(rybko_stolyar(0.505), (1, 3, 0, 2), **given)
    assert path.levels[-1].sum() == pytest.approx(backlogs[-1], rel=0.05)
    monkeypatch.setattr("qbounds.multiserver.network._DOUBT", 1e-9)
    with pytest.warns(qb.AccuracyWarning, match="still changes as its steps shrink"):
        fluid_path(rybko_stolyar(0.6), (1, 3, 0, 2), start=(1, 0, 0, 0), horizon=9, points=2)


def test_numba_changes_no_path(monkeypatch):
    def both():
        given = {"start": (5, 0, 1, 0), "horizon": 3, "points": 5}
        network = rybko_stolyar(0.6)
        paths = (
            fluid_path(network, "max_pressure", **given),
            sample_path(network, range(4), seed=1, **given),
        )
        return [path.levels.tolist() for path in paths]

    compiled = both()
    monkeypatch.setenv("QBOUNDS_NUMBA", "0")
    assert both() == compiled


def test_bad_networks_are_named():
    good = {
        "arrival_rates": (1, 0),
        "service_rates": (3, 3),
        "stations": (0, 0),
        "next_classes": (1, None),
    }
    for change, message in [
        ({"service_rates": (2, 2)}, "load of station 0 is 1"),
        ({"next_classes": (1, 0)}, "never lets class 0 leave"),
        ({"next_classes": (2, None)}, r"next_classes\[0\] must be below"),
        ({"stations": (0,)}, "stations must have 2 entries"),
    ]:
        with pytest.raises(qb.ModelError, match=message):
            Network(**{**good, **change})
    with pytest.raises(qb.ModelError, match="each of the 2 classes once"):
        sample_path(Network(**good), (0, 0), start=(0, 0), horizon=1)
    with pytest.raises(qb.ModelError, match="would take more than"):
        sample_path(Network(**good), (0, 1), start=(0, 0), horizon=1e30)


def test_one_item_a_bin_is_the_md1_queue():
    found = bin_packing.largest_first(capacity=5, sizes=[3], arrival_rates=[0.99])
    assert found.items == pytest.approx([0.99 + 0.99**2 / 0.02]) and found.limits == (1,)
    assert found.waste == pytest.approx([0, 0, 0.99, 0, 0, 0.01])


def test_two_sizes_match_their_chain():
    chances = [poisson.pmf(range(12), rate) for rate in (0.3, 0.6)]

    def moves(state):
        large = min(state[0], 1)
        left = state[0] - large, state[1] - min(state[1], (10 - 6 * large) // 3)
        for i, j in product(range(12), repeat=2):
            yield (min(left[0] + i, 14), min(left[1] + j, 20)), chances[0][i] * chances[1][j]

    own = solve_by_states(moves, (0, 0))
    found = bin_packing.largest_first(capacity=10, sizes=(3, 6), arrival_rates=(0.6, 0.3))
    assert found.probabilities[4, 2] == pytest.approx(own[2, 4])
    assert found.items == pytest.approx([sum(p * s[i] for s, p in own.items()) for i in (1, 0)])
    assert found.limits == pytest.approx((0.3 * 1 + 0.7 * 3, 1))


def test_three_sizes_waste_what_the_items_leave():
    found = bin_packing.largest_first(capacity=10, sizes=(7, 4, 2), arrival_rates=(0.3, 0.6, 1.2))
    assert found.mean_waste == pytest.approx(10 - 2.1 - 2.4 - 2.4)
    with pytest.raises(qb.UnstableError, match=r"size 4 is 1\.07143.* room for 1\.4"):
        bin_packing.largest_first(capacity=10, sizes=(7, 4, 2), arrival_rates=(0.3, 1.5, 0.1))
    with pytest.raises(qb.ModelError, match="none above capacity=10"):
        bin_packing.largest_first(capacity=10, sizes=(11,), arrival_rates=(0.1,))


@pytest.mark.parametrize("rare", [1e-12, 1e-100])
def test_a_rare_size_keeps_its_digits(rare):
    def items(*rates):
        return bin_packing.largest_first(capacity=2, sizes=(2, 1), arrival_rates=rates).items

    # A rare large item leaves in the next bin. A rare small one waits for the large queue to empty,
    # which takes 1 + (its mean, 0.75) / (1 - 0.5) slots.
    assert items(rare, 0.5)[0] / rare == pytest.approx(1, rel=1e-5)
    assert items(0.5, rare)[1] / rare == pytest.approx(2.5, rel=1e-5)


def test_a_rate_at_its_limit_is_not_called_unstable_for_sure():
    with pytest.raises(qb.UnstableError, match="too near to be sure"):
        bin_packing.largest_first(capacity=10, sizes=(6, 3), arrival_rates=(0.5, 2 - 1e-10))
    with pytest.raises(qb.UnstableError, match=r"room for 2$"):
        bin_packing.largest_first(capacity=10, sizes=(6, 3), arrival_rates=(0.5, 2.001))


def routes(layout):
    """The cells that send each route's packets, hop by hop."""
    cells = [tuple(cell) for cell in (layout.positions * len(layout.transmissions)).astype(int)]
    for (x, y), (to_x, to_y) in pairwise([*cells, cells[0]]):
        across = [(i, y) for i in range(x, to_x, 1 if to_x > x else -1)]
        yield across + [(to_x, j) for j in range(y, to_y, 1 if to_y > y else -1)] or [(x, y)]


@given(nodes=st.integers(2, 400), density=st.floats(0.2, 3), seed=st.integers(0, 99))
def test_the_busiest_cell_matches_routes_walked_one_by_one(nodes, density, seed):
    layout = wireless.cell_scheme(nodes, density=density, seed=seed)
    counts = np.zeros_like(layout.transmissions)
    for route in routes(layout):
        for cell in route:
            counts[cell] += 1
    assert (counts == layout.transmissions).all()
    occupied = {tuple(cell) for cell in (layout.positions * len(counts)).astype(int)}
    assert (layout.throughput > 0) == all(
        cell in occupied for cell in zip(*counts.nonzero(), strict=True)
    )


@pytest.mark.parametrize("share", [0.9, 1.2])
def test_packets_pile_up_only_above_the_throughput(share):
    layout = wireless.cell_scheme(60, density=1, seed=3)
    paths, queues = (
        list(routes(layout)),
        {cell: [] for cell in np.ndindex(layout.transmissions.shape)},
    )
    rate, sent, frames = share * layout.throughput * layout.spacing**2, 0, 8000
    for frame in range(frames):  # in a frame, each cell has one turn
        while sent < frame * rate:
            sent += 1
            for path in paths:
                queues[path[0]].append(path[1:])
        for rest in [queue.pop(0) for queue in queues.values() if queue]:
            if rest:
                queues[rest[0]].append(rest[1:])
    assert sent > 100 and (sum(map(len, queues.values())) > 200) == (share > 1)


def test_cells_that_share_a_turn_do_not_interfere():
    spacing = wireless.cell_scheme(10_000, guard=1, seed=1).spacing
    corners = [np.array(corner) for corner in product((0, 1), repeat=2)]
    hop = max(math.dist(a, np.add(b, (1, 0))) for a, b in product(corners, corners))
    nearest = min(
        math.dist(np.add(a, (1, 0)), np.add(b, (spacing, 0))) for a, b in product(corners, corners)
    )
    assert nearest >= 2 * hop > nearest - 1
