"""Every form of the same three requests must give the seconds that are written out here."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import qbounds as qb
from qbounds.traces import Trace

GAPS, SERVICES = [0, 0.25, 2.001], [0.1, 0.02, 3]
START = datetime(2024, 3, 1, 12)
MOMENTS = [START + timedelta(seconds=gap) for gap in GAPS]
LENGTHS = [timedelta(seconds=time) for time in SERVICES]


@pytest.mark.parametrize(
    "arrivals",
    [
        GAPS,
        [gap - 7 for gap in GAPS],
        [1_700_000_000.123 + gap for gap in GAPS],
        [Decimal(str(gap)) for gap in GAPS],
        MOMENTS,
        [moment.replace(tzinfo=UTC) for moment in MOMENTS],
        np.array(MOMENTS, dtype="datetime64[ms]"),
        pd.Series(MOMENTS, index=[7, 5, 6]),
        pd.Series(MOMENTS).dt.tz_localize("Asia/Kolkata"),
        pd.DatetimeIndex(MOMENTS, tz="UTC"),
        list(pd.DatetimeIndex(MOMENTS)),
        pd.Series(GAPS, dtype="Float64"),
        [timedelta(seconds=gap + 5) for gap in GAPS],
        pd.to_timedelta([0, 250, 2001], unit="ms"),
    ],
)
@pytest.mark.parametrize(
    "services", [SERVICES, LENGTHS, pd.Series(LENGTHS), np.array(LENGTHS, dtype="timedelta64[ns]")]
)
def test_each_kind_of_time_gives_the_same_seconds(arrivals, services):
    log = Trace(arrivals=arrivals, service_times=services)
    assert (log.arrivals.tolist(), log.service_times.tolist()) == (GAPS, SERVICES)
    assert log.resolution == 0.001


def test_rows_are_sorted_with_their_service_times_and_ties_keep_their_order():
    given = np.array([5.0, 3, 5, 4])
    log = Trace(given, [1, 2, 3, 4])
    assert (log.arrivals.tolist(), log.service_times.tolist()) == ([0, 1, 2, 2], [2, 4, 1, 3])
    assert given.tolist() == [5, 3, 5, 4] and not log.arrivals.flags.writeable
    assert (log.arrival_rate, log.service_rate, log.offered_load) == (1.5, 0.4, 3.75)


def test_a_stamp_at_the_end_can_change_the_order():
    log = Trace([10, 11], [1, 4], stamp="end")
    assert (log.arrivals.tolist(), log.service_times.tolist()) == ([0, 2], [4, 1])


def test_datetimes_across_the_end_of_summer_time_are_an_hour_apart():
    twice = datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Berlin"))
    assert Trace([twice, twice.replace(fold=1)], [1, 1]).span == 3600


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (pd.Series([17 * 10**11, 17 * 10**11 + 5]), "unit='ms'"),
        (np.float32([1.7e9] * 2), "float32"),
    ],
)
def test_stamps_that_cannot_be_seconds_warn(stamps, message):
    with pytest.warns(qb.AccuracyWarning, match=message):
        Trace(stamps, [1, 1])


def test_spreading_keeps_each_request_in_its_own_second():
    log = Trace(np.repeat(range(100), 30), np.repeat(range(100), 30)).spread()
    assert np.abs(log.arrivals - log.service_times - 0.5).max() < 0.6
    assert np.unique(log.arrivals).size == 3000 and "spread" in log.notes[0]


@pytest.mark.parametrize(
    ("arrivals", "services", "message"),
    [
        ([], [], "arrivals must be a list"),
        ([[0, 1]], [1, 1], "arrivals must be a list"),
        (["2024-01-01"], [1], "read parses text"),
        (pd.Series(["2024-01-01"]), [1], r"arrivals\[0\] .* not '2024-01-01'"),
        ([0, 1], [1], "2 entries and service_times has 1"),
        ([0, np.nan], [1, 1], r"arrivals\[1\] .* not nan"),
        ([0, 1], [1, -1], r"service_times\[1\] .* not -1"),
        ([0, 1], [1, None], r"service_times\[1\]"),
        ([0, 1e300], [1, 1], "must be seconds"),
        (pd.Series([START, None]), [1, 1], r"arrivals\[1\] .* NaT"),
        ([0, 1], pd.Series([LENGTHS[0], None]), r"service_times\[1\]"),
        ([START, 3], [1, 1], r"arrivals\[1\] must be a datetime"),
        ([0, 1], [LENGTHS[0], 3], r"service_times\[1\] must be a timedelta"),
        ([START, START.replace(tzinfo=UTC)], [1, 1], "all a time zone, or none"),
        ([0, 1], MOMENTS[:2], "lengths of time, not moments"),
        (np.ma.array([0, 1], mask=[0, 1]), [1, 1], "masked"),
    ],
)
def test_bad_input_is_named(arrivals, services, message):
    with pytest.raises(qb.ModelError, match=message):
        Trace(arrivals, services)
