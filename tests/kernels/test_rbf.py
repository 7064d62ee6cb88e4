"""An RBF kernel with a long lengthscale, through its root of low rank."""

import pytest
import torch
from gpytorch.kernels import RBFKernel

import gpmm_torch as gt
from gpmm_torch.kernels import assembly
from gpmm_torch.kernels.latent import Latent
from gpmm_torch.snapshot import map_tensors
from tests import reference
from tests.reference import assert_close, scaled
from tests.solvers.banded.cases import gradient

F64 = torch.float64


@pytest.mark.parametrize("lengthscale", [0.7, 30.0, 3000.0])
def test_the_bumps_give_the_covariance_to_rounding(lengthscale, device):
    x = (
        (40 * torch.rand(2, 30, 1, dtype=F64) + torch.randn(30, 3, dtype=F64))
        .mul(2**20)
        .round()
        .div(2**20)
        .requires_grad_()
    )
    weights = torch.randn(30, 3, dtype=F64, requires_grad=True)
    kernel = scaled(RBFKernel(batch_shape=torch.Size([2])), lengthscale * torch.tensor([[[1.0]], [[3.0]]]))
    latent = map_tensors(Latent.of(kernel, F64), lambda t: t.to(device))
    found = assembly._by_bumps(
        latent, assembly.Mixture(gt.Windows((x + 1.7e9).to(device)), weights.to(device))
    )
    expected = reference.observation_covariance(kernel, x.unsqueeze(-1), weights)
    assert_close(found, expected, 1e-13)
    assert_close(*(gradient(each, [x, weights, *kernel.parameters()]) for each in (found, expected)))


@pytest.mark.parametrize(("lengthscale", "chosen"), [(200.0, True), (0.2, False)])
def test_they_are_taken_only_where_they_are_few(lengthscale, chosen):
    mixture = assembly.Mixture(gt.Windows(1000 * torch.rand(500, 1) + torch.randn(500, 5)), torch.ones(1, 5))
    routes = assembly._routes(Latent.of(scaled(RBFKernel(), lengthscale), F64), mixture)
    assert (min(routes, key=lambda route: route[0])[1] is assembly._by_bumps) == chosen
