"""The posterior given the scales, against the dense equations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, signal

from gpmm_torch.images import blur, scales
from gpmm_torch.images.conditional import Conditional, Frame
from gpmm_torch.images.optics import Optics
from gpmm_torch.images.positive import _BARRIER, PositivePosterior
from gpmm_torch.images.prior import Prior
from gpmm_torch.images.settings import Settings
from tests.images import scenes
from tests.reference import assert_close

BLUR = np.array([[0.1, 0.2, 0.0], [0.05, 0.3, 0.1], [0.0, 0.05, 0.2]])
SHAPE = (4, 5)


def prior_precision(precisions):
    """Σ Dᵀ diag(λ) D, with each D a sum of circular shifts."""
    units = np.eye(precisions[0].size).reshape(-1, *precisions.shape[1:])
    total = 0
    for precision, taps in zip(precisions, scales._TAPS, strict=True):
        columns = sum(tap * np.roll(units, (-i, -j), (1, 2)) for (i, j), tap in taps.items())
        difference = columns.reshape(len(units), -1).T
        total = total + difference.T @ (precision.reshape(-1, 1) * difference)
    return total


def mixing(shape, period, scale):
    units = np.eye(np.prod(period)).reshape(-1, *period)[:, : scale * shape[0] + 2, : scale * shape[1] + 2]
    return np.stack([scenes.observe(unit, BLUR, 0, scale)[0].ravel() for unit in units], 1)


def problem(scale, linked, device="cpu"):
    """The conditional, and the parts of its precision that come from the data and from the prior."""
    rng, period = np.random.default_rng(0), (scale * 7, scale * 8)
    precisions, weights = (
        rng.lognormal(size=(10, *period)),
        rng.lognormal(3, 1, SHAPE) * (rng.random(SHAPE) > 0.2),
    )
    slope, sites = rng.lognormal(size=(2, *period)) if linked else (np.ones(period), np.zeros(period))
    given = [torch.from_numpy(values).to(device) for values in (precisions, weights, slope, sites)]
    frame = Frame(SHAPE, Optics(torch.from_numpy(BLUR), scale), period, given[0])
    ours = Conditional(frame, scales.Scales(given[0]), given[1], *given[2:] * linked)
    sensor = mixing(SHAPE, period, scale)
    data = sensor.T @ (weights.reshape(-1, 1) * sensor) + np.diag(sites.ravel())
    return ours, data, np.outer(slope, slope) * prior_precision(precisions)


@pytest.mark.parametrize(("scale", "linked"), [(1, False), (2, False), (1, True)])
def test_a_solve_is_the_dense_one(scale, linked, device):
    ours, data, prior = problem(scale, linked, device)
    rhs = torch.randn(ours.nearby.shape, dtype=torch.float64)
    expected = np.linalg.solve(data + prior, rhs.flatten().numpy())
    assert_close(ours.solve(rhs.to(device), 1e-20).flatten().cpu(), expected, 1e-8)
    if device.type == "cpu":
        assert_close(ours.settle(rhs, 1e-20).flatten(), expected, 1e-8)


@pytest.mark.parametrize("method", [Conditional.solve, Conditional.settle])
def test_the_default_tolerance_bounds_the_error_in_posterior_variances(method):
    ours, data, prior = problem(2, False)
    rhs = 10 * torch.randn(ours.nearby.shape, dtype=torch.float64)
    error = method(ours, rhs, 1e-3).flatten().numpy() - np.linalg.solve(data + prior, rhs.flatten().numpy())
    assert 0 < error @ (data + prior) @ error / len(error) < 1e-3


@pytest.mark.parametrize(("linked", "widening"), [(False, 3.0), (True, 1.0)])
def test_a_draw_solves_for_noise_with_the_covariance_of_the_precision(linked, widening, monkeypatch):
    ours, data, prior = problem(1, linked)
    monkeypatch.setattr(ours, "solve", lambda rhs, tolerance: rhs)
    generator, count = torch.Generator().manual_seed(0), 1000
    draws = np.stack([ours.deviation(generator, 1e-3, widening).flatten() for _ in range(count)])
    whitened = np.linalg.solve(np.linalg.cholesky(data + widening * prior), draws.T)
    assert abs(whitened @ whitened.T / count - np.eye(len(data))).max() < 5 * (2 / count) ** 0.5


def test_the_local_variance_is_the_exact_one_where_everything_is_the_same_everywhere():
    shape, period = (22, 22), (24, 24)
    precisions = torch.linspace(1, 3, 10, dtype=torch.float64).view(-1, 1, 1).expand(-1, *period)
    frame = Frame(shape, Optics(torch.from_numpy(BLUR), 1), period, precisions)
    ours = Conditional(frame, scales.Scales(precisions), torch.full(shape, 50.0, dtype=torch.float64))
    sensor = mixing(shape, period, 1)
    exact = np.linalg.inv(50 * sensor.T @ sensor + prior_precision(precisions.numpy())).diagonal()
    assert float(ours.local_variances()[-1, 12, 12]) == pytest.approx(exact.reshape(period)[12, 12], rel=0.02)


def test_points_with_a_width_give_the_sharp_scene_of_a_wider_blur_spread_by_that_width(monkeypatch):
    monkeypatch.setattr(PositivePosterior, "rounds", 5)
    counts = torch.from_numpy(np.random.default_rng(0).poisson(9, (6, 7)) * 1.0)
    prior = Prior(torch.ones(8, 8, dtype=torch.float64), 9.0, 9.0, grain=0.5, photon=1.0)
    settings = Settings(torch.device("cpu"), edges=True, tolerance=1e-8, samples=1, seed=0)
    spread = blur.bell([0.3, 0.3]).numpy()
    soft, sharp = (
        PositivePosterior(
            counts, Optics(torch.from_numpy(weights), 1), replace(prior, softness=own), settings
        )
        for weights, own in ((BLUR, 0.3), (signal.convolve2d(BLUR, spread), 0.0))
    )
    assert_close(soft.mean(), signal.convolve2d(sharp.latent, spread, "same", "wrap")[sharp.inside], 1e-8)


def test_counts_give_the_mode_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    counts = rng.poisson(signal.correlate(3 + 300 * (rng.random((8, 8)) < 0.06), BLUR, "valid")) * 1.0
    prior = Prior(torch.ones(8, 8, dtype=torch.float64), 9.0, 9.0, grain=0.5, photon=1.0, read_noise=2.0)
    settings = Settings(torch.device("cpu"), edges=True, tolerance=1e-8, samples=1, seed=0)
    ours = PositivePosterior(torch.from_numpy(counts), Optics(torch.from_numpy(BLUR), 1), prior, settings)
    precision = prior_precision(ours.conditional.scales.precisions.numpy())
    sensor, shifted = mixing(counts.shape, ours.latent.shape, 1), counts.ravel() + 2

    def loss(logs):
        f = np.exp(logs)
        rate, smooth = sensor @ f + 2, np.log(f + ours.knee)
        value = rate.sum() - shifted @ np.log(rate) + smooth @ precision @ smooth / 2 - _BARRIER * logs.sum()
        return value, f * (sensor.T @ (1 - shifted / rate) + precision @ smooth / (f + ours.knee)) - _BARRIER

    best = optimize.minimize(loss, np.ones(sensor.shape[1]), jac=True, method="L-BFGS-B", tol=1e-12)
    assert loss(ours.latent.log().flatten().numpy())[0] - best.fun < 0.05
    np.testing.assert_allclose(ours.mean(), np.exp(best.x).reshape(ours.latent.shape)[ours.inside], rtol=0.05)
