"""Scores against a known truth, one for each signal: they reduce the last axis.

Points where the truth is NaN are left out. A NaN in an estimate makes its score NaN.
"""

from typing import Any

import numpy as np

from ..errors import InputError, ShapeError
from .arrays import as_array
from .spectra import power_spectrum


def mean_squared_error(truth: Any, mean: Any) -> Any:
    """The mean of the squared errors along the last axis, without points where the truth is NaN.

    Example:
        >>> float(gt.analysis.mean_squared_error([1, 2, np.nan], [1, 4, 9]))
        2.0
    """
    truth, mean = _matched(truth, mean=mean)
    return _average((truth - mean) ** 2, truth)


def coverage(truth: Any, lower: Any, upper: Any) -> Any:
    """The share of the truth inside a band, as in `coverage(truth, *prediction.interval(0.95))`.

    Example:
        >>> float(gt.analysis.coverage([1, 2, 3, 9], lower=[0, 0, 0, 0], upper=[5, 5, 5, 5]))
        0.75
    """
    truth, lower, upper = _matched(truth, lower=lower, upper=upper)
    inside = (lower <= truth) & (truth <= upper)
    return _average(np.where(np.isnan(lower) | np.isnan(upper), np.nan, inside), truth)


def log_predictive_density(truth: Any, mean: Any, variance: Any) -> Any:
    """The mean Gaussian log density of the truth. Higher is better; unlike coverage, it charges for width.

    Example:
        >>> variances = [[0.01], [0.25], [25]]  # too sure, about right, and too wide
        >>> gt.analysis.log_predictive_density([0.5], [0.0], variances).round(1).tolist()
        [-11.1, -0.7, -2.5]
    """
    truth, mean, variance = _matched(truth, mean=mean, variance=variance)
    if (variance <= 0).any():
        raise InputError(
            "variance is zero or negative somewhere, so it gives no density. Leave those points out."
        )
    return _average(-((truth - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2, truth)


def spectral_distance(truth: Any, mean: Any, floor: float = 1e-6) -> Any:
    """The root mean square gap, in decibels, between the power spectra of two evenly sampled signals.

    Both are raised by `floor` times the truth's peak, so that bands with nothing in them do not decide it.

    Example:
        >>> truth = np.random.default_rng(0).normal(size=200)
        >>> round(gt.analysis.spectral_distance(truth, truth / 2))  # half the amplitude
        6
    """
    true, found = (power_spectrum(values).power for values in _matched(truth, mean=mean))
    level = floor * true.max(-1, keepdims=True)
    if not (level > 0).all():
        raise InputError(
            "The truth is constant, or floor is not positive, so there is no level to compare with."
        )
    return np.sqrt(np.mean((10 * np.log10((found + level) / (true + level))) ** 2, -1))


def _matched(truth: Any, **others: Any) -> tuple[np.ndarray, ...]:
    arrays = {name: as_array(values, name) for name, values in {"truth": truth, **others}.items()}
    try:
        # The last axis never broadcasts: a (P, 1) column against (P,) would score P² pairs.
        if len({array.shape[-1] for array in arrays.values()}) == 1:
            return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        pass
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    raise ShapeError(f"The shapes disagree: {shapes}. Give each the same points along its last axis.")


def _average(scores: np.ndarray, truth: np.ndarray) -> Any:
    known = ~np.isnan(truth)
    if not known.any(-1).all():
        raise InputError("The truth of a signal is empty or all NaN. Give at least one value to score.")
    return np.mean(scores, -1, where=known)
