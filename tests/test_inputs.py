import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.inputs import Clock, as_tensor
from tests.reference import assert_close

DAYS = pd.date_range("2024-02-27", periods=6, freq="D")
Y = np.sin(np.arange(6.0))


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3],
        np.ma.masked_equal([1, 2, 3], 2),
        np.array([3, np.nan, 1])[::-1],
        np.array([1, np.nan, 3], dtype=">f8"),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
    ],
)
def test_every_kind_of_blank_becomes_nan(values):
    np.testing.assert_array_equal(as_tensor(values, "y"), [1, np.nan, 3])


@pytest.mark.parametrize("values", [[1j], torch.tensor([1j]), ["a"], DAYS, [[1, 2], [3]]])
def test_what_is_no_real_array_is_refused_by_name(values):
    with pytest.raises(errors.InputError, match=r"^price "):
        as_tensor(values, "price")


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.to_series(),
        DAYS.to_period("D"),
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_numpy().astype("datetime64[ns]"),
        DAYS.to_numpy().astype("datetime64[D]"),
        list(DAYS.date),
        list(DAYS.to_pydatetime()),
        DAYS - DAYS[0],
    ],
)
def test_times_are_counted_in_days(times):
    timed, counted = (gt.GPMM(gt.Windows.sliding(x, 3), Y) for x in (times, np.arange(6)))
    assert_close(timed.log_marginal_likelihood(), counted.log_marginal_likelihood())
    assert_close(timed.predict(times[2:]).mean, counted.predict([2, 3, 4, 5]).mean)


@pytest.mark.parametrize("as_list", [False, True])
def test_a_day_on_which_the_clocks_go_forward_has_23_hours(as_list):
    times = pd.date_range("2024-03-30", periods=3, freq="D", tz="Europe/Paris")
    times = list(times.to_pydatetime()) if as_list else times
    assert_close(24 * Clock.of(times).numbers(times, "x"), [0, 24, 47])


def test_one_instant_is_one_location_in_every_zone():
    clock = Clock.of(DAYS.tz_localize("UTC"))
    assert_close(clock.numbers([dt.datetime(2024, 2, 28, 9, tzinfo=ZoneInfo("Asia/Tokyo"))], "x"), [1])


def test_months_have_their_own_lengths():
    months = np.arange("2024-01", "2024-04", dtype="datetime64[M]")
    assert gt.Windows.intervals(months, months + 1, "1d").measure.sum(-1).tolist() == [31, 29, 31]


def test_times_survive_the_round_trip_to_the_microsecond():
    times = np.datetime64("2024-01-01", "us") + np.array([0, 1, 123_456_789_012_345])
    clock = Clock.of(times)
    np.testing.assert_array_equal(clock.values(clock.numbers(times, "x")), times)


@pytest.mark.parametrize("spacing", ["6h", "360 min", "0.25D", dt.timedelta(hours=6), pd.Timedelta("6h")])
def test_a_spacing_may_be_any_duration(spacing):
    assert_close(gt.Windows.sliding(DAYS, 3, spacing).locations[0], [-0.25, 0, 0.25])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gt.Windows.sliding(DAYS, 3, 1.0), "a duration"),
        (lambda: gt.Windows.sliding([0, 1], 3, "1d"), "a number"),
        (lambda: gt.Windows.sliding(DAYS, 3, "1 fortnight"), "unknown unit"),
        (lambda: gt.Windows.sliding(DAYS, 3, "1.5 months"), "whole number of months"),
        (lambda: gt.Windows.sliding(DAYS.insert(2, pd.NaT), 3), r"index \[2\]"),
        (lambda: gt.Windows.sliding(DAYS, 3).query([1.5]), "Give times"),
        (lambda: gt.Windows.sliding([0, 1], 3).query(DAYS), "Give numbers"),
        (lambda: gt.Windows.sliding(DAYS, 3).query(DAYS.tz_localize("UTC")), "time zone"),
    ],
)
def test_bad_times_name_their_cause(make, message):
    with pytest.raises(errors.InputError, match=message):
        make()
