"""Blind deblurring against total variation, photon counts against Richardson-Lucy, and finer grids.

The pictures are scikit-image's, and those in the folder GPMM_PICTURES if it is set.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import color, data, io, transform, util

from gpmm_torch import recover_image
from gpmm_torch.errors import ApproximationWarning

from .harness import Options, Row, duration, in_child, seconds
from .image_peers import best_total_variation, psnr, richardson_lucy

NOISE = 0.005
#: The model's constants were set with the first group in view. Names with a suffix are in GPMM_PICTURES.
PICTURES = {
    "design": "camera astronaut brick grass moon coins page chelsea monarch.png text.png barbara.png"
    " cells.png house.png",
    "held out": "coffee rocket gravel text immunohistochemistry parrot.png peppers.png",
}
_SOFT = "cell retina microaneurysms hubble_deep_field"  # blurred by their own optics
_WHOLE = 2000  # pixels, more than any picture has along a side


def gaussian(stddev: float, reach: int | None = None) -> np.ndarray:
    reach = reach or int(np.ceil(3 * stddev))
    line = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * stddev**2))
    return np.outer(line, line) / line.sum() ** 2


def shake(seed: int, size: int = 11) -> np.ndarray:
    """The trace of a smooth random path."""
    path = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(400, 2)), 40, 0).cumsum(0)
    path -= (path.max(0) + path.min(0)) / 2
    down, across = (path / abs(path).max()).T
    trace = np.histogram2d(down, across, bins=size, range=[[-1.2, 1.2]] * 2)[0]
    return trace / trace.sum()


_DISC = np.hypot(*np.mgrid[-3:4, -3:4]) <= 3


class _Case(NamedTuple):
    blur: np.ndarray
    against_input: bool  # and then the worst picture counts. Otherwise the average, against total variation
    target: float | None  # dB


CASES = {
    "sharp": _Case(np.ones((1, 1)), True, -1),
    "Gaussian 0.6": _Case(gaussian(0.6), True, 0),
    "Gaussian 1.0": _Case(gaussian(1.0), True, None),
    "Gaussian 1.5": _Case(gaussian(1.5), False, 0.3),
    "Gaussian 2.5": _Case(gaussian(2.5), False, -0.5),
    "disc of radius 3": _Case(_DISC / _DISC.sum(), False, -0.5),
    "flat 7 × 7": _Case(np.full((7, 7), 1 / 49), False, None),
}


class _Score(NamedTuple):
    gain: float  # dB over the baseline
    coverage: float
    steep_coverage: float  # on the tenth of the pixels where the truth is steepest
    warned: bool


def run(options: Options) -> Iterator[Row]:
    size, most = (64, 1) if options.quick else (256, None)
    for group, names in list(PICTURES.items())[:most]:
        pictures = dict(list(_pictures(names, size).items())[:most])
        for name in ["Gaussian 1.5"] if options.quick else CASES:
            case = CASES[name]
            scores = {key: _deblurred(picture, case, options.device) for key, picture in pictures.items()}
            yield from _rows(f"{group}, {name}", scores, case.against_input, case.target)
        scores = {key: _upscaled(picture, options.device) for key, picture in pictures.items()}
        yield from _rows(f"{group}, 2× finer, over bicubic", scores, False, 0.5)
        if not options.quick:
            shaken = [_Case(shake(seed), True, None) for seed in range(len(pictures))]
            found = [
                _deblurred(*pair, options.device) for pair in zip(pictures.values(), shaken, strict=True)
            ]
            yield next(_rows(f"{group}, camera shake", dict(zip(pictures, found, strict=True)), True, None))
    if not options.quick:
        wholes = {f"{group} pictures, whole,": (names, _WHOLE) for group, names in PICTURES.items()}
        for name, chosen in (
            {"soft pictures": (_SOFT, size), "soft pictures, whole,": (_SOFT, _WHOLE)} | wholes
        ).items():
            pictures = _pictures(*chosen)
            soft = {key: _deblurred(p, CASES["sharp"], options.device) for key, p in pictures.items()}
            yield next(_rows(f"{name} taken as sharp", soft, True, -1))
        yield from stars(options.device)
    yield from _costs(options)


def _rows(case: str, scores: dict[str, _Score], worst_counts: bool, target: float | None) -> Iterator[Row]:
    gains, coverage, steep, warned = np.array(list(scores.values()), float).T
    worst = list(scores)[gains.argmin()]
    measured = (
        f"{gains.mean():+.2f} dB on average, median {np.median(gains):+.2f}, "
        f"least {gains.min():+.2f} ({worst}); {warned.sum():.0f} of {len(scores)} warned"
    )
    if target is None:
        yield Row(case, measured)
    else:
        judged, how = (gains.min(), "at least") if worst_counts else (gains.mean(), "on average")
        yield Row(case, measured, f"{target:+g} dB {how}", judged >= target)
    measured = f"{coverage.mean():.3f}, from {coverage.min():.2f} to {coverage.max():.2f}; {steep.mean():.3f}"
    met = 0.9 <= coverage.mean() <= 0.98 and steep.mean() >= 0.85
    yield Row("  coverage; on the steepest tenth", measured, "0.90 to 0.98; 0.85", met)


def _deblurred(picture: np.ndarray, case: _Case, device: torch.device) -> _Score:
    observed, (top, left) = (
        _noisy(signal.fftconvolve(picture, case.blur, "valid")),
        np.array(case.blur.shape) // 2,
    )
    truth = picture[top : top + observed.shape[0], left : left + observed.shape[1]]
    baseline = (
        psnr(observed, truth) if case.against_input else best_total_variation(observed, case.blur, truth)
    )
    return _score(observed, truth, baseline, 1, device)


def _upscaled(picture: np.ndarray, device: torch.device) -> _Score:
    truth = picture[: len(picture) // 2 * 2, : picture.shape[1] // 2 * 2]
    observed = _noisy(transform.downscale_local_mean(truth, 2))
    bicubic = transform.resize(observed, truth.shape, order=3, mode="edge")
    return _score(observed, truth, psnr(bicubic, truth), 2, device)


def _score(
    observed: np.ndarray, truth: np.ndarray, baseline: float, scale: int, device: torch.device
) -> _Score:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ApproximationWarning)
        result = recover_image(observed, scale=scale, device=device)
    prediction = result.predict()
    lower, upper = prediction.interval(0.95)
    held, steepness = (lower <= truth) & (truth <= upper), np.hypot(*np.gradient(truth))
    steep = held[steepness >= np.quantile(steepness, 0.9)]
    return _Score(
        psnr(prediction.mean, truth) - baseline, held.mean(), steep.mean(), bool(result.summary().doubts)
    )


def stars(device: torch.device) -> Iterator[Row]:
    """Stars of 300 to 100,000 counts on a sky of 20, through a known Gaussian blur of 1.5 pixels."""
    blur, side = gaussian(1.5), 128
    kinds = {"points": (0, False), "0.8 pixels wide": (0.8, False), "as wide, between pixels": (0.8, True)}
    for name, (width, anywhere) in kinds.items():
        found = []
        for seed in (10, 11, 12):
            rng = np.random.default_rng(seed)
            fluxes = np.minimum(300 * rng.uniform(size=side**2 // 300) ** -1.3, 1e5)
            places = rng.integers(8, side + 2, (2, len(fluxes), 1))
            away = np.arange(side + 10) - places - (rng.uniform(-0.5, 0.5, places.shape) if anywhere else 0)
            lines = np.exp(-(away**2) / (2 * width**2)) if width else away == 0
            down, across = lines / lines.sum(-1, keepdims=True)
            scene = 20 + down.T @ (fluxes[:, None] * across)
            counts, truth = rng.poisson(signal.fftconvolve(scene, blur, "valid")) * 1.0, scene[5:-5, 5:-5]
            prediction = recover_image(counts, weights=blur, device=device).predict()
            (lower, upper), ours = prediction.interval(0.95), psnr(prediction.mean, truth)
            peers = {steps: psnr(image, truth) for steps, image in richardson_lucy(counts, blur).items()}
            held = (lower <= truth) & (truth <= upper)
            found.append(
                (
                    ours - max(peers.values()),
                    ours - peers[30],
                    held.mean(),
                    held[truth > 300].mean(),
                    lower.min(),
                )
            )
        best, usual, coverage, bright, _ = np.mean(found, 0)
        least = min(each[-1] for each in found)
        measured = (
            f"{best:+.1f} dB, or {usual:+.1f} over 30 iterations; coverage {coverage:.3f}, and {bright:.2f} "
            f"above 300 counts; least bound {least:g}"
        )
        yield Row(
            f"stars, {name}, over Richardson-Lucy", measured, "0 dB, none negative", min(best, least) >= 0
        )


def _costs(options: Options) -> Iterator[Row]:
    for size, limit in ((64, 1.5),) if options.quick else ((512, 1.5), (2048, 4)):
        peak = in_child(_timed, size, options.device)
        measured = f"{peak.process / 1e9:.2f} GB, {duration(peak.value)}"
        yield Row(f"peak memory at {size}×{size}", measured, f"under {limit} GB", peak.process < limit * 1e9)


def _timed(size: int, device: torch.device) -> float:
    picture = np.pad(util.img_as_float(data.camera()), (0, size), "symmetric")[: size + 10, : size + 10]
    observed = _noisy(signal.fftconvolve(picture, gaussian(1.5), "valid"))
    return seconds(lambda: recover_image(observed, device=device).predict(), device, repeats=1, warmup=0)


def _pictures(names: str, size: int) -> dict[str, np.ndarray]:
    """The middle of each, in grey."""
    folder, found = os.environ.get("GPMM_PICTURES"), {}
    for name in names.split():
        if "." in name and not folder:
            continue
        picture = util.img_as_float(
            io.imread(Path(folder or "", name)) if "." in name else getattr(data, name)()
        )
        picture = color.rgb2gray(picture) if picture.ndim == 3 else picture
        top, left = (max(0, (side - size) // 2) for side in picture.shape)
        found[name] = picture[top : top + size, left : left + size]
    return found


def _noisy(image: np.ndarray) -> np.ndarray:
    return image + NOISE * np.random.default_rng(0).normal(size=image.shape)
