"""One plane under the prior whose scales follow the picture. The mean and the band both come from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from .conditional import Conditional, Frame
from .neighbourhoods import smoothed
from .optics import Optics
from .planes import roughly_filled
from .prior import Prior, error_spectrum, on_torus
from .scales import Scales
from .settings import Settings
from .stationary import StationaryPosterior
from .torus import filtered

if TYPE_CHECKING:
    from jaxtyping import Float

_MARGIN = 6  # latent pixels that no observation sees, so that opposite borders do not pull at each other
_SINGLE_PRECISION = 1e-5  # the least noise variance, and the least tolerance, for which float32 is enough
#: The errors, over those that the fitted spectrum foretells. Amid frequencies that are seen, the scales
#: restore part of what is lost. Beyond them the spectrum is a guess, and too low a guess costs more.
_AMID_SEEN, _BEYOND_SEEN = 0.5, 3.0
#: Where less than this share of the spectrum is seen, the guess reaches further, and grows up to this factor.
_LITTLE_SEEN, _FURTHEST = 0.17, 1.7
_ROUGH = 0.03  # the tolerance of the stationary mean that the fit starts from
_DOUBT_MARGIN = 32  # pixels by which the mean is carried on, so that no border rings with the opposite one
_SMOOTHING = 8  # passes, over which draws correct the local variance: a standard deviation of two pixels


class AdaptivePosterior:
    """Takes and gives tensors on the CPU, and works on the device of the settings."""

    #: Of learning the scales, and of conjugate gradients in each. With more rounds, slopes turn into steps.
    rounds, steps = 4, 3
    doubt = 0.5  # how much of the posterior's covariance the scales take in, as set on the design pictures

    def __init__(self, plane: Float[Tensor, "H W"], optics: Optics, prior: Prior, settings: Settings) -> None:
        self.optics, self.prior, self.settings = optics, prior, settings
        self.inside = optics.inside(plane.shape)
        self.y = plane.nan_to_num().to(settings.device, self._dtype())
        self.observed = plane.isfinite().to(self.y)
        step = math.lcm(optics.scale, 2)  # the torus holds whole pixels of the image, and whole blocks
        period = tuple(
            step * next_fast_len(-(-(n + _MARGIN) // step), True) for n in optics.extent(plane.shape)
        )
        self.frame = Frame(plane.shape, optics, period, self.y)
        nearby = smoothed(self.frame.nearby(self.observed), _SMOOTHING // 2)
        self.unseen = (1 - 2 * nearby / nearby[self.inside].mean()).clamp_min(0)  # one deep in a hole
        self.latent, self.conditional = self._fitted(plane)
        self.widening = self._widening() ** (1 - self.unseen)  # no spectrum speaks of what a hole hides

    def mean(self) -> Float[Tensor, "h w"]:
        return self._given(self._scene(self.latent))

    def variance(self, generator: torch.Generator) -> Float[Tensor, "h w"]:
        """The local variance has the fine structure, and draws correct it where neighbourhoods differ."""
        local = self._scene(self.conditional.local_variance(), power=2)
        ratio = torch.zeros_like(local)
        for _ in range(self.settings.samples):
            ratio += self._draw(generator).square() / local
        within = torch.zeros_like(ratio)
        within[self.inside] = 1
        total, count = smoothed(torch.stack([ratio * within, self.settings.samples * within]), _SMOOTHING)
        return self._given(local * total / count) + sum(doubt.square() for doubt in self._doubts())

    def deviation(self, generator: torch.Generator | None) -> Float[Tensor, "h w"]:
        others = sum(torch.randn((), generator=generator) * doubt for doubt in self._doubts())
        return self._given(self._draw(generator)) + others

    def _fitted(self, plane: Float[Tensor, "H W"]) -> tuple[Tensor, Conditional]:
        """Alternates between the scales given the posterior and the mean given the scales.

        It starts from the stationary mean, whose solver is the better one at borders and in holes.
        """
        rough = replace(self.settings, tolerance=_ROUGH)
        start = StationaryPosterior(plane, self.optics, self.prior, rough).latent().to(self.y)
        latent, weights = self._spread(plane), self.observed / self.prior.noise
        latent[: start.shape[0], : start.shape[1]] = start
        conditional = Conditional(self.frame, Scales.level(latent, self.prior.noise), weights)
        data, grain = self.frame.torus.adjoint(weights * self.y), torch.full_like(latent, self.prior.grain)
        for steps in [self.steps] * self.rounds + [None]:
            errors = conditional.semivariograms()
            del conditional  # which is the size of forty images, as the next will be
            conditional = Conditional(
                self.frame, Scales.learnt(latent, errors, grain, self.unseen, doubt=self.doubt), weights
            )
            rhs, tolerance = data - conditional.times(latent), self.settings.tolerance
            latent += (
                conditional.solve(rhs, tolerance, steps) if steps else conditional.settle(rhs, tolerance)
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
        beyond = _BEYOND_SEEN * (_LITTLE_SEEN / seen.mean()).sqrt().clamp(1, _FURTHEST)
        factor = beyond + seen * (_AMID_SEEN - beyond)
        hidden = float((factor * (errors.square() / power + self.prior.excess * errors)).mean())
        return max(1.0, hidden / self.conditional.hidden_variance())

    def _draw(self, generator: torch.Generator | None) -> Float[Tensor, "G1 G2"]:
        return self._scene(self.conditional.deviation(generator, self.settings.tolerance, self.widening))

    def _scene(self, latent: Float[Tensor, "G1 G2"], power: int = 1) -> Float[Tensor, "G1 G2"]:
        """The scene that these latent pixels stand for. With a `power` of two, both are variances."""
        return latent

    def _dtype(self) -> torch.dtype:
        coarse = min(self.prior.noise, self.settings.tolerance) >= _SINGLE_PRECISION
        return torch.float32 if coarse else torch.float64

    def _doubts(self) -> Iterator[Float[Tensor, "h w"]]:
        """The principal ways in which the mean would differ under other plausible blurs."""
        if self.prior.doubts is None:
            return
        mean, margin = self._scene(self.latent)[self.inside], _DOUBT_MARGIN
        period = tuple(next_fast_len(n + 2 * margin, True) for n in mean.shape)
        down, across = (size - n - margin for size, n in zip(period, mean.shape, strict=True))
        carried = pad(mean[None], (margin, across, margin, down), mode="replicate")[0]
        for doubt in self.prior.doubts:
            change = filtered(carried, on_torus(doubt, period).to(mean), period)
            yield change[margin:-down, margin:-across].cpu().double()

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
