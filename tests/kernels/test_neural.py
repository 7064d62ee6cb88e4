import unittest

import numpy as np
import pytest
import torch
from gpytorch.test import base_kernel_test_case as contract

import gpmm_torch as gt
from gpmm_torch import errors
from tests.reference import assert_close

F64 = torch.float64


class TestContract(contract.BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, **options):
        return gt.NeuralNetworkKernel(**options)

    def create_kernel_ard(self, num_dims, **options):
        return gt.NeuralNetworkKernel(ard_num_dims=num_dims, **options)


def kernel_and_features(dims):
    kernel = gt.NeuralNetworkKernel(ard_num_dims=dims).double()
    lengthscale, origin, x = (
        0.5 + torch.rand(dims, dtype=F64),
        torch.randn(dims),
        torch.randn(6, dims, dtype=F64),
    )
    kernel.lengthscale, kernel.origin, kernel.bias = lengthscale, origin, 0.49
    return kernel, x, torch.cat([torch.full((6, 1), 0.7, dtype=F64), (x - origin) / lengthscale], -1)


@pytest.mark.parametrize("dims", [1, 3])
def test_it_is_williams_arcsine_formula(dims, device):
    kernel, x, u = kernel_and_features(dims)
    norms = (1 + 2 * u.square().sum(-1)).sqrt()
    expected = 2 / np.pi * torch.asin(2 * u @ u.T / torch.outer(norms, norms))
    kernel, x = kernel.to(device), x.to(device)
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel(x, diag=True), expected.diagonal())


def test_it_is_the_covariance_of_random_erf_units():
    kernel, x, u = kernel_and_features(2)
    units = torch.erf(u @ torch.randn(3, 200_000, dtype=F64))
    assert_close(kernel(x).to_dense(), units @ units.T / 200_000, 0.01)


def test_gradients_stay_finite_where_the_arcsine_saturates():
    kernel = gt.NeuralNetworkKernel().double()
    kernel.lengthscale = 1e-9
    values = kernel(torch.tensor([-50.0, 0.0, 50.0, 51.0], dtype=F64)).to_dense()
    values.sum().backward()
    assert_close(values[2], [-1, 0, 1, 1], 1e-6)
    assert all(parameter.grad.isfinite().all() for parameter in kernel.parameters())


def test_the_bias_must_be_positive():
    with pytest.raises(errors.InputError, match="positive"):
        gt.NeuralNetworkKernel().bias = 0.0
