"""Hessian-vector products against central differences of the first derivatives."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from torch import nn

import gpmm_torch as gt
from gpmm_torch.solvers.banded import plan
from tests.reference import assert_close, scaled
from tests.solvers.banded.cases import matern, wave

F64 = torch.float64
WINDOWS = {
    "even": lambda: gt.Windows.sliding(np.arange(71), 3),
    "arbitrary": lambda: gt.Windows(torch.arange(71.0, dtype=F64)[:, None] + torch.randn(71, 3, dtype=F64)),
}
KERNELS = {
    "rbf": lambda: scaled(gk.RBFKernel()),
    "sum": lambda: matern(2.5, 4.0) + wave(matern(0.5, 9.0), 5.0) + matern(1.5, 2.0),
    "stationary": lambda: scaled(gk.RQKernel()) * matern(1.5, 3.0),
    "not stationary": lambda: scaled(gk.RBFKernel()) + scaled(gt.NeuralNetworkKernel(), 30.0),
}


def assert_second_derivatives(function, inputs, step=1e-5):
    def slopes(**options):
        return torch.autograd.grad(function(), inputs, **options)

    moves, plain = [torch.randn_like(tensor) for tensor in inputs], slopes()
    recorded = slopes(create_graph=True)
    found = torch.autograd.grad(recorded, inputs, moves)
    sides = []
    for share in (1, -2):
        for tensor, move in zip(inputs, moves, strict=True):
            tensor.data.add_(share * step * move)
        sides.append(slopes())
    for index, value in enumerate(found):
        assert_close(recorded[index], plain[index], 1e-8)
        assert_close(value, (sides[0][index] - sides[1][index]) / (2 * step), 1e-4)


def everything(layer, y, **given):
    prediction = layer(y, **given)
    given.pop("at", None)
    return layer.log_marginal_likelihood(y, **given).sum() + (prediction.mean.sin() * prediction.stddev).sum()


@pytest.mark.parametrize(
    ("solver", "windows", "kernel"),
    [
        ("dense", "arbitrary", "rbf"),
        ("dense", "arbitrary", "sum"),
        ("dense", "even", "not stationary"),
        ("toeplitz", "even", "rbf"),
        ("toeplitz", "even", "stationary"),
        ("banded", "even", "sum"),
        ("banded", "arbitrary", "sum"),
        ("banded", "even", "rbf"),
    ],
)
@pytest.mark.parametrize("in_pieces", [False, True])
def test_they_reach_y_and_every_parameter(solver, windows, kernel, in_pieces, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(plan.Plan, "run_length", lambda *a, **k: 1)
        monkeypatch.setattr("gpmm_torch.solvers.banded.solver._KEPT_RUNS", 1)
        monkeypatch.setattr("gpmm_torch.kernels.assembly.tile_budget", lambda device: 2**14)
    mean = gpytorch.means.ConstantMean()
    layer = gt.RecoveryLayer(
        WINDOWS[windows](), [3.3, 40.1], KERNELS[kernel](), "free", mean=mean, solver=solver
    )
    y = torch.randn(2, 71, dtype=F64, requires_grad=True)
    assert_second_derivatives(lambda: everything(layer, y), [y, *layer.parameters()])


@pytest.mark.parametrize("solver", ["dense", "banded"])
def test_they_reach_locations_and_points_that_coincide(solver):
    layer = gt.RecoveryLayer(
        WINDOWS["even"](), kernel=wave(matern(2.5, 3.0), 7.0), weights="mean", solver=solver
    )
    y, x = torch.randn(71, dtype=F64), WINDOWS["even"]().locations.requires_grad_()
    at = torch.tensor([3.0, 40.5], dtype=F64, requires_grad=True)
    assert_second_derivatives(lambda: everything(layer, y, windows=x, at=at), [x, at])


@pytest.mark.parametrize(("solver", "kernel"), [("separable", gk.RBFKernel), ("dense", gk.MaternKernel)])
def test_they_hold_on_a_plane(solver, kernel):
    def grid(*steps):
        return torch.cartesian_prod(*[torch.tensor(steps, dtype=F64)] * 2)

    windows = gt.Windows(grid(0, 1, 2, 3)[:, None] + grid(-0.5, 0.5), dims=2)
    at, kernel = nn.Parameter(grid(0.5, 1.8)), scaled(kernel(ard_num_dims=2))
    layer = gt.RecoveryLayer(windows, at, kernel, "mean", solver=solver)
    y = torch.randn(16, dtype=F64, requires_grad=True)
    assert_second_derivatives(lambda: everything(layer, y), [y, *layer.parameters()])


@pytest.mark.parametrize("kernel", KERNELS)
def test_they_pass_through_a_mixture_kernel(kernel):
    mixture, x = (
        gt.MixtureKernel(KERNELS[kernel](), gt.SoftmaxWeights(3)).double(),
        WINDOWS["arbitrary"]().locations,
    )
    assert_second_derivatives(lambda: mixture(x).to_dense().sin().sum(), list(mixture.parameters()))


def test_a_gpytorch_kernel_that_has_none_raises():
    kernel = matern(1.5, 3.0) + scaled(gt.NeuralNetworkKernel())
    model = gt.GPMM(gt.Windows.sliding(np.arange(5), 2), torch.randn(5), kernel)
    with pytest.raises(NotImplementedError, match="cdist"):
        assert_second_derivatives(model, list(kernel.parameters()))
    x = WINDOWS["even"]().locations.requires_grad_()
    with pytest.raises(gt.errors.InputError, match="no second derivatives"):
        assert_second_derivatives(gt.GPMM(x, torch.randn(71), KERNELS["stationary"]()), [x])
