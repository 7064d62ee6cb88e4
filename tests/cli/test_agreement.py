"""The command hands the library just what a Python user would."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt

COUNT = 24
TIMES = {
    "numbers": pd.Index(np.arange(COUNT) / 4),
    "hours": pd.date_range("2024-03-30 14:00", periods=COUNT, freq="h", tz="Europe/Paris"),
    "days": pd.date_range("2024-03-20", periods=COUNT, tz="Europe/Paris"),
    "trading days": pd.bdate_range("2024-03-18", periods=COUNT + 1).delete(9),
    "weeks": pd.date_range("2024-01-01", periods=COUNT, freq="7D"),
    "month ends": pd.date_range("2020-01-31", periods=COUNT, freq="ME"),
    "months": pd.period_range("2020-01", periods=COUNT, freq="M"),
    "quarters": pd.period_range("2020Q1", periods=COUNT, freq="Q"),
}
Y = np.round(5 + np.sin(np.arange(COUNT) / 2) + 0.05 * np.random.default_rng(0).normal(size=COUNT), 3)
QUICK = {"kernel": "matern32", "uncertainty": "fixed"}


def write(times):
    pd.Series(Y, times.rename("when"), name="y").to_csv("in.csv")


@pytest.fixture
def handed(gpmm, monkeypatch):
    """The windows and weights that a command line gives to `recover`."""

    def handed(line):
        calls = []
        monkeypatch.setattr("gpmm_torch.call.recover", lambda **given: calls.append(given) or 1 / 0)
        said = gpmm(line).err
        assert calls, said
        return calls[0]["windows"], calls[0]["weights"]

    return handed


def assert_same(ours, theirs):
    assert (ours.align, ours.clock.calendar) == (theirs.align, theirs.clock.calendar)
    np.testing.assert_array_equal(ours.clock.values(ours.points), theirs.clock.values(theirs.points))
    np.testing.assert_array_equal(ours.measure, theirs.measure)


@pytest.mark.parametrize("kind", TIMES)
def test_windows_agree_for_every_alignment_and_kind_of_weights(handed, kind):
    write(TIMES[kind])
    aligns = ["start", "center", "center-early", "center-late", "end"]
    for align, weights in zip(aligns, ["free", "symmetric", "mean", "sum", "free"], strict=True):
        windows, passed = handed(f"recover in.csv --window 4 --align {align} --weights {weights}")
        assert_same(windows, gt.Windows.sliding(TIMES[kind], 4, align=align))
        assert passed == weights


@pytest.mark.parametrize(
    ("kind", "interval", "step"),
    [
        ("hours", "1h", "15min"),
        ("days", "day", "1h"),
        ("weeks", "week", "1d"),
        ("month ends", "month", "1d"),
        ("months", "month", "business-day"),
        ("quarters", "quarter", "month"),
    ],
)
def test_periods_agree_for_every_alignment(handed, kind, interval, step):
    write(TIMES[kind])
    for align in (None, "start", "center", "end"):
        flags = f"--interval {interval} --step {step} --ends included" + f" --align {align}" * bool(align)
        expected = gt.Windows.periods(TIMES[kind], step, interval=interval, align=align)
        assert_same(handed(f"recover in.csv {flags}")[0], expected)


@pytest.mark.parametrize(("kind", "align"), [("month ends", "start"), ("trading days", "end")])
def test_learnt_weights_and_a_saved_file_agree(gpmm, kind, align):
    write(times := TIMES[kind])
    frame = gpmm(f"recover in.csv --window 3 --align {align} --weights free --save fit.gpmm").frame
    expected = gt.recover(gt.Windows.sliding(times, 3, align=align), Y, "free", **QUICK)
    np.testing.assert_allclose(frame.iloc[:, 1:], expected.to_frame(), rtol=1e-6)
    np.testing.assert_allclose(gt.load("fit.gpmm").to_frame(times), expected.to_frame(), rtol=1e-6)


def test_a_daily_window_gives_the_mean_of_each_month(gpmm):
    days = pd.bdate_range("2024-01-15", periods=3 * COUNT, name="when")
    pd.Series(np.tile(Y, 3), days, name="y").to_csv("in.csv")
    daily, monthly = (
        gpmm(f"recover in.csv --window 3 --weights mean --step {step}").frame for step in ("1d", "mo")
    )
    assert list(monthly["when"]) == ["2024-02-01", "2024-03-01"]
    np.testing.assert_allclose(monthly["mean"], daily.groupby(daily["when"].str[:7])["mean"].mean()[1:3])


def test_holidays_come_from_a_file(gpmm):
    write(TIMES["months"])
    Path("closed.txt").write_text("2020-01-01\n2020-01-20\n")
    frame = gpmm("recover in.csv --interval month --step business-day --holidays closed.txt").frame
    open_days = pd.bdate_range("2020-01-01", "2021-12-31", freq="C", holidays=["2020-01-01", "2020-01-20"])
    assert list(frame["when"]) == list(open_days.astype(str))


def test_a_failing_save_loses_no_other_output(gpmm, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    write(TIMES["numbers"])
    monkeypatch.setattr(gt.Recovery, "save", full)
    outcome = gpmm("recover in.csv --window 3 --weights mean --out out.csv --plot out.png --save fit.gpmm")
    assert (outcome.status, "No space left" in outcome.err) == (1, True)
    assert sorted(os.listdir()) == ["in.csv", "out.csv", "out.png"]


def test_redirected_output_has_no_progress_bar_and_no_idle_digits(gpmm):
    pd.DataFrame({"t": np.arange(COUNT), "a": Y, "b": 1e9 + Y}).to_csv("in.csv", index=False)
    outcome = gpmm("recover in.csv --all-columns --window 3 --weights mean")
    assert "\r" not in outcome.err and "%|" not in outcome.err
    assert max(len(cell) for cell in outcome.out.splitlines()[1].split(",")) <= 12
    a, b = outcome.frame["mean"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(b - 1e9, a, atol=0.02)
