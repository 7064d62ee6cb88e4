"""The posterior given the scales, against the dense equations."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, signal

from gpmm_torch.images import blur
from gpmm_torch.images.conditional import Conditional, Frame
from gpmm_torch.images.neighbourhoods import DETAIL, LAGS
from gpmm_torch.images.optics import Optics
from gpmm_torch.images.positive import _BARRIER, PositivePosterior
from gpmm_torch.images.prior import Prior
from gpmm_torch.images.scales import Scales
from gpmm_torch.images.settings import Settings
from tests.images import scenes
from tests.reference import assert_close

BLUR = np.array([[0.1, 0.2, 0.0], [0.05, 0.3, 0.1], [0.0, 0.05, 0.2]])
SHAPE = (4, 5)


def shifts(period):
    """For each offset, the matrix that gives every pixel's neighbour there, by row and column."""
    units = np.eye(np.prod(period)).reshape(*period, -1)
    return {at: np.roll(units, np.negative(at), (0, 1)) for at in itertools.product(range(-2, 3), repeat=2)}


def prior_precision(slopes, roots):
    """Of the steps along each axis, and of the nine neighbourhoods around every second row and column."""
    moved, around = shifts(slopes.shape[1:]), list(itertools.product((-1, 0, 1), repeat=2))
    steps = np.stack([moved[0, 1], moved[1, 0]]) - moved[0, 0]
    rows = [steps * np.sqrt(slopes / 2)[..., None]]
    for i, j in around:
        detail = np.tensordot(DETAIL.numpy(), [moved[i + k, j + m][::2, ::2] for k, m in around], 1)
        rows.append(np.einsum("abij,bijn->aijn", roots, detail) / 2 ** ((abs(i) + abs(j)) / 2))
    root = np.concatenate([part.reshape(-1, slopes[0].size) for part in rows])
    return root.T @ root


def mixing(shape, period, scale):
    units = np.eye(np.prod(period)).reshape(-1, *period)[:, : scale * shape[0] + 2, : scale * shape[1] + 2]
    return np.stack([scenes.observe(unit, BLUR, 0, scale)[0].ravel() for unit in units], 1)


def problem(scale, linked, device="cpu"):
    """The conditional, and the parts of its precision that come from the data and from the prior."""
    rng, period = np.random.default_rng(0), (8, 8) if scale == 1 else (scale * 6, scale * 8)
    slopes, roots = (
        rng.lognormal(size=(2, *period)),
        rng.normal(0, 0.3, (8, 8, period[0] // 2, period[1] // 2)),
    )
    weights = rng.lognormal(3, 1, SHAPE) * (rng.random(SHAPE) > 0.2)
    slope, sites = rng.lognormal(size=(2, *period)) if linked else (np.ones(period), np.zeros(period))
    given = [torch.from_numpy(values).to(device) for values in (slopes, roots, weights, slope, sites)]
    frame = Frame(SHAPE, Optics(torch.from_numpy(BLUR), scale), period, given[0])
    ours = Conditional(frame, Scales(*given[:2]), given[2], *given[3:] * linked)
    sensor = mixing(SHAPE, period, scale)
    data = sensor.T @ (weights.reshape(-1, 1) * sensor) + np.diag(sites.ravel())
    return ours, data, np.outer(slope, slope) * prior_precision(slopes, roots)


@pytest.mark.parametrize(("scale", "linked"), [(1, False), (2, False), (1, True)])
def test_a_solve_is_the_dense_one(scale, linked, device):
    ours, data, prior = problem(scale, linked, device)
    rhs = torch.randn(ours.nearby.shape, dtype=torch.float64)
    expected = np.linalg.solve(data + prior, rhs.flatten().numpy())
    assert_close(ours.solve(rhs.to(device), 1e-20).flatten().cpu(), expected, 1e-8)
    if device.type == "cpu":
        assert_close(ours.settle(rhs, 1e-20).flatten(), expected, 1e-8)


@pytest.mark.parametrize("scale", [2, 3])
@pytest.mark.parametrize("method", [Conditional.solve, Conditional.settle])
def test_the_default_tolerance_bounds_the_error_in_posterior_variances(method, scale):
    ours, data, prior = problem(scale, False)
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


def test_the_local_variances_are_the_exact_ones_where_everything_is_the_same_everywhere():
    shape, period = (22, 22), (24, 24)
    slopes = torch.tensor([1.0, 3.0], dtype=torch.float64).view(-1, 1, 1).expand(-1, *period)
    roots = torch.from_numpy(np.random.default_rng(0).normal(0, 0.15, (8, 8, 1, 1))).expand(-1, -1, 12, 12)
    frame = Frame(shape, Optics(torch.from_numpy(BLUR), 1), period, slopes)
    ours = Conditional(frame, Scales(slopes, roots), torch.full(shape, 50.0, dtype=torch.float64))
    sensor = mixing(shape, period, 1)
    exact = np.linalg.inv(50 * sensor.T @ sensor + prior_precision(slopes.numpy(), roots.numpy()))
    middle = exact.reshape(*period, *period)[12, 12]
    assert float(ours.local_variance()[12, 12]) == pytest.approx(middle[12, 12], rel=0.02)
    halved = [middle[12, 12] - middle[12 + i, 12 + j] for i, j in LAGS]
    np.testing.assert_allclose(ours.semivariograms()[:, 6, 6], halved, rtol=0.05)  # from 55 frequencies


def test_the_scales_of_slanting_stripes_are_stiff_along_them_and_loose_across():
    rows, columns = torch.from_numpy(np.mgrid[:16, :16] * np.pi / 4)
    stripes, mirrored, nothing = (rows + columns).sin(), (rows - columns).sin(), 0 * rows
    scales = Scales.learnt(stripes, rows.new_zeros(len(LAGS), 8, 8), nothing + 1e-4, nothing, doubt=1)
    cost, other = ((each * scales.times(each)).sum() for each in (stripes, mirrored))
    assert other > 10 * cost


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
    precision = prior_precision(ours.conditional.scales.slopes.numpy(), ours.conditional.scales.roots.numpy())
    sensor, shifted = mixing(counts.shape, ours.latent.shape, 1), counts.ravel() + 2

    def loss(logs):
        f = np.exp(logs)
        rate, smooth = sensor @ f + 2, np.log(f + ours.knee)
        value = rate.sum() - shifted @ np.log(rate) + smooth @ precision @ smooth / 2 - _BARRIER * logs.sum()
        return value, f * (sensor.T @ (1 - shifted / rate) + precision @ smooth / (f + ours.knee)) - _BARRIER

    best = optimize.minimize(loss, np.ones(sensor.shape[1]), jac=True, method="L-BFGS-B", tol=1e-12)
    assert loss(ours.latent.log().flatten().numpy())[0] - best.fun < 0.05
    np.testing.assert_allclose(ours.mean(), np.exp(best.x).reshape(ours.latent.shape)[ours.inside], rtol=0.05)
