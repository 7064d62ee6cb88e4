"""Made-up values in the layouts of offices, loggers and meters. truth_daily.csv is behind the daily ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FILES = Path(__file__).with_name("files")


@pytest.fixture
def run(gpmm):
    """The output indexed by its first column, and what was said."""

    def run(line, quick=True):
        outcome = gpmm(f"recover {FILES}/{line}", quick)
        return outcome.frame.set_index(outcome.frame.columns[0]), outcome.err

    return run


def given(name):
    return pd.read_csv(FILES / name, index_col=0).iloc[:, 0]


def error(frame):
    return ((frame["mean"] - given("truth_daily.csv")) ** 2).mean() ** 0.5


def test_a_window_over_business_days_counts_rows(run):
    frame, said = run("business_days.csv --window 5 --align end --weights mean", quick=False)
    assert error(frame) < 0.15
    assert "open day" in said


def test_blank_rows_are_the_same_as_no_rows(run):
    assert error(run("weekly_on_daily_rows.csv --window 7 --align end --weights sum", quick=False)[0]) < 1.5


def test_rain_is_never_negative_and_adds_up(run):
    days = run("dry_months.csv --interval month --weights sum --step 1d", quick=False)[0]
    assert days["lower"].min() >= 0
    np.testing.assert_allclose(
        days["mean"].groupby(days.index.str[:7]).sum(), given("dry_months.csv"), atol=1
    )


def test_exact_rows_are_not_said_to_fit_badly(run):
    assert "fits badly" not in run("weekly_totals.csv --interval week --align end --weights sum --step 1d")[1]


def test_an_even_window_names_the_flag_for_pandas_centring(run):
    assert "center-early" in run("even_centred.csv --window 4 --weights mean")[1]
    frame, said = run("even_centred.csv --window 4 --weights mean --align center-early", quick=False)
    assert error(frame) < 0.2
    assert "(--align center-early)" in said


def test_weeks_add_up_to_months_with_bands_of_their_own(run, gpmm):
    line = "weekly_totals.csv --interval week --align end --weights sum --step"
    months, days = run(f"{line} month --save fit.gpmm")[0], run(f"{line} 1d")[0]
    assert list(months.index) == [f"2021-0{month}-01" for month in range(2, 7)]
    np.testing.assert_allclose(months["mean"].iloc[[0, 2, 3]], [1678, 1931, 1843], rtol=0.003)
    summed = days.groupby(days.index.str[:7]).sum()[1:-1]
    np.testing.assert_allclose(months["mean"], summed["mean"], rtol=1e-6)
    assert (months["stddev"].to_numpy() < summed["stddev"] / 3).all()
    months.to_csv("at.csv")
    np.testing.assert_allclose(
        gpmm("predict fit.gpmm --at at.csv --step month").frame["mean"], months["mean"]
    )


def test_a_row_stamped_at_midnight_ends_the_day_before(run):
    line = "logger_midnight.dat --interval day --align end --weights sum --step 6h"
    frame, said = run(line)
    assert frame["mean"][frame.index.str.startswith("2024-04-10")].sum() == pytest.approx(1.2, abs=0.05)
    assert "--ends included" in said
    assert run(f"{line} --ends included")[0].index[0].startswith("2024-04-11")


@pytest.mark.parametrize(
    ("name", "flags", "after"),
    [("bills.csv", "--interval month", "2023-01-22"), ("twice_weekly.csv", "--start date", "2021-04-09")],
)
def test_each_row_runs_until_the_next(run, name, flags, after):
    frame, totals = run(f"{name} {flags} --weights sum --step 1d")[0], given(name).dropna()
    row = totals.index.searchsorted(frame.index, "right")
    np.testing.assert_allclose(frame["mean"].groupby(row).sum(), totals, atol=1)
    assert list(frame.index) == list(pd.date_range(totals.index[0], after, inclusive="left").astype(str))


@pytest.mark.parametrize(("ends", "late"), [("excluded", 0), ("included", 1)])
def test_a_running_total_gives_the_use_of_each_day(run, ends, late):
    days = run(f"cumulative_meter.csv --cumulative --ends {ends} --step 1d")[0]["mean"]
    readings = given("cumulative_meter.csv")
    so_far = days.cumsum().set_axis(pd.to_datetime(days.index) + pd.Timedelta(days=1 - late))
    np.testing.assert_allclose(so_far[readings.index[1:]], readings[1:] - readings.iloc[0], atol=0.5)


@pytest.mark.parametrize(
    ("name", "first", "warns"),
    [("t", "04-02", True), ("day ending", "04-01", True), ("from", "04-02", False)],
)
def test_a_columns_name_may_say_which_side_of_midnight_a_row_lies(gpmm, name, first, warns):
    Path("in.csv").write_text(
        f"{name},v\n" + "".join(f"2024-04-{day:02} 00:00,{day % 4}\n" for day in range(2, 9))
    )
    outcome = gpmm("recover in.csv --interval day --step 12h")
    assert (outcome.frame[name][0][5:10], "stamped at midnight" in outcome.err) == (first, warns)


def test_a_running_total_skips_blank_readings_and_resets(gpmm):
    Path("in.csv").write_text("t,a,value\n0,0,5\n2,20,7\n4,,9\n6,60,0\n8,80,2\n10,100,4\n")
    outcome = gpmm("recover in.csv --cumulative --all-columns --step 2")
    np.testing.assert_allclose(outcome.frame["mean"], [20] * 5 + [2] * 5, rtol=0.2)
    assert "row 5: the running total falls" in outcome.err


@pytest.mark.parametrize(
    ("name", "first"), [("fiscal_years.csv", "2003-04"), ("fiscal_years_slash.csv", "2014-04")]
)
def test_fiscal_years_ask_for_their_month(run, gpmm, name, first):
    line = f"{name} --interval year --weights sum --step month"
    refused = gpmm(f"recover {FILES}/{line}")
    assert (refused.status, "--year-start" in refused.err) == (1, True)
    frame = run(f"{line} --year-start april")[0]
    assert frame.index[0] == first
    np.testing.assert_allclose(frame["mean"].to_numpy().reshape(-1, 12).sum(1), given(name), rtol=0.005)


def test_age_groups_come_from_their_labels(run):
    people = run("age_labels.csv --weights sum --step 1 --period 5")[0]["mean"]
    np.testing.assert_allclose([people[0], people.loc[1:4].sum()], [9100, 36500], rtol=0.002)


def test_a_value_under_one_is_no_gap(run):
    days = run("less_than_one.csv --interval week --align start --step 1d --noise-stddev 0")[0]["mean"]
    assert 0 < days[:7].mean() < 1


def test_jcamp_is_refused_by_name(gpmm):
    outcome = gpmm(f"recover {FILES}/spectrum.jdx --window 3 --weights mean --value 2")
    assert (outcome.status, "JCAMP-DX" in outcome.err) == (1, True)


def test_times_that_are_even_to_their_digits_give_what_rows_do(run):
    timed, counted = (
        run(f"rounded_times.csv --window 9 --weights mean {flags}")[0]
        for flags in ("", "--time none --value 2")
    )
    np.testing.assert_array_equal(timed.index, given("rounded_times.csv").index)
    np.testing.assert_allclose(timed["mean"], counted["mean"], atol=1e-3 * counted["mean"].max())


@pytest.mark.parametrize(
    ("line", "first", "last", "series", "word"),
    [
        ("year_month_no_header.csv --window 3 --weights mean --value 4", "1990-01", "1992-12", 1, "month in"),
        ("office_metadata_rows.csv --interval month --step month", "2023-01", "2024-12", 1, "24 rows"),
        ("office_mixed_frequencies.csv --interval month --step month", "2023-01", "2024-12", 1, "24 months"),
        ("wide_years.csv --interval year --step quarter", "2000-01", "2015-10", 4, "across the top"),
        ("year_by_month.csv --window 3 --weights mean --missing ***", "2015-01", "2022-01", 1, "grid"),
        ("contents_sheet_first.xlsx --interval year --step quarter", "2011-01", "2022-10", 1, "'Sheet 1'"),
        ("name_and_code.csv --interval year --step quarter", "2010-01", "2019-10", 2, "'Country Name'"),
    ],
)
def test_a_layout_gives_its_series_and_says_how_it_was_read(run, line, first, last, series, word):
    frame, said = run(line)
    assert (frame.index[0], frame.index[-1], len(frame) / frame.index.nunique()) == (first, last, series)
    assert word in said
