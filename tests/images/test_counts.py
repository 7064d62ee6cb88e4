"""Photon counts, and scenes that are never negative."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import restoration

import gpmm_torch as gt
from gpmm_torch.images.optics import Optics
from gpmm_torch.images.points import softness_of_points
from gpmm_torch.images.positive import PositivePosterior
from tests.images.scenes import bell, coverage, error, leaves, observe

BLUR = np.outer(bell(), bell())


def stars(sky=20, side=54, shape=lambda scene: scene):
    rng, scene = np.random.default_rng(3), np.full((side, side), float(sky))
    scene[tuple(rng.integers(8, side - 8, (2, 10)))] += np.geomspace(300, 5e4, 10)
    scene = shape(scene)
    return rng.poisson(signal.correlate(scene, BLUR, "valid").clip(0)), scene[3:-3, 3:-3]


def widened(stddev):
    return lambda scene: ndimage.gaussian_filter(scene, stddev)


@pytest.mark.parametrize(("sky", "width"), [(20, 0), (0, 0), (20, 0.8)])
def test_stars_are_seen_to_be_counts_and_beat_richardson_lucy_with_nothing_negative(sky, width):
    counts, truth = stars(sky, shape=widened(width))
    result = gt.recover_image(counts, weights=BLUR, counts="auto" if sky else True, samples=1)
    prediction = result.predict()
    peer = restoration.richardson_lucy(np.pad(counts * 1.0, 8, "reflect"), BLUR, 100, clip=False)[8:-8, 8:-8]
    assert result.summary().counts and error(prediction.mean, truth) < error(peer, truth)
    assert min(prediction.mean.min(), prediction.interval().lower.min(), prediction.sample(2).min()) >= 0
    assert prediction.mean.sum() == pytest.approx(truth.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("shape", "least", "most"),
    [
        (widened(0), 0, 0),
        (widened(1.2), 0.7 * 1.2**2, 1.2**2),
        (lambda scene: widened(1.2)(scene) + scene.T / 4, 0, 0),
        (lambda scene: ndimage.maximum_filter(scene, 4), 0, 0),
    ],
    ids=["points", "bells", "bells among points", "squares"],
)
def test_the_scene_is_no_softer_than_its_narrowest_peak_and_only_if_they_are_bells(shape, least, most):
    counts = torch.from_numpy(stars(side=80, shape=shape)[0] * 1.0)
    assert least <= softness_of_points(counts, Optics(torch.from_numpy(BLUR), 1), counts) <= most


def test_the_band_of_a_dim_scene_holds_and_the_noise_is_poissons():
    expected, truth = observe(100 * leaves((62, 62)), BLUR, 0)
    counts = np.random.default_rng(0).poisson(expected)
    result = gt.recover_image(counts, weights=BLUR)
    assert result.summary().noise_stddev == pytest.approx([counts.mean() ** 0.5])
    assert error(result.predict().mean, truth) < 0.85 * error(counts, truth)
    assert 0.85 < coverage(result.predict(), truth) < 0.99


def test_weights_that_do_not_sum_to_one_scale_the_scene_and_not_the_counts():
    counts = stars(side=30)[0]
    unit, double = (gt.recover_image(counts, weights=gain * BLUR, counts=True, samples=1) for gain in (1, 2))
    np.testing.assert_allclose(2 * double.predict().mean, unit.predict().mean, rtol=1e-3)


def test_counts_are_solved_on_any_device(device, monkeypatch):
    monkeypatch.setattr(PositivePosterior, "rounds", 5)
    monkeypatch.setattr(PositivePosterior, "steps", 2)
    counts = stars(side=24)[0]
    ours, usual = (
        gt.recover_image(counts, weights=BLUR, counts=True, samples=1, tolerance=0.1, device=place).predict()
        for place in (device, "cpu")
    )
    np.testing.assert_allclose(ours.interval(), usual.interval(), rtol=1e-6)


def test_positive_holds_under_gaussian_noise_that_goes_below_zero():
    image, truth = observe((leaves((30, 30)) - 0.5).clip(0), BLUR)
    free, held = (gt.recover_image(image, weights=BLUR, positive=p, samples=1) for p in ("auto", True))
    assert free.predict().mean.min() < 0 < held.predict().mean.min()
    assert error(held.predict().mean, truth) < 0.8 * error(image, truth)


@pytest.mark.parametrize(
    ("image", "options", "expected"),
    [
        (stars()[0], {"counts": False}, (True, False)),
        (stars()[0], {"positive": False}, (False, False)),
        (stars()[0] * 5, {}, (True, False)),  # too much scatter for counts
        (stars()[0] - 20, {}, (False, False)),
        (np.uint8(200 * observe(leaves((54, 54)), BLUR)[0]), {}, (False, False)),
    ],
)
def test_auto_takes_only_what_the_values_allow_and_false_rules_it_out(image, options, expected):
    summary = gt.recover_image(image, weights=BLUR, **options).summary()
    assert (summary.positive, summary.counts) == expected
