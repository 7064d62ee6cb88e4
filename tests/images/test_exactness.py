"""One plane's stationary posterior and the fit's derivatives, against the equations written out."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from gpmm_torch.images import blur, spectrum, whittle
from gpmm_torch.images.light import Light
from gpmm_torch.images.optics import Optics
from gpmm_torch.images.periodograms import Periodograms, informative, leakage, patches, power_of
from gpmm_torch.images.prior import Prior
from gpmm_torch.images.settings import Settings
from gpmm_torch.images.stationary import StationaryPosterior
from tests.images import scenes
from tests.reference import assert_close

SHAPE, NOISE = (6, 7), 0.02
SEPARABLE = np.outer([0.2, 0.5, 0.3], [0.1, 0.4, 0.3, 0.15, 0.05])
TILTED = np.eye(3, 5) / 3


def posterior(y, weights, scale, device="cpu", tolerance=1e-10):
    square = spectrum.midpoints(30) ** 2
    power = (0.1 + square[:, None] + 2 * square) ** -1.5
    settings = Settings(torch.device(device), edges=False, tolerance=tolerance, samples=150, seed=0)
    sensor, prior = Optics(torch.from_numpy(weights), scale), Prior(power, NOISE, NOISE)
    return StationaryPosterior(torch.from_numpy(y), sensor, prior, settings)


def equations(y, weights, scale, latent):
    """Mean and covariance of the pixels under the image, from y = A f + η with A built column by column."""
    extent = [scale * n + m - 1 for n, m in zip(y.shape, weights.shape, strict=True)]
    pixels = np.indices(extent).reshape(2, -1)
    prior = np.fft.irfft2(latent.spectrum.cpu(), latent.period)[tuple(pixels[:, :, None] - pixels[:, None])]
    seen = np.isfinite(y).ravel()
    units = np.eye(len(prior)).reshape(-1, *extent)
    sensor = np.stack([scenes.observe(unit, weights, 0, scale)[0].ravel() for unit in units], 1)[seen]
    gain = prior @ sensor.T @ np.linalg.inv(sensor @ prior @ sensor.T + NOISE * np.eye(seen.sum()))
    inside = scenes.observe(np.arange(len(prior)).reshape(extent), weights, 0, scale)[1].ravel()
    return (gain @ y.ravel()[seen])[inside], (prior - gain @ sensor @ prior)[np.ix_(inside, inside)]


@pytest.mark.parametrize("scale", [1, 2, 3])
def test_a_separable_blur_gives_the_exact_mean_and_variance(scale, device):
    y = np.random.default_rng(0).normal(size=SHAPE)
    ours = posterior(y, SEPARABLE, scale, device)
    mean, covariance = equations(y, SEPARABLE, scale, ours.system.latent)
    assert_close(ours.mean().flatten(), mean)
    assert_close(ours.variance(torch.Generator()).flatten(), covariance.diagonal().copy())


@pytest.mark.parametrize("scale", [1, 2])
def test_any_blur_with_missing_pixels_gives_the_mean_to_the_tolerance(scale, device):
    y = np.random.default_rng(0).normal(size=SHAPE)
    y[2:4, 1:4] = np.nan
    ours = posterior(y, TILTED, scale, device)
    assert_close(ours.mean().flatten(), equations(y, TILTED, scale, ours.system.latent)[0], 1e-7)


def test_draws_have_the_posterior_covariance():
    y, count = np.zeros(SHAPE), 2000
    ours, generator = posterior(y, SEPARABLE, 1), torch.Generator().manual_seed(0)
    draws = np.stack([ours.deviation(generator).flatten().numpy() for _ in range(count)])
    covariance = equations(y, SEPARABLE, 1, ours.system.latent)[1]
    assert_close(draws.T @ draws / count, covariance, 5 * (2 / count) ** 0.5)


def test_the_estimated_variance_is_the_exact_one_within_its_sampling_error():
    y = np.zeros(SHAPE)
    y[1:5, 1:5] = np.nan
    ours = posterior(y, TILTED, 1, tolerance=1e-3)
    exact = equations(y, TILTED, 1, ours.system.latent)[1].diagonal()
    ratio = ours.variance(torch.Generator().manual_seed(0)).flatten().numpy() / exact
    assert abs(ratio - 1).max() < 4 * (2 / 150) ** 0.5


@pytest.mark.parametrize("scale", [1, 2])
def test_leakage_gives_the_expected_periodogram(scale):
    frequencies = torch.fft.fftfreq(1024, dtype=torch.float64).abs() * 2 * torch.pi
    white = torch.randn(1024, 1024, dtype=torch.float64)
    field = torch.fft.ifft2(torch.fft.fft2(white) / (0.3 + frequencies[:, None] + frequencies**2)).real
    seen = power_of(patches(field[::scale, ::scale], (16, 16), 4000)).mean((0, 1))
    grid = spectrum.midpoints(64)
    leak = leakage(16, grid, scale)
    expected = leak @ (0.3 + grid[:, None] + grid**2) ** -2 @ leak.T
    assert (seen / expected - 1)[informative((16, 16))].abs().max() < 0.12


FORMS = [
    blur.Form("", blur.Falloff.gaussian(1.2, 5), blur.Falloff.flat(2.4, 6)),
    blur.Form("", blur.Falloff.flat(2.5, 7), blur.Falloff.flat(2.5, 7), tied=True, round=True),
]


def test_the_forms_of_blur_are_their_formulas_and_pass_what_a_fourier_transform_says():
    forms, frequencies = blur.Forms.of(FORMS), torch.arange(9, dtype=torch.float64) * torch.pi / 8
    bell, flat = (
        np.exp(-(np.arange(-2, 3) ** 2) / 2 / 1.2**2),
        np.exp(-(abs(np.arange(-2.5, 3) / 2.4) ** 9.6)),
    )
    disc = np.exp(-((np.hypot(*np.mgrid[-3:4, -3:4]) / 2.5) ** 10))
    transfers = forms.transfer(torch.arange(2), forms.centre, [frequencies] * 2)
    for row, expected in enumerate((np.outer(bell, flat), disc)):
        assert_close(forms.weights(row, forms.centre[row]), expected / expected.sum())
        assert_close(transfers[row].abs(), abs(np.fft.fft2(expected / expected.sum(), (16, 16)))[:9, :9])


def test_a_cutoff_takes_power_from_the_scene_and_is_no_blur():
    cutoff, frequencies = blur.Falloff.cutoff(1.2), spectrum.midpoints(8)
    forms = blur.Forms.of([FORMS[0], blur.Form(blur.CUTOFF, cutoff, cutoff, tied=True)])
    passed = forms.passed(torch.arange(2), forms.centre, [frequencies] * 2)
    assert_close(passed[1], np.exp(-((np.hypot(*np.meshgrid(frequencies, frequencies)) / 1.2) ** 10)))
    assert_close(passed[0], blur.transfer(forms.weights(0, forms.centre[0]), [frequencies] * 2).square())
    assert forms.weights(1, forms.centre[1]).tolist() == [[1.0]]


@pytest.mark.parametrize("variances", [(0.002, 0.3), (0.0, 5.0)])
def test_a_bell_has_the_variances_that_are_asked_for(variances):
    weights = blur.bell(list(variances)).numpy()
    places = np.indices(weights.shape) - np.array(weights.shape)[:, None, None] // 2
    assert (weights * places**2).sum((1, 2)) == pytest.approx(variances, rel=1e-3)


def test_the_information_is_the_curvature_of_the_loss_where_the_data_are_as_expected():
    image = torch.from_numpy(scenes.observe(scenes.leaves((46, 54)), scenes.bell())[0])
    data = Periodograms.of(patches(image, (12, 16), 100), 1e-8, False, Light())
    model, row = whittle.Whittle(data, Optics.sharp(1), FORMS, trust=0.4), torch.tensor([0])
    z = model.start()[row]
    model.data = replace(data, power=model.expected(row, model.unpack(row, z))[0])
    hessian = torch.autograd.functional.hessian(
        lambda at: at @ at / 2 - model.log_likelihood(row, at[None])[0], z[0], vectorize=True
    )
    size = hessian.diagonal().sqrt()
    assert_close(model.information(row, z)[0] / size / size[:, None], hessian / size / size[:, None], 1e-4)
