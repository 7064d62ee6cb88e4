"""Whether an image's values are bounded by zero, and whether they count photons."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Float

_DARK = 0.5  # a median below this many standard deviations: most of the picture is near zero
_POISSON = (0.7, 1.4)  # the range of variance over mean that passes for Poisson's
_OUTLYING = 12.0  # times the mean; a larger squared detail is the scene's, and counts for no more
_NEIGHBOURS = 7  # the side of the square that gives a pixel's expected count
_FEWEST = 300  # pixels from which scatter can be told
_MOST = 512  # rows and columns that are looked at


@dataclass(frozen=True)
class Light:
    positive: bool = False
    counts: bool = False  # which implies `positive`

    @classmethod
    def of(cls, planes: Float[Tensor, "n H W"], positive: Any, counts: Any, noise_is_known: bool) -> Light:
        """Each of `positive` and `counts` is True, False or "auto"."""
        for name, value in (("positive", positive), ("counts", counts)):
            if not (isinstance(value, bool) or (isinstance(value, str) and value == "auto")):
                raise InputError(f"{name} is {value!r}, but must be True, False or 'auto'.")
        seen = planes[planes.isfinite()]
        negative = bool((seen < 0).any())
        if counts is True and positive is False:
            raise InputError("Counts are never negative, so counts=True rules out positive=False. Drop one.")
        if counts is True and negative:
            raise InputError(
                f"counts=True, but the image goes down to {float(seen.min()):g}. Give the counts before any "
                "background was subtracted, or use positive=True."
            )
        allowed = positive is not False and not negative and len(seen) >= _FEWEST
        if counts == "auto":
            whole = allowed and not noise_is_known and bool((seen == seen.round()).all())
            counts = whole and all(_scatters_as_poisson(plane) for plane in planes[:: 1 + len(planes) // 8])
        if positive == "auto":
            positive = counts or (allowed and all(map(_is_dark, planes)))
        return cls(positive or counts, counts)


def finest_detail(images: Float[Tensor, "*n H W"]) -> Float[Tensor, "*n h w"]:
    """Second differences along both axes, scaled so that white noise keeps its variance."""
    return images.diff(n=2, dim=-1).diff(n=2, dim=-2) / 6


def _is_dark(plane: Float[Tensor, "H W"]) -> bool:
    seen = plane[plane.isfinite()]
    return len(seen) > 1 and bool(seen.median() < _DARK * seen.std())


def _scatters_as_poisson(plane: Float[Tensor, "H W"]) -> bool:
    """In each third by brightness, the variance is the mean. The brightest may add detail of its own."""
    if min(plane.shape) < _NEIGHBOURS:
        return False
    top, left = (max(0, (side - _MOST) // 2) for side in plane.shape)
    plane, rim = plane[top : top + _MOST, left : left + _MOST], _NEIGHBOURS // 2 - 1
    means = avg_pool2d(plane[None], _NEIGHBOURS, 1)[0]
    usable = means > 0
    ratios = (finest_detail(plane)[rim:-rim, rim:-rim].square() / means)[usable].clamp_max(_OUTLYING)
    if len(ratios) < _FEWEST:
        return False
    dark, middle, bright = (float(part.mean()) for part in ratios[means[usable].argsort()].tensor_split(3))
    return min(dark, middle, bright) > _POISSON[0] and max(dark, middle) < _POISSON[1]
