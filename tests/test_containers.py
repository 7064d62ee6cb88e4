"""Labelled observations are paired with their windows by time, and results come back as they came."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import gpmm_torch as gt
from gpmm_torch.containers import aligned
from gpmm_torch.errors import GPMMWarning, InputError

DAYS = pd.date_range("2024-03-25", periods=12, tz="Europe/Paris", name="time")
Y = pd.Series(np.sin(np.arange(12.0) / 2), DAYS, name="level")
WINDOWS, SHUFFLE = gt.Windows.sliding(DAYS, 3), np.random.default_rng(0).permutation(12)


def recover(y, windows=WINDOWS, **options):
    return gt.recover(windows, y, "mean", "matern32", "fixed", **{"noise_stddev": 0.1} | options)


@pytest.fixture(scope="module")
def expected():
    return recover(Y.to_numpy()).predict().mean


@pytest.mark.parametrize(
    "windows", [WINDOWS, gt.Windows.periods(DAYS, "1h"), gt.Windows.intervals(DAYS.shift(-1), DAYS)]
)
def test_rows_in_another_order_are_paired_by_time(windows):
    np.testing.assert_array_equal(aligned(Y.iloc[SHUFFLE], windows), Y)


def test_a_window_without_a_row_is_missing_and_a_row_without_a_window_is_reported():
    np.testing.assert_array_equal(aligned(Y.drop(DAYS[3]), WINDOWS), Y.mask(DAYS[3] == DAYS))
    with pytest.warns(GPMMWarning, match="2 rows of y"):
        np.testing.assert_array_equal(aligned(Y, WINDOWS[2:]), Y[2:])


def test_row_numbers_are_not_taken_for_times():
    y = pd.Series(Y.to_numpy(), SHUFFLE)
    windows = gt.Windows.sliding(np.arange(12), 3)
    np.testing.assert_array_equal(aligned(y, windows), Y)
    np.testing.assert_array_equal(aligned(y.rename_axis("t"), windows), y.sort_index())


def test_recover_pairs_signals_and_noise_by_time():
    stddev = pd.Series(np.linspace(0.05, 0.5, 12), DAYS)
    expected = recover(Y.to_numpy(), noise_stddev=None, noise=stddev.to_numpy() ** 2).predict().stddev
    y, stddev = Y.iloc[SHUFFLE], stddev.iloc[::-1]
    np.testing.assert_allclose(recover(y, noise_stddev=stddev).predict().stddev, expected)
    for several in (y.to_frame(), {"level": y}):
        found = recover(several, noise_stddev=stddev).predict().stddev
        np.testing.assert_allclose(found["level"], expected, rtol=1e-3)


def test_xarray_comes_back_with_its_name_dimensions_and_zone(expected):
    one = xr.DataArray(Y)
    found = recover(one[SHUFFLE], gt.Windows.sliding(one.time, 3)).predict().mean
    xr.testing.assert_allclose(found, one.copy(data=expected))
    assert (found.name, str(found.indexes["time"].tz)) == ("level", "Europe/Paris")
    two = xr.DataArray(np.c_[Y, Y], {"time": DAYS, "site": ["a", "b"]})
    for y in (two, two.T):
        found = recover(y).predict().mean
        assert found.dims == y.dims
        np.testing.assert_allclose(found.sel(site="b"), expected, atol=1e-4)
    np.testing.assert_allclose(recover(two.to_dataset("site")).predict().mean["b"], expected, atol=1e-4)


def test_polars_comes_back_with_its_names_and_zone(expected):
    table = pl.from_pandas(Y.reset_index())
    windows = gt.Windows.sliding(table["time"], 3)
    result = recover(table["level"], windows)
    found = result.predict(table["time"]).mean
    assert (type(found), found.name) == (pl.Series, "level")
    np.testing.assert_allclose(found, expected)
    assert str(result.to_frame(table["time"]).index.tz) == "Europe/Paris"
    found = recover(table[SHUFFLE], windows).predict().mean
    assert found.schema == table.schema and found["time"].equals(table["time"])
    np.testing.assert_allclose(found["level"], expected, atol=1e-4)


def test_iso_strings_keep_their_offset():
    windows = gt.Windows.sliding(["2024-01-01T06:00+01:00", "2024-01-01T07:00+01:00"], 1)
    assert windows.query(["2024-01-01T11:00Z"]).item() == 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "only noise_stddev"),
        ({"season": "7d", "period": "7d"}, "only season"),
        ({"noise_stddev": -1}, "negative"),
    ],
)
def test_a_meaning_is_given_under_one_name(options, message):
    with pytest.raises(InputError, match=message):
        recover(Y, **options)
