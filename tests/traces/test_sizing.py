import math
from datetime import timedelta

import logs
import numpy as np
import pytest

import qbounds as qb
from qbounds.traces import Trace, fewest_servers, replay

BURSTY = logs.modulated([1, 1, 1, 12] * 25 + [1], 40)


def batches(size, count=300):
    """``size`` requests of a second each, at once, every hundred seconds."""
    return Trace(np.repeat(100 * np.arange(count), size), np.ones(size * count))


@pytest.mark.filterwarnings("ignore:the time stamps come in steps")
@pytest.mark.parametrize("routing", ["shortest_queue", "round_robin", "shared"])
@pytest.mark.parametrize(("slots", "target"), [(1, 1), (1, 4), (3, 2), (70, 1)])
def test_a_batch_needs_its_work_over_the_target(routing, slots, target):
    # The last of 60 is done after ceil(60 / (servers * slots)) seconds.
    found = fewest_servers(batches(60), target, percentile=99, slots=slots, routing=routing)
    assert found.servers == math.ceil(60 / slots / target)


@pytest.mark.parametrize("routing", ["shortest_queue", "power_of_d"])
def test_the_answer_passes_every_replay_and_one_fewer_does_not(routing):
    found = fewest_servers(BURSTY, 8, percentile=99, routing=routing, growth=0.1, runs=4, seed=3)
    for trial in found.trials:
        runs = [
            replay(BURSTY, trial.servers, routing=routing, growth=0.1, seed=s) for s in range(3, 7)
        ]
        values = [np.percentile(run.response_times, 99) for run in runs]
        assert (trial.low, trial.high) == (min(values), max(values))
        assert trial.met == sum(value <= 8 for value in values)
    assert [(t.servers - found.servers, t.met == 4) for t in found.trials] == [
        (-1, False),
        (0, True),
        (1, True),
    ]
    assert "+10% traffic" in repr(found)


def test_a_poisson_log_gets_the_size_that_the_bounds_give():
    proven = qb.shortest_queue.fewest_servers(
        arrival_rate=9.5, service_rate=1, target=6, percentile=99
    )
    found = fewest_servers(logs.poisson(200_000, 9.5), timedelta(seconds=6), percentile=99)
    assert found.servers == found.poisson_servers == proven.servers == 12
    assert "agrees" in found.reason and "prove" not in f"{found}{found.diagnosis}".lower()


def test_a_shared_queue_is_compared_with_erlangs_formula():
    waits = {k: qb.classical.mmk(servers=k, arrival_rate=9.5, service_rate=1) for k in (11, 12)}
    target = math.sqrt(waits[11].waiting_time * waits[12].waiting_time)
    log = logs.poisson(200_000, 9.5)
    found = fewest_servers(log, target, measure="waiting_time", routing="shared")
    assert found.servers == found.poisson_servers == 12 and found.trials[1].runs == 1


def test_the_gap_is_put_down_to_its_true_cause():
    bursts = fewest_servers(BURSTY, 8, percentile=99)
    assert bursts.servers > 2 * bursts.poisson_servers and "due to bursts" in bursts.reason
    even = fewest_servers(
        logs.poisson(50_000, 6, service=lambda _, n: np.ones(n)), 3.3, percentile=99
    )
    assert even.poisson_servers is None and "shape of the service times" in even.reason
    assert "above 4.61 s" in even.reason  # the logarithm of 100


def test_an_overloaded_pool_is_refused_however_loose_the_target():
    found = fewest_servers(logs.poisson(2000, 4.5), 1e6)
    assert found.servers == 5 and found.trials[0].overloaded and found.trials[0].high < 1e6


def test_a_few_requests_need_no_more_servers_than_there_are_requests():
    assert fewest_servers(Trace([0, 0.001, 0.002], [10, 10, 10]), 10).servers == 3
    assert fewest_servers(Trace([0], [0]), 0).servers == 1


@pytest.mark.parametrize(
    ("log", "goal", "message"),
    [
        (logs.poisson(300), {"target": 20, "percentile": 99}, "3 requests beyond percentile 99"),
        (logs.poisson(3000), {"target": 20, "percentile": 0.99}, "99 was probably meant"),
        (
            logs.poisson(2000, 1000),
            {"target": 0, "measure": "waiting_time"},
            "lasts only .* starts empty",
        ),
        (Trace([*np.arange(3000) / 100, 3600], [0.05] * 3001), {"target": 10}, "backlog must keep"),
        (Trace(range(500), [0, 0, 0, 0, 1] * 100), {"target": 2}, "80% of the durations are 0"),
        (logs.modulated([1] * 19 + [9], 100), {"target": 30}, "backlog is still growing"),
        (Trace(np.arange(3000) // 30, [0.01] * 3000), {"target": 1}, "steps of 1 s.*spread"),
    ],
)
def test_a_doubtful_answer_warns(log, goal, message):
    with pytest.warns(qb.AccuracyWarning, match=message) as caught:
        fewest_servers(log, **goal)
    assert caught[0].filename == __file__


def test_a_log_of_one_batch_needs_its_work_over_the_target():
    # The 90th percentile lies just past the 540th request, so 541 must be done in two seconds.
    with pytest.warns(qb.AccuracyWarning, match="backlog"):
        assert fewest_servers(Trace([0] * 600, [1] * 600), 2, percentile=90).servers == 271
        assert fewest_servers(Trace(np.arange(50) / 1000, [1] * 50), 5.5).servers == 5


def test_coarse_stamps_get_the_blame_for_their_own_bursts():
    log = logs.poisson(20_000, 100, service=lambda rng, n: rng.exponential(0.05, n))
    with pytest.warns(qb.AccuracyWarning, match="steps of 1 s"):
        found = fewest_servers(Trace(np.floor(log.arrivals), log.service_times), 0.3, percentile=99)
    assert found.servers > 2 * found.poisson_servers and "coarse stamps" in found.reason


def test_a_larger_pool_that_does_worse_is_reported():
    # Every fourth request is long. In turn, three servers share those, but of four one gets all.
    log = Trace(range(600), [5, 0.1, 0.1, 0.1] * 150)
    with pytest.warns(qb.AccuracyWarning, match="a pool of 4 missed"):
        assert fewest_servers(log, 3, routing="round_robin").servers == 3


def test_a_target_below_the_service_times_is_refused():
    with pytest.raises(
        qb.ModelError, match="no waiting at all, the log's p50 response time is 2 s"
    ):
        fewest_servers(Trace([0, 9, 18], [1, 2, 3]), 1.5, percentile=50)
