"""`link=` in the model and the layer, against scipy's mode and finite differences."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize, special

import gpmm_torch as gt
from gpmm_torch import errors, linearisation
from tests.reference import assert_close
from tests.solvers.banded.cases import F64, matern

X = np.arange(22.0)
WINDOWS, MIXING = gt.Windows.sliding(X[1:-1], 3), np.stack([(i <= X) & (i + 3 > X) for i in range(20)]) / 3
TRUTH = 3 * np.exp(-((X - 9) ** 2) / 8)
Y = MIXING @ TRUTH + 0.05 * np.random.default_rng(0).standard_normal(20)
LINKS = {
    "exp": (lambda: "exp", lambda g: (np.exp(g), np.exp(g))),
    "softplus": (
        lambda: gt.SoftplusLink(0.2),
        lambda g: (0.2 * np.logaddexp(0, g / 0.2), special.expit(g / 0.2)),
    ),
}


def linked(link, y=Y, **options):
    return gt.GPMM(WINDOWS, y, matern(0.5, 4.0, 0.8), "mean", 0.05**2, link=link, **options)


@pytest.mark.parametrize("name", LINKS)
@torch.no_grad()
def test_it_is_laplaces_approximation_about_the_mode(name, device):
    (link, function), root = LINKS[name], np.linalg.cholesky(0.8 * np.exp(-np.abs(X - X[:, None]) / 4))

    def jacobian(white):
        return np.r_[MIXING * function(root @ white)[1] @ root / 0.05, np.eye(22)]

    def misses(white):
        return np.r_[(MIXING @ function(root @ white)[0] - Y) / 0.05, white]

    rough = optimize.least_squares(misses, np.zeros(22), jacobian).x
    white = optimize.root(lambda w: jacobian(w).T @ misses(w), rough, tol=1e-14).x
    (mean, slope), precision = function(root @ white), jacobian(white).T @ jacobian(white)
    total = misses(white) @ misses(white) + np.linalg.slogdet(precision)[1] + 20 * np.log(2 * np.pi * 0.05**2)
    model = linked(link()).to(device)
    prediction = model.predict(X)
    assert_close(prediction.mean, mean, 1e-8)
    assert_close(prediction.variance, slope**2 * np.diag(root @ np.linalg.solve(precision, root.T)), 1e-8)
    assert_close(model.log_marginal_likelihood(), -total / 2, 1e-8)
    assert Y.min() < 0 <= min(prediction.interval().lower.min(), prediction.sample(20).min())


@pytest.mark.parametrize(("link", "solver"), [("softplus", "banded"), ("exp", "dense")])
def test_gradients_pass_through_the_mode(link, solver):
    mean, z = gpytorch.means.ConstantMean(), torch.randn(22, dtype=F64, requires_grad=True)
    layer = gt.RecoveryLayer(
        WINDOWS, [3.3, 9.0], matern(1.5, 3.0), "free", mean=mean, link=link, solver=solver
    )
    y = torch.tensor(np.stack([Y, Y[::-1] + 1]), requires_grad=True)

    def total():
        prediction = layer(y, indicators=(X, z))
        return layer.loss(y) + (prediction.mean * prediction.stddev + prediction.interval().upper).sum()

    inputs = [y, z, *layer.parameters()]
    moves = [torch.randn_like(tensor) for tensor in inputs]
    slopes = [(g * move).sum() for g, move in zip(torch.autograd.grad(total(), inputs), moves, strict=True)]
    for group in (slice(1), slice(1, None)):
        sides = []
        for step in (1e-5, -2e-5, 1e-5):
            for tensor, move in zip(inputs[group], moves[group], strict=True):
                tensor.data.add_(step * move)
            with torch.no_grad():
                sides += [total()] if len(sides) < 2 else []
        assert_close(sum(slopes[group]), (sides[0] - sides[1]) / 2e-5, 1e-4)


@torch.no_grad()
def test_exact_totals_add_up_and_a_run_of_zeros_stays_at_zero():
    totals, days = np.array([0, 0, 0, 12, 80, 31, 2, 0.0]), np.arange(56.0)
    model = gt.GPMM(
        gt.Windows.ragged(days.reshape(8, 7)),
        totals,
        matern(1.5, 8.0, 30.0),
        "sum",
        0.0,
        link=gt.SoftplusLink(0.5),
    )
    mean = model.predict(days).mean
    assert mean.min() >= 0
    assert_close(mean.view(8, 7).sum(-1), totals, 1e-5)


@pytest.mark.parametrize("link", LINKS)
def test_a_fit_in_any_units_beats_the_observations_and_moves_to_a_layer(link):
    model = gt.GPMM(
        WINDOWS, 1e4 * Y, weights="mean", noise=500.0**2, mean=gpytorch.means.ConstantMean(), link=link
    )
    gt.fit(model, 16, "lbfgs", warn=False)
    with torch.no_grad():
        mean = model.predict(X[1:-1]).mean
        layer = pickle.loads(pickle.dumps(gt.RecoveryLayer.from_model(model)))
        assert_close(layer(1e4 * Y).mean, mean)
        assert_close(copy.deepcopy(layer).float()(1e4 * Y).mean, mean, 1e-4)
    assert np.square(mean.numpy() / 1e4 - TRUTH[1:-1]).mean() < 0.5 * np.square(Y - TRUTH[1:-1]).mean()


def test_a_mode_that_is_not_found_is_a_warning_and_a_failed_step(monkeypatch):
    monkeypatch.setattr(linearisation, "_DAMPED_STEPS", 1)
    monkeypatch.setattr("gpmm_torch.fixed_point._STEPS", 1)
    with pytest.warns(errors.ConvergenceWarning, match="mode"):
        linked("exp").posterior()
    assert linked("exp").evaluate().value.isnan()


def test_what_a_link_cannot_do_is_named():
    with pytest.raises(errors.InputError, match="'softplus'"):
        linked("log")
    with pytest.raises(errors.InputError, match="measurement_noise"):
        linked("exp", measurement_noise=0.1)
    with pytest.raises(errors.InputError, match="positive"):
        gt.SoftplusLink(0.0)
    with pytest.raises(errors.InputError, match=r"index \[1\] is exact"):
        gt.GPMM(WINDOWS[:3], [0.0, -1.0, 2.0], noise=0.0, link="exp").posterior()
    model = linked("exp")
    with pytest.raises(errors.InputError, match="second derivatives"):
        torch.autograd.grad(model(), list(model.parameters()), create_graph=True)
