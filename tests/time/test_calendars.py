"""Windows on dates lie where a calendar, or pandas, says that they do."""

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt
from gpmm_torch.errors import GPMMWarning, InputError

QUICK = {"kernel": "matern32", "uncertainty": "fixed"}
MONTHS = pd.period_range("2021-01", periods=12, freq="M")
TRADING = pd.bdate_range("2024-01-01", periods=45).delete([10, 30, 31])
DAILY = pd.Series(np.arange(800.0), pd.date_range("2023-01-03", periods=800))


def measured(windows):
    """The times that each window measures, without padding."""
    used = np.ones(windows.locations.shape, bool) if windows.measure is None else windows.measure.numpy() > 0
    times = windows.clock.values(windows.points[..., 0])
    return [list(pd.DatetimeIndex(row[keep])) for row, keep in zip(times, used, strict=True)]


@pytest.mark.parametrize("zone", [None, "Europe/Paris", dateutil.tz.gettz("America/New_York"), "+05:30"])
def test_a_month_has_its_own_days_and_hours_whatever_the_clocks_do(zone):
    edges = pd.date_range("2024-01-01", periods=13, freq="MS", tz=zone)
    for windows in (gt.Windows.intervals(edges[:-1], edges[1:], "1d"), gt.Windows.periods(edges[:-1])):
        assert windows.measure.sum(-1).tolist() == list(edges[:-1].days_in_month)
    hours = (edges[1:] - edges[:-1]) / pd.Timedelta("1h")
    assert gt.Windows.periods(edges[:-1], "1h").measure.sum(-1).tolist() == list(hours)


@pytest.mark.parametrize("x", [MONTHS, MONTHS.to_timestamp(), list(MONTHS), [str(month) for month in MONTHS]])
def test_a_window_of_months_holds_its_neighbours(x):
    windows = gt.Windows.sliding(x, 3)
    assert windows.locations[2].tolist() == [31, 59, 90]
    assert windows.centres[2].tolist() == [59]
    assert windows.lattice.even


@pytest.mark.parametrize("freq", ["D", "24h"])
def test_days_across_a_change_of_the_clocks_are_even(freq):
    assert gt.Windows.sliding(
        pd.date_range("2024-03-29", periods=5, freq=freq, tz="Europe/Paris"), 3
    ).lattice.even


@pytest.mark.parametrize(
    "make", [lambda x: gt.Windows.sliding(x, 3), lambda x: gt.Windows(x.to_numpy()[:, None])]
)
def test_dates_centuries_apart_do_not_wrap(make):
    years = pd.date_range("1700", "2010", freq="YS", unit="ns")
    windows = make(years)
    assert windows.centres[293].item() == 107_016
    np.testing.assert_array_equal(windows.clock.values(windows.positions[:, 0]), years)


@pytest.mark.parametrize("days", [TRADING, TRADING - pd.Timedelta("1D"), TRADING.tz_localize("UTC")])
def test_a_window_over_trading_days_counts_rows(days):
    rows = list(days.tz_localize(None))
    assert measured(gt.Windows.sliding(days, 5, align="end"))[4:] == [
        rows[i : i + 5] for i in range(len(rows) - 4)
    ]


def test_closed_days_add_no_variance():
    y = np.sin(np.arange(len(TRADING)) / 3)
    dated, counted = (gt.GPMM(gt.Windows.sliding(x, 5), y) for x in (TRADING, np.arange(len(TRADING))))
    assert dated.log_marginal_likelihood().item() == pytest.approx(counted.log_marginal_likelihood().item())
    assert dated.windows.clock.length("week", "season") == 5


def test_time_passes_in_a_long_gap_and_on_every_day_if_the_spacing_says_so():
    gapped = pd.bdate_range("2024-01-01", periods=60).delete(range(20, 40))
    assert gt.Windows.sliding(gapped, 1).points.max() == 59
    assert measured(gt.Windows.sliding(TRADING, 3, "1d", "end"))[5] == list(
        pd.date_range("2024-01-06", periods=3)
    )


def test_a_mean_of_trading_days_leaves_out_the_closed_ones():
    y = pd.Series(np.sin(np.arange(len(TRADING)) / 3), TRADING)
    result = gt.recover(gt.Windows.sliding(TRADING, 3), y, "mean", **QUICK)
    months = result.observe(gt.Windows.periods(pd.period_range("2024-01", periods=2, freq="M")), "mean")
    np.testing.assert_allclose(months.mean, result.predict().mean.resample("MS").mean()[:2])


def test_business_days_take_the_holidays_of_a_pandas_calendar():
    step = pd.offsets.CustomBusinessDay(holidays=["2021-01-01", "2021-01-18"])
    assert measured(gt.Windows.periods(MONTHS, step))[0] == list(
        pd.date_range("2021-01-01", "2021-01-31", freq=step)
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "freq", ["W", "W-MON", "2W", "7D", "MS", "ME", "2ME", "BMS", "QS-FEB", "QE-JAN", "YE-MAR"]
)
def test_the_periods_of_a_resampled_index_are_its_bins(freq):
    bins = DAILY.resample("MS" if freq == "BMS" else freq)
    expected = [list(days.index) for _, days in bins]
    assert measured(gt.Windows.periods(DAILY.resample(freq).sum().index))[1:-1] == expected[1:-1]


@pytest.mark.parametrize(
    ("index", "options", "first", "last", "warning"),
    [
        (pd.period_range("2020Q1", periods=2, freq="Q-MAR"), {}, "2019-07-01", "2019-09-30", None),
        ([2023, 2024], {}, "2024-01-01", "2024-12-31", None),
        (["2021-01-29", "2021-02-26", "2021-03-31"], {}, "2021-02-01", "2021-02-28", None),
        (["2021-01-04", "2021-02-01", "2021-03-01"], {}, "2021-02-01", "2021-02-28", None),
        (MONTHS, {"interval": "quarter", "align": "end"}, "2020-12-01", "2021-02-28", None),
        (
            ["2024-04-11", "2024-04-12"],
            {"align": "end", "ends": "excluded"},
            "2024-04-11",
            "2024-04-11",
            None,
        ),
        (["2003-04-01", "2004-04-01"], {}, "2004-04-01", "2005-03-31", "start with its own April"),
        (["2003-06-30", "2004-06-30"], {}, "2003-07-01", "2004-06-30", "end with its own June"),
        (["2024-01-06", "2024-01-13"], {}, "2024-01-08", "2024-01-14", 'align="end"'),
        (["2022-01-22", "2022-02-23", "2022-03-25"], {}, "2022-02-23", "2022-03-24", "until the next"),
        (["2022-01-22", "2022-02-23", "2022-03-25"], {"align": "end"}, "2022-01-23", "2022-02-23", None),
    ],
)
def test_the_second_period_holds_these_days(index, options, first, last, warning, recwarn):
    assert measured(gt.Windows.periods(index, **options))[1] == list(pd.date_range(first, last))
    assert [warning in str(each.message) for each in recwarn] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"step": "week"}, "not whole steps"), ({"align": "left"}, "unknown"), ({"step": 1}, "duration")],
)
def test_periods_refuse_what_does_not_suit_them(options, message):
    with pytest.raises(InputError, match=message):
        gt.Windows.periods(MONTHS, **options)


def test_an_even_window_can_be_centred_as_pandas_does():
    signal = pd.Series(np.arange(10.0) ** 2)
    locations = gt.Windows.sliding(signal.index, 4, align="center-early").locations
    np.testing.assert_allclose((locations**2).mean(-1)[2:-1], signal.rolling(4, center=True).mean().dropna())


def test_a_dated_series_of_numbers_draws_a_warning_that_names_its_index():
    with pytest.warns(GPMMWarning, match=r"\.index"):
        gt.Windows.sliding(DAILY, 3)


@pytest.mark.parametrize(
    "x", [TRADING.tz_localize("Europe/Paris"), MONTHS.to_timestamp("D", "end").normalize()]
)
def test_a_saved_result_keeps_its_calendar(x, tmp_path):
    result = gt.recover(gt.Windows.sliding(x, 3), np.sin(np.arange(len(x))), "mean", **QUICK)
    result.save(tmp_path / "fit.gpmm")
    pd.testing.assert_frame_equal(gt.load(tmp_path / "fit.gpmm").to_frame(), result.to_frame())
    assert list(result.to_frame().index) == list(x)
