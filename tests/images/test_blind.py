"""Finding the blur: its size and form, no harm where there is none, and a word where it is doubtful."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import fft, ndimage
from skimage import data

import gpmm_torch as gt
from gpmm_torch.errors import ApproximationWarning
from gpmm_torch.images.edges import Edges
from gpmm_torch.images.light import Light
from gpmm_torch.images.periodograms import Periodograms, patches
from tests.images.scenes import NOISE, coverage, error, leaves, observe

SCENE = leaves((126, 126))
NONE = np.ones((1, 1))
quiet = pytest.mark.filterwarnings("error::gpmm_torch.errors.ApproximationWarning")


def gaussian(stddev):
    line = np.exp(-(np.arange(-int(3 * stddev) - 1, int(3 * stddev) + 2) ** 2) / (2 * stddev**2))
    return line / line.sum()


def stddev_of(weights):
    places = np.arange(len(weights)) - len(weights) // 2
    return (weights.sum(1) @ places**2) ** 0.5


def decibels(result, image, truth):
    return 20 * np.log10(error(image, truth) / error(result.predict().mean, truth))


def test_strokes_of_one_width_are_not_taken_for_a_blur_of_that_width():
    strokes = ndimage.maximum_filter(np.random.default_rng(0).random((96, 96)) < 0.012, 5)
    image, truth = observe(0.9 - 0.8 * strokes, NONE)
    result = gt.recover_image(image, samples=1)
    assert result.weights.max() > 0.99 and decibels(result, image, truth) > 0


@pytest.mark.filterwarnings("ignore::gpmm_torch.errors.ApproximationWarning")
@pytest.mark.parametrize("name", ["monarch", "text"])
def test_a_sharp_picture_comes_to_no_harm(name):
    if not (folder := os.environ.get("GPMM_PICTURES")):
        pytest.skip("needs third-party pictures: set GPMM_PICTURES as docs/development.md describes")
    image, truth = observe(np.asarray(Image.open(Path(folder, f"{name}.png")).convert("L")) / 255, NONE)
    assert decibels(gt.recover_image(image, samples=1), image, truth) > -1


def test_a_slight_blur_is_left_in_with_a_word_and_a_band_that_allows_for_it():
    image, truth = observe(SCENE[:100, :100], gaussian(0.6))
    with pytest.warns(ApproximationWarning, match="slight blur"):
        result = gt.recover_image(image, samples=1)
    assert decibels(result, image, truth) >= 0 and coverage(result.predict(), truth) > 0.9
    assert "slight blur" in str(result.summary())


def test_a_soft_scene_is_not_sharpened_beyond_itself_along_with_a_slight_blur():
    image, truth = observe(ndimage.gaussian_filter(SCENE[:100, :100], 0.6), gaussian(0.6))
    with pytest.warns(ApproximationWarning, match="cannot be told from a soft scene"):
        result = gt.recover_image(image, samples=1)
    assert decibels(result, image, truth) > 0 and coverage(result.predict(), truth) > 0.9


def test_an_enlarged_scene_is_left_alone_with_a_word():
    enlarged = 3 * fft.idctn(fft.dctn(SCENE[:28, :28], norm="ortho"), s=(84, 84), norm="ortho")
    image, truth = observe(enlarged, NONE)
    with pytest.warns(ApproximationWarning, match="no detail finer than"):
        result = gt.recover_image(image, samples=1)
    assert decibels(result, image, truth) > 0


def test_a_flat_window_whose_side_lobes_are_hidden_is_not_undone():
    with pytest.warns(ApproximationWarning, match="no detail finer than"):
        result = gt.recover_image(observe(data.cell()[202:458, 147:403] / 255, NONE)[0])
    assert result.weights.max() > 0.9


def test_a_soft_rim_in_a_scene_that_is_softer_still_is_not_taken_for_a_blurred_step():
    rim = ndimage.gaussian_filter(1.0 * (np.hypot(*np.mgrid[-128:128, -128:128]) < 40), 2)
    image, _ = observe(rim / 2 + ndimage.gaussian_filter(leaves(rim.shape), 5), NONE)
    with pytest.warns(ApproximationWarning, match="softer in some places"):
        assert gt.recover_image(image).weights.max() > 0.9


def test_a_lone_soft_object_is_left_alone_with_a_word():
    with pytest.warns(ApproximationWarning, match="softer in some places"):
        result = gt.recover_image(observe(data.cell()[250:450, 250:450] / 255, NONE)[0])
    assert result.weights.max() > 0.9


@pytest.mark.parametrize("guess", [1.3, 1.7])
def test_edges_show_the_width_of_a_bell_whatever_it_was_taken_for(guess):
    image = torch.from_numpy(observe(SCENE, gaussian(1.5))[0])
    edges = Edges(Periodograms.of(patches(image, (32, 32), 100), NOISE**2, True, Light()), 1)
    stretch = edges.stretch(image.new_full((2,), guess**2), image.new_full((2,), 2.0))
    assert stretch * guess == pytest.approx(1.5, rel=0.06)


@quiet
def test_a_bell_wider_than_seven_pixels_is_found():
    result = gt.recover_image(observe(SCENE, gaussian(2.5))[0])
    assert result.summary().form == "bell" and stddev_of(result.weights) == pytest.approx(2.5, rel=0.1)


@quiet
def test_a_disc_is_found_and_undone():
    disc = np.hypot(*np.mgrid[-3:4, -3:4]) <= 3
    image, truth = observe(SCENE, disc / disc.sum())
    result = gt.recover_image(image, samples=1)
    np.testing.assert_allclose(result.weights, disc / disc.sum(), atol=0.003)
    assert result.summary().form == "disc" and error(result.predict().mean, truth) < 0.5 * error(image, truth)


@quiet
def test_the_search_widens_until_it_holds_a_long_motion():
    weights = gt.recover_image(observe(leaves((70, 230)), np.full((1, 26), 1 / 26))[0]).weights
    assert weights.sum(1).max() > 0.9 and 1 / np.square(weights.sum(0)).sum() == pytest.approx(26, abs=1)


def test_a_blur_that_is_wider_than_its_window_is_warned_of():
    with pytest.warns(ApproximationWarning, match="fills its window of 5 x 5"):
        gt.recover_image(observe(SCENE, gaussian(2.5))[0], window=5)


def test_camera_shake_is_warned_of():
    hook = np.eye(7)
    hook[6, 3:] = 1
    with pytest.warns(ApproximationWarning, match="camera shake"):
        gt.recover_image(observe(SCENE, hook / hook.sum())[0])
