import functools

import numpy as np
import pytest
import torch
from scipy import ndimage

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.storage.images import SavedImage
from tests.images.scenes import NOISE, bell, coverage, error, flat, honest, leaves, observe

pytestmark = pytest.mark.filterwarnings("ignore::gpmm_torch.errors.ApproximationWarning")

SCENE = leaves((126, 166))
BELL = np.outer(bell(), bell())
SMALL = observe(leaves((46, 54)), BELL)[0]


def assert_same(mean, prediction):
    """To the default tolerance, since conjugate gradients stop at another point when the rounding differs."""
    assert np.mean(np.square((mean - prediction.mean) / prediction.stddev)) < 1e-3


@functools.cache
def blind_small():
    return gt.recover_image(SMALL).predict()


@functools.cache
def known_small():
    return gt.recover_image(SMALL, weights=BELL).predict()


@functools.cache
def finer_small():
    return gt.recover_image(SMALL, 1, 2, edges=False).predict()


@pytest.mark.parametrize(
    ("down", "across"),
    [(bell(), bell()), (flat(), flat()), (flat(5), flat(5)), (flat(1), flat()), (flat(), bell(1.2))],
    ids=["bell", "flat", "narrower than the window", "sideways motion", "different on each axis"],
)
def test_a_planted_blur_and_noise_are_found_and_undone(down, across):
    image, truth = observe(SCENE, np.outer(down, across))
    result = gt.recover_image(image, window=7, samples=1)
    prediction = result.predict()
    np.testing.assert_allclose(result.weights.sum(1), down, atol=0.025)
    lone_bell = across[0] != down[0] and across[0] < across[3]  # which the other axis cannot vouch for
    np.testing.assert_allclose(result.weights.sum(0), across, atol=0.05 if lone_bell else 0.025)
    assert result.summary().noise_stddev == pytest.approx([NOISE], rel=0.1)
    assert error(prediction.mean, truth) < 0.6 * error(image, truth)
    assert honest(prediction, truth)
    if np.array_equal(down, across):  # a blur that just fits its window is not warned of
        assert result.summary().doubts == []


def test_an_even_window_is_placed_as_scipy_places_it():
    image = ndimage.uniform_filter(SCENE, 4) + NOISE * np.random.default_rng(0).normal(size=SCENE.shape)
    assert error(gt.recover_image(image, window=4, samples=1).predict().mean, SCENE) < 0.5 * error(
        image, SCENE
    )


def test_borders_do_not_ring_where_opposite_sides_differ():
    scene = SCENE + np.linspace(0, 5, SCENE.shape[1])
    image, truth = observe(scene, flat())
    prediction = gt.recover_image(image, samples=1).predict()
    border = np.pad(np.zeros(np.array(image.shape) - 16, bool), 8, constant_values=True)
    assert error(prediction.mean[border], truth[border]) < 0.7 * error(image[border], truth[border])
    assert prediction.stddev[0, 0] > prediction.stddev[60, 80]


def test_scales_that_follow_the_picture_lower_the_error_and_put_the_band_where_it_is():
    image, truth = observe(SCENE[:86, :86], BELL)
    ours, plain = (
        gt.recover_image(image, weights=BELL, edges=edges, samples=2).predict() for edges in (True, False)
    )
    assert error(ours.mean, truth) < 0.9 * error(plain.mean, truth)
    steepness = np.hypot(*np.gradient(truth))
    steep, level = steepness > np.quantile(steepness, 0.9), steepness == 0
    assert ours.stddev[steep].mean() > 1.5 * ours.stddev[level].mean()
    held = [np.mean(abs(each.mean - truth)[steep] < 1.96 * each.stddev[steep]) for each in (ours, plain)]
    assert held[0] > 0.85 > held[1]


@pytest.mark.parametrize(
    ("scale", "window", "weights"), [(2, 7, flat(1)), (2, 2, flat(1)), (3, 1, flat(1)), (2, 7, flat())]
)
def test_a_finer_grid_beats_cubic_interpolation(scale, window, weights):
    image, truth = observe(SCENE[:, :126], weights, scale=scale)
    prediction = gt.recover_image(image, window, scale, samples=1).predict()
    cubic = ndimage.zoom(image, scale, order=3, mode="nearest", grid_mode=True)
    assert error(prediction.mean, truth) < 0.93 * error(cubic, truth)
    assert 0.88 < coverage(prediction, truth) < 0.99


def test_a_known_lopsided_blur_is_solved_iteratively_and_labelled_so():
    weights = np.eye(5) * [5, 4, 3, 2, 1] / 15
    image, truth = observe(SCENE[:68, :68], weights)
    result = gt.recover_image(image, weights=weights, samples=5)
    assert error(result.predict().mean, truth) < 0.4 * error(image, truth)
    assert 0.88 < coverage(result.predict(), truth) < 0.99
    assert "tolerance of 0.001" in str(result.summary()) and "estimated from 5 samples" in str(
        result.summary()
    )


def test_a_hole_is_filled_with_wider_error_bars():
    image, truth = observe(SCENE[:86, :126], flat())
    hole = (slice(30, 44), slice(20, 34))
    image[hole] = np.nan
    prediction = gt.recover_image(image, weights=np.outer(flat(), flat()), samples=8).predict()
    unseen = prediction.stddev[hole][4:-4, 4:-4]  # the blur shows the rim of the hole to its neighbours
    assert np.median(unseen) > 1.5 * np.median(prediction.stddev)
    assert 0.5 < np.std(((prediction.mean - truth) / prediction.stddev)[hole]) < 2
    assert error(prediction.mean[:, 50:], truth[:, 50:]) < 0.6 * error(image[:, 50:], truth[:, 50:])


def test_the_blur_and_noise_are_learnt_when_no_patch_is_whole():
    image, truth = observe(SCENE[:70, :70], flat())
    missing = np.random.default_rng(2).random(image.shape) < 0.12
    result = gt.recover_image(np.ma.array(image, mask=missing), samples=1)
    np.testing.assert_allclose(result.weights, 1 / 49, atol=0.005)
    assert result.summary().noise_stddev == pytest.approx([NOISE], rel=0.15)
    assert error(result.predict().mean, truth) < 0.6 * error(image, truth)


def test_colour_channels_inform_each_other():
    image, truth = observe(leaves(channels=(3,)), BELL)
    together = gt.recover_image(image, weights=BELL, samples=1).predict()
    apart = gt.recover_image(np.moveaxis(image, -1, 0), weights=BELL, samples=1).predict()
    first = gt.recover_image(np.moveaxis(image, -1, 0), weights=BELL, channel_axis=0, samples=1).predict()
    assert error(together.mean, truth) < 0.97 * error(np.moveaxis(apart.mean, 0, -1), truth)
    assert honest(together, truth)
    np.testing.assert_allclose(np.moveaxis(first.mean, 0, -1), together.mean, atol=1e-5)


def test_frames_share_the_blur_and_keep_their_own_units_and_noise():
    frames = [
        observe(leaves((70, 70), seed), flat(), noise) for seed, noise in enumerate((0.002, 0.01, 0.005))
    ]
    units = np.array([1, 1000, 1e-3])
    images, truths = (np.stack(part) * units[:, None, None] for part in zip(*frames, strict=True))
    result = gt.recover_image(images, samples=1)
    np.testing.assert_allclose(result.weights, 1 / 49, atol=0.003)
    assert result.summary().noise_stddev == pytest.approx(units * (0.002, 0.01, 0.005), rel=0.15)
    assert "3 frames, recovered slice by slice" in str(result.summary())
    for mean, image, truth in zip(result.predict().mean, images, truths, strict=True):
        assert error(mean, truth) < 0.6 * error(image, truth)


def test_grey_stored_as_opaque_colour_gives_the_grey_result():
    grey = known_small()
    colour = gt.recover_image(np.dstack([SMALL] * 3 + [np.ones_like(SMALL)]), weights=BELL).predict()
    for channel in range(3):
        assert_same(colour.mean[..., channel], grey)
    np.testing.assert_allclose(colour.mean[..., 3], 1, atol=1e-4)


def test_a_sharp_alpha_mask_is_left_alone_and_the_colours_are_deblurred_as_without_it():
    alpha = (np.hypot(*np.mgrid[-20:20, -24:24]) < 15) * 1.0
    result = gt.recover_image(np.dstack([SMALL, alpha]))
    assert_same(result.predict().mean[..., 0], blind_small())
    np.testing.assert_array_equal(result.predict().mean[..., 1], alpha)
    assert result.weights.max() < 0.2 and "channel 1 has two values" in str(result.summary())


@pytest.mark.parametrize("photons", [False, True])
def test_a_saved_image_opens_whole(photons, tmp_path):
    image = np.random.default_rng(0).poisson(200 * SMALL) if photons else np.dstack([SMALL, SMALL > 0.5])
    result = gt.recover_image(image[:24, :28], window=1 if photons else "auto", counts=photons, samples=1)
    result.save(tmp_path / "image.gpmm", {"of": "leaves"})
    loaded = gt.load(tmp_path / "image.gpmm")
    assert isinstance(loaded, gt.ImageRecovery) and loaded.metadata == {"of": "leaves"}
    assert loaded.summary() == result.summary()
    ours, theirs = loaded.predict(), result.predict()
    np.testing.assert_array_equal(ours.interval(), theirs.interval())
    np.testing.assert_allclose(ours.sample(1, seed=1), theirs.sample(1, seed=1), rtol=1e-6)


def test_a_saved_prior_without_a_softness_has_none():
    result = gt.recover_image(SMALL[:20, :20], weights=BELL, edges=False)
    record = SavedImage(result._model, result._kind, result._computed(), {}).record()
    del record["priors"][0][1]["softness"]
    assert SavedImage.of(record | {"kind": result._kind, "metadata": {}}).model.priors[0, 0].softness == 0


def test_inference_mode_and_the_default_device_change_nothing():
    with torch.inference_mode(), torch.device("meta"):
        mean = gt.recover_image(torch.from_numpy(SMALL), 1, device="cpu").predict().mean
    np.testing.assert_allclose(mean, gt.recover_image(SMALL, 1, device="cpu").predict().mean)


@pytest.mark.parametrize(("unit", "level"), [(1e-30, 0), (-1e30, 4e33)])
def test_units_do_not_matter_and_nothing_is_clipped(unit, level):
    base, moved = blind_small(), gt.recover_image(unit * SMALL + level).predict()
    assert_same((moved.mean - level) / unit, base)
    np.testing.assert_allclose(moved.stddev / abs(unit), base.stddev, rtol=0.02)
    base, moved = finer_small(), gt.recover_image(unit * SMALL + level, 1, 2, edges=False).predict()
    np.testing.assert_allclose((moved.mean - level) / unit, base.mean, atol=1e-4)
    np.testing.assert_allclose(moved.stddev / abs(unit), base.stddev, rtol=1e-3)


def test_given_weights_and_noise_are_used_as_given():
    base = gt.recover_image(SMALL, weights=BELL, noise=NOISE**2, edges=False).predict()
    weights = (9 * BELL).astype("float32")
    result = gt.recover_image(9 * SMALL, weights=weights, noise=(9 * NOISE) ** 2, edges=False)
    np.testing.assert_allclose(result.predict().mean, base.mean, atol=1e-4)
    np.testing.assert_allclose(result.weights, 9 * BELL, rtol=1e-6)
    assert (
        result.summary().noise_stddev == pytest.approx([9 * NOISE]) and result.summary().solver == "separable"
    )


def test_an_image_without_noise_is_sharpened_further():
    image, truth = observe(SCENE[:86, :86], BELL, noise=0)
    assert error(gt.recover_image(image, samples=1).predict().mean, truth) < 0.25 * error(image, truth)


@pytest.mark.parametrize("value", [0, 0.1, 200])
def test_a_constant_image_stays_constant(value):
    result = gt.recover_image(np.full((20, 30), value), scale=2)
    prediction = result.predict()
    np.testing.assert_array_equal(prediction.sample(2), np.full((2, 40, 60), value))
    assert prediction.stddev.max() < 1e-100 and result.weights.sum() == 1 and "exact" in str(result.summary())


@pytest.mark.parametrize(
    ("shape", "window"), [((1, 1), 1), ((2, 2), 2), ((1, 40), (1, 5)), ((7, 7), 7), ((8, 200), 7)]
)
def test_tiny_and_thin_images_give_finite_answers(shape, window):
    prediction = gt.recover_image(
        np.random.default_rng(0).normal(size=shape).cumsum(1), window, samples=1
    ).predict()
    assert prediction.mean.shape == shape and np.isfinite([prediction.mean, prediction.stddev]).all()


def test_samples_are_seeded_and_scatter_as_the_standard_deviation_says():
    stack = np.stack([observe(leaves((30, 34), seed, (2,)), BELL)[0] for seed in range(2)])
    prediction = gt.recover_image(stack, weights=BELL).predict()
    draws = prediction.sample(10, seed=3)
    assert draws.shape == (10, *stack.shape)
    assert np.std((draws - prediction.mean) / prediction.stddev) == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(prediction.sample(2, seed=4), prediction.sample(2, seed=4))
    with pytest.raises(errors.InputError, match="sample"):
        prediction.covariance()


def test_tensors_come_back_as_they_came_and_are_left_unchanged(device):
    image = torch.tensor(SMALL, dtype=torch.float32).to(device)
    mean = gt.recover_image(image, weights=BELL, samples=1, device=device).predict().mean
    assert (mean.dtype, mean.device) == (image.dtype, image.device)
    assert_same(mean.cpu().numpy(), known_small())
    np.testing.assert_array_equal(image.cpu(), SMALL.astype("float32"))


def test_the_plot_shows_the_image_before_and_after(tmp_path):
    result = gt.recover_image(np.stack([SMALL, SMALL]), weights=BELL, scale=2, samples=1, tolerance=0.1)
    figure = result.plot(tmp_path / "plot.png")
    shapes = {axes.get_title(): axes.images[0].get_array().shape for axes in figure.axes if axes.images}
    assert (shapes["observed"], shapes["recovered"]) == ((40, 48), (80, 96))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("image", "options", "kind", "message"),
    [
        (np.ones(9), {}, errors.ShapeError, "rows and columns"),
        (np.ones((0, 9)), {}, errors.ShapeError, "rows and columns"),
        (np.full((9, 9), np.nan), {}, errors.InputError, "no observed pixel"),
        (np.full((9, 9), np.inf), {}, errors.InputError, "infinite"),
        (SMALL + 1j, {}, errors.InputError, "real numbers"),
        (SMALL, {"window": 41}, errors.ShapeError, "smaller window"),
        (SMALL, {"window": 2.5}, errors.InputError, "whole number"),
        (SMALL, {"window": (3, 5, 5)}, errors.ShapeError, "3-D blur"),
        (SMALL, {"weights": np.ones((3, 5, 5))}, errors.ShapeError, "3-D blur.*slice by slice"),
        (SMALL, {"positive": "yes"}, errors.InputError, "True, False or 'auto'"),
        (SMALL, {"counts": True, "positive": False}, errors.InputError, "rules out"),
        (SMALL - 1, {"counts": True}, errors.InputError, "background"),
        (SMALL, {"positive": True, "weights": -BELL}, errors.InputError, "negative sum"),
        (SMALL, {"scale": 0}, errors.InputError, "whole number"),
        (SMALL, {"scale": 10_000}, errors.TooLargeError, "Crop"),
        (SMALL, {"weights": bell()}, errors.ShapeError, "outer"),
        (SMALL, {"weights": [[1, -1]]}, errors.InputError, "sum to zero"),
        (SMALL, {"weights": np.ones((2, 2)), "scale": 2}, errors.ShapeError, "half a pixel"),
        (SMALL, {"noise": -1}, errors.InputError, "variance"),
        (SMALL, {"tolerance": 0}, errors.InputError, "between 0 and 1"),
        (SMALL, {"channel_axis": 0}, errors.ShapeError, "third axis"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(image, options, kind, message):
    with pytest.raises(kind, match=message):
        gt.recover_image(image, **options)
