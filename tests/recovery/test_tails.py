"""Jumps, spikes and outliers are inferred with no argument."""

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.training.scales import Cavities, _run_sums, inferred
from scripts.benchmarks.cases import FLAT, blurred, draw, kicked
from tests.recovery.planted import assert_same
from tests.reference import assert_close


@pytest.mark.parametrize("fading", [np.inf, 6.0], ids=["steps", "spikes"])
def test_steps_and_decaying_spikes_come_back_sharp(fading):
    problem = kicked(fading, 0, count=150, kicks=4)
    result = gt.recover(problem.windows, problem.y, problem.weights)
    assert "jumps" in next(iter(result.summary().kernels))
    assert np.mean((result.predict().mean - problem.truth) ** 2) < 0.05 * np.mean(
        (problem.y - problem.truth) ** 2
    )


@pytest.mark.parametrize("seed", range(1, 5))
def test_outliers_do_not_hide_in_the_noise_that_they_inflate(seed):
    problem, rows = blurred(draw(66, 4, seed, "matern32"), FLAT, 0.02, seed + 1), (12, 25, 44)
    y = problem.y + 2 * np.isin(np.arange(60), rows)
    assert gt.recover(problem.windows, y, "mean").summary().outliers == rows


def test_a_peak_that_the_stated_blur_could_not_show_draws_a_warning():
    x = np.arange(120)
    y = np.sin(x / 20) + 5 * np.exp(-((x - 60) ** 2) / 2) + 0.02 * np.random.default_rng(0).normal(size=120)
    bell = np.exp(-(np.arange(-12, 13) ** 2) / 32)
    summary = gt.recover(gt.Windows.sliding(x, 25), y, bell / bell.sum()).summary()
    assert any("Check the weights" in warning for warning in summary.warnings)


def test_outliers_are_listed_and_do_next_to_no_harm(tmp_path, device):
    problem, rows = blurred(draw(66, 4, 0, "matern32"), FLAT, 0.02, 1), [7, 30, 31]
    y = problem.y + 2 * np.isin(np.arange(60), rows)
    gt.recover(problem.windows[torch.arange(59, -1, -1)], y[::-1], "mean", device=device).save(
        tmp_path / "fit.gpmm"
    )
    result = gt.load(tmp_path / "fit.gpmm")
    assert result.summary().outliers == (28, 29, 52) and "3 discounted" in str(result.summary())
    assert 0.01 < result.summary().noise_stddev.mean < 0.04
    without = gt.recover(problem.windows, np.where(y == problem.y, y, np.nan), "mean").predict(problem.x)
    assert np.abs((result.predict(problem.x).mean - without.mean) / without.stddev).max() < 1


def test_signals_with_jumps_get_in_a_batch_what_they_get_alone():
    problems = [kicked(fading, 1, count=60, kicks=2) for fading in (np.inf, 6.0)]
    windows, weights = problems[0].windows, problems[0].weights
    batch = gt.recover(windows, np.stack([p.y for p in problems]), weights, positive=False)
    assert_same(
        batch[0].predict(), gt.recover(windows, problems[0].y, weights, positive=False).predict(), 0.05
    )


def test_a_scale_gives_its_term_the_second_moment_of_the_mixture():
    generator, sizes, shares = (
        np.random.default_rng(0),
        np.array([1e-3, 0.3, 20.0]),
        np.array([0.9, 0.07, 0.03]),
    )
    precision, mean = generator.uniform(0.5, 30, 12), generator.normal(0, 1.5, 12)
    cavities = Cavities(*(torch.tensor(values)[None] for values in (precision, (precision * mean) ** 2)))
    found = inferred(cavities, torch.tensor(sizes)[None], torch.tensor(shares)[None, None], (1,), 1.0)
    grid = np.linspace(-12, 12, 48001)[:, None]

    def second_moment(prior):
        density = prior * np.exp(-precision * (grid - mean) ** 2 / 2)
        return (grid**2 * density).sum(0) / density.sum(0)

    mixture = (found.shares[0, 0].numpy() * np.exp(-(grid**2) / (2 * sizes)) / np.sqrt(sizes)).sum(
        -1, keepdims=True
    )
    assert_close(
        second_moment(np.exp(-(grid**2) / (2 * found.variances[0].numpy()))), second_moment(mixture), 1e-6
    )


@pytest.mark.parametrize("run", [1, 7, 16, 48])
def test_sums_over_runs_agree_with_numpy(run):
    values = torch.randn(60, dtype=torch.float64)
    assert_close(_run_sums(values, run), np.convolve(values.numpy(), np.ones(run), "valid"))


def test_the_smooth_peaks_of_a_spectrum_are_taken_for_swells():
    x, bell = np.arange(260), np.exp(-(np.arange(-12, 13) ** 2) / 32)
    peaks = ((70, 3.0, 5e4), (200, 3.5, 4e3))
    truth = 150 + sum(height * np.exp(-((x - at) ** 2) / (2 * width**2)) for at, width, height in peaks)
    y = np.random.default_rng(0).poisson(np.convolve(truth, bell / bell.sum(), "valid"))
    result = gt.recover(gt.Windows.sliding(x[12:-12], 25), y, bell / bell.sum(), counts=True)
    assert sum(share for name, share in result.summary().kernels.items() if "swells" in name) > 0.5
    errors = (np.mean((each - truth[12:-12]) ** 2) for each in (result.predict(x[12:-12]).mean, y))
    assert next(errors) < 0.003 * next(errors)
