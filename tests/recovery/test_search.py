"""The search finds the sensor and the kind of signal that were planted."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.recovery import inference, search
from gpmm_torch.recovery.arguments import Settings
from gpmm_torch.recovery.fit import fit_ensemble
from gpmm_torch.recovery.policy import POLICY
from gpmm_torch.results.predictive import Predictive
from scripts.benchmarks import accuracy, cases
from scripts.benchmarks.cases import FLAT, blurred, draw


def judged(problem, **options):
    """The result, its error as a share of interpolation's, and its coverage."""
    result = gt.recover(problem.windows, problem.y, problem.weights, **options)
    prediction = result.predict(problem.x)
    lines = np.interp(problem.x, problem.windows.centres[:, 0].numpy(), problem.y)
    error = np.mean((prediction.mean - problem.truth) ** 2) / np.mean((lines - problem.truth) ** 2)
    return result, error, gt.analysis.coverage(problem.truth, *prediction.interval())


def favourite(shares):
    return next(iter(shares))


def test_a_deep_local_optimum_is_escaped():
    taps = np.array([0.5, 1.2, 0.8, 1.1, 1.0, 0.9, 1.3, 0.9, 1.0, 1.1, 0.8, 1.2, 0.5]) / 12.3
    result, error, _ = judged(blurred(draw(312, 2, 0, "matern32"), taps, 0.001, 1), kernel="matern32")
    assert np.abs(result.weights - taps).max() < 0.01
    assert error < 0.1


def test_a_window_narrower_than_stated_is_found_and_reported():
    taps = np.array([0, 0, 1, 1, 1, 1, 1, 0, 0]) / 5
    result, _, _ = judged(blurred(draw(208, 1.5, 0, "matern32"), taps, 0.002, 1), kernel="matern32")
    assert np.abs(result.weights - taps).max() < 0.02
    assert any("narrower" in warning for warning in result.summary().warnings)


def test_an_unblurred_signal_is_left_unblurred():
    walk = np.cumsum(np.random.default_rng(0).standard_normal(156))
    result, _, _ = judged(blurred(walk, np.eye(7)[3], 0.01, 1))
    assert result.weights[3] > 0.95
    assert any("no blur" in warning for warning in result.summary().warnings)


def test_a_lagging_sensor_is_corrected():
    taps = np.exp(np.arange(9) / 3) / np.exp(np.arange(9) / 3).sum()
    problem = cases.trailing(blurred(draw(157, 4, 0, "matern32"), taps, 0.01, 1), "free")
    result, error, coverage = judged(problem, kernel="matern32")
    assert result.weights[-1] > 3 * result.weights[0]
    assert error < 0.3
    assert coverage > 0.85


def test_a_step_is_taken_for_a_jump():
    result, error, _ = judged(blurred(1.0 * (np.arange(66) > 28), FLAT, 0.02, 0))
    assert "jumps" in favourite(result.summary().kernels)
    assert error < 0.05


def test_a_season_is_found_and_carried_forward():
    x = np.arange(200)
    signal = np.sin(2 * np.pi * x / 12.3) + 0.5 * np.cos(4 * np.pi * x / 12.3) + 0.1 * draw(200, 8, 0)
    problem = blurred(signal[:150], np.ones(3) / 3, 0.02, 1)
    result = gt.recover(problem.windows, problem.y, "mean")
    assert "season" in favourite(result.summary().kernels)
    assert np.abs(result.predict(x[150:]).mean - signal[150:]).max() < 0.5


def test_a_given_period_fills_a_long_gap():
    x = np.arange(120)
    signal = np.where(x % 7 < 5, 1.0, 0.0) + 0.05 * draw(120, 10, 0)
    problem = blurred(signal, np.ones(3) / 3, 0.01, 1)
    y = np.where((problem.x > 40) & (problem.x < 80), np.nan, problem.y)
    prediction = gt.recover(problem.windows, y, "mean", "matern32", period=7).predict(x[45:75])
    assert np.abs(prediction.mean - signal[45:75]).max() < 0.2


def test_the_band_follows_a_varying_amplitude():
    problem = blurred(draw(156, 2, 0, "matern32") * np.where(np.arange(156) < 78, 0.05, 1), FLAT, 0.02, 1)
    stddev = gt.recover(problem.windows, problem.y, "mean").predict(problem.x).stddev
    assert stddev[100:].mean() > 3 * stddev[:50].mean()


def test_a_weekday_pattern_is_recovered_from_the_means_that_hide_it():
    result, error, coverage = judged(cases.counts(None)[1])
    assert "season" in favourite(result.summary().kernels)
    assert error < 0.1
    assert coverage > 0.85


def test_between_separate_windows_the_band_allows_that_noise_is_signal():
    signal = 3 * draw(420, 40, 0) + 0.5 * np.random.default_rng(1).standard_normal(420)
    starts, y = np.arange(0, 420, 7), signal.reshape(-1, 7).mean(-1)
    windows = gt.Windows.intervals(starts, starts + 7, 1)
    unsure, told = (
        gt.recover(windows, y, noise=noise).predict(np.arange(420)) for noise in ("learn", 0.25 / 7)
    )
    assert unsure.stddev.mean() > 1.5 * told.stddev.mean()


@pytest.mark.parametrize("gaps", [False, True])
def test_a_long_signal_is_searched_on_stretches_and_finished_whole(gaps):
    generator = np.random.default_rng(0)
    signal = np.convolve(generator.standard_normal(3040), 0.7 ** np.arange(35), "valid")
    problem = blurred(signal, FLAT, 0.01, 1)
    kept = generator.random(len(problem.y)) > 0.05 * gaps
    windows = gt.Windows.sliding(problem.x[kept], 7, 1)
    result = gt.recover(windows, problem.y[kept], kernel="matern12")
    prediction = result.predict(problem.x)
    assert np.abs(result.weights - FLAT).max() < 0.005
    assert 0.92 < gt.analysis.coverage(problem.truth, *prediction.interval()) < 0.98


@pytest.mark.parametrize(("taps", "on_stretches"), [(7, True), (61, False)])
def test_stretches_whose_windows_would_overlap_are_not_searched_apart(taps, on_stretches):
    problem = blurred(draw(1100 + taps, 20, 0, "matern32"), np.full(taps, 1 / taps), 0.02, 1)
    with patch.object(search, "finished", wraps=search.finished) as finished:
        gt.recover(problem.windows, problem.y, "mean", "matern32")
    assert finished.called == on_stretches


@pytest.mark.parametrize(("name", "every"), [("heart", 1), ("sparse", 2), ("nino", 2), ("weekly", 3)])
def test_real_data_meets_its_targets(name, every, data_dir):
    case = cases.CASES[name]
    scores = accuracy.measure(case, data_dir, [], every)
    assert np.median(scores["recover"].error / scores["linear"].error) <= case.error
    assert scores["recover"].coverage.mean() >= case.coverage


def test_the_accuracy_report_scores_every_method():
    *_, targets, methods = accuracy.report(["rbf", "heart"], None, baselines=True, every=20)
    assert "RBF draws, blind: error" in targets
    header, _, row = (line.split("|") for line in methods.splitlines())
    errors = {name.strip(): cell.split(";")[0] for name, cell in zip(header, row, strict=True)}
    assert float(errors["recover"]) < float(errors["spline"])
    assert 0 < float(errors["Wiener"]) < 1


def test_stretches_are_searched_and_finished_alike_on_any_device(device):
    problem = blurred(np.exp(draw(106, 6, 0, "matern32")), FLAT, 0.02, 1)
    settings = Settings("mean", "matern12", "fixed", positive=True, policy=replace(POLICY, searched=64))

    def means(place):
        windows, y = problem.windows.to(place), torch.tensor(problem.y).view(1, 1, -1).to(place)
        return Predictive.at(fit_ensemble(windows, y, settings), windows.anchors).moments.mean.cpu()

    found = means(device).numpy().ravel()
    assert np.allclose(found, means("cpu").numpy().ravel(), rtol=1e-4)
    assert np.mean((found - problem.truth) ** 2) < np.mean((problem.y - problem.truth) ** 2)


def test_heights_and_scales_move_together_on_the_whole_of_a_long_record():
    generator, lag = np.random.default_rng(0), 0.7 ** np.arange(6)
    truth = 20 + np.convolve(4000.0 * (np.arange(205) % 23 == 9), 0.8 ** np.arange(60))[:205]
    y = generator.poisson(np.convolve(truth, lag / lag.sum(), "valid"))
    windows = gt.Windows.sliding(np.arange(200), 6, align="end")
    settings = Settings(lag[::-1] / lag.sum(), counts=True, policy=replace(POLICY, searched=128))
    with patch.object(inference, "swept", wraps=inference.swept) as swept:
        fitted = fit_ensemble(windows, torch.tensor(y).double().view(1, 1, -1), settings)
    assert {call.args[0].signals.windows.count for call in swept.call_args_list if call.args[-1]} == {200}
    mean = Predictive.at(fitted, windows.anchors).moments.mean.numpy().ravel()
    assert np.mean((mean - truth[5:]) ** 2) < 0.01 * np.mean((y - truth[5:]) ** 2)
