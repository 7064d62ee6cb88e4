"""One call from a blurred image to a sharp one with error bars."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any, Literal

import torch

from .containers import Kind
from .devices import ignoring_default_device, resolve_device
from .errors import ApproximationWarning, InputError
from .images.arguments import checked_noise, checked_weights, checked_window, require_room, whole
from .images.fitting import Task
from .images.light import Light
from .images.model import ImageModel
from .images.planes import ChannelAxis, channels_first, checked_image
from .images.settings import Settings
from .results.image import ImageRecovery

_FEW_SAMPLES = 4  # where they only correct a standard deviation that is known locally
_MANY_SAMPLES = 50  # where they give it alone: in holes, and under the stationary prior


@ignoring_default_device()
def recover_image(
    image: Any,
    window: int | tuple[int, int] | Literal["auto"] = "auto",
    scale: int = 1,
    *,
    weights: Any = None,
    noise: float | str = "learn",
    positive: bool | Literal["auto"] = "auto",
    counts: bool | Literal["auto"] = "auto",
    edges: bool = True,
    channel_axis: ChannelAxis = "auto",
    tolerance: float = 1e-3,
    samples: int | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
) -> ImageRecovery:
    """Learn an image's blur, noise and prior. `.predict()` then gives the sharp image, with error bars.

    Args:
        image: (H, W), (H, W, C) or a stack of either, in any units. NaN marks a missing pixel. All
            channels and frames share the blur, and a stack is recovered slice by slice.
        window: The blur's largest extent in pixels of the result, or (rows, columns) of it. "auto"
            finds it. Stating it also says that a blur is expected, so a slight one is undone more readily.
        scale: How many times finer the result is. Each pixel of `image` averages scale² blurred ones.
        weights: The blur, if it is known, as a 2-D array that replaces `window`. Pixel (i, j) is
            Σ weights[a, b] f[i + a - m1 // 2, j + b - m2 // 2], so turn a convolution kernel by half a turn.
        noise: The variance of the noise in each pixel, or "learn". With counts, that of the read noise.
        positive: No mean, bound or sample is below zero. "auto" takes it for a dark image with bright
            features and no negative value, and False rules it out.
        counts: The pixels count photons: positive, with Poisson scatter. "auto" takes it for whole numbers
            that scatter so, and False rules it out.
        edges: Let the prior's scales follow the picture, so that edges stay sharp, flat areas flat, and the
            error bars are widest where the errors are. False keeps the prior the same everywhere.
        channel_axis: The axis of colours, or None. "auto" takes a last axis of at most four.
        tolerance: For conjugate gradients.
        samples: How many draws estimate the standard deviation. By default 4, or 50 with missing pixels or
            without `edges`.
        device: Where to solve. "auto" is CUDA where there is one.
        seed: For those draws.

    Example:
        >>> from scipy import ndimage
        >>> scene = np.kron(np.eye(3), np.ones((8, 8)))
        >>> image = ndimage.uniform_filter(scene, 3) + np.random.default_rng(0).normal(0, 0.01, scene.shape)
        >>> sharp = gt.recover_image(image, weights=np.ones((3, 3)) / 9).predict()
        >>> bool((sharp.mean - scene).std() < (image - scene).std() / 2)
        True
    """
    values, axis = checked_image(image, channel_axis)
    scale, variance = whole(scale, "scale"), checked_noise(noise)
    known, planes = checked_weights(weights, scale), channels_first(values, axis).flatten(0, -3)
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise InputError(f"tolerance is {tolerance!r}, but must be between 0 and 1, such as 1e-3.")
    if samples is None:
        samples = _FEW_SAMPLES if edges and not values.isnan().any() else _MANY_SAMPLES
    settings = Settings(
        resolve_device(device), bool(edges), float(tolerance), whole(samples, "samples"), seed
    )
    shape = planes.shape[1], planes.shape[2]
    extent = checked_window(window, shape, scale) if known is None else tuple(known.shape)
    require_room(values.numel(), shape, scale, settings.device)
    light = Light.of(planes.double(), positive, counts, variance is not None)
    if light.positive and known is not None and known.sum() < 0:
        raise InputError(
            "The weights have a negative sum, so the scene cannot be positive. Give positive=False."
        )
    with torch.inference_mode(False):
        model = ImageModel.fit(
            values, axis, variance, Task(extent, known, scale, variance is not None, light), settings
        )
    for doubt in model.doubts:
        warnings.warn(doubt, ApproximationWarning, stacklevel=2)
    return ImageRecovery(model, Kind.of(image))
