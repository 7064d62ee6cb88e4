import numpy as np
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.solvers.choose import SOLVERS
from tests import reference
from tests.reference import assert_close, scaled

F64 = torch.float64


@pytest.mark.parametrize("count", [1, 2, 3, 16, 41])
@pytest.mark.parametrize("lengthscale", [0.05, 2.0, 300.0])
def test_value_and_gradients_follow_the_dense_equations(count, lengthscale, device):
    windows, y = gt.Windows.sliding(np.arange(count), 4, spacing=0.6), torch.randn(2, count, dtype=F64)
    kernel, weights = scaled(gk.RBFKernel(), lengthscale), torch.nn.Parameter(torch.randn(4, dtype=F64))
    model = gt.GPMM(windows, y, kernel, weights, measurement_noise="learn", solver="toeplitz")
    covariance = reference.observation_covariance(
        kernel, windows.points, weights, model.noise_model(), model.measurement_noise
    )
    expected = reference.log_likelihood(covariance, y)
    gradients = torch.autograd.grad(expected.sum(), list(model.parameters()))
    value = model.to(device).log_marginal_likelihood()
    found = torch.autograd.grad(value.sum(), list(model.parameters()))
    assert_close(value, expected)
    assert_close(*(torch.cat([g.cpu().flatten() for g in each]) for each in (found, gradients)))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"windows": gt.Windows.sliding([0.0, 1.0, 3.0], 2)}, "evenly spaced"),
        ({"y": [1.0, np.nan, 2.0]}, "missing"),
        ({"noise": [0.1, 0.2, 0.3]}, "noise"),
        ({"kernel": gt.NeuralNetworkKernel()}, "stationary"),
        ({"weights": np.arange(6.0).reshape(3, 2)}, "weights"),
    ],
)
def test_it_refuses_what_is_not_toeplitz(change, reason):
    arguments = {"windows": gt.Windows.sliding([0.0, 1.0, 2.0], 2), "y": [1.0, 0.0, 2.0]} | change
    with pytest.raises(errors.SolverError, match=reason):
        gt.GPMM(**arguments, solver="toeplitz").log_marginal_likelihood()


@pytest.mark.parametrize("count", [1, 2, 16, 41])
def test_predictions_and_their_gradients_are_the_dense_solvers(count, device):
    windows, y = gt.Windows.sliding(np.arange(count), 4, spacing=0.6), torch.randn(2, count, dtype=F64)
    kernel, x, results = scaled(gk.RBFKernel(), 2.0), torch.linspace(-2, count + 1, 7, dtype=F64), []
    for solver in ("toeplitz", "dense"):
        model = gt.GPMM(windows, y, kernel, solver=solver).to(device)
        system, residual = reference.problem_of(model)
        given, points = SOLVERS[solver].condition(system, residual), x.to(device).unsqueeze(-1)
        assert given.lower.shape[-1] == (count if solver == "dense" else (count + 1) // 2)
        values = [*given.moments(points), given.covariance(points), given.inverse_diagonal()]
        slopes = torch.autograd.grad(sum(each.square().sum() for each in values), list(kernel.parameters()))
        results.append([*values, *slopes])
    for fast, dense in zip(*results, strict=True):
        assert_close(fast, dense)


def smooth_and_exact(count, dtype=F64, **options):
    x = np.arange(count)
    return gt.GPMM(
        gt.Windows.sliding(x, 5), np.sin(x / 30), weights="mean", noise=0.0, dtype=dtype, **options
    )


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(("count", "lengthscale"), [(300, 30.0), (301, 30.0), (300, 3000.0)])
def test_no_noise_takes_jitter_that_is_a_share_of_the_whole_diagonal(count, lengthscale, dtype, device):
    model = smooth_and_exact(count, dtype, kernel=scaled(gk.RBFKernel(), lengthscale), solver="toeplitz")
    value, jitter = model.to(device).evaluate()
    assert value.isfinite() and 0 < jitter < 2000 * torch.finfo(dtype).eps
    assert all(g.isfinite().all() for g in torch.autograd.grad(value, list(model.parameters())))


def test_a_fit_without_noise_finds_the_dense_solvers_lengthscale(device):
    models = smooth_and_exact(300, solver="toeplitz").to(device), smooth_and_exact(300, solver="dense")
    assert [gt.fit(model, 20, warn=False).failures for model in models] == [0, 0]
    assert_close(*(model.kernel.base_kernel.lengthscale for model in models), 0.1)
