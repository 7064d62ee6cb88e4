import json

import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt
from gpmm_torch.results.diagnostics import leave_one_out, likeliest
from gpmm_torch.solvers.dense import assemble
from scripts.benchmarks.cases import FLAT, TRIANGLE, blurred, draw
from tests.reference import assert_close

SIGNAL = draw(206, 2, 0, "matern32")
PROBLEM = blurred(SIGNAL, FLAT, 0.01, 1)


def summary_of(y=PROBLEM.y, size=7, weights="mean", **options):
    return gt.recover(gt.Windows.sliding(PROBLEM.x, size), y, weights, "matern32", **options).summary()


def warns(summary, words):
    return any(words in warning for warning in summary.warnings)


def test_a_sound_fit_reports_the_truth_and_no_warning():
    summary = summary_of(weights="symmetric")
    assert all(weight.lower < 1 / 7 < weight.upper for weight in summary.weights)
    assert summary.noise_stddev.lower < 0.01 * SIGNAL.std() < summary.noise_stddev.upper
    assert 0.85 < summary.residuals.spread < 1.15
    assert summary.blind_periods[0] == pytest.approx(7, rel=0.01)
    assert summary.converged
    assert summary.warnings == ()
    assert json.loads(json.dumps(summary.to_dict()))["kernels"] == {"matern32": pytest.approx(1)}


def test_leave_one_out_residuals_are_those_of_leaving_one_out():
    ensemble = gt.recover(PROBLEM.windows[:30], PROBLEM.y[:30], "mean", "matern32")._ensemble
    model = likeliest(ensemble)
    matrix, noise = (values.squeeze().numpy() for values in assemble(model.system))
    covariance, y, others = matrix + noise * np.eye(30), model.residual.squeeze().numpy(), np.arange(30) != 11
    gain = np.linalg.solve(covariance[others][:, others], covariance[others, 11])
    expected = (y[11] - gain @ y[others]) / np.sqrt(covariance[11, 11] - gain @ covariance[others, 11])
    assert_close(leave_one_out(model)[11], expected, 1e-7)


def test_more_noise_resolves_less():
    assert summary_of(blurred(SIGNAL, FLAT, 0.3, 1).y).finest_period > 2 * summary_of().finest_period


@pytest.mark.parametrize("size", [4, 11])
def test_a_wrong_window_is_named(size):
    assert warns(summary_of(size=size), "spans 7 observations")


def test_an_undetermined_blur_is_admitted():
    problem = blurred(draw(66, 4, 0), TRIANGLE, 0.1, 1)
    assert warns(gt.recover(problem.windows, problem.y, kernel="rbf").summary(), "do not determine the blur")


def test_an_outlier_and_error_bars_that_are_too_large_are_noticed():
    assert warns(summary_of(PROBLEM.y + 3 * (PROBLEM.x == 90)), "standard deviations from")
    assert warns(summary_of(noise=1.0), "too wide")


def test_times_are_described_and_plotted_in_their_own_units(tmp_path):
    times = pd.date_range("2024-01-01", periods=len(PROBLEM.y), freq="h", tz="Asia/Tokyo")
    result = gt.recover(
        gt.Windows.sliding(times, 7), pd.Series(PROBLEM.y, times, name="$a$"), kernel="matern32"
    )
    assert " hours" in str(result.summary())
    signal, weights, spectra = result.plot(tmp_path / "plot.png").axes
    assert (tmp_path / "plot.png").stat().st_size > 10_000
    assert signal.get_ylabel() == "$a$"
    assert_close(signal.lines[1].get_ydata().copy(), PROBLEM.y)
    assert_close(weights.lines[0].get_xdata().copy(), np.arange(-3, 4) / 24)
    assert len(spectra.lines) == 2


def test_a_field_is_plotted_as_maps(tmp_path):
    centres = np.random.default_rng(0).uniform(0, 5, (30, 1, 2))
    windows = gt.Windows(centres + np.array([[0, 0], [0.3, 0], [0, 0.3]]), dims=2)
    figure = gt.recover(windows, np.sin(centres).sum((1, 2)), "mean", "matern52").plot(tmp_path / "field.png")
    assert [axes.get_title() for axes in figure.axes[:2]] == ["recovered", "standard deviation"]
