"""A plane's prior, from the spectra fitted to its groups of patches, and the errors that it leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..solvers.grid import PixelLatent
from . import blur
from .optics import Optics
from .periodograms import Periodograms, quietest_noise
from .points import softness_of_points
from .search import LearntBlur
from .spectrum import features, midpoints, with_aliases
from .whittle import SceneFit, with_stray

if TYPE_CHECKING:
    from jaxtyping import Float

_FREQUENCIES = 96  # for each axis, up to the Nyquist frequency of the observed image
_LEAST_GRAIN = (
    0.05  # of the noise variance: detail this faint cannot be ruled out, however smooth the rest is
)
_MOST_GRAIN = 0.05**2  # of the plane's variance; a stronger white floor is noise
_DOUBTS = 3  # ways in which the blur may be wrong: its width, its form, and one to spare
_DOUBT_REACH = 1.9  # so that a 95% band still holds a rival whose probability is only a tenth
_MARGIN = 48  # pixels between opposite borders, the short way round the torus


@dataclass(frozen=True)
class Prior:
    power: Float[Tensor, "F F"]  # the spectrum, at evenly spaced frequencies from 0 to π
    noise: float  # what the solver takes, which allows for the blur being not quite right
    pixel_noise: float
    grain: float = 0.0  # the variance of white detail in the scene, which `power` includes
    #: Filters that turn the mean into the ways in which it would differ under other plausible blurs.
    doubts: Float[Tensor, "D F F"] | None = None
    excess: float = 0.0  # the share by which those blurs would raise the mean squared error
    photon: float = 0.0  # what one count adds to a pixel, where the noise is Poisson's
    read_noise: float = 0.0  # the variance that comes on top of that
    softness: float = 0.0  # pixels²: the variance of the Gaussian that a positive scene's points are
    is_product: bool = False

    @classmethod
    def of(cls, fit: SceneFit, data: Periodograms, optics: Optics) -> Prior:
        """Stray power is noise that is not white, which the solvers do not take.

        It is folded into the spectrum, keeping the size of the errors and, at each frequency, the ratio
        of signal to noise.
        """
        frequencies, shares = midpoints(_FREQUENCIES * optics.scale), data.counts / data.counts.sum()
        groups = torch.tensordot(fit.coefficients, features(frequencies, frequencies), 1)
        passed = optics.passed(frequencies, frequencies)
        floor = float(fit.noise * (shares @ data.noisiness.flatten()))
        pixel_noise, grain = _noise_and_grain(floor, data, float(passed.min()))
        power = torch.tensordot(shares, groups.exp(), 1) + grain
        coloured = pixel_noise + power * (with_stray(passed, fit.stray) - passed)
        errors = error_spectrum(power, coloured, optics)
        noise = float(errors.sum() / (errors / coloured).sum())
        return cls(power * noise / coloured, noise, pixel_noise, grain)

    def doubting(self, learnt: LearntBlur, scale: int) -> Prior:
        """With the principal differences between Wiener's filter for this blur and those for its rivals."""
        frequencies = midpoints(len(self.power))
        pixel = Optics.sharp(scale).passed(frequencies, frequencies).sqrt() / scale

        def wiener(weights: Tensor) -> tuple[Tensor, Tensor]:
            transfer = blur.transfer(weights, [frequencies] * 2) * pixel
            return transfer, self.power * transfer / (
                with_aliases(self.power * transfer**2, scale) + self.noise
            )

        transfer, used = wiener(learnt.weights)
        changes = torch.stack([(wiener(rival)[1] - used) * transfer for rival in learnt.rivals])
        changes = changes * _DOUBT_REACH * learnt.probabilities.sqrt().view(-1, 1, 1)
        sizes = (changes * self.power.sqrt()).flatten(1)
        principal = torch.linalg.eigh(sizes @ sizes.T).eigenvectors[:, -_DOUBTS:]
        return replace(self, doubts=torch.tensordot(principal.T, changes, 1), excess=learnt.excess)

    def counting(self, photon: float, read_noise: float, level: float) -> Prior:
        """With Poisson's noise in place of the fitted, for a plane whose average is `level`."""
        noise = photon * level + read_noise
        return replace(self, noise=noise, pixel_noise=noise, photon=photon, read_noise=read_noise)

    def with_points(self, plane: Float[Tensor, "H W"], optics: Optics) -> Prior:
        noise = torch.full_like(plane, self.pixel_noise)
        if self.photon:
            noise = self.photon * plane.clamp_min(self.photon) + self.read_noise
        return replace(self, softness=softness_of_points(plane, optics, noise))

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
        spectrum = on_torus(self.power.log(), (rows, columns)).exp()
        return PixelLatent(spectrum=spectrum.to(device), period=(rows, columns), is_product=self.is_product)


def _noise_and_grain(floor: float, data: Periodograms, least_passed: float) -> tuple[float, float]:
    """Where the blur lets every frequency through, the white floor of a spectrum may be either.

    Taking the scene's grain for noise would wipe it out. So the noise is at most what the quietest places
    show, and half of a faint floor is left to the scene, which gives the same error whichever it is.
    """
    if data.noise_is_known or data.light.counts:
        return floor, _LEAST_GRAIN * floor
    quietest = max(quietest_noise(data.tiles, floor), data.least_noise)
    unblurred = max(
        floor, min(quietest / 2, 2 * _MOST_GRAIN)
    )  # fine stripes can hide a faint floor from the fit
    noise = min(quietest, max(unblurred / 2, unblurred - _MOST_GRAIN))
    return (
        floor + least_passed * (noise - floor),
        max(least_passed * (unblurred - noise), _LEAST_GRAIN * floor),
    )


def on_torus(values: Float[Tensor, "*n F F"], period: tuple[int, ...]) -> Float[Tensor, "*n G1 half"]:
    """From `midpoints` to the frequencies of a real Fourier transform."""
    down, across = (_interpolation(size, values.shape[-1]) for size in period)
    return down @ values @ across[: period[1] // 2 + 1].T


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
    others = (with_aliases(passed, optics.scale) - passed).clamp_min(0) + noise
    return power * others / (others + passed)
