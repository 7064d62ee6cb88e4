"""A plane that is never negative, and whose noise may be Poisson's.

The prior is on log(f + knee), so that a star a thousand times brighter than the sky is a modest step, and
a barrier keeps f above zero. Linearised at the current f this is the Gaussian model again, so Gauss-Newton
finds the mode with the same solver. Where the scene's points have a width, f is the scene without it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from . import blur
from .adaptive import AdaptivePosterior
from .conditional import Conditional
from .neighbourhoods import on_blocks, smoothed
from .optics import Optics
from .prior import Prior
from .scales import Scales
from .settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Float

_BARRIER = 0.02  # nats for each factor of e nearer to zero. It lifts a black area by 0.14 of its noise
_LEAST_KEPT = 0.1  # the share of a pixel's value that one step must leave
_FEWEST_EXPECTED = 0.1  # counts; a pixel that expects fewer is weighed as if it expected these
_HALVINGS = 8  # of a step that does not lower the loss
_SETTLING = 6  # last rounds, in which the scales are held so that the mode is theirs
_HEAVY_TAILS = 2.0  # the band's widening: the variance of Student's t with four degrees of freedom
_KNEE = 0.1  # of the average value. Below it the prior is on f itself, so that black is no abyss


class PositivePosterior(AdaptivePosterior):
    rounds, steps = 18, 12
    doubt = 1.0  # with less, the scales would shrink over so many rounds

    def __init__(self, plane: Float[Tensor, "H W"], optics: Optics, prior: Prior, settings: Settings) -> None:
        self.photon, self.knee = (
            prior.photon,
            _KNEE * float(plane.nanmean().clamp_min(0)) + prior.pixel_noise**0.5,
        )
        self.softness = blur.bell([prior.softness] * 2)
        super().__init__(plane, optics.after(self.softness), prior, settings)

    def _scene(self, latent: Float[Tensor, "G1 G2"], power: int = 1) -> Float[Tensor, "G1 G2"]:
        """By sums and not by Fourier transforms, whose rounding beside a bright star would go below zero."""
        for axis, line in enumerate((self.softness.sum(1), self.softness.sum(0))):
            total = torch.zeros_like(latent)
            for shift, weight in enumerate(line.tolist(), -(len(line) // 2)):
                total.add_(latent.roll(shift, axis), alpha=weight**power)
            latent = total
        return latent

    def _widening(self) -> float:
        return _HEAVY_TAILS

    def _fitted(self, plane: Float[Tensor, "H W"]) -> tuple[Tensor, Conditional]:
        faint = _FEWEST_EXPECTED * (self.photon or self.prior.noise**0.5)
        latent = smoothed(self._spread(plane), 1).clamp_min(faint)
        scales = Scales.level((latent + self.knee).log(), self.prior.grain / self.knee**2)
        conditional, pull = self._linearised(latent, scales)
        for round in range(self.rounds):
            latent = self._stepped(
                latent, conditional.solve(pull, self.settings.tolerance, self.steps), scales
            )
            if round < self.rounds - _SETTLING:
                shifted = latent + self.knee
                errors = self._laplace(conditional, latent).semivariograms() / on_blocks(shifted).square()
                grain = self.prior.grain / smoothed(shifted, 1).square()
                scales = Scales.learnt(
                    shifted.log(), errors, grain, self.unseen, doubt=self.doubt, local=self.settings.edges
                )
            conditional, pull = self._linearised(latent, scales)
        return latent, self._laplace(conditional, latent)

    def _linearised(self, latent: Tensor, scales: Scales) -> tuple[Conditional, Tensor]:
        """The curvature of the loss, and minus its gradient."""
        torus, slope = self.frame.torus, 1 / (latent + self.knee)
        expected = torus.observe(latent)
        variance = self._variance(expected)
        pull = torus.adjoint(self.observed * (self.y - expected) / variance) + slope * scales.times(
            slope.log()
        )
        # A pixel that is pushed towards zero is held by that force, as a primal-dual method would hold it.
        sites = torch.maximum(_BARRIER / latent, -pull) / latent
        weights = self.observed / variance.clamp_min(_FEWEST_EXPECTED * self.photon**2)
        return Conditional(self.frame, scales, weights, slope, sites), pull + _BARRIER / latent

    def _laplace(self, mode: Conditional, latent: Tensor) -> Conditional:
        """A pixel held at zero by a force has an exponential tail, with the variance 1 / force²."""
        slope = 1 / (latent + self.knee)
        return Conditional(self.frame, mode.scales, mode.weights, slope, (_BARRIER / latent).square())

    def _variance(self, expected: Tensor) -> Tensor:
        if not self.photon:
            return torch.full_like(expected, self.prior.noise)
        return self.photon * expected.clamp_min(0) + self.prior.read_noise

    def _loss(self, latent: Tensor) -> Tensor:
        """Without the prior's part."""
        expected = self.frame.torus.observe(latent).double()
        if not self.photon:
            misfit = (self.y - expected).square() / (2 * self.prior.noise)
        else:  # with read noise, Poisson's of that many more counts
            rate, counts = (self._variance(values) / self.photon**2 for values in (expected, self.y))
            misfit = rate - counts * rate.clamp_min(1e-12).log()
        return (self.observed * misfit).sum() - _BARRIER * latent.log().double().sum()

    def _stepped(self, latent: Tensor, step: Tensor, scales: Scales) -> Tensor:
        loss, before = self._loss(latent), (latent + self.knee).log()
        for halving in range(_HALVINGS):
            tried = torch.maximum(latent + step / 2**halving, _LEAST_KEPT * latent)
            after = (tried + self.knee).log()
            rougher = ((after - before) * scales.times(after + before)).double().sum() / 2
            if self._loss(tried) + rougher < loss:
                return tried
        return latent
