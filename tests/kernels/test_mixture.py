import copy
import sys
import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch.test import base_kernel_test_case as contract
from hypothesis import given
from hypothesis import strategies as st

import gpmm_torch as gt
from gpmm_torch import errors
from tests import reference
from tests.reference import assert_close, scaled

F64 = torch.float64


class TestContractWithLearntWeights(contract.BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, **options):
        return gt.MixtureKernel(gk.RBFKernel(), **options)

    def create_kernel_ard(self, num_dims, **options):
        return gt.MixtureKernel(gk.MaternKernel(ard_num_dims=num_dims, **options), "free", dims=num_dims)


class TestContractWithBatchedBaseKernel(contract.BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, active_dims=None, batch_shape=torch.Size()):  # noqa: B008
        base = gt.NeuralNetworkKernel(batch_shape=batch_shape)
        base.lengthscale = 1 + torch.arange(batch_shape.numel()).view(*batch_shape, 1, 1)
        return gt.MixtureKernel(base, "mean", active_dims=active_dims)


class Stock(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


@pytest.mark.parametrize("base", [gk.RBFKernel, gk.RQKernel, gt.NeuralNetworkKernel])
@pytest.mark.parametrize("shared_offsets", [True, False])
def test_entries_are_the_weighted_sums_of_the_base_kernels(base, shared_offsets, device):
    base, weights = scaled(base()), torch.randn(4, dtype=F64)
    x = torch.randn(9, 1, dtype=F64) + torch.randn(1 if shared_offsets else 9, 4, dtype=F64)
    expected = reference.observation_covariance(base, x[..., None], weights)
    kernel, x = gt.MixtureKernel(copy.deepcopy(base), weights).to(device), x.to(device)
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel(x[:3], x[2:]).to_dense(), expected[:3, 2:])
    assert_close(kernel(x, diag=True), expected.diagonal())
    assert_close(kernel(x[:4], x[5:], diag=True), expected[:4, 5:].diagonal())


@pytest.mark.parametrize("outer_scale", [False, True])
def test_it_trains_and_predicts_in_a_stock_exact_gp(outer_scale):
    x, new = (gt.Windows.sliding(t, 5, 1.0).locations for t in (np.arange(40.0), np.arange(6.0) + 0.5))
    y = (x / 2).sin() @ torch.tensor([0.1, 0.2, 0.4, 0.2, 0.1], dtype=F64) + 0.05 * torch.randn(40)
    base = gk.RBFKernel() if outer_scale else gk.ScaleKernel(gk.RBFKernel())
    mixture = gt.MixtureKernel(base)
    stock = Stock(x, y, gk.ScaleKernel(mixture) if outer_scale else mixture).double()
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(stock.likelihood, stock)
    optimizer, values = torch.optim.Adam(stock.parameters(), 0.2), []
    for _ in range(20):
        optimizer.zero_grad()
        values.append(objective(stock(x), y))
        (-values[-1]).backward()
        optimizer.step()
    assert values[-1] > values[0] + 0.5
    assert mixture.weights().std() > 0.01

    latent = scaled(gk.RBFKernel(), base.lengthscale, stock.kernel.outputscale) if outer_scale else base
    ours = gt.GPMM(x, y, latent, mixture.weights, stock.likelihood.noise.detach())
    assert_close(40 * objective(stock(x), y), ours.log_marginal_likelihood())
    theirs, expected = stock.eval()(new), ours.posterior().observe(new, noise=0.0)
    assert_close(theirs.mean, expected.mean)
    assert_close(theirs.variance, expected.variance, 1e-7)


def test_each_signal_of_a_batch_keeps_its_weights_when_indexed():
    weights, x = gt.SoftmaxWeights(3, (4,)).double(), torch.randn(4, 3, dtype=F64)
    torch.nn.init.normal_(weights.logits)
    kernel = gt.MixtureKernel(scaled(gk.RBFKernel()), weights)
    expected = reference.observation_covariance(kernel.base_kernel, x[..., None], weights()[:, None])
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel[2](x).to_dense(), expected[2])
    assert_close(kernel(x)[1:3].to_dense(), expected[1:3])
    assert_close(kernel(x, diag=True), expected.diagonal(dim1=-2, dim2=-1))  # as many signals as windows


def test_it_takes_windows_and_gives_padding_no_weight():
    windows, base = gt.Windows.ragged([[0.0], [1.0, 2.0, 4.0]]), scaled(gk.RBFKernel())
    weights = torch.tensor([[1, 0, 0], [1, 1, 1]], dtype=F64)
    expected = reference.observation_covariance(base, windows.points, weights)
    assert_close(gt.MixtureKernel(base, "sum")(windows).to_dense(), expected)
    assert_close(gt.MixtureKernel(base, np.ones(3))(windows).to_dense(), expected)


@pytest.mark.parametrize("size", [3, 4])
def test_weights_learnt_by_name_load_into_a_new_kernel(size):
    fresh, x = gt.MixtureKernel(gk.RBFKernel()), torch.randn(5, size)
    trained = copy.deepcopy(fresh)
    trained(x)
    torch.nn.init.normal_(trained.weights.logits)
    fresh.load_state_dict(trained.state_dict())
    with pytest.raises(errors.ShapeError, match="trained on"):
        fresh(torch.randn(5, 9))
    assert_close(fresh(x).to_dense(), trained(x).to_dense())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": np.ones(4)}, errors.ShapeError, "5 windows of 3"),
        ({"weights": np.ones((4, 3))}, errors.ShapeError, "use GPMM"),
        ({"weights": "flat"}, errors.InputError, "'mean'"),
        ({"dims": 2}, errors.ShapeError, "dims=2"),
        ({"base_kernel": "rbf"}, errors.InputError, "GPyTorch kernel"),
    ],
)
def test_bad_input_names_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        gt.MixtureKernel(**({"base_kernel": gk.RBFKernel()} | options))(torch.randn(5, 3)).to_dense()


@given(st.integers(1, 12), st.integers(1, 5), st.sampled_from([0.5, 1.5, 2.5]), st.integers(0, 2**16))
def test_the_covariance_is_positive_and_ignores_shifts_and_the_order_in_a_window(count, size, nu, seed):
    generator = np.random.default_rng(seed)
    x, weights = generator.integers(0, 20, (count, size)) / 2, generator.normal(size=size)
    base, order = scaled(gk.MaternKernel(nu)), generator.permutation(size)
    covariance = gt.MixtureKernel(base, weights)(x).to_dense()
    assert torch.linalg.eigvalsh(covariance).min() > -1e-12
    assert_close(gt.MixtureKernel(base, weights[order])(x[:, order] + 2.0**30).to_dense(), covariance)


class Gram(torch.nn.Module):
    def __init__(self, weights):
        super().__init__()
        self.kernel = gt.MixtureKernel(gk.RBFKernel(), weights)

    def forward(self, x):
        return self.kernel(x).to_dense().square().sum()


def test_distributed_training_takes_sized_weights_and_says_so_of_others(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    store, x = torch.distributed.FileStore(str(tmp_path / "store"), 1), torch.randn(6, 5)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        with pytest.raises(errors.InputError, match=r"SymmetricSoftmaxWeights\(5\)"):
            torch.nn.parallel.DistributedDataParallel(Gram("symmetric"))(x)
        sized, alone = Gram(gt.SymmetricSoftmaxWeights(5)), Gram("symmetric")
        (torch.nn.parallel.DistributedDataParallel(sized)(x) + alone(x)).backward()
        assert_close(sized.kernel.weights.logits.grad, alone.kernel.weights.logits.grad, 1e-6)
    finally:
        torch.distributed.destroy_process_group()
