"""What `recover_image` returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from ..containers import Kind
from ..devices import require_memory
from ..errors import InputError
from ..files import PathLike
from ..prediction import Prediction
from .optics import Optics
from .planes import Planes
from .posterior import PlanePosterior, Settings
from .prior import Prior
from .summary import ImageSummary

if TYPE_CHECKING:
    from jaxtyping import Float
    from matplotlib.figure import Figure


class ImageRecovery:
    """A recovered image. Everything it gives is in the caller's units, layout and kind of array."""

    def __init__(
        self,
        planes: Planes,
        optics: Optics,
        priors: dict[tuple[int, int], Prior],
        settings: Settings,
        kind: Kind,
        given: Tensor | None,
    ) -> None:
        self._planes, self._optics, self._priors = planes, optics, priors
        self._settings, self._kind, self._given = settings, kind, given
        self._moments: tuple[Tensor, Tensor] | None = None

    def predict(self) -> Prediction:
        """The sharp image, `scale` times finer than the one given. It is computed once, and never clipped."""
        mean, variance = self._computed()
        return Prediction(
            self._planes.mean(mean),
            self._planes.variance(variance),
            _Joint(self),
            lambda values, _: self._kind.array(values),
        )

    @property
    def weights(self) -> Any:
        """The (rows, columns) blur, in pixels of the result and without the averaging that `scale` adds."""
        return self._kind.array(self._weights())

    def summary(self) -> ImageSummary:
        """What was learnt, and how the image is solved. Print it, or read its fields."""
        planes, settings = self._planes, self._settings
        noise = torch.zeros_like(planes.centre)
        for index, prior in self._priors.items():
            noise[index] = prior.pixel_noise
        exact = not self._priors or (self._optics.is_separable and not planes.values.isnan().any())
        weights = self._weights()
        return ImageSummary(
            shape=tuple(planes.arranged(planes.values).shape),
            scale=self._optics.scale,
            weights=weights.tolist(),
            learnt=self._given is None,
            noise_stddev=(planes.variance(noise).sqrt() * weights.sum().abs()).flatten().tolist(),
            edges=settings.edges,
            solver="separable" if exact else "conjugate gradients",
            tolerance=None if exact else settings.tolerance,
            samples=None if exact else settings.samples,
        )

    def plot(self, path: PathLike | None = None) -> Figure:
        """The image before and after, its standard deviation and the blur. Of a stack, the first frame."""
        from ..analysis.before_after import draw_comparison

        mean, variance = self._computed()
        planes = self._planes.first_frame()
        return draw_comparison(
            planes.mean(planes.values).numpy(),
            planes.mean(mean[:1]).numpy(),
            planes.variance(variance[:1]).sqrt().numpy(),
            self.summary(),
            path,
        )

    def _weights(self) -> Float[Tensor, "m1 m2"]:
        """The optics's sum to one, and the image was divided by the sum of those given."""
        return (self._optics.weights if self._given is None else self._given).clone()

    def _computed(self) -> tuple[Float[Tensor, "T C h w"], Float[Tensor, "T C h w"]]:
        if self._moments is None:
            mean, variance = self._zeros(2)
            generator = torch.Generator().manual_seed(self._settings.seed)
            for index, posterior in self._posteriors():
                mean[index], variance[index] = posterior.mean(), posterior.variance(generator)
            self._moments = mean, variance
        return self._moments

    def _posteriors(self) -> Iterator[tuple[tuple[int, int], PlanePosterior]]:
        """One plane at a time, so that a stack needs no more working memory than an image."""
        for index, prior in self._priors.items():
            yield index, PlanePosterior(self._planes.values[index], self._optics, prior, self._settings)

    def _zeros(self, count: int) -> Float[Tensor, "count T C h w"]:
        values, scale = self._planes.values, self._optics.scale
        size = 32 * count * values.numel() * scale**2
        require_memory(size, values.device, f"Holding {count:,} images", "Draw fewer samples at a time.")
        return values.new_zeros(count, *values.shape[:2], *(scale * side for side in values.shape[2:]))

    def __repr__(self) -> str:
        rows, columns = self._optics.weights.shape
        return f"ImageRecovery(window=({rows}, {columns}), scale={self._optics.scale})"


@dataclass(frozen=True)
class _Joint:
    result: ImageRecovery

    def covariance(self) -> NoReturn:
        raise InputError(
            "An image's covariance has an entry for every pair of pixels, so it is never formed. For the "
            "uncertainty of anything computed from the image, compute that on each of prediction.sample(n)."
        )

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        draws = self.result._zeros(count)
        for index, posterior in self.result._posteriors():
            for draw in draws:
                draw[index] = posterior.deviation(generator)
        return self.result._planes.deviations(draws)
