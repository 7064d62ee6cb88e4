import gpytorch
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch import errors
from tests import reference
from tests.reference import assert_close, scaled

F64 = torch.float64


def grid(shape, stencil=(3, 2)):
    rows, columns = (torch.arange(n, dtype=F64) for n in shape)
    offsets = torch.cartesian_prod(*(torch.arange(m, dtype=F64) ** 1.5 / 3 for m in stencil))
    return torch.cartesian_prod(0.7 * rows, 5 - 0.4 * columns)[:, None] + offsets


def model(shape=(5, 4), batch=(), **changes):
    options = {
        "kernel": scaled(gk.RBFKernel(ard_num_dims=2), [1.1, 0.6]),
        "weights": torch.outer(
            torch.tensor([0.2, 0.9, -0.1], dtype=F64), torch.tensor([0.3, 0.7], dtype=F64)
        ).flatten(),
        "solver": "separable",
    } | changes
    points = options.pop("points", grid(shape))
    y = options.pop("y", torch.randn(*batch, len(points), dtype=F64))
    return gt.GPMM(gt.Windows(points, dims=2), y, **options)


def equations(fitted, x):
    points, weights = fitted.windows.points, fitted.weights()
    residual = fitted.y - (0 if fitted.mean is None else fitted.mean.constant * weights.sum())
    covariance = reference.observation_covariance(fitted.kernel, points, weights, fitted.noise)
    mean, joint = reference.posterior(fitted.kernel, points, weights[None], covariance, residual, x)
    return reference.log_likelihood(covariance, residual), mean, joint


def gradients(value, fitted):
    return torch.cat([g.flatten() for g in torch.autograd.grad(value.sum(), list(fitted.parameters()))])


@pytest.mark.parametrize("shape", [(5, 4), (6, 7), (1, 5), (2, 1)])
def test_likelihood_and_gradient_follow_the_equations(shape):
    fitted = model(shape, mean=gpytorch.means.ConstantMean())
    actual, expected = fitted.log_marginal_likelihood(), equations(fitted, torch.zeros(1, 2, dtype=F64))[0]
    assert_close(actual, expected)
    assert_close(gradients(actual, fitted), gradients(expected, fitted))


@pytest.mark.parametrize("recording", [False, True])
def test_posterior_follows_the_equations(recording, device):
    fitted, x = model(), 4 * torch.rand(9, 2, dtype=F64)
    with torch.no_grad():
        _, mean, joint = equations(fitted, x)
    with torch.set_grad_enabled(recording):
        prediction = fitted.to(device).predict(x)
        assert_close(prediction.mean, mean)
        assert_close(prediction.variance, joint.diagonal())
        assert_close(prediction.covariance(), joint)


def test_gradients_of_a_prediction_follow_the_equations():
    fitted, x = model(), 4 * torch.rand(9, 2, dtype=F64)
    prediction, (_, mean, joint) = fitted.predict(x), equations(fitted, x)
    assert_close(
        gradients(prediction.mean + prediction.variance, fitted), gradients(mean + joint.diagonal(), fitted)
    )


def test_signals_that_share_their_parameters_share_the_factors():
    fitted = model(batch=(2, 3), noise=0.1)
    actual = fitted.log_marginal_likelihood()
    covariance = reference.observation_covariance(fitted.kernel, fitted.windows.points, fitted.weights(), 0.1)
    expected = reference.log_likelihood(covariance, fitted.y)
    assert_close(actual, expected)
    assert_close(gradients(actual, fitted), gradients(expected, fitted))


def test_a_grid_too_large_to_assemble_is_solved_without_being_asked():
    fitted = model((400, 500), solver="auto", noise=0.1)
    assert fitted.log_marginal_likelihood().isfinite()


def test_no_noise_is_reported_as_jitter():
    fitted = model((12, 12), noise=0.0, kernel=scaled(gk.RBFKernel(), 9.0))
    with pytest.warns(errors.JitterWarning):
        assert fitted.log_marginal_likelihood().isfinite()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"kernel": scaled(gk.MaternKernel(1.5))}, "single RBF"),
        ({"measurement_noise": 0.1}, "measurement noise"),
        ({"weights": "symmetric"}, "fixed product"),
        ({"weights": torch.arange(6.0)}, "fixed product"),
        ({"y": torch.arange(20.0).where(torch.arange(20) != 3, torch.nan)}, "missing"),
        ({"points": grid((5, 4))[:-1]}, "grid"),
        ({"points": grid((5, 4)).roll(1, 0)}, "grid"),
        ({"points": grid((6, 4))[[*range(12), *range(16, 24)]]}, "grid"),
    ],
)
def test_what_does_not_factor_is_refused(changes, reason):
    with pytest.raises(errors.SolverError, match=reason):
        model(**changes).log_marginal_likelihood()
