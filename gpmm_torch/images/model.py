"""A fitted image: its planes, the blur that they share, and the prior of each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..devices import ignoring_default_device, require_memory
from . import blur
from .adaptive import AdaptivePosterior
from .doubts import doubts_about
from .fitting import Task, fit_planes
from .light import Light
from .optics import Optics
from .planes import Planes
from .positive import PositivePosterior
from .prior import Prior
from .settings import Settings
from .stationary import StationaryPosterior
from .summary import ImageSummary

if TYPE_CHECKING:
    from jaxtyping import Float

_LEAST_SHOWN = 7  # rows and columns of a blur whose size was found, so that a small one has zeros around it


@dataclass(frozen=True)
class ImageModel:
    planes: Planes
    optics: Optics  # whose weights sum to one; the image was divided by the sum of those given
    weights: Float[Tensor, "m1 m2"]  # as the caller sees them
    form: str | None  # of the blur, or None if it was given
    priors: dict[tuple[int, int], Prior]  # by frame and plane, for those that vary
    light: Light
    settings: Settings
    doubts: tuple[str, ...]

    @classmethod
    def fit(
        cls, image: Tensor, channel_axis: int | None, noise: float | None, task: Task, settings: Settings
    ) -> ImageModel:
        given, light = task.weights, task.light
        gain = 1.0 if given is None else float(given.sum())
        noise = None if noise is None else noise / gain**2
        planes = Planes.of(image.double() / gain, channel_axis, None if light.counts else noise, light)
        varying = [
            (int(t), int(c)) for t, c in (planes.values.nan_to_num() != 0).flatten(2).any(-1).nonzero()
        ]
        values = [planes.values[index] for index in varying]
        task = replace(task, weights=None if given is None else given / gain)
        fit = fit_planes(values, [float(planes.least_noise[index]) for index in varying], task, settings)
        priors = dict(zip(varying, fit.priors, strict=True))
        for (frame, channel), prior in priors.items() if light.counts else ():
            unit, level = (
                float(planes.mixing[frame, channel, channel]),
                planes.values[frame, channel].nanmean(),
            )
            priors[frame, channel] = prior.counting(1 / (gain * unit), (noise or 0) / unit**2, float(level))
        if light.positive:
            priors = {at: prior.with_points(planes.values[at], fit.optics) for at, prior in priors.items()}
        window = task.window or tuple(max(size, _LEAST_SHOWN) for size in fit.optics.weights.shape)
        weights = blur.padded(fit.optics.weights, window) if given is None else given
        form = None if given is not None else blur.NO_BLUR.name if fit.learnt is None else fit.learnt.form
        return cls(
            planes, fit.optics, weights, form, priors, light, settings, doubts_about(fit, task, values)
        )

    @ignoring_default_device()
    def moments(self) -> Float[Tensor, "2 T C h w"]:
        """The mean and the variance of each plane. A stack needs no more working memory than an image."""
        moments, generator = self._zeros(2), torch.Generator().manual_seed(self.settings.seed)
        for index in self.priors:
            posterior = self._posterior(index)
            moments[0][index], moments[1][index] = posterior.mean(), posterior.variance(generator)
        return moments

    @ignoring_default_device()
    def deviations(self, count: int, generator: torch.Generator | None) -> Float[Tensor, "count T C h w"]:
        draws = self._zeros(count)
        for index in self.priors:
            posterior = self._posterior(index)
            for draw in draws:
                draw[index] = posterior.deviation(generator)
        return draws

    @ignoring_default_device()
    def summary(self) -> ImageSummary:
        planes, settings = self.planes, self.settings
        noise = torch.zeros_like(planes.centre)
        for index, prior in self.priors.items():
            noise[index] = prior.pixel_noise
        stationary = not (settings.edges or self.light.positive)
        exact = not self.priors or (
            stationary and self.optics.is_separable and not planes.values.isnan().any()
        )
        return ImageSummary(
            shape=tuple(planes.arranged(planes.values).shape),
            scale=self.optics.scale,
            weights=self.weights.tolist(),
            learnt=self.form is not None,
            noise_stddev=(planes.variance(noise).sqrt() * self.weights.sum().abs()).flatten().tolist(),
            edges=settings.edges,
            solver="separable" if exact else "conjugate gradients",
            tolerance=None if exact else settings.tolerance,
            samples=None if exact else settings.samples,
            form=self.form,
            frames=len(planes.values),
            masks=[]
            if planes.masks is None
            else planes.masks.any(0).flatten(1).any(1).nonzero()[:, 0].tolist(),
            positive=self.light.positive,
            counts=self.light.counts,
            doubts=list(self.doubts),
        )

    def _posterior(self, index: tuple[int, int]) -> AdaptivePosterior | StationaryPosterior:
        kind = AdaptivePosterior if self.settings.edges else StationaryPosterior
        build = PositivePosterior if self.light.positive else kind
        return build(self.planes.values[index], self.optics, self.priors[index], self.settings)

    def _zeros(self, count: int) -> Float[Tensor, "count T C h w"]:
        values, scale = self.planes.values, self.optics.scale
        size = 32 * count * values.numel() * scale**2
        require_memory(size, values.device, f"Holding {count:,} images", "Draw fewer samples at a time.")
        return values.new_zeros(count, *values.shape[:2], *(scale * side for side in values.shape[2:]))
