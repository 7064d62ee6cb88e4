"""What a user knows beyond one table reaches the library, and gives what the same call from Python does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt

QUICK = {"kernel": "matern32", "uncertainty": "fixed"}
MONTHS = pd.period_range("2015-01", periods=51, freq="M", name="when")
RELATED = pd.Series(20 + np.random.default_rng(0).normal(size=51).cumsum(), MONTHS, name="z").round(2)
SIGNAL = (3 * RELATED + np.sin(np.arange(51) / 9)).round(2).rename("y")
QUARTERS = SIGNAL[:48].resample("Q").sum().round(2)
TOTALS = "recover quarters.csv --interval quarter --weights sum"


@pytest.fixture(autouse=True)
def _files(gpmm):
    QUARTERS.to_csv("quarters.csv")
    SIGNAL.to_csv("months.csv")


def assert_same(frame, expected):
    np.testing.assert_allclose(frame[list(expected)], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("flags", "known"),
    [
        ("--positive", {"positive": True}),
        ("--no-positive --season none", {"positive": False, "season": False}),
        ("--no-counts --season year --season 5mo", {"counts": False, "season": ["year", "5mo"]}),
    ],
)
def test_what_is_known_of_the_signal_is_passed_on(gpmm, flags, known):
    expected = gt.recover(gt.Windows.periods(QUARTERS.index, "month"), QUARTERS, "sum", **known, **QUICK)
    assert_same(gpmm(f"{TOTALS} --step month {flags}").frame, expected.to_frame())


@pytest.mark.parametrize(
    ("flags", "weights"), [("exponential", "exponential"), ("gaussian --width 2mo", ("gaussian", "2mo"))]
)
def test_a_sensors_form_is_passed_on(gpmm, flags, weights):
    expected = gt.recover(gt.Windows.sliding(MONTHS, 9, align="end"), SIGNAL, weights, **QUICK)
    frame = gpmm(f"recover months.csv --window 9 --align end --weights {flags} --plot p.png").frame
    assert_same(frame, expected.to_frame())


@pytest.mark.parametrize("dates", [MONTHS, MONTHS.to_timestamp(how="end").normalize()])
def test_an_indicator_sets_the_step_and_carries_the_signal_on(gpmm, dates):
    pd.DataFrame({"other": 1.0, "z": RELATED.to_numpy()}, dates).to_csv("related.csv")
    frame = gpmm(f"{TOTALS} --indicator related.csv:z").frame
    windows = gt.Windows.periods(QUARTERS.index, "month")
    assert_same(frame, gt.recover(windows, QUARTERS, "sum", indicators=RELATED, **QUICK).to_frame(MONTHS))
    np.testing.assert_allclose(frame["mean"], SIGNAL, atol=1)


def test_a_second_file_is_a_second_sensor(gpmm):
    SIGNAL[42:].to_csv("late.csv")
    outcome = gpmm(
        f"{TOTALS} --also late.csv --window 1 --noise-stddev 0.1 --step month --json found.json --plot p.png"
    )
    sensors = [
        gt.Observations(gt.Windows.periods(QUARTERS.index, "month"), QUARTERS, "sum"),
        gt.Observations(gt.Windows.sliding(MONTHS[42:], 1), SIGNAL[42:], noise_stddev=0.1),
    ]
    assert_same(outcome.frame, gt.recover(sensors, **QUICK).to_frame(MONTHS))
    assert json.loads(Path("found.json").read_text())["also"][0]["read"]["rows"] == 9


def test_totals_of_several_files_are_of_the_same_step(gpmm):
    SIGNAL[45:].to_csv("late.csv")
    frame = gpmm(f"{TOTALS} --step quarter --also late.csv --interval month --weights sum").frame
    np.testing.assert_allclose(frame["mean"], SIGNAL.resample("Q").sum(), atol=0.1)


def test_a_gain_is_learnt_from_the_overlap(gpmm):
    (2 * SIGNAL[24:]).to_csv("doubled.csv")
    frame = gpmm(f"{TOTALS} --step month --also doubled.csv --window 1 --noise-stddev 0.1 --gain learn").frame
    np.testing.assert_allclose(frame["mean"][24:], SIGNAL[24:], rtol=0.01)


def test_each_column_of_several_files_is_a_signal(gpmm):
    for name, series in (("quarters.csv", QUARTERS), ("late.csv", SIGNAL[42:])):
        pd.DataFrame({"a": series, "b": 2 * series}).to_csv(name)
    frame = gpmm(f"{TOTALS} --all-columns --step month --also late.csv --interval month --plot p.png").frame
    np.testing.assert_allclose(
        frame["mean"].to_numpy().reshape(2, -1)[:, 42:], [SIGNAL[42:], 2 * SIGNAL[42:]], atol=0.1
    )
