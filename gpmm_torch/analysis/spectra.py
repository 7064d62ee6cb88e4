"""Power spectra of evenly sampled signals."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .arrays import as_array


class Spectrum(NamedTuple):
    """A power spectrum, from `power_spectrum`.

    Attributes:
        frequency: (F,), in cycles per unit of the spacing, without zero.
        power: (*batch, F), a one-sided density: it integrates to the variance.

    Example:
        >>> frequency, power = gt.analysis.power_spectrum(np.ones((3, 64)), segment=8)
        >>> frequency.tolist(), power.shape
        ([0.125, 0.25, 0.375, 0.5], (3, 4))
    """

    frequency: np.ndarray
    power: np.ndarray


def power_spectrum(values: Any, spacing: float = 1.0, segment: int | None = None) -> Spectrum:
    """Welch's estimate along the last axis, from half-overlapping Hann segments of `segment` samples.

    By default a segment is 8√P of the P samples and at most half of them, so that a longer signal
    gets both finer and steadier.

    Example:
        >>> spectrum = gt.analysis.power_spectrum(np.sin(2 * np.pi * np.arange(256) / 8))
        >>> float(1 / spectrum.frequency[spectrum.power.argmax()])
        8.0
    """
    from scipy.signal import welch  # a second to import, which most users of the package never need

    values = as_array(values, "values")
    count = values.shape[-1]
    if count < 2 or not np.isfinite(values).all():
        raise InputError("A spectrum needs two or more evenly spaced values, none NaN. Fill any gaps first.")
    if not 0 < spacing < np.inf:
        raise InputError(f"spacing is {spacing}, but must be positive and finite.")
    if segment is None:
        segment = max(min(count, 8), min(count // 2, int(8 * count**0.5)))
    if not 2 <= segment <= count:
        raise InputError(f"segment is {segment}, but must be between 2 and the {count} values.")
    frequency, power = welch(values, 1 / spacing, window="hann", nperseg=segment)
    if segment % 2 == 0:  # the last bin is half as wide as the rest
        power[..., -1] *= 2
    return Spectrum(frequency[1:], power[..., 1:])
