"""Measurements and targets in the forms that people have them, and their usual slips."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import qbounds as qb
from qbounds.shortest_queue import fewest_servers, waiting_tail_bounds

RATES = {"arrival_rate": 9.5, "service_rate": 1}
GAPS = np.random.default_rng(0).exponential(size=1000)


@pytest.mark.parametrize(
    "six",
    [
        np.timedelta64(6 * 10**9, "ns"),
        np.timedelta64(6, "s"),
        np.array(np.timedelta64(6 * 10**9, "ns")),
        timedelta(seconds=6),
        pd.Timedelta(seconds=6),
    ],
)
def test_a_timedelta_is_no_number_and_the_error_says_how_to_convert_it(six):
    for call in (
        lambda: fewest_servers(**RATES, target=six, percentile=99),
        lambda: waiting_tail_bounds(qb.ShortestQueue(servers=12, **RATES), six),
        lambda: qb.ExpectedDelay(service_rates=[six], arrival_rate=1),
    ):
        with pytest.raises(qb.ModelError, match=r"divide it by np.timedelta64\(1, 's'\)"):
            call()
    # A replay of a Poisson log gives the same 12, in tests/traces/test_sizing.py.
    assert fewest_servers(**RATES, target=six / np.timedelta64(1, "s"), percentile=99).servers == 12


def test_a_percentile_given_as_a_fraction_warns():
    pool = qb.ShortestQueue(servers=20, **RATES)
    for call in (
        lambda: fewest_servers(**RATES, target=6, percentile=0.99),
        lambda: qb.simulate(pool, percentiles=[0.5, 0.99], seed=1),
    ):
        with pytest.warns(qb.AccuracyWarning, match="99 was probably meant") as caught:
            call()
        assert caught[0].filename == __file__
    assert 0.5 in qb.simulate(pool, percentiles=[0.5, 99], seed=1).percentiles


@pytest.mark.parametrize(("name", "rate"), [("service", "service"), ("interarrival", "arrival")])
def test_a_measured_mean_that_is_dropped_warns(name, rate):
    with pytest.warns(qb.AccuracyWarning, match=f"mean of 200.*give {rate}_rate=0.005") as caught:
        qb.ShortestQueue(servers=10, **RATES, **{name: qb.Empirical([100, 300])})
    assert caught[0].filename == __file__
    qb.ShortestQueue(
        servers=2000, **RATES | {name: qb.Empirical([100, 300]), f"{rate}_rate": 0.005}
    )
    qb.ShortestQueue(servers=10, **RATES, **{name: qb.Empirical([0.5, 1.5])})


@pytest.mark.parametrize("stamps", [1.7e9 + GAPS.cumsum(), 1.7e12 + GAPS[:3], GAPS.cumsum()])
def test_stamps_in_place_of_gaps_warn(stamps):
    with pytest.warns(qb.AccuracyWarning, match="look like time stamps"):
        qb.Empirical(stamps)


@pytest.mark.parametrize("times", [np.sort(GAPS), GAPS * 2e9, np.linspace(0, 2, 500), [2e9] * 3])
def test_durations_do_not_look_like_stamps(times):
    assert qb.Empirical(times).measured_mean == pytest.approx(np.mean(times))


def test_timedeltas_are_read_as_seconds_and_datetimes_refused():
    lengths = pd.Series(pd.to_timedelta([100, 300], unit="ms"))
    for times in (lengths, list(lengths), lengths.to_numpy("timedelta64[ns]")):
        assert qb.Empirical(times) == qb.Empirical([0.1, 0.3])
    with pytest.raises(qb.ModelError, match=r"np\.diff"):
        qb.Empirical(pd.Timestamp("2024-01-01") + lengths)


def test_a_proof_and_a_refusal_name_their_assumptions():
    found = fewest_servers(**RATES, target=6, percentile=99)
    assert "assuming Poisson arrivals and independent exponential service" in repr(found)
    with pytest.raises(qb.ModelError, match=r"if service times are exponential.*traces\.fewest"):
        fewest_servers(**RATES, target=4, percentile=99)
