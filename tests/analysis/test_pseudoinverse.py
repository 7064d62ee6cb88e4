import numpy as np
import pytest
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.analysis import pseudoinverse_solution
from tests.reference import assert_close, scaled

N, L, WEIGHTS = 8, 18, np.array([0.1, 0.2, 0.4, 0.3])
WINDOWS = gt.Windows.sliding(2.0 * np.arange(N), 4, spacing=1.0, align="start")
A = np.stack([np.pad(WEIGHTS, (2 * i, L - 4 - 2 * i)) for i in range(N)])
Y = np.random.default_rng(0).normal(size=N)


def white_posterior(signal, measurement, observation):
    """Of a latent signal with no correlation between the locations."""
    kernel = scaled(gk.RBFKernel(), 0.01, signal)
    return gt.GPMM(WINDOWS, Y, kernel, WEIGHTS, observation, measurement).predict(np.arange(L))


def test_it_is_numpys_minimum_norm_solution(device):
    solution = pseudoinverse_solution(WINDOWS.to(device), Y, WEIGHTS)
    assert_close(solution.locations, np.arange(L))
    assert_close(solution.matrix, A)
    assert_close(solution.values, np.linalg.lstsq(A, Y)[0])


def test_missing_and_contradictory_observations_get_least_squares():
    rows, y = [0, 0, 1, 2], np.array([[1.0, 3.0, 5.0, 7.0], [1.0, np.nan, 5.0, 7.0]])
    values = pseudoinverse_solution(WINDOWS.locations[rows], y, WEIGHTS).values
    assert_close(values, np.linalg.lstsq(A[:3, :8], [[2, 1], [5, 5], [7, 7]])[0].T)


def test_the_posterior_mean_tends_to_it_as_both_noises_vanish():
    for noise in (1e-2, 1e-5, 1e-8):
        mean = white_posterior(1.0, noise, noise).mean
        assert_close(mean, pseudoinverse_solution(WINDOWS, Y, WEIGHTS).values, 10 * noise)


def test_observation_noise_makes_the_posterior_mean_ridge_regression():
    ridge = np.linalg.solve(A.T @ A + 0.25 * np.eye(L), A.T @ Y)
    assert_close(pseudoinverse_solution(WINDOWS, Y, WEIGHTS, ridge=0.25).values, ridge)
    assert_close(white_posterior(2.0, 0.0, 0.5).mean, ridge)
    assert_close(white_posterior(1.5, 0.5, 0.5).mean, 0.75 * ridge)


def test_the_posterior_reverts_to_the_prior_as_measurement_noise_grows():
    for noise in (1e3, 1e6, 1e9):
        prediction = white_posterior(2.0, noise, 0.1)
        assert prediction.mean.abs().max() < 20 / noise
        assert_close(prediction.variance, np.full(L, 2.0), 10 / noise)


def test_bad_input_names_its_cause():
    with pytest.raises(errors.InputError, match="ridge"):
        pseudoinverse_solution(WINDOWS, Y, ridge=-1)
    with pytest.raises(errors.ShapeError, match="one by one"):
        pseudoinverse_solution(np.ones((2, N, 3)), Y)
