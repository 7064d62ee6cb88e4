"""The link, its linearisation and the gamma marginals, against scipy and the dense equations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import gpmm_torch as gt
from gpmm_torch import gamma
from gpmm_torch.kernels.latent import Latent
from gpmm_torch.kernels.terms import Term
from gpmm_torch.linearisation import first_heights, next_heights, settle
from gpmm_torch.links import Link
from gpmm_torch.observations import Rows
from gpmm_torch.process import Conditional, Process
from tests.reference import assert_close


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("shape", [0.03, 0.4, 3.0, 7.9, 8.1, 300.0])
def test_gamma_quantiles_are_scipys(shape):
    scores, mean = tensor([-4.0, -1.96, -0.3, 0.0, 1.96, 4.0]), tensor(2.5)
    found = gamma.quantile(mean, mean**2 / shape, scores)
    reached = stats.gamma.cdf(found.numpy(), shape, scale=2.5 / shape)
    tolerance = 1e-8 if shape < 8 else 1e-3
    np.testing.assert_allclose(reached, special.ndtr(scores.numpy()), atol=tolerance)
    assert_close(gamma.cdf(mean, mean**2 / shape, found), special.ndtr(scores.numpy()), 1e-8)


def test_gamma_quantiles_have_gradients():
    inputs = tensor([1.0, 2.0, 3.0]), tensor([2.0, 1.0, 0.2]), tensor([0.4, -1.5, 1.0])
    assert torch.autograd.gradcheck(gamma.quantile, [v.requires_grad_() for v in inputs], atol=1e-5)


@pytest.mark.parametrize("solver", ["dense", "banded"])
@pytest.mark.parametrize("knee", [0.05, 1.0, 1e4])
def test_the_settled_link_is_laplaces_approximation(knee, solver, device):
    x, generator = np.arange(22.0), np.random.default_rng(0)
    mixing = np.stack([(x >= i) & (x < i + 3) for i in range(20)]) / 3
    y = mixing @ (3 * np.exp(-((x - 9) ** 2) / 8)) + 0.05 * generator.standard_normal(20)
    root = np.linalg.cholesky(0.8 * np.exp(-np.abs(x - x[:, None]) / 4))
    offset = np.log(np.expm1(0.7 / knee))
    stretch = 1 / (knee * special.expit(offset))

    def signal(white):
        u = offset + stretch * (root @ white - 0.2)
        return knee * np.logaddexp(0, u), knee * stretch * special.expit(u)

    def misses(white):
        return np.r_[(mixing @ signal(white)[0] - y) / 0.05, white]

    best = optimize.least_squares(misses, np.zeros(22), xtol=1e-15, ftol=1e-15, gtol=1e-13)
    mean, slope = signal(best.x)
    design = mixing * slope @ root / 0.05
    precision = np.eye(22) + design.T @ design
    evidence = -best.cost - np.linalg.slogdet(precision)[1] / 2 - 20 * np.log(0.05 * np.sqrt(2 * np.pi))
    variance = slope**2 * np.diag(root @ np.linalg.solve(precision, root.T))

    def on(values):
        return tensor(values).to(device)

    rows = Rows(gt.Windows.sliding(x[1:-1], 3).to(device), on(y), None, on([[1 / 3] * 3]), on([0.05**2]))
    link = Link.through(on([0.7]), on([knee]), 0.0)
    process = Process(Latent((Term("matern12", on(0.8), on([4.0])),)), on([-0.2]), link)
    around, converged = settle(
        lambda heights: next_heights(replace(process, around=heights), rows, solver),
        first_heights(rows, 0.0),
        300,
        1e-9,
    )
    process = replace(process, around=around)
    found = Conditional(process, rows, solver).moments(on(x[:, None]))
    assert converged
    assert_close(found.mean, mean, 1e-6)
    assert_close(found.variance, variance, 1e-5)
    assert_close(process.log_likelihood(rows, solver).value, evidence, 1e-5)
