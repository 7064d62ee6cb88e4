"""What the windows cannot see has a stated prior, and a blank row is no row."""

import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt
from scripts.benchmarks import corpus
from scripts.benchmarks.cases import draw
from tests.reference import assert_close

HOURS = np.arange(24 * 20)
LOAD = 100 + 5 * draw(len(HOURS), 70, 0) + 14 * np.sin(2 * np.pi * HOURS / 24)
DAILY = LOAD.reshape(-1, 24).mean(-1)
DAYS = gt.Windows.intervals(HOURS[::24], HOURS[::24] + 24, 1)


def held(result, x=HOURS, truth=LOAD):
    return gt.analysis.coverage(truth, *result.predict(x).interval())


def test_a_hidden_cycle_widens_the_band_and_the_summary_says_so():
    told, implied, denied = (
        gt.recover(DAYS, DAILY, "mean", "matern52", season=each) for each in (24, None, False)
    )
    assert held(told) > 0.95 and held(told) > held(implied) > 3 * held(denied)
    assert told.summary().hidden_periods == (24.0,) and told.summary().assumed > 0.8
    assert "finer readings" in " ".join(str(told.summary()).split()) and denied.summary().assumed == 0
    prediction = told.predict(HOURS)
    for values in (prediction.mean, *prediction.sample(3, seed=0)):
        assert_close(values.reshape(-1, 24).mean(-1), DAILY, 1e-6)
    assert told.observe(DAYS, "mean").stddev.max() < 1e-3


def test_the_band_of_a_hidden_cycle_is_heavy_tailed_and_agrees_with_its_samples():
    prediction = gt.recover(DAYS, DAILY, "mean", "matern52", season=24).predict([100, 106])
    (half, most), samples = (
        (prediction.interval(level).upper for level in (0.5, 0.99)),
        prediction.sample(20000, 0),
    )
    assert ((most - prediction.mean) > 1.5 * 2.576 / 0.674 * (half - prediction.mean)).all()
    assert np.abs((samples > half).mean(0) - 0.25).max() < 0.02
    assert_close(prediction.covariance().diagonal().copy(), prediction.variance, 1e-7)


def test_dates_imply_a_week_behind_monthly_totals():
    months = pd.period_range("2023-01", periods=18, freq="M")
    y = pd.Series(months.days_in_month * (50 + 3 * draw(18, 4, 0)), months)
    result = gt.recover(gt.Windows.periods(months, "1d"), y, "sum", "matern32")
    assert result.summary().hidden_periods == pytest.approx((7.0,), rel=1e-4)


def test_several_periods_are_each_carried_across_a_gap():
    x = np.arange(150)
    signal = np.sin(2 * np.pi * x / 5) + 2 * np.cos(2 * np.pi * x / 17) + 0.05 * draw(150, 10, 0)
    y = np.where((x > 60) & (x < 100), np.nan, signal)
    prediction = gt.recover(gt.Windows.sliding(x, 1), y, "mean", "matern32", season=[5, 17]).predict(x)
    assert np.abs(prediction.mean - signal).max() < 0.25


@pytest.mark.parametrize("weights", ["mean", "symmetric"])
def test_a_blank_row_is_the_same_as_no_row(weights):
    x = np.arange(140)
    y = pd.Series(60 + 4 * draw(140, 12, 0)).rolling(7).mean().where(x % 7 == 6).to_numpy()
    blank = gt.recover(gt.Windows.sliding(x, 7, align="end"), y, weights, "matern32")
    without = gt.recover(gt.Windows.sliding(x[6::7], 7, 1, "end"), y[6::7], weights, "matern32")
    assert_close(blank.predict(x).mean, without.predict(x).mean, 1e-7)
    assert_close(blank.predict(x).stddev, without.predict(x).stddev, 1e-5)
    assert blank.summary().missing == 120


def test_a_few_more_observations_barely_move_a_long_signals_answer():
    x = np.arange(1030)
    y = np.convolve(draw(1034, 3, 0, "matern32"), np.ones(5) / 5, "valid") + 0.03 * np.sin(x**2.0)
    shorter, longer = (
        gt.recover(gt.Windows.sliding(x[:n], 5), y[:n], "mean").predict(x[:1000]) for n in (1020, 1030)
    )
    assert np.abs((shorter.mean - longer.mean) / shorter.stddev).mean() < 0.1
    assert np.abs(longer.stddev / shorter.stddev - 1).max() < 0.15


def test_grain_that_a_smooth_blur_hides_is_in_the_band():
    generator, taps = np.random.default_rng(0), np.exp(-((np.arange(-6, 7) / 2) ** 2) / 2)
    truth = draw(132, 4, 0, "matern52") + 0.06 * generator.standard_normal(132)
    y = np.convolve(truth, taps / taps.sum(), "valid") + 0.02 * generator.standard_normal(120)
    x = np.arange(6, 126)
    assert held(gt.recover(gt.Windows.sliding(x, 13), y, taps / taps.sum()), x, truth[x]) > 0.9


def test_a_hidden_cycle_that_is_given_is_weighed_against_a_slight_one():
    days = np.arange(6, 90)
    truth = 100 * np.exp(0.3 * draw(90, 6, 0, "matern32"))
    sums = np.convolve(truth, np.ones(7), "valid").round(1)
    result = gt.recover(gt.Windows.sliding(days, 7, align="end"), sums, "sum", positive=True, season=7)
    assert sum(share for name, share in result.summary().kernels.items() if "season" not in name) > 0.2
    assert result.summary().hidden_periods == (7.0,)


def test_days_that_only_scatter_more_are_not_taken_for_far_higher_ones():
    days = np.arange(200)
    truth = 100 + np.random.default_rng(1).standard_normal(200) * np.resize([2, 2, 2, 2, 2, 9, 9], 200)
    means = np.convolve(truth, np.ones(7) / 7, "valid").round(2)
    result = gt.recover(gt.Windows.sliding(days[6:], 7, align="end"), means, "mean", positive=True, season=7)
    assert np.abs(result.predict(days).mean - truth).max() < 30


def test_a_pattern_too_large_to_infer_from_a_steady_level_stays_in_the_band():
    days, generator = np.arange(200), np.random.default_rng(0)
    pattern, scatter = np.resize([1.06] * 5 + [0.85] * 2, 200), np.resize([1, 1, 1, 1, 1, 4, 4], 200)
    truth = (5000 * pattern + 60 * scatter * generator.standard_normal(200)).round()
    sums = np.convolve(truth, np.ones(7), "valid")
    result = gt.recover(gt.Windows.sliding(days[6:], 7, align="end"), sums, "sum", counts=True, season=7)
    assert held(result, days, truth) > 0.9


def test_counts_in_groups_of_five_may_heap_at_round_numbers():
    ages = np.arange(80)
    expected = 20_000 * np.exp(-(((ages - 35) / 22) ** 2)) * np.resize([1.12, 0.92, 1.0, 1.02, 0.94], 80)
    truth = np.random.default_rng(0).poisson(expected)
    groups, totals = gt.Windows.intervals(ages[::5], ages[::5] + 5, 1), truth.reshape(-1, 5).sum(-1)
    implied, denied = (gt.recover(groups, totals, "sum", counts=True, season=each) for each in (None, False))
    assert held(implied, ages, truth) > 0.9 and held(denied, ages, truth) < 0.7
    assert implied.summary().hidden_periods == (5.0,)
    assert gt.recover(groups, totals, "sum", "matern32", counts=False).summary().hidden_periods == ()


def test_a_large_weekday_pattern_is_not_invented_behind_real_rolling_means(corpus_dir):
    problem = corpus.load(corpus_dir)["bikes_rolling7"]
    assert corpus.score({"bikes": problem}, False)["error"].item() < 0.5


def quarters_of_a_peaked_year(seed):
    """Each year is the mirror image of itself about November, and some months scatter more than others."""
    months, generator = np.arange(144), np.random.default_rng(seed)
    turn = 2 * np.pi * (months - 10) / 12
    scatter = np.where(months % 12 >= 9, 0.2, 0.02) * np.repeat(generator.standard_normal(48), 3)
    truth = 100 * np.exp(0.4 * np.cos(turn) + 0.3 * np.cos(2 * turn) + scatter + 0.2 * draw(144, 30, seed))
    windows = gt.Windows.intervals(months[::3], months[::3] + 3, 1)
    return gt.recover(windows, truth.reshape(-1, 3).sum(-1), "sum", "matern12", positive=True, season=12)


@pytest.mark.parametrize("seed", range(3))
def test_the_phase_that_no_window_sees_is_left_to_the_band(seed):
    months = np.arange(144)
    prediction = quarters_of_a_peaked_year(seed).predict(months)
    lean = 2 * np.mean(np.log(prediction.mean) * np.sin(4 * np.pi * (months - 10) / 12))
    assert abs(lean) < 0.03
    assert np.all(prediction.stddev > 0.05 * prediction.mean)


def test_a_wave_in_step_with_the_windows_goes_on_beyond_them_and_is_saved(tmp_path):
    result, later = quarters_of_a_peaked_year(0), np.arange(144, 168)
    mean = result.predict(later).mean
    for found in (mean, result.to_model().predict(later).mean.detach().numpy()):
        assert 0.2 < 2 * np.mean(np.log(found) * np.cos(4 * np.pi * (later - 10) / 12)) < 0.5
    assert any(term.period and term.period.mean == pytest.approx(6) for term in result.summary().terms)
    result.save(tmp_path / "year.gpmm")
    assert_close(gt.load(tmp_path / "year.gpmm").predict(later).mean, mean)
