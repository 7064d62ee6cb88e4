"""Blind deblurring and super-resolution of scikit-image's pictures, against its own methods."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from skimage import color, data, restoration, transform, util

from gpmm_torch.images import recover_image

from .harness import Options, Row, duration, in_child, seconds

IMAGES = ("camera", "astronaut", "coffee", "chelsea", "coins", "moon", "brick", "grass", "rocket", "gravel")
NOISE = 0.005
_BELL = np.exp(-(np.arange(-3, 4) ** 2) / (2 * 1.5**2))
BLURS = {"bell": np.outer(_BELL, _BELL) / _BELL.sum() ** 2, "flat": np.full((7, 7), 1 / 49)}
_PADDING = 24


class _Score(NamedTuple):
    gain: float  # dB over the baseline
    plain_gain: float  # the same with edges=False
    coverage: float


def run(options: Options) -> Iterator[Row]:
    names, size = (IMAGES[:2], 96) if options.quick else (IMAGES, 512)
    pictures = {name: _grey(name)[:size, :size] for name in names}
    blind, finer = list[_Score](), list[_Score]()
    for name, picture in pictures.items():
        scores = {kind: _deblurred(picture, blur, options.device) for kind, blur in BLURS.items()}
        blind += scores.values()
        finer.append(_upscaled(picture, options.device))
        scores["2×"] = finer[-1]
        yield Row(name, "; ".join(f"{kind} {s.gain:+.2f} dB, {s.coverage:.3f}" for kind, s in scores.items()))
    gains, plain, coverage = np.array(blind).T
    yield Row(
        "blind PSNR over the better of Richardson-Lucy and Wiener, given the blur",
        f"{gains.mean():+.2f} dB on average, least {gains.min():+.2f}",
        "+1 dB on average, never below",
        gains.mean() >= 1 and gains.min() >= 0,
    )
    yield Row("the same with edges=False", f"{plain.mean():+.2f} dB on average, least {plain.min():+.2f}")
    yield _coverage_row("blind", coverage)
    gains, plain, coverage = np.array(finer).T
    yield Row(
        "2× super-resolution over bicubic",
        f"{gains.mean():+.2f} dB on average, least {gains.min():+.2f}; {plain.mean():+.2f} with edges=False",
        "+0.5 dB",
        gains.mean() >= 0.5,
    )
    yield _coverage_row("2×", coverage)
    yield from _costs(options)


def _costs(options: Options) -> Iterator[Row]:
    small, large = (96, 128) if options.quick else (512, 2048)
    observed = _large(small)
    ours = seconds(
        lambda: recover_image(observed, device=options.device).predict(), options.device, repeats=3
    )
    wiener = seconds(
        lambda: restoration.unsupervised_wiener(observed, BLURS["bell"], rng=0), options.device, 3
    )
    measured = f"{duration(ours)}, {ours / wiener:.1f}× unsupervised Wiener's {duration(wiener)}"
    yield Row(f"blind fit and prediction at {small}×{small}", measured, "at most 10×", ours <= 10 * wiener)
    for size, limit in ((small, 1.5), (large, 4)):
        peak = in_child(_timed, size, options.device)
        measured = f"{peak.process / 1e9:.2f} GB, {duration(peak.value)}"
        yield Row(f"peak memory at {size}×{size}", measured, f"under {limit} GB", peak.process < limit * 1e9)


def _coverage_row(case: str, coverage: np.ndarray) -> Row:
    measured = f"{coverage.mean():.3f} on average, {coverage.min():.3f} to {coverage.max():.3f}"
    met = coverage.min() >= 0.9 and coverage.max() <= 0.98
    return Row(f"coverage of the 95% interval, {case}", measured, "0.90 to 0.98", met)


def _deblurred(picture: np.ndarray, blur: np.ndarray, device: torch.device) -> _Score:
    """The baselines assume a periodic image, so they get a smooth padding, and their best number of steps."""
    observed, truth = _noisy(signal.fftconvolve(picture, blur, "valid")), picture[3:-3, 3:-3]
    padded, inside = _periodic(observed), (slice(_PADDING, -_PADDING),) * 2
    rivals = [restoration.unsupervised_wiener(padded, blur, rng=0)[0]]
    rivals += [restoration.richardson_lucy(padded.clip(1e-6), blur, steps) for steps in (10, 30)]
    return _score(observed, truth, max(_psnr(rival[inside], truth) for rival in rivals), 1, device)


def _upscaled(picture: np.ndarray, device: torch.device) -> _Score:
    truth = picture[: len(picture) // 2 * 2, : picture.shape[1] // 2 * 2]
    observed = _noisy(transform.downscale_local_mean(truth, 2))
    bicubic = transform.resize(observed, truth.shape, order=3, mode="edge")
    return _score(observed, truth, _psnr(bicubic, truth), 2, device)


def _score(
    observed: np.ndarray, truth: np.ndarray, baseline: float, scale: int, device: torch.device
) -> _Score:
    result = recover_image(observed, scale=scale, device=device)
    prediction = result.predict()
    plain = recover_image(observed, scale=scale, weights=result.weights, edges=False, device=device).predict()
    lower, upper = prediction.interval(0.95)
    gain, plain_gain = (_psnr(mean, truth) - baseline for mean in (prediction.mean, plain.mean))
    return _Score(gain, plain_gain, float(np.mean((lower <= truth) & (truth <= upper))))


def _periodic(image: np.ndarray) -> np.ndarray:
    """Padded so that each border fades into the opposite one."""
    fade = np.sin(np.linspace(0, np.pi / 2, 2 * _PADDING + 2)[1:-1, None]) ** 2
    for _ in range(2):
        bridge = (1 - fade) * image[-1] + fade * image[0]
        image = np.vstack([bridge[_PADDING:], image, bridge[:_PADDING]]).T
    return image


def _timed(size: int, device: torch.device) -> float:
    observed = _large(size)
    return seconds(lambda: recover_image(observed, device=device).predict(), device, repeats=1, warmup=0)


def _large(size: int) -> np.ndarray:
    picture = np.pad(_grey("camera"), (0, size), "symmetric")[: size + 6, : size + 6]
    return _noisy(signal.fftconvolve(picture, BLURS["bell"], "valid"))


def _grey(name: str) -> np.ndarray:
    picture = util.img_as_float(getattr(data, name)())
    return color.rgb2gray(picture) if picture.ndim == 3 else picture


def _noisy(image: np.ndarray) -> np.ndarray:
    return image + NOISE * np.random.default_rng(0).normal(size=image.shape)


def _psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((estimate - truth) ** 2)))
