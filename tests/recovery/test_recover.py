"""What `recover` accepts, and what must not change its answer."""

import copy
import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch import errors
from scripts.benchmarks.cases import FLAT, blurred, draw
from tests.reference import assert_close

PROBLEM = blurred(draw(66, 4, 1, "matern32"), FLAT, 0.02, 0)
X, Y = PROBLEM.x.astype(float), PROBLEM.y
QUICK = {"weights": "mean", "kernel": "matern32"}


def sliding(x=X, size=7):
    return gt.Windows.sliding(x, size)


@pytest.fixture(scope="module")
def default():
    return gt.recover(sliding(), Y)


def test_the_default_call_beats_the_observations(default):
    prediction = default.predict(X)
    assert np.mean((prediction.mean - PROBLEM.truth) ** 2) < 0.5 * np.mean((Y - PROBLEM.truth) ** 2)
    assert default.weights.shape == (7,)
    assert_close(default.weights.sum(), 1.0)


@pytest.mark.parametrize(
    ("x_scale", "x_shift", "y_scale", "y_shift"), [(1e9, 0, 1e-9, 0), (1e-9, 0, 1e9, 0), (1, 1e9, 1, -1e9)]
)
def test_units_change_nothing_else(default, x_scale, x_shift, y_scale, y_shift):
    x = X * x_scale + x_shift
    moved, expected = gt.recover(sliding(x), Y * y_scale + y_shift), default.predict(X)
    assert_close((moved.predict(x).mean - y_shift) / y_scale, expected.mean, 1e-4)
    assert_close(moved.predict(x).stddev / y_scale, expected.stddev, 1e-3)
    assert_close(moved.weights, default.weights, 1e-3)


def test_a_seed_fixes_the_result_and_leaves_torchs_own_alone():
    state = torch.get_rng_state()
    first, again, other = (
        gt.recover(sliding(), Y, kernel="matern32", seed=s).predict(X).stddev for s in (1, 1, 2)
    )
    assert torch.equal(torch.get_rng_state(), state)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_order_and_the_form_of_the_windows_do_not_matter():
    order = np.random.default_rng(0).permutation(len(X))
    weights, noise = 1 + np.random.default_rng(1).random((len(X), 7)), np.linspace(0.01, 0.05, len(X))
    plain = gt.recover(sliding(), Y, weights, "matern32", noise=noise)
    locations = sliding().locations.numpy()[order]
    shuffled = gt.recover(locations, Y[order], weights[order], "matern32", noise=noise[order])
    assert_close(shuffled.predict(X).mean, plain.predict(X).mean, 1e-6)
    assert_close(shuffled.weights, weights[order])


def test_sums_are_means_in_other_units():
    sums, means = gt.recover(sliding(), 7 * Y, "sum", "matern32"), gt.recover(sliding(), Y, **QUICK)
    assert_close(sums.predict(X).mean, means.predict(X).mean, 1e-6)
    assert_close(sums.summary().noise_stddev.mean, 7 * means.summary().noise_stddev.mean, 1e-5)


def test_results_come_back_in_the_kind_given():
    expected = gt.recover(sliding(), Y, **QUICK).predict(X).mean
    assert isinstance(expected, np.ndarray)
    with torch.inference_mode():
        tensor = gt.recover(sliding(), torch.tensor(Y, dtype=torch.float32), **QUICK).predict(X).mean
    assert tensor.dtype == torch.float32
    assert_close(tensor, expected, 1e-3)
    times = pd.date_range("2024-03-29", periods=len(Y), freq="h", tz="Europe/Paris")
    series = gt.recover(sliding(times), pd.Series(Y, times, name="flow"), **QUICK).predict()
    assert series.mean.index.equals(times.as_unit(series.mean.index.unit))
    assert series.interval().upper.name == "flow"
    assert_close(series.mean.to_numpy().copy(), expected, 1e-6)


def test_the_device_changes_nothing(default, device):
    result = gt.recover(sliding(), Y, device=device)
    prediction = result.predict(X)
    assert np.abs(prediction.mean - default.predict(X).mean).max() < 0.1 * prediction.stddev.min()
    assert prediction.sample(3).shape == (3, len(X))
    assert result.summary().converged


def test_samples_and_covariance_agree_with_the_bands(default):
    prediction = default.predict(X[::6] + 0.3)
    covariance, samples = prediction.covariance(), prediction.sample(6000, seed=0)
    assert_close(covariance.diagonal().copy(), prediction.variance, 1e-7)
    assert_close(np.cov(samples.T), covariance, 0.12)
    assert np.abs(samples.mean(0) - prediction.mean).max() < 0.06 * prediction.stddev.max()


def test_fixed_uncertainty_is_the_papers_posterior_at_the_best_parameters():
    result = gt.recover(sliding(), Y, kernel="matern52", uncertainty="fixed")
    summary, level = result.summary(), float(result.to_model().mean.constant.detach())
    (term,), kernel = summary.terms, gk.ScaleKernel(gk.MaternKernel(2.5)).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = term.variance.mean, term.lengthscale.mean
    expected = gt.GPMM(sliding(), Y - level, kernel, result.weights, summary.noise_stddev.mean**2).predict(X)
    assert_close(result.predict(X).mean, level + expected.mean, 1e-6)
    assert_close(result.predict(X).stddev, expected.stddev, 1e-6)


def test_a_kernel_of_ones_own_is_in_the_callers_units_and_left_untouched():
    x = 1000 * np.arange(60.0)
    windows, truth = sliding(x, 3), np.sin(2 * np.pi * np.arange(0, 90_000, 1000) / 11_500)
    y = np.sin(2 * np.pi * windows.locations.numpy() / 11_500).mean(-1) + 0.01 * np.random.default_rng(
        0
    ).normal(size=60)
    kernel = gk.ScaleKernel(gk.PeriodicKernel())
    kernel.base_kernel.period_length = 11_400.0
    before = copy.deepcopy(kernel.state_dict())
    assert_close(gt.recover(windows, y, "mean", kernel).predict(np.arange(0, 90_000, 1000)).mean, truth, 0.03)
    assert all(torch.equal(value, before[name]) for name, value in kernel.state_dict().items())


def test_an_unset_lengthscale_starts_from_the_data():
    own = gt.recover(sliding(1e6 * X), Y, "mean", gk.MaternKernel(1.5)).predict(1e6 * X)
    named = gt.recover(sliding(), Y, **QUICK).predict(X)
    assert np.abs(own.mean - named.mean).max() < 0.3 * named.stddev.min()


def test_known_error_bars_discount_the_bad_observations():
    y, noise = Y.copy(), np.full(len(Y), 0.02**2)
    y[30], noise[30] = 50.0, 50.0**2
    prediction = gt.recover(sliding(), y, noise=noise, **QUICK).predict(X)
    assert np.abs(prediction.mean - PROBLEM.truth).max() < 0.6


def test_rounding_counts_as_noise():
    result = gt.recover(sliding(), (20 * Y).round() / 20, noise=0.0, **QUICK)
    assert_close(result.summary().noise_stddev.mean, 0.05 / 12**0.5, 1e-3)


@pytest.mark.parametrize(
    ("windows", "y"),
    [
        (sliding(), np.full(len(X), 3.5)),
        (sliding(), np.zeros(len(X))),
        (sliding(), 2.0 + X),
        (sliding(), np.sin(X / 5)),
        ([[0.0, 1.0, 2.0]], [3.5]),
        ([[0.0], [1.0]], [3.5, 4.0]),
        (sliding(X[:5], 4), Y[:5]),
        (X[:, None], Y),
        (sliding(np.repeat(X[:15], 2), 3), np.repeat(Y[:15], 2)),
        (np.tile([0.0, 1.0, 2.0], (30, 1)), 3 + 0.01 * Y[:30]),
        (sliding(), np.where(X % 20 == 0, Y, np.nan)),
        (gt.Windows.intervals(X[:30], X[:30] + 1 + X[:30] % 3), Y[:30]),
    ],
    ids=[
        "constant",
        "zero",
        "line",
        "noise-free",
        "N=1",
        "N=2",
        "N=5",
        "M=1",
        "duplicates",
        "one place",
        "mostly missing",
        "intervals",
    ],
)
def test_awkward_problems_give_finite_answers_near_the_data(windows, y):
    result, y = gt.recover(windows, y), np.asarray(y)
    prediction, seen = result.predict(), ~np.isnan(y)
    assert np.isfinite(prediction.stddev).all()
    assert np.abs(prediction.mean - y)[seen].max() <= 1.5 * np.nanstd(y) + 0.1 * np.nanmax(np.abs(y)) + 1e-6
    assert "observations" in str(result.summary())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"kernel": "smooth"}, errors.InputError, "'matern32'"),
        ({"kernel": gk.RBFKernel(batch_shape=torch.Size([2]))}, errors.ShapeError, "batch shape"),
        ({"uncertainty": "none"}, errors.InputError, "'full' or 'fixed'"),
        ({"noise": -1.0}, errors.InputError, "negative"),
        ({"noise": "guess"}, errors.InputError, "'learn'"),
        ({"weights": np.ones(3)}, errors.ShapeError, "M=7"),
        ({"weights": np.zeros(7)}, errors.InputError, "all zero"),
        ({"period": datetime.timedelta(days=7)}, errors.InputError, "a number"),
        ({"period": 0}, errors.InputError, "positive"),
        ({"device": "cuda:99"}, errors.DeviceError, "not available"),
        ({"y": 1e200 * Y}, errors.NumericalError, "Change its units"),
        ({"y": Y[1:]}, errors.ShapeError, "NaN rather than removing"),
    ],
)
def test_bad_input_names_its_cause(change, error, message):
    with pytest.raises(error, match=message):
        gt.recover(**({"windows": sliding(), "y": Y} | change))
