"""The recursion on a long Toeplitz matrix against the equations, written out densely."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

import gpmm_torch as gt
from gpmm_torch.solvers import durbin, recursive
from gpmm_torch.solvers.choose import RECURSIVE, SOLVERS, choose_solver
from tests.reference import assert_close, problem_of, scaled
from tests.solvers.banded.cases import F64, assert_exact, banded, matern


@pytest.fixture
def recurs(monkeypatch):
    """Asking for the banded solver gives the recursion, however few the observations."""
    monkeypatch.setitem(SOLVERS, "banded", RECURSIVE)
    monkeypatch.setattr(RECURSIVE, "otherwise", lambda system: SOLVERS["dense"])
    monkeypatch.setattr(recursive, "_COUNTS", range(2, 10**4))


def lagging(count, size, kernel=None, noise=1e-3, batch=(), step=1.0):
    weights = torch.arange(size, dtype=F64).mul(5 / size).softmax(0)
    windows, y = gt.Windows.sliding(step * np.arange(count), size, 1.0), torch.randn(*batch, count, dtype=F64)
    return problem_of(gt.GPMM(windows, y, kernel or matern(0.5, 30.0), weights, noise))


def test_it_follows_the_papers_equations(recurs):
    assert_exact(banded("even", "matern32"))


@pytest.mark.parametrize("step", [1.0, 2.5, -1.0])
@pytest.mark.parametrize("kernel", [matern(0.5, 30.0), scaled(RBFKernel(), 40.0)], ids=["rough", "smooth"])
@torch.no_grad()
def test_points_in_step_with_the_windows_need_no_other_solver(kernel, step):
    system, y = lagging(1300, 40, kernel, noise=1e-5, batch=(2,), step=step)
    x = (0.3 + step * torch.randint(-200, 1500, (300, 1))).double()
    x = x[0] + step * ((x - x[0]) / step).round()
    fast, dense = (solver.condition(system, y) for solver in (RECURSIVE, SOLVERS["dense"]))
    for answer in (lambda c: c.moments(x).mean, lambda c: c.means(x), lambda c: c.site_means()):
        torch.testing.assert_close(answer(fast), answer(dense), rtol=0, atol=1e-6 * answer(dense).abs().max())
    torch.testing.assert_close(fast.moments(x).variance, dense.moments(x).variance, rtol=1e-5, atol=0)
    torch.testing.assert_close(fast.inverse_diagonal(), dense.inverse_diagonal(), rtol=1e-6, atol=0)
    assert "other" not in vars(fast)
    scattered = 1000 * torch.rand(5, 1, dtype=F64)
    torch.testing.assert_close(fast.moments(scattered), dense.moments(scattered), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("echo", "ends_early"), [(0.0, True), (0.3, False)])
def test_the_recursion_ends_early_only_if_no_later_lag_tells_more(echo, ends_early):
    lags = torch.arange(1500, dtype=F64)
    column = (-lags / 20).exp() + 0.7 * (lags == 0) + echo * (lags == 1400)
    with patch.object(np, "einsum", wraps=np.einsum) as step:
        first, determinant = durbin.durbin(column)
    matrix = column[(lags.unsqueeze(-1) - lags).abs().long()]
    assert (step.call_count < 1000) == ends_early
    assert_close(first, torch.linalg.inv(matrix)[0])
    assert_close(determinant, torch.logdet(matrix))


@pytest.mark.parametrize(
    ("size", "noise", "is_chosen"), [(200, 1e-3, True), (5, 1e-3, False), (200, 1e-9, False)]
)
def test_it_is_chosen_for_long_windows_with_some_noise(size, noise, is_chosen):
    assert (choose_solver(lagging(5000, size, noise=noise)[0]) is RECURSIVE) == is_chosen
