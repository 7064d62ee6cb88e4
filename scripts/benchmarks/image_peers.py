"""What `recover_image` is compared with. Each is given the true blur, and its best setting by the truth."""

from __future__ import annotations

import numpy as np
from scipy import fft, signal

_WEIGHTS = (5e-5, 1e-4, 2e-4, 4e-4, 8e-4)  # of total variation, for noise of 0.005
_ITERATIONS = (10, 30, 100, 300, 1000)  # of Richardson-Lucy


def psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((estimate - truth) ** 2)))


def best_total_variation(observed: np.ndarray, blur: np.ndarray, truth: np.ndarray) -> float:
    return max(psnr(total_variation(observed, blur, weight), truth) for weight in _WEIGHTS)


def total_variation(observed: np.ndarray, blur: np.ndarray, weight: float, steps: int = 100) -> np.ndarray:
    """Minimises ½‖y - blur ∗ f‖² + weight Σ‖∇f‖ by ADMM. The pixels beyond the borders are unknowns."""
    period = [fft.next_fast_len(n + m + 8, True) for n, m in zip(observed.shape, blur.shape, strict=True)]
    margins = [((p - n) // 2, (p - n + 1) // 2) for p, n in zip(period, observed.shape, strict=True)]
    centred = np.pad(blur, [(0, p - m) for p, m in zip(period, blur.shape, strict=True)])
    transfer = fft.rfft2(np.roll(centred, [-(m // 2) for m in blur.shape], (0, 1)).astype("float32"))
    seen, y = np.pad(np.ones_like(observed), margins), np.pad(observed, margins, "edge")
    seen, y = seen.astype("float32"), y.astype("float32")
    down, across = (
        np.float32(2 - 2 * np.cos(2 * np.pi * f)) for f in (fft.fftfreq(period[0]), fft.rfftfreq(period[1]))
    )
    tie, slope_tie = 0.1, 20 * weight  # ADMM's penalties, which change its speed and not its answer
    normal = tie * abs(transfer) ** 2 + slope_tie * np.add.outer(down, across)
    image, blurred, dual, slope_dual = y, y, 0 * y, np.zeros((2, *period), "float32")
    for _ in range(steps):
        slopes = np.stack([np.roll(image, -1, axis) - image for axis in (0, 1)]) + slope_dual
        shrunk = slopes * np.maximum(0, 1 - weight / slope_tie / np.sqrt((slopes**2).sum(0) + 1e-20))
        slope_dual = slopes - shrunk
        fitted = (seen * y + tie * (blurred + dual)) / (seen + tie)
        dual = dual + blurred - fitted
        pull = sum(np.roll(part, 1, axis) - part for axis, part in enumerate(shrunk - slope_dual))
        spectrum = (tie * transfer.conj() * fft.rfft2(fitted - dual) + slope_tie * fft.rfft2(pull)) / normal
        image, blurred = fft.irfft2(spectrum, period), fft.irfft2(spectrum * transfer, period)
    return image[seen > 0].reshape(observed.shape)


def richardson_lucy(counts: np.ndarray, blur: np.ndarray) -> dict[int, np.ndarray]:
    """The estimate after several numbers of iterations. The pixels beyond the borders are unknowns."""
    turned, (top, left) = blur[::-1, ::-1], np.array(blur.shape) // 2
    reach = signal.fftconvolve(np.ones_like(counts), turned).clip(1e-6)
    image, found = np.full_like(reach, counts.mean()), {}
    for iteration in range(1, max(_ITERATIONS) + 1):
        expected = signal.fftconvolve(image, blur, "valid").clip(1e-9)
        image = image * signal.fftconvolve(counts / expected, turned).clip(0) / reach
        if iteration in _ITERATIONS:
            found[iteration] = image[top : top + counts.shape[0], left : left + counts.shape[1]]
    return found
