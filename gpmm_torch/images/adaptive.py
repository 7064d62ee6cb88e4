"""One plane under the prior whose scales follow the picture. The mean and the band both come from it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .conditional import Conditional, Frame
from .optics import Optics
from .planes import roughly_filled
from .prior import Prior, error_spectrum, on_torus
from .scales import Scales, smoothed
from .settings import Settings
from .stationary import StationaryPosterior
from .torus import filtered

if TYPE_CHECKING:
    from jaxtyping import Float

_MARGIN = 6  # latent pixels that no observation sees, so that opposite borders do not pull at each other
_SINGLE_PRECISION = 1e-5  # the least noise variance, and the least tolerance, for which float32 is enough
#: The errors, over those that the fitted spectrum foretells. Amid frequencies that are seen, the scales
#: restore part of what is lost. Beyond them the spectrum is a guess, and too low a guess costs more.
_AMID_SEEN, _BEYOND_SEEN = 0.6, 2.5
_ROUGH = 0.03  # the tolerance of the stationary mean that the fit starts from
#: The widening where no spectrum speaks: the variance of Student's t with four degrees of freedom.
HEAVY_TAILS = 2.0
_SMOOTHING = 8  # passes, over which draws correct the local variance: a standard deviation of two pixels


class AdaptivePosterior:
    """Takes and gives tensors on the CPU, and works on the device of the settings."""

    rounds, steps = 7, 6  # of learning the scales, and of conjugate gradients in each

    def __init__(self, plane: Float[Tensor, "H W"], optics: Optics, prior: Prior, settings: Settings) -> None:
        self.optics, self.prior, self.settings = optics, prior, settings
        self.inside = optics.inside(plane.shape)
        self.y = plane.nan_to_num().to(settings.device, self._dtype())
        self.observed = plane.isfinite().to(self.y)
        scale = optics.scale
        period = tuple(
            scale * next_fast_len(-(-(n + _MARGIN) // scale), True) for n in optics.extent(plane.shape)
        )
        self.frame = Frame(plane.shape, optics, period, self.y)
        nearby = smoothed(self.frame.nearby(self.observed), _SMOOTHING // 2)
        self.unseen = (1 - 2 * nearby / nearby[self.inside].mean()).clamp_min(0)  # one deep in a hole
        self.latent, self.conditional = self._fitted(plane)
        self.widening = self.unseen * HEAVY_TAILS + (1 - self.unseen) * self._widening()

    def mean(self) -> Float[Tensor, "h w"]:
        return self._given(self.latent)

    def variance(self, generator: torch.Generator) -> Float[Tensor, "h w"]:
        """The local variance has the fine structure, and draws correct it where neighbourhoods differ."""
        local, ratio = self.conditional.local_variances()[-1], torch.zeros_like(self.latent)
        for _ in range(self.settings.samples):
            ratio += self._draw(generator).square() / local
        within = torch.zeros_like(ratio)
        within[self.inside] = 1
        total, count = smoothed(torch.stack([ratio * within, self.settings.samples * within]), _SMOOTHING)
        return self._given(local * total / count + self._doubts().square().sum(0))

    def deviation(self, generator: torch.Generator | None) -> Float[Tensor, "h w"]:
        doubts = self._doubts()
        others = torch.tensordot(torch.randn(len(doubts), generator=generator).to(doubts), doubts, 1)
        return self._given(self._draw(generator) + others)

    def _fitted(self, plane: Float[Tensor, "H W"]) -> tuple[Tensor, Conditional]:
        """Alternates between the scales given the posterior and the mean given the scales.

        It starts from the stationary mean, whose solver is the better one at borders and in holes.
        """
        latent, weights = self._spread(plane), self.observed / self.prior.noise
        conditional = Conditional(self.frame, Scales.level(latent, self.prior.noise), weights)
        rough = replace(self.settings, tolerance=_ROUGH)
        start = StationaryPosterior(plane, self.optics, self.prior, rough).latent()
        latent[: start.shape[0], : start.shape[1]] = start
        data = self.frame.torus.adjoint(weights * self.y)
        for steps in [self.steps] * self.rounds + [None]:
            scales = Scales.learnt(latent, conditional.local_variances()[:-1], self.prior.grain, self.unseen)
            conditional = Conditional(self.frame, scales, weights)
            latent = latent + conditional.solve(
                data - conditional.times(latent), self.settings.tolerance, steps
            )
        return latent, conditional

    def _widening(self) -> float:
        """The scales say where the detail lies that the blur hides, but the data cannot tell them how much.

        Left alone they shrink, and the band with them. So the amount comes from the fitted spectrum, which
        carries on from the frequencies that are seen into those that are not.
        """
        power, noise = self.prior.power, self.prior.noise / float(self.observed.mean())
        errors = error_spectrum(power, noise, self.optics)
        # How much is seen at each frequency, or at any above it.
        seen = (1 - errors / power).flip(0, 1).cummax(0).values.cummax(1).values.flip(0, 1)
        factor = _BEYOND_SEEN + seen * (_AMID_SEEN - _BEYOND_SEEN)
        hidden = float((factor * (errors.square() / power + self.prior.excess * errors)).mean())
        return max(1.0, hidden / self.conditional.hidden_variance())

    def _draw(self, generator: torch.Generator | None) -> Float[Tensor, "G1 G2"]:
        return self.conditional.deviation(generator, self.settings.tolerance, self.widening)

    def _dtype(self) -> torch.dtype:
        coarse = min(self.prior.noise, self.settings.tolerance) >= _SINGLE_PRECISION
        return torch.float32 if coarse else torch.float64

    def _doubts(self) -> Float[Tensor, "D G1 G2"]:
        if self.prior.doubts is None:
            return torch.zeros_like(self.latent[None])
        period = self.frame.torus.period
        return filtered(self.latent, on_torus(self.prior.doubts, period).to(self.latent), period)

    def _spread(self, plane: Float[Tensor, "H W"]) -> Float[Tensor, "G1 G2"]:
        """On the torus, with each latent pixel given the value of the nearest observed one."""
        torus, plane = self.frame.torus, roughly_filled(plane)
        for axis, (size, part) in enumerate(zip(torus.period, self.inside, strict=True)):
            before = (size - part.stop + part.start) // 2
            place = (torch.arange(size) - part.start + before) % size - before
            plane = plane.index_select(axis, (place // torus.stride).clamp(0, plane.shape[axis] - 1))
        return plane.to(self.y)

    def _given(self, values: Float[Tensor, "G1 G2"]) -> Float[Tensor, "h w"]:
        return values[self.inside].cpu().double()
