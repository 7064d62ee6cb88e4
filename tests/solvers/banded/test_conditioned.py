import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.solvers.choose import SOLVERS
from tests.reference import assert_close, problem_of
from tests.solvers.banded.cases import (
    F64,
    N,
    X,
    banded,
    dense_covariance,
    dense_posterior,
    gradient,
    scattered,
)


@pytest.mark.parametrize(("windows", "kernel"), [("arbitrary", "rbf"), ("weeks", "sum")])
def test_solves_and_the_inverse_diagonal_are_the_dense_matrixs(windows, kernel, device):
    model, rhs = banded(windows, kernel), torch.randn(2, N, 3, dtype=F64)
    with torch.no_grad():
        inverse, joint = dense_covariance(model).inverse(), dense_posterior(model)[1]
    conditioned = SOLVERS["banded"].condition(*problem_of(model.to(device)))
    assert_close(conditioned.solve(rhs.to(device)), inverse @ rhs)
    assert_close(conditioned.inverse_diagonal(), inverse.diagonal())
    assert_close(conditioned.covariance(X.to(device)), joint)


@pytest.mark.parametrize(
    "x",
    [torch.tensor([33.3]), torch.linspace(70, 71, 300), torch.linspace(-1e4, 1e4, 300), torch.zeros(50)],
    ids=["one", "all in one cell", "far outside", "repeated"],
)
def test_points_may_lie_anywhere(x):
    model, x = banded("uneven", "band and tail"), x.double()
    (mean, joint), prediction = dense_posterior(model, x[:, None]), model.predict(x)
    assert_close(prediction.mean, mean)
    assert_close(prediction.variance, joint.diagonal())


@pytest.mark.parametrize(
    "new",
    [
        lambda: gt.Windows.sliding(np.arange(-5, N + 5), 4),  # on the model's own measurements
        lambda: gt.Windows(np.arange(N)[:, None] + 0.5),
        lambda: gt.Windows.intervals(start := scattered(60), start + 50 * torch.rand(60), nodes=9),
        lambda: gt.Windows([np.arange(0.5, N)]),  # a total over everything
    ],
)
def test_new_observations_match_the_dense_solvers(new, device):
    model, new = banded("even", "band and tail", measurement_noise=0.3).to(device), new()
    found = model.posterior().observe(new, "mean")
    model.solver = "dense"
    expected = model.posterior().observe(new, "mean")
    assert_close(found.mean, expected.mean)
    assert_close(found.variance, expected.variance)


def test_the_inverse_diagonal_has_gradients():
    model = banded("uneven", "band and tail")
    found = SOLVERS["banded"].condition(*problem_of(model)).inverse_diagonal()
    expected = dense_covariance(model).inverse().diagonal()
    assert_close(gradient(found, model.parameters()), gradient(expected, model.parameters()))


def test_a_posterior_first_used_without_gradients_still_has_them():
    model = banded("even", "matern32")
    posterior = model.posterior()
    with torch.inference_mode():
        posterior(X)
    mean, joint = dense_posterior(model)
    prediction, raw = posterior(X), model.kernel.base_kernel.raw_lengthscale
    totals = (prediction.mean + prediction.variance).sum(), (mean + joint.diagonal()).sum()
    assert_close(*(torch.autograd.grad(total, raw)[0] for total in totals))


@pytest.fixture
def by_matheron(monkeypatch):
    """Many draws at few points would otherwise come from their covariance matrix."""
    monkeypatch.setattr("gpmm_torch.solvers.banded.conditioned._MOST_CROSS_ENTRIES", 0)


@pytest.mark.parametrize("matheron", [True, False])
@pytest.mark.parametrize(("windows", "kernel"), [("even", "band and tail"), ("arbitrary", "matern32")])
@torch.no_grad()
def test_draws_have_the_posteriors_mean_and_covariance(windows, kernel, matheron, request):
    if matheron:
        request.getfixturevalue("by_matheron")
    model, count = banded(windows, kernel, noise=0.3, measurement_noise=0.5), 1500
    x = torch.cat([torch.linspace(60, 75, 11), torch.tensor([-30.0, 0.0, 60.4, 400.0])]).double()
    mean, joint = dense_posterior(model, x[:, None])
    deviations = model.predict(x).sample(count) - mean
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(joint), deviations.T, upper=False)
    assert white.mean(1).abs().max() < 4 / count**0.5
    identity = torch.eye(len(x))
    standard_errors = ((1 + identity) / count).sqrt()
    assert ((white @ white.T / count - identity) / standard_errors).abs().max() < 4.5


@pytest.mark.parametrize("kernel", ["band and tail", "compact"])
@torch.no_grad()
def test_signals_get_their_own_draws_and_skip_what_is_missing(kernel, by_matheron, device):
    y = torch.randn(N, dtype=F64).repeat(2, 1)
    y[:, 50:70] = torch.nan
    prediction = banded("even", kernel, y, noise=0.01).to(device).predict([30.0, 60.0])
    white = ((prediction.sample(600) - prediction.mean) / prediction.stddev).cpu()
    assert (white.square().mean(0) - 1).abs().max() < 0.25
    assert (white[:, 0] * white[:, 1]).mean(0).abs().max() < 0.17


@pytest.mark.parametrize("kernel", ["sum", "band and tail"])
def test_draws_repeat_with_a_seed_and_carry_gradients(kernel):
    def draws(y, weights, x):
        system, _ = problem_of(banded("even", kernel, weights=weights, noise=0.1))
        return SOLVERS["banded"].condition(system, y).sample(x, 2, torch.Generator().manual_seed(1))

    inputs = [torch.randn(N, dtype=F64), torch.rand(4, dtype=F64), 10 + scattered(3, 1) / 2]
    assert torch.autograd.gradcheck(draws, [v.requires_grad_() for v in inputs], atol=1e-4, fast_mode=True)
