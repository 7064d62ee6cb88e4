"""Whether an image is equally soft all over, as a blur would leave it.

A soft rim has the spectrum and the edges of a blurred step, so nothing in it can tell the two apart. But
the rest of the image can. Where the quiet parts are much softer than the busiest, the scene has a softness
of its own, and that of the busiest may well be the scene's too.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from scipy.special import expit, logit
from torch import Tensor

from . import blur
from .periodograms import Periodograms
from .whittle import Whittle

if TYPE_CHECKING:
    from jaxtyping import Float

#: The log of the quiet parts' width over the busiest's: its mean and its spread behind a blur, where noise
#: hides the end of their roll-off, and in a scene whose parts each have a softness of their own.
_EVEN, _UNEVEN = (-0.04, 0.03), (0.3, 0.2)
_UNEVEN_SHARE = 0.05  # of the images that look blurred
#: Of each width's variance. The rest comes of the scene's spectrum, which the parts share, and so cancels.
_UNSHARED = 0.25
_QUIET, _BUSIEST = slice(2), slice(-1, None)  # groups of patches. Those between them hold some of each
_WIDTH_SPREAD = 0.5  # of the log width of each part, about that of the whole


def unevenness(model: Whittle, weights: Float[Tensor, "m1 m2"], noise: float) -> float:
    """The probability that the quiet patches are softer than the busiest. `weights` fit them all."""
    data = model.data
    if len(data.power) == 1:
        return 0.0
    (quiet, unsure), (busy, also) = (
        _log_width(data.only(groups, noise), model, weights) for groups in (_QUIET, _BUSIEST)
    )
    gap, variance = max(quiet - busy, _EVEN[0]), _UNSHARED * (unsure + also)
    odds = _log_density(gap, variance, *_UNEVEN) - _log_density(gap, variance, *_EVEN)
    return float(expit(odds + logit(_UNEVEN_SHARE)))


def _log_density(gap: float, variance: float, mean: float, spread: float) -> float:
    variance += spread**2
    return -((gap - mean) ** 2 / variance + math.log(variance)) / 2


def _log_width(data: Periodograms, whole: Whittle, weights: Tensor) -> tuple[float, float]:
    """Of the Gaussian in the proportions of `weights` that fits these patches, and the variance of that."""
    rows, columns = (
        blur.Falloff.gaussian(variance**0.5, 2 * size - 1)._replace(width_spread=_WIDTH_SPREAD)
        if size > 1
        else blur.SPIKE._replace(width_spread=_WIDTH_SPREAD)
        for variance, size in zip(blur.variances(weights), weights.shape, strict=True)
    )
    model = Whittle(data, whole.optics, [blur.Form("bell", rows, columns, tied=True)], whole.trust)
    modes, width = model.fit(model.start()), -blur.PARAMETERS
    return _WIDTH_SPREAD * float(modes.z[0, width]), _WIDTH_SPREAD**2 * float(
        modes.covariance[0, width, width]
    )
