"""What `recover_image` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from ..analysis.before_after import draw_comparison
from ..containers import Kind
from ..errors import InputError
from ..files import PathLike
from ..images.model import ImageModel
from ..images.summary import ImageSummary
from ..prediction import Interval, Prediction
from ..storage import save
from ..storage.images import SavedImage

if TYPE_CHECKING:
    from jaxtyping import Float
    from matplotlib.figure import Figure


class ImageRecovery:
    """A recovered image. Everything it gives is in the caller's units, layout and kind of array.

    Example:
        >>> from scipy import ndimage
        >>> scene = np.kron(np.eye(3), np.ones((8, 8)))
        >>> image = ndimage.uniform_filter(scene, 3) + np.random.default_rng(0).normal(0, 0.01, scene.shape)
        >>> result = gt.recover_image(image, weights=np.ones((3, 3)) / 9, samples=1)
        >>> result
        ImageRecovery(window=(3, 3), scale=1)
    """

    def __init__(
        self, model: ImageModel, kind: Kind, moments: Float[Tensor, "2 T C h w"] | None = None
    ) -> None:
        self._model, self._kind, self._moments = model, kind, moments
        self.metadata: dict[str, Any] = {}

    def predict(self) -> Prediction:
        """The sharp image, `scale` times finer than the one given. It is computed once, and never clipped.

        Example:
            >>> sharp = result.predict()
            >>> sharp.mean.shape, sharp.stddev.shape
            ((24, 24), (24, 24))
        """
        (mean, variance), model = self._computed(), self._model
        return (_NeverNegative if model.light.positive else Prediction)(
            model.planes.mean(mean),
            model.planes.variance(variance),
            _Joint(model),
            lambda values, _: self._kind.array(values),
        )

    @property
    def weights(self) -> Any:
        """The (rows, columns) blur, in pixels of the result and without the averaging that `scale` adds.

        Example:
            >>> result.weights.shape, round(float(result.weights.sum()), 6)
            ((3, 3), 1.0)
        """
        return self._kind.array(self._model.weights.clone())

    def summary(self) -> ImageSummary:
        """What was learnt, what is doubtful, and how the image is solved. Print it, or read its fields.

        Example:
            >>> result.summary().learnt, result.summary().doubts
            (False, [])
        """
        return self._model.summary()

    def plot(self, path: PathLike | None = None) -> Figure:
        """The image before and after, its standard deviation and the blur. Of a stack, the first frame.

        Example:
            >>> figure = result.plot()
        """
        (mean, variance), planes = self._computed(), self._model.planes.first_frame()
        return draw_comparison(
            planes.mean(planes.values).numpy(),
            planes.mean(mean[:1]).numpy(),
            planes.variance(variance[:1]).sqrt().numpy(),
            self.summary(),
            path,
        )

    def save(self, path: PathLike, metadata: dict[str, Any] | None = None) -> None:
        """Write the image, its fit and its prediction to one file, for `load`. `metadata` is any JSON.

        Example:
            >>> result.save("sharp.gpmm", {"exposure": 30})
            >>> gt.load("sharp.gpmm").metadata
            {'exposure': 30}
        """
        metadata = self.metadata if metadata is None else metadata
        save(SavedImage(self._model, self._kind, self._computed(), metadata), path)

    def _computed(self) -> Float[Tensor, "2 T C h w"]:
        if self._moments is None:
            self._moments = self._model.moments()
        return self._moments

    def __repr__(self) -> str:
        return f"ImageRecovery(window={tuple(self._model.weights.shape)}, scale={self._model.optics.scale})"


class _NeverNegative(Prediction):
    """The posterior is a Gaussian about a positive mode, whose tail below zero lies at zero."""

    def interval(self, level: float = 0.95) -> Interval:
        lower, upper = super().interval(level)
        return Interval(lower.clip(0, None), upper)

    def sample(self, n: int = 1, seed: int | None = None) -> Any:
        return super().sample(n, seed).clip(0, None)


@dataclass(frozen=True)
class _Joint:
    model: ImageModel

    def covariance(self) -> NoReturn:
        raise InputError(
            "An image's covariance has an entry for every pair of pixels, so it is never formed. For the "
            "uncertainty of anything computed from the image, compute that on each of prediction.sample(n)."
        )

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.model.planes.deviations(self.model.deviations(count, generator))
