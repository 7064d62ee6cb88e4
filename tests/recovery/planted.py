"""Small batches with a planted truth, for the tests of many signals."""

from typing import NamedTuple

import numpy as np

import gpmm_torch as gt

#: Settings that make a fit take a few hundredths of a second.
QUICK = {"weights": "mean", "kernel": "matern32"}


class Planted(NamedTuple):
    windows: gt.Windows
    y: np.ndarray
    truth: np.ndarray  # at the windows' centres


def planted(signals, count=24, weights=(1 / 3,) * 3, noise=0.05, lengths=(2, 6), seed=0):
    """Matérn-3/2 draws, each with its own lengthscale, level and scale, through one centred window."""
    generator, size = np.random.default_rng(seed), len(weights)
    steps = np.arange(count + size - 1)
    u = np.sqrt(3) * np.abs(steps[:, None] - steps) / generator.uniform(*lengths, (signals, 1, 1))
    f = (np.linalg.cholesky((1 + u) * np.exp(-u)) @ generator.standard_normal((signals, len(steps), 1)))[
        ..., 0
    ]
    y = np.lib.stride_tricks.sliding_window_view(f, size, -1) @ np.asarray(weights)
    y = y + noise * generator.standard_normal(y.shape)
    level, scale = generator.normal(0, 5, (signals, 1)), 10 ** generator.uniform(-2, 2, (signals, 1))
    truth = f[:, size // 2 : size // 2 + count]
    return Planted(gt.Windows.sliding(np.arange(count), size), scale * (level + y), scale * (level + truth))


def assert_same(actual, expected, deviations=0.01):
    """Two predictions agree to a share of a standard deviation."""
    for name in ("mean", "stddev"):
        gap = np.abs(np.asarray(getattr(actual, name)) - np.asarray(getattr(expected, name)))
        assert (gap <= deviations * np.asarray(expected.stddev)).all()
