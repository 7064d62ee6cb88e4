import copy

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch.kernels.assembly import _Comb, lattice_column
from gpmm_torch.kernels.convolution import convolve
from tests.reference import assert_close, problem_of, scaled
from tests.solvers.banded.cases import F64, banded, dense_covariance, gradient


@pytest.mark.parametrize(("start", "count"), [(0, None), (3, 6), (10, 2)])
def test_it_is_numpys_with_two_derivatives(start, count):
    a, b = (torch.randn(shape, dtype=F64, requires_grad=True) for shape in ((2, 9), (4,)))
    expected = np.convolve(a[1].detach(), b.detach())[start : count and start + count]
    assert_close(convolve(a, b, start, count)[1], expected)
    assert torch.autograd.gradcheck(convolve, (a, b, start, count), fast_mode=True)
    assert torch.autograd.gradgradcheck(convolve, (a, b, start, count), fast_mode=True)


@pytest.mark.parametrize(("size", "spacing", "stride"), [(5, 1.0, 1), (70, 0.25, 4), (5, 0.37, None)])
def test_a_lattices_column_is_the_first_of_the_whole_covariance(size, spacing, stride, device):
    windows = gt.Windows.sliding(np.arange(6), size, spacing)
    model = banded(windows, scaled(gk.MaternKernel(1.5)), noise=0.0)
    expected = dense_covariance(model)[0]
    slopes = gradient(expected, model.parameters())
    model = copy.deepcopy(model).to(device)
    system = problem_of(model)[0]
    column = lattice_column(system.latent, system.mixture)
    assert getattr(_Comb.of(system.windows), "stride", None) == stride
    assert_close(column, expected, 1e-13)
    assert_close(gradient(column, model.parameters()), slopes)
