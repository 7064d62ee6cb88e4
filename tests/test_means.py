"""`indicators=` in the model and the layer, against generalised least squares in numpy."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.kernels.profile import Profile
from gpmm_torch.means import IndicatorMean
from tests.reference import assert_close
from tests.solvers.banded.cases import F64, matern

X = np.arange(63.0)  # three steps beyond the last total
WINDOWS, MIXING = gt.Windows.intervals(X[:60:3], X[3::3], 1), np.kron(np.eye(21), np.ones(3))[:20]
GENERATOR = np.random.default_rng(0)
Z = np.c_[1e4 + 100 * GENERATOR.normal(size=63).cumsum(), GENERATOR.normal(size=63)]
Y = MIXING @ (Z @ [0.02, -1] + GENERATOR.normal(size=63))
RHO = 0.8


class Walk(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return 1 + (torch.minimum(x1, x2)[..., 0] if diag else torch.minimum(x1, x2.mT))


def chow_lin(indicators=(X, Z), y=Y, **options):
    kernel = matern(0.5, -1 / np.log(RHO), 1 / (1 - RHO**2))
    return gt.GPMM(WINDOWS, y, kernel, "sum", 0.0, indicators=indicators, **options)


def least_squares(prior, regressors):
    """The estimate, its covariance, the coefficients, their covariance, and the restricted likelihood."""
    inverse, design = np.linalg.inv(MIXING @ prior @ MIXING.T), MIXING @ regressors
    doubt, gain = np.linalg.inv(design.T @ inverse @ design), prior @ MIXING.T @ inverse
    beta, left = doubt @ design.T @ inverse @ Y, regressors - gain @ design
    miss = Y - design @ beta
    total = miss @ inverse @ miss - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(doubt)[1]
    covariance = prior - gain @ MIXING @ prior + left @ doubt @ left.T
    return regressors @ beta + gain @ miss, covariance, beta, doubt, -(total + 17 * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize("method", ["dense", "banded", "Fernández"])
@torch.no_grad()
def test_a_fixed_kernel_gives_chow_lin_and_fernandez(method, device):
    if method == "Fernández":
        differences = np.eye(63) - np.eye(63, k=-1)
        model, prior = (
            gt.GPMM(WINDOWS, Y, Walk(), "sum", 0.0, indicators=(X, Z)),
            np.linalg.inv(differences.T @ differences),
        )
    else:
        model, prior = chow_lin(solver=method), RHO ** np.abs(X - X[:, None]) / (1 - RHO**2)
    mean, covariance, beta, doubt, likelihood = least_squares(prior, np.c_[Z - Z.mean(0), np.ones(63)])
    posterior = model.to(device).posterior()
    assert_close(posterior(X).mean, mean, 1e-10)
    assert_close(posterior(X).variance, np.diag(covariance), 1e-8)
    assert_close(posterior(X).covariance(), covariance, 1e-8)
    assert_close(posterior.coefficients.mean, beta[:2], 1e-8)
    assert_close(posterior.coefficients.variance, np.diag(doubt)[:2], 1e-8)
    assert_close(model.log_marginal_likelihood(), likelihood + np.log(Z.std(0)).sum(), 1e-8)
    assert_close(posterior.observe(WINDOWS, "sum").mean, Y, 1e-10)


@torch.no_grad()
def test_draws_count_the_doubt_in_the_coefficients():
    far = Z.copy()
    far[62] += [0, 30]
    prediction = chow_lin((X, far)).predict([10.0, 62.0])
    white = (prediction.sample(2000, seed=0) - prediction.mean) / prediction.stddev
    assert prediction.stddev[1] > 4 * prediction.stddev[0]
    assert white.mean(0).abs().max() < 0.1 and (white.std(0) - 1).abs().max() < 0.07


@torch.no_grad()
def test_collinear_and_constant_indicators_change_nothing():
    more = np.c_[Z, Z @ [2.0, 5.0], np.full(63, 0.1)]
    plain, padded = chow_lin().predict(X), chow_lin((X[::-1], more[::-1])).predict(X)
    assert_close(padded.mean, plain.mean, 1e-8)
    assert_close(padded.variance, plain.variance, 1e-6)


@torch.no_grad()
def test_a_dated_frame_serves_a_batch_with_gaps_and_moves_to_a_layer():
    days = pd.date_range("2024-01-01", periods=63)
    windows, y = gt.Windows.intervals(days[:60:3], days[3::3], "1d"), np.stack([Y, Y])
    y[1, 4] = np.nan
    model = gt.GPMM(windows, y, chow_lin().kernel, "sum", 0.0, indicators=pd.DataFrame(Z, days))
    kept = np.arange(20) != 4
    short = gt.GPMM(WINDOWS[torch.tensor(kept)], Y[kept], model.kernel, "sum", 0.0, indicators=(X, Z))
    expected = torch.stack([each.predict(X).mean for each in (chow_lin(), short)])
    assert_close(model.predict(days).mean, expected)
    layer, later = (
        gt.RecoveryLayer.from_model(model, days),
        gt.Windows.intervals(days[3:60:3], days[6::3], "1d"),
    )
    assert_close(layer(y).mean, expected)
    found = layer(Y[1:], windows=later, weights="sum", indicators=pd.DataFrame(Z, days)).mean
    assert_close(found, layer(np.r_[np.nan, Y[1:]]).mean)


def test_gradients_reach_y_the_indicators_and_the_parameters():
    layer = gt.RecoveryLayer(WINDOWS, [4.5, 61.0], matern(1.5, 4.0), "sum")
    y, z = (torch.randn(shape, dtype=F64, requires_grad=True) for shape in ((2, 20), (2, 63, 2)))

    def outputs(*_):
        prediction = layer(y, indicators=(X, z))
        return prediction.mean, prediction.variance, layer.loss(y, indicators=(X, z))

    assert torch.autograd.gradcheck(outputs, [y, z, *layer.parameters()], fast_mode=True)


def test_a_mean_of_profiles_learns_the_same_coefficients():
    profiles = [Profile(torch.tensor(X), torch.tensor((z - z.mean()) / z.std())) for z in Z.T]
    model = chow_lin(None, mean=IndicatorMean(profiles, constant=200.0))
    model.kernel.requires_grad_(False)
    gt.fit(model, optimizer="lbfgs", tolerance=1e-7)
    assert_close(model.predict(X).mean, chow_lin().predict(X).mean, 1e-5)
    with pytest.raises(errors.InputError, match="beyond the ends"):
        model.predict([70.0])


@pytest.mark.parametrize(
    ("indicators", "words"),
    [
        (Z, "does not say where"),
        ((X, Z[:9]), "a row for each"),
        ((X[:50], Z[:50]), "beyond the ends"),
        ((X // 2 * 2, Z), "two rows"),
        ((X, np.where(X == 7, np.nan, X)), "Fill its gaps"),
    ],
)
def test_bad_indicators_are_named(indicators, words):
    with pytest.raises(errors.InputError, match=words):
        chow_lin(indicators)


def test_there_is_no_prediction_beyond_the_indicators():
    with pytest.raises(errors.InputError, match="beyond the ends"):
        chow_lin().predict([63.0])
