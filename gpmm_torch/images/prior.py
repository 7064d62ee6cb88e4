"""The separable prior that is nearest to a fitted spectrum, and the errors that it leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..solvers.grid import PixelLatent
from .blur import stray_shape
from .sensor import Sensor
from .spectrum import features, midpoints
from .whittle import Estimate

if TYPE_CHECKING:
    from jaxtyping import Float

_FREQUENCIES = 96  # for each axis, up to the Nyquist frequency of the observed image
_GRAIN = 0.05  # of the noise variance: detail this faint cannot be ruled out, however smooth the rest is
_MARGIN = 48  # pixels between opposite borders, the short way round the torus


@dataclass(frozen=True)
class Prior:
    """One plane's spectrum, exp(rows ⊕ columns) at evenly spaced frequencies from 0 to π, and its noise."""

    rows: Float[Tensor, "F"]
    columns: Float[Tensor, "F"]
    noise: float  # what the solver takes, which allows for the blur being not quite right
    pixel_noise: float

    @classmethod
    def nearest(cls, estimate: Estimate, shares: Float[Tensor, "G"], sensor: Sensor) -> Prior:
        """A product cannot match an isotropic spectrum everywhere, so it matches where the errors are made.

        Stray power is noise that is not white. It is folded into the spectrum, keeping the ratio of the
        two at each frequency, and the size of the errors.
        """
        frequencies = midpoints(_FREQUENCIES * sensor.scale)
        groups = torch.tensordot(estimate.coefficients, features(frequencies, frequencies), 1)
        power = torch.tensordot(shares, groups.exp(), 1) + _GRAIN * estimate.noise
        stray = estimate.stray * power * stray_shape(sensor.weights.shape, frequencies, frequencies)
        coloured = estimate.noise + stray / sensor.scale**2
        errors = error_spectrum(power, coloured, sensor)
        noise = float(errors.sum() / (errors / coloured).sum())
        target = (power * noise / coloured).log()
        weight = errors / errors.mean() + 1e-6
        rows = columns = torch.zeros_like(frequencies)
        for _ in range(30):
            rows = (weight * (target - columns)).sum(1) / weight.sum(1)
            columns = (weight * (target - rows[:, None])).sum(0) / weight.sum(0)
        return cls(rows, columns, noise, estimate.noise)

    @property
    def spectrum(self) -> Float[Tensor, "F F"]:
        return (self.rows[:, None] + self.columns).exp()

    def latent(self, extent: tuple[int, ...], scale: int, device: torch.device) -> PixelLatent:
        """The covariance on a torus with room for `extent` latent pixels."""
        spectra = []
        for length, values in zip(extent, (self.rows, self.columns), strict=True):
            period = scale * next_fast_len(math.ceil(length / scale) + _MARGIN, real=True)
            position = 2 * len(values) * torch.fft.fftfreq(period, dtype=values.dtype).abs() - 0.5
            below = position.floor().long().clamp(0, len(values) - 2)
            share = (position - below).clamp(0, 1)
            spectra.append(torch.lerp(values[below], values[below + 1], share).exp().to(device))
        return PixelLatent(spectra=tuple(spectra))


def error_spectrum(
    power: Float[Tensor, "F F"], noise: Tensor | float, sensor: Sensor
) -> Float[Tensor, "F F"]:
    """The spectrum of the posterior's errors, far from the borders."""
    frequencies = midpoints(len(power))
    passed = power * sensor.passed(frequencies, frequencies) / sensor.scale**2
    coarse = len(power) // sensor.scale
    turn = torch.arange(len(power)) % (2 * coarse)
    alias = torch.minimum(turn, 2 * coarse - 1 - turn)
    same = (alias[:, None] == alias).double()
    others = (same @ passed @ same - passed).clamp_min(0) + noise
    return power * others / (others + passed)
