"""A plane's prior, from the spectra fitted to its groups of patches, and the errors that it leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..solvers.grid import PixelLatent
from .blur import stray_shape
from .optics import Optics
from .spectrum import features, midpoints
from .whittle import SceneFit

if TYPE_CHECKING:
    from jaxtyping import Float

_FREQUENCIES = 96  # for each axis, up to the Nyquist frequency of the observed image
_GRAIN = 0.05  # of the noise variance: detail this faint cannot be ruled out, however smooth the rest is
_MARGIN = 48  # pixels between opposite borders, the short way round the torus


@dataclass(frozen=True)
class Prior:
    power: Float[Tensor, "F F"]  # the spectrum, at evenly spaced frequencies from 0 to π
    noise: float  # what the solver takes, which allows for the blur being not quite right
    pixel_noise: float
    is_product: bool = False

    @classmethod
    def of(cls, estimate: SceneFit, shares: Float[Tensor, "G"], optics: Optics) -> Prior:
        """Stray power is noise that is not white, which the solvers do not take.

        It is folded into the spectrum, keeping the size of the errors and, at each frequency, the ratio
        of signal to noise.
        """
        frequencies = midpoints(_FREQUENCIES * optics.scale)
        groups = torch.tensordot(estimate.coefficients, features(frequencies, frequencies), 1)
        power = torch.tensordot(shares, groups.exp(), 1) + _GRAIN * estimate.noise
        stray = estimate.stray * power * stray_shape(optics.weights.shape, frequencies, frequencies)
        coloured = estimate.noise + stray / optics.scale**2
        errors = error_spectrum(power, coloured, optics)
        noise = float(errors.sum() / (errors / coloured).sum())
        return cls(power * noise / coloured, noise, estimate.noise)

    def nearest_product(self, optics: Optics) -> Prior:
        """A product cannot match an isotropic spectrum everywhere, so it matches where the errors are made.

        The low frequencies that it gets wrong are settled by the data, as long as no pixel is missing.
        """
        target, errors = self.power.log(), error_spectrum(self.power, self.noise, optics)
        weight = errors / errors.mean() + 1e-6
        rows = columns = torch.zeros_like(target[0])
        for _ in range(30):
            rows = (weight * (target - columns)).sum(1) / weight.sum(1)
            columns = (weight * (target - rows[:, None])).sum(0) / weight.sum(0)
        return replace(self, power=(rows[:, None] + columns).exp(), is_product=True)

    def latent(self, extent: tuple[int, ...], scale: int, device: torch.device) -> PixelLatent:
        """The covariance on a torus with room for `extent` latent pixels."""
        rows, columns = (scale * next_fast_len(math.ceil(n / scale) + _MARGIN, real=True) for n in extent)
        down, across = (_interpolation(period, len(self.power)) for period in (rows, columns))
        spectrum = (down @ self.power.log() @ across[: columns // 2 + 1].T).exp()
        return PixelLatent(spectrum=spectrum.to(device), period=(rows, columns), is_product=self.is_product)


def _interpolation(period: int, count: int) -> Float[Tensor, "period count"]:
    """Linear, from `count` midpoints to the frequencies of a Fourier transform."""
    position = 2 * count * torch.fft.fftfreq(period, dtype=torch.float64).abs() - 0.5
    return (1 - (position.clamp(0, count - 1)[:, None] - torch.arange(count)).abs()).clamp_min(0)


def error_spectrum(
    power: Float[Tensor, "F F"], noise: Tensor | float, optics: Optics
) -> Float[Tensor, "F F"]:
    """The spectrum of the posterior's errors, far from the borders."""
    frequencies = midpoints(len(power))
    passed = power * optics.passed(frequencies, frequencies) / optics.scale**2
    coarse = len(power) // optics.scale
    turn = torch.arange(len(power)) % (2 * coarse)
    alias = torch.minimum(turn, 2 * coarse - 1 - turn)
    same = (alias[:, None] == alias).double()
    others = (same @ passed @ same - passed).clamp_min(0) + noise
    return power * others / (others + passed)
