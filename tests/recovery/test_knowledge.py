"""Indicators, several sensors, and a sensor's form."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt
from gpmm_torch.errors import ApproximationWarning, InputError
from gpmm_torch.recovery import averaging
from scripts.benchmarks.cases import draw
from tests.recovery.planted import assert_same
from tests.reference import assert_close

MONTHS, NOISE = np.arange(96), np.random.default_rng(0).standard_normal((4, 96))
RELATED = pd.Series(20 + 3 * draw(96, 4, 0, "matern32") + NOISE[0], MONTHS, name="exports")
TRUTH = (10 + 2 * RELATED + 2 * draw(96, 30, 1) + 0.2 * NOISE[1]).to_numpy()
QUARTERS, TOTALS = (
    gt.Windows.intervals(MONTHS[:90:3], MONTHS[:90:3] + 3, 1),
    TRUTH[:90].reshape(-1, 3).sum(-1),
)


def quarterly(indicators, **options):
    return gt.recover(QUARTERS, TOTALS, "sum", indicators=indicators, **{"kernel": "matern12"} | options)


def error(result, x=MONTHS[:90], truth=TRUTH):
    return np.mean((result.predict(x).mean - truth[x]) ** 2)


def test_an_indicator_gives_the_detail_its_coefficient_and_a_nowcast():
    result = quarterly(RELATED, kernel="auto")
    assert error(result) < 0.1 * error(quarterly(None))
    coefficient = result.summary().coefficients["exports"]
    assert coefficient.lower < 2 < coefficient.upper < 1.3 * coefficient.lower
    assert error(result, MONTHS[90:]) < 1
    assert_close(result.predict(MONTHS[:90]).mean.reshape(-1, 3).sum(-1), TOTALS, 1e-6)
    within, beyond = result.predict([95, 99]).stddev
    assert beyond > 3 * within


def test_a_gap_in_an_indicator_widens_the_band():
    stddev = quarterly(RELATED.where((MONTHS < 40) | (MONTHS > 47))).predict([20, 43]).stddev
    assert stddev[1] > 3 * stddev[0]


def test_an_indicators_hidden_cycle_is_doubted_more_where_the_totals_follow_it_loosely():
    related = (100 + 6 * draw(96, 5, 0, "matern32")) * np.tile([1.08, 1, 0.92, 1], 24)
    years, options = gt.Windows.intervals(MONTHS[::4], MONTHS[::4] + 4, 1), {"indicators": (MONTHS, related)}

    def assumed_variance(signal):
        result = gt.recover(years, signal.reshape(-1, 4).sum(-1), "sum", "matern32", season=4, **options)
        return result.summary().assumed * result.predict(MONTHS).variance.mean()

    assert assumed_variance(related + 6 * draw(96, 5, 1, "matern32")) > 1.5 * assumed_variance(related)


def test_a_flag_adds_to_the_signal_and_is_not_taken_to_scale_it():
    days = np.arange(7 * 30)
    working = (days % 7 < 5) & (np.random.default_rng(0).random(len(days)) > 0.1)
    demand = 200 + 30 * working + 2 * draw(len(days), 40, 0)
    weeks, totals = gt.Windows.intervals(days[::7], days[::7] + 7, 1), demand.reshape(-1, 7).sum(-1)
    result = gt.recover(
        weeks, totals, "sum", "matern32", indicators=(days, 1.0 * working), positive=True, season=7
    )
    assert not any("proportional" in name for name in result.summary().kernels)
    assert error(result, days, demand) < 0.1 * demand.var()


def test_useless_constant_and_collinear_indicators_do_no_harm():
    alone, helped = error(quarterly(None)), error(quarterly(RELATED))
    assert error(quarterly((MONTHS, NOISE[2]))) < 1.1 * alone
    assert error(quarterly((MONTHS, np.ones(96)))) < 1.1 * alone
    assert error(quarterly(pd.DataFrame({"a": RELATED, "twice": 2 * RELATED, "flat": 1.0}))) < 1.2 * helped


@pytest.mark.parametrize("positive", [False, True])
def test_indicators_work_in_a_batch_a_file_and_a_model(positive, tmp_path, device):
    alone = quarterly(RELATED, positive=positive, uncertainty="fixed")
    options = {"indicators": RELATED, "positive": positive, "device": device}
    gt.recover(QUARTERS, np.stack([TOTALS[::-1], TOTALS]), "sum", "matern12", "fixed", **options).save(
        tmp_path / "f"
    )
    assert_same(gt.load(tmp_path / "f")[1].predict(MONTHS + 0.5), alone.predict(MONTHS + 0.5), 0.02)
    assert_close(alone.to_model().predict(MONTHS + 2).mean, alone.predict(MONTHS + 2).mean, 1e-5)


def test_each_signal_of_a_batch_may_have_its_own_indicator():
    table, related = pd.DataFrame({"a": TOTALS, "b": TOTALS}), {"a": RELATED, "b": (MONTHS, NOISE[2])}
    batch = gt.recover(QUARTERS, table, "sum", "matern12", indicators=related)
    assert error(batch["a"]) < 0.2 * error(batch["b"])


def test_indicators_that_do_not_fit_the_steps_are_named():
    with pytest.raises(InputError, match="'exports' has fewer than two values within"):
        quarterly(RELATED.set_axis(MONTHS + 2000))
    with pytest.raises(InputError, match="where its values are"):
        quarterly(RELATED.to_numpy())
    with pytest.warns(ApproximationWarning, match="interpolated"):
        quarterly(RELATED.set_axis(MONTHS + 0.9))


STEPS = np.arange(240)
CYCLE = (50 + 5 * draw(240, 40, 0)) * (
    1 + 0.3 * np.sin(2 * np.pi * STEPS / 8) + 0.1 * np.cos(np.pi * STEPS / 2)
)
COARSE = gt.Observations(
    gt.Windows.intervals(STEPS[::8], STEPS[::8] + 8, 1), CYCLE.reshape(-1, 8).sum(-1), "sum"
)
FINE = gt.Observations(STEPS[96:128, None], CYCLE[96:128], noise_stddev=0)


def test_a_fine_stretch_lends_its_pattern_to_all_the_totals(tmp_path):
    gt.recover([COARSE, FINE], season=8, positive=True).save(tmp_path / "fit.gpmm")
    result = gt.load(tmp_path / "fit.gpmm")
    prediction = result.predict(STEPS)
    assert error(result, STEPS, CYCLE) < 0.02 * CYCLE.var() and len(result.to_frame()) == 240
    for values in (prediction.mean, *prediction.sample(2, seed=0)):
        assert_close(values.reshape(-1, 8).sum(-1), COARSE.y, 1e-6)
        assert_close(values[96:128], FINE.y, 1e-6)


def test_noisy_figures_are_made_to_agree_with_exact_totals(device):
    survey = gt.Observations(MONTHS[:, None], 0.9 * TRUTH + 0.3 * NOISE[3], gain="learn")
    years = gt.Observations(
        gt.Windows.intervals(MONTHS[::12], MONTHS[::12] + 12, 1), TRUTH.reshape(-1, 12).sum(-1), "sum"
    )
    result = gt.recover([years, survey], kernel="matern12", device=device)
    assert_close(result.predict(MONTHS).mean.reshape(-1, 12).sum(-1), years.y, 1e-6)
    gain = result.summary().instruments[1].gain
    assert gain.lower < 0.9 < gain.upper < 0.91 and error(result, MONTHS) < 1


def lagged(signal, time_constant, size):
    weights = np.exp(np.arange(size) / time_constant)
    return np.convolve(signal, weights[::-1] / weights.sum(), "valid")


def test_a_slow_sensor_is_calibrated_by_a_short_overlap_with_a_fast_one(tmp_path):
    signal, noise = 5 + draw(180, 5, 0, "matern32"), np.random.default_rng(0).standard_normal(200)
    readings = 40 * lagged(signal, 6, 31) + 300 + 0.2 * noise[:150]
    windows = gt.Windows.sliding(np.arange(30, 180), 31, align="end")
    slow = gt.Observations(windows, readings, "exponential", gain="learn", offset="learn")
    fast = gt.Observations(
        np.arange(60, 100)[:, None], signal[60:100] + 0.02 * noise[160:], noise_stddev=0.02
    )
    result = gt.recover([slow, fast], kernel="matern32")
    found = result.summary().instruments[0]
    for estimate, truth in (
        (found.width, 6),
        (found.gain, 40),
        (found.offset, 300),
        (found.noise_stddev, 0.2),
    ):
        assert estimate.mean == pytest.approx(truth, rel=0.12)
    assert error(result, np.arange(30, 175), signal) < 0.02 and "sensor 0" in str(result.summary())
    assert_close(result.to_model().predict(np.arange(30, 175)).mean, signal[30:175], 0.06)
    assert result.plot(tmp_path / "plot.png").axes


def test_several_sensors_see_each_signal_of_a_batch_as_if_alone():
    def sensors(pick):
        return [
            gt.Observations(s.windows, pick(s.y), s.weights, noise_stddev=s.noise_stddev)
            for s in (COARSE, FINE)
        ]

    batch = gt.recover(sensors(lambda y: pd.DataFrame({"twice": 2 * y, "once": y})), kernel="matern12")
    assert_same(
        batch["once"].predict(STEPS[:90]), gt.recover([COARSE, FINE], kernel="matern12").predict(STEPS[:90])
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ([COARSE, gt.Observations(FINE.windows, FINE.y + (STEPS[:32] == 9), noise=0)],),
            "row 13 of sensor 0",
        ),
        (([COARSE, gt.Observations(FINE.windows, FINE.y[1:])],), "Sensor 1: y has 31"),
        (([gt.Observations(FINE.windows, FINE.y, gain="learn")] * 2,), "nothing fixes"),
        (([COARSE, FINE], CYCLE), "its own y"),
        ((COARSE.windows,), "no y"),
    ],
)
def test_sensors_that_cannot_be_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        gt.recover(*arguments)


def test_a_time_constant_is_learnt_from_jumps_or_stated_in_the_callers_units():
    generator, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120, freq="min")
    signal = np.repeat(generator.standard_normal(6), 25)[:149]
    y, windows = (
        lagged(signal, 4, 30) + 0.01 * generator.standard_normal(120),
        gt.Windows.sliding(times, 30, align="end"),
    )
    summary = gt.recover(windows, y, "exponential").summary()
    assert summary.width.mean * 1440 == pytest.approx(4, rel=0.1) and "minutes" in str(summary)
    assert not any("cuts" in warning for warning in summary.warnings)
    stated = gt.recover(windows, y, ("exponential", "4min"), "matern12").weights
    assert_close(stated, np.exp(np.arange(30) / 4) / np.exp(np.arange(30) / 4).sum())


@pytest.mark.parametrize("time_constant", [5.5, 7.0])
def test_jumps_pin_a_time_constant_down_wherever_it_lies(time_constant):
    generator = np.random.default_rng(1)
    signal = np.repeat(generator.standard_normal(7), generator.integers(20, 35, 7))[:155]
    y = lagged(signal, time_constant, 36) + 0.01 * generator.standard_normal(len(signal) - 35)
    width = (
        gt.recover(gt.Windows.sliding(np.arange(len(y)), 36, align="end"), y, "exponential").summary().width
    )
    assert 0.93 * time_constant < width.lower < time_constant < width.upper < 1.07 * time_constant


def test_a_width_that_the_data_cannot_tell_or_the_window_cuts_draws_a_warning():
    x, noise = np.arange(100), np.random.default_rng(0).standard_normal(100)
    smooth = gt.recover(gt.Windows.sliding(x, 15), draw(100, 12, 0) + 0.05 * noise, "gaussian", "matern52")
    assert any("do not determine the blur" in warning for warning in smooth.summary().warnings)
    assert smooth.summary().width.upper < 15 and "cuts" not in " ".join(smooth.summary().warnings)
    y = lagged(np.random.default_rng(1).standard_normal(107).cumsum(), 6, 8) + 0.01 * noise
    cut = gt.recover(gt.Windows.sliding(x, 8, align="end"), y, "exponential", "matern12")
    assert any("cuts the sensor's response short" in warning for warning in cut.summary().warnings)


def test_an_indicators_own_noise_is_not_passed_on_in_full():
    noisy = RELATED.rolling(5, center=True, min_periods=1).mean()
    truth = 10 + 2 * noisy.to_numpy() + 0.2 * NOISE[1]
    noisy += 1.5 * NOISE[3]
    result = gt.recover(QUARTERS, truth[:90].reshape(-1, 3).sum(-1), "sum", "matern12", indicators=noisy)
    within = [values[:90].reshape(-1, 3) for values in (result.predict(MONTHS).mean, 1.5 * NOISE[3])]
    found, own = (np.diff(values, 2).flatten() for values in within)
    assert 0 <= found @ own / (own @ own) < 0.7 * result.summary().coefficients["exports"].mean


def test_an_indicators_cycle_carries_over_in_proportion_though_its_trend_does_not():
    pattern, years = np.tile([0.7, 1.1, 0.9, 1.3], 24), gt.Windows.intervals(MONTHS[::4], MONTHS[::4] + 4, 1)
    growth = MONTHS / 60 + 0.05 * draw(96, 8, 3)
    truth, related = 50 * np.exp(growth / 2) * pattern, pd.Series(np.exp(growth) * pattern)
    totals = truth.reshape(-1, 4).sum(-1)
    result = gt.recover(years, totals, "sum", "matern12", indicators=related, positive=True, season=4)
    assert error(result, MONTHS, truth) < 0.05 * np.var(truth - np.repeat(totals / 4, 4))


@pytest.mark.parametrize("power", [0.4, 1.0, 2.0])
def test_a_cycle_carries_over_more_strongly_to_a_signal_that_swings_more(power):
    years = gt.Windows.intervals(MONTHS[::4], MONTHS[::4] + 4, 1)
    related = pd.Series(np.tile([0.9, 1.0, 0.95, 1.15], 24) * np.exp(0.1 * draw(96, 6, 3, "matern32")))
    truth = 50 * related.to_numpy() ** power
    totals = truth.reshape(-1, 4).sum(-1)
    result = gt.recover(years, totals, "sum", "matern32", indicators=related, positive=True, season=4)
    found, theirs = (np.log(f).reshape(-1, 4).mean(0) for f in (result.predict(MONTHS).mean, related.values))
    carried = np.ptp(found) / np.ptp(theirs)
    assert abs(carried - power) < 0.65 * abs(1 - power) + 0.05


def test_a_usual_profile_whose_totals_never_change_carries_over_as_it_is():
    years, profile = gt.Windows.intervals(MONTHS[::4], MONTHS[::4] + 4, 1), np.tile([0.7, 1.1, 0.9, 1.3], 24)
    truth = 50 * profile * np.exp(0.2 * draw(96, 8, 3, "matern32"))
    totals, related = truth.reshape(-1, 4).sum(-1), pd.Series(profile + 1e-4 * NOISE[0])
    result = gt.recover(years, totals, "sum", "matern32", indicators=related, positive=True, season=4)
    assert error(result, MONTHS, truth) < 0.1 * np.var(truth - np.repeat(totals / 4, 4))


def test_a_cycle_that_falls_to_zero_multiplies_a_signal_whose_totals_it_does_not_explain():
    hours = np.arange(24 * 20)
    clear = np.sin((hours % 24 - 6) / 12 * np.pi).clip(0)
    truth = clear * np.repeat(np.random.default_rng(0).beta(3, 1.2, 20), 24)
    days = gt.Windows.intervals(hours[::24], hours[::24] + 24, 1)
    result = gt.recover(days, truth.reshape(-1, 24).sum(1), "sum", indicators=pd.Series(clear), positive=True)
    mean = result.predict(hours).mean
    assert np.mean((mean - truth) ** 2) < 0.05 * truth.var()
    assert mean[clear == 0].max() < 0.05


def test_a_width_stays_in_doubt_on_a_long_record():
    y = lagged(draw(1469, 30, 0, "matern12"), 14, 70) + 0.01 * np.random.default_rng(1).standard_normal(1400)
    windows = gt.Windows.sliding(np.arange(1400), 70, align="end")
    width = gt.recover(windows, y, "exponential", "matern32").summary().width
    assert width.lower < 14 < width.upper and width.upper > 2 * width.lower


@pytest.mark.parametrize("positive", [True, False])
def test_every_width_is_weighed_however_far_its_evidence_trails(positive):
    y = lagged(np.exp(draw(240, 2, 0, "matern12")), 8, 41) + 0.005 * np.resize(NOISE, 200)
    windows = gt.Windows.sliding(np.arange(200), 41, align="end")
    with patch.object(averaging, "mode_probabilities", wraps=averaging.mode_probabilities) as weighed:
        gt.recover(windows, y, "exponential", "matern52", positive=positive)
    (found,) = weighed.call_args.args
    widths = {width for modes in found for width in modes.hypothesis.tolist()}
    assert len(widths) == len(found[0].objective.sensors.names)
