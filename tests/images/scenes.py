"""Planted scenes and blurs."""

import numpy as np
from scipy import signal

NOISE = 0.005
TAPS = np.arange(7) - 3


def bell(width=1.5):
    weights = np.exp(-(TAPS**2) / (2 * width**2))
    return weights / weights.sum()


def flat(length=7):
    return (abs(TAPS) < length / 2) / length


def leaves(shape=(96, 96), seed=0, channels=()):
    """Discs of every size that hide each other, which have the spectrum and the edges of a photograph."""
    rng = np.random.default_rng(seed)
    rows, columns = (np.arange(2 * side) / 2 for side in shape)
    scene = np.full((len(rows), len(columns), *channels), 0.5)
    for radius in 2 / rng.uniform(0.005, 1, shape[0] * shape[1] // 40) ** 0.7:
        row, column = rng.uniform(0, shape)
        near = slice(*np.searchsorted(rows, [row - radius, row + radius]))
        inside = (rows[near, None] - row) ** 2 + (columns - column) ** 2 < radius**2
        scene[near][inside] = rng.random() + 0.1 * rng.random(channels)
    return averaged(scene, 2)


def averaged(image, scale):
    return image.reshape(len(image) // scale, scale, -1, scale, *image.shape[2:]).mean((1, 3))


def observe(scene, weights, noise=NOISE, scale=1, seed=1):
    """The image, and the truth beneath it. The scene carries on beyond the image's borders."""
    weights = np.outer(weights, weights) if weights.ndim == 1 else weights
    blurred = signal.correlate(scene, weights.reshape(weights.shape + (1,) * (scene.ndim - 2)), "valid")
    top, left = np.array(weights.shape) // 2
    image, truth = averaged(blurred, scale), scene[top : top + len(blurred), left : left + blurred.shape[1]]
    return image + noise * np.random.default_rng(seed).normal(size=image.shape), truth


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def honest(prediction, truth):
    """The band holds the truth, and is not wide for nothing. Inside a flat leaf it always holds."""
    return coverage(prediction, truth) > 0.9 and error(prediction.mean, truth) > 0.5 * error(
        prediction.stddev, 0
    )


def coverage(prediction, truth):
    lower, upper = prediction.interval(0.95)
    return np.mean((lower <= truth) & (truth <= upper))
