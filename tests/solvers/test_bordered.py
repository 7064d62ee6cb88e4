"""A few long windows among short ones, against the dense solver on all the rows."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.solvers.bordered import BorderedSolver
from gpmm_torch.solvers.choose import SOLVERS, choose_solver
from gpmm_torch.solvers.long_rows import Split
from tests.kernels.test_lattice import terms_from
from tests.reference import assert_close, problem_of
from tests.solvers.banded.cases import F64, KERNELS, assert_exact, banded, gradient, matern

X = torch.tensor([-4.0, 0.0, 17.3, 30.0, 59.5, 80.0], dtype=F64)[:, None]
BORDERED = BorderedSolver(SOLVERS["banded"])


def windows_with_long_rows(count=60):
    rows = [i + np.arange(1.0 + i % 3) for i in range(count)]
    rows[7], rows[20] = np.arange(count - 0.5, 0, -1), np.arange(10.0, 45)
    return gt.Windows.ragged(rows)


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(BorderedSolver, "cost", lambda *_: 0.0)


@pytest.mark.parametrize("kernel", ["sum", "band and tail", "not stationary"])
def test_it_follows_the_papers_equations(kernel, always):
    rows = [np.arange(i, i + 1.0, 0.5) for i in range(24)]
    model = banded(gt.Windows.ragged([*rows, np.arange(2.0, 22, 1.5)]), kernel, measurement_noise="learn")
    assert isinstance(choose_solver(problem_of(model)[0], "banded"), BorderedSolver)
    assert_exact(model, x=X)


def results(solver, system, y):
    conditioned, query = solver.condition(system, y), system.mixture[5:9]
    x = X.to(y.device)
    return [
        solver.log_likelihood(system, y).value,
        *conditioned.moments(x),
        *conditioned.moments(torch.stack([x, x + 1]).unsqueeze(1)),
        *conditioned.mixture_moments(query, measured=True),
        conditioned.means(x),
        conditioned.given(2 * y).means(x),
        conditioned.site_means(),
        conditioned.covariance(x),
        conditioned.inverse_diagonal(),
        conditioned.solve(y.unsqueeze(-1)),
    ]


def test_batches_gaps_and_every_query_match_the_dense_solver(device):
    y = torch.randn(2, 60, dtype=F64)
    y[0, [3, 7]] = torch.nan
    kernel, noise = matern(1.5, torch.tensor([3.0, 20.0]).view(2, 1, 1), batch=(2,)), 0.1 + torch.rand(60)
    model = banded(windows_with_long_rows(), kernel, y, noise=noise, measurement_noise=0.2)
    expected = results(SOLVERS["dense"], *problem_of(model))
    for found, wanted in zip(
        results(BORDERED, *problem_of(copy.deepcopy(model).to(device))), expected, strict=True
    ):
        assert_close(found, wanted)


@pytest.mark.parametrize("inner", ["dense", "banded"])
def test_a_border_that_is_given_apart_takes_terms_that_vary(inner):
    raw = (0.5 + torch.rand(2, 1, 30, dtype=F64)).requires_grad_()
    system, y = problem_of(banded(windows_with_long_rows(), "matern12", noise=0.1))
    system, split = replace(system, latent=system.latent.plus(*terms_from(raw))), Split.of(system.windows)
    solver = choose_solver(apart := split.bordered(system), inner)
    assert solver.name == inner and apart.windows.size == 3
    conditioned, dense = solver.condition(apart, y[split.order]), SOLVERS["dense"].condition(system, y)
    found = solver.log_likelihood(apart, y[split.order]).value, conditioned.site_means()
    expected = SOLVERS["dense"].log_likelihood(system, y).value, dense.means(apart.windows.sites.points)
    for value, wanted in zip(found, expected, strict=True):
        assert_close(value, wanted)
        assert_close(gradient(value, [raw]), gradient(wanted, [raw]), 1e-8)


@pytest.mark.parametrize("measurement_noise", [0.0, 0.3])
@torch.no_grad()
def test_draws_have_the_posteriors_mean_and_covariance(measurement_noise):
    noise, count = torch.ones(60).index_fill(0, torch.tensor([7, 20]), 0.02), 2000
    model = banded(
        windows_with_long_rows(), matern(0.5, 40.0), noise=9 * noise, measurement_noise=measurement_noise
    )
    system, y = problem_of(model)
    dense = SOLVERS["dense"].condition(system, y)
    deviations = BORDERED.condition(system, y).sample(X, count, None) - dense.means(X)
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(dense.covariance(X)), deviations.T, upper=False
    )
    assert white.mean(1).abs().max() < 4 / count**0.5
    assert (white @ white.T / count - torch.eye(len(X))).abs().max() < 4.5 * (2 / count) ** 0.5


def test_an_exact_total_that_the_other_rows_imply_takes_jitter(always, device):
    values = np.sin(np.arange(64) / 5)
    windows = gt.Windows.ragged([*np.arange(64.0).reshape(-1, 2), np.arange(64.0)])
    y = np.append(values.reshape(-1, 2).sum(-1), values.sum())
    model = gt.GPMM(windows, y, KERNELS["matern32"](), "sum", 0.0).to(device)
    with pytest.warns(gt.errors.JitterWarning):
        assert_close(model.predict(np.arange(64.0)).mean.sum(), y[-1], 1e-6)


def test_one_total_over_a_long_record_leaves_its_band_narrow():
    count = 1500
    windows = gt.Windows.ragged([*np.arange(float(count))[:, None], np.arange(0.0, count, 5)])
    model = gt.GPMM(
        windows, np.append(np.zeros(count), 1.0), matern(1.5, 9.0), "mean", [1.0] * count + [1e-9]
    )
    assert isinstance(choose_solver(problem_of(model)[0]), BorderedSolver)
    assert_close(model.predict(np.arange(0.0, count, 5)).mean.mean(), 1.0, 1e-4)
