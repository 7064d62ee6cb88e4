"""What a sensor would make of a known signal."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def observe(
    truth: np.ndarray, weights: np.ndarray, stddev: float, generator: np.random.Generator, stride: int = 1
) -> np.ndarray:
    """Every `stride`-th window that fits within `truth`, with noise. Weights run from earliest to latest."""
    mixed = sliding_window_view(truth, len(weights))[::stride] @ weights
    return mixed + stddev * generator.standard_normal(len(mixed))
