import pytest
import torch
from gpytorch.kernels import RBFKernel

import gpmm_torch as gt
from gpmm_torch.solvers import toeplitz
from tests.reference import scaled


@pytest.mark.parametrize("count", [1, 2, 30, 31])
def test_a_large_batch_agrees_with_the_dense_solver_at_any_noise(count, monkeypatch):
    monkeypatch.setattr(toeplitz, "_MANY_ENTRIES", 1)
    kernel = scaled(RBFKernel(batch_shape=torch.Size([4])), [[[0.5]], [[2.0]], [[9.0]], [[0.6]]])
    noise = torch.tensor([[0.3], [1e-3], [1e-5], [0.0]], dtype=torch.float64, requires_grad=True)
    y, windows = torch.randn(4, count, dtype=torch.float64, requires_grad=True), torch.arange(count)
    weights, results = gt.SoftmaxWeights(2, [4]), []
    for solver in ("toeplitz", "dense"):
        model = gt.GPMM(gt.Windows.sliding(windows, 2, 0.7), y, kernel, weights, noise, solver=solver)
        value = model.log_marginal_likelihood()
        results.append([value, *torch.autograd.grad(value.sum(), [y, noise, *model.parameters()])])
    for fast, dense in zip(*results, strict=True):
        torch.testing.assert_close(fast, dense, rtol=1e-6, atol=1e-6)
