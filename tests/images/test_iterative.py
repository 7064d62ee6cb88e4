import pytest
import torch

from gpmm_torch import errors
from gpmm_torch.images.iterative import IterativeConditioned, conjugate_gradients
from gpmm_torch.solvers.base import System
from gpmm_torch.solvers.dense import DenseSolver
from gpmm_torch.solvers.grid import PixelLatent, Pixels
from tests.reference import assert_close

F64 = torch.float64


def problem(stride):
    """A lopsided blur, and a quarter of the pixels missing."""
    square = torch.fft.fftfreq(30, dtype=F64)[:, None] ** 2 + torch.fft.rfftfreq(36, dtype=F64) ** 2
    latent = PixelLatent(spectrum=(0.01 + square) ** -2, period=(30, 36))
    weights, observed = torch.rand(1, 12, dtype=F64) / 6, torch.rand(9 * 11) > 0.25
    windows = Pixels((9, 11), (3, 4), stride, torch.device("cpu"))
    system = System(windows, weights, latent, torch.tensor([0.5], dtype=F64), None, observed)
    return system, 20 * torch.randn(9 * 11, dtype=F64) * observed


@pytest.mark.parametrize("stride", [1, 2])
def test_the_posterior_is_the_dense_solvers(stride):
    system, residual = problem(stride)
    x = torch.randint(12, (7, 2)).double()
    actual, expected = (
        IterativeConditioned(system, residual, 1e-11),
        DenseSolver().condition(system, residual),
    )
    for ours, theirs in zip(actual.moments(x), expected.moments(x), strict=True):
        assert_close(ours, theirs, 1e-8)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_error_is_within_the_tolerance_stated(tolerance):
    system, residual = problem(1)
    dense = DenseSolver().condition(system, residual)
    error = IterativeConditioned(system, residual, tolerance).solve(residual[:, None]) - dense.alpha
    assert 0 < (dense.lower.T @ error).norm() <= tolerance * (dense.lower.T @ dense.alpha).norm()


def test_a_right_hand_side_of_zeros_gives_zeros_beside_others():
    system, residual = problem(1)
    alpha = IterativeConditioned(system, residual, 1e-6).solve(torch.stack([residual, 0 * residual], -1))
    assert alpha.isfinite().all() and not alpha[:, 1].any()


def test_stopping_short_is_a_warning():
    diagonal = torch.logspace(-14, 0, 400, dtype=F64).view(20, 20)
    with pytest.warns(errors.ConvergenceWarning, match="short of the tolerance"):
        conjugate_gradients(diagonal.mul, torch.clone, torch.ones_like(diagonal), 1e-12)
