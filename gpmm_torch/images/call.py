"""One call from a blurred image to a sharp one with error bars."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..containers import Kind
from ..devices import require_memory, resolve_device
from ..errors import InputError, ShapeError
from ..inputs import as_tensor, require_finite
from ..solvers.separable import weight_factors
from .fitting import Task, fit_planes
from .planes import ChannelAxis, Planes, checked_image
from .posterior import Settings
from .result import ImageRecovery


def recover_image(
    image: Any,
    window: int | tuple[int, int] = 7,
    scale: int = 1,
    *,
    weights: Any = None,
    noise: float | str = "learn",
    edges: bool = True,
    channel_axis: ChannelAxis = "auto",
    tolerance: float = 1e-3,
    samples: int = 50,
    device: str | torch.device = "auto",
    seed: int = 0,
) -> ImageRecovery:
    """Learn an image's blur, noise and prior. `.predict()` then gives the sharp image, with error bars.

    Args:
        image: (H, W), (H, W, C) or a stack of either, in any units. NaN marks a missing pixel. All
            channels and frames share the blur.
        window: The blur's largest extent in pixels of the result, or (rows, columns) of it.
        scale: How many times finer the result is. Each pixel of `image` averages scale² blurred ones.
        weights: The blur, if it is known, as a 2-D array that replaces `window`. Pixel (i, j) is
            Σ weights[a, b] f[i + a - m1 // 2, j + b - m2 // 2], so turn a convolution kernel by half a turn.
        noise: The variance of the noise in each pixel, or "learn".
        edges: Refine the mean so that edges stay sharp and flat areas flat. False gives the exact posterior
            mean of the stationary prior. The error bars are those of that posterior either way.
        channel_axis: The axis of colours, or None. "auto" takes a last axis of at most four.
        tolerance: For conjugate gradients, which missing pixels and weights that are not separable need.
        samples: How many draws then estimate the standard deviation.
        device: Where to solve. "auto" is CUDA where there is one.
        seed: For those draws.
    """
    values, axis = checked_image(image, channel_axis)
    scale, known = _whole(scale, "scale"), _checked_weights(weights)
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise InputError(f"tolerance is {tolerance!r}, but must be between 0 and 1, such as 1e-3.")
    settings = Settings(resolve_device(device), bool(edges), tolerance, _whole(samples, "samples"), seed)
    sizes = [size for index, size in enumerate(values.shape) if index - values.dim() != axis]
    shape = sizes[-2], sizes[-1]
    extent = _checked_window(window, shape, scale) if known is None else (known.shape[0], known.shape[1])
    if scale > 1 and not all(size % 2 for size in extent):
        raise ShapeError(
            f"weights has shape {extent}, which would shift the finer grid by half a pixel. Give an "
            "odd number of rows and columns, without the averaging that scale= adds."
        )
    _require_memory(values.numel(), shape, scale, settings.device)
    variance = _checked_noise(noise)
    gain = 1.0 if known is None else float(known.sum())
    planes = Planes.of(values.double() / gain, axis, None if variance is None else variance / gain**2)
    varying = [(int(t), int(c)) for t, c in (planes.values.nan_to_num() != 0).flatten(2).any(-1).nonzero()]
    optics, priors = fit_planes(
        [planes.values[index] for index in varying],
        [float(planes.least_noise[index]) for index in varying],
        Task(extent, None if known is None else known / gain, scale, variance is not None),
        settings,
    )
    return ImageRecovery(
        planes, optics, dict(zip(varying, priors, strict=True)), settings, Kind.of(image), known
    )


def _require_memory(values: int, shape: tuple[int, int], scale: int, device: torch.device) -> None:
    """Refuse an image of `values` numbers, in planes of `shape`, that could not be recovered."""
    one_plane = (100 + 120 * scale**2) * math.prod(shape) + 40 * scale * sum(side**2 for side in shape)
    what, remedy = (
        f"Recovering {shape[0]:,} × {shape[1]:,} pixels at scale {scale}",
        "Crop the image, or split the stack.",
    )
    require_memory(one_plane, device, what, remedy)
    on_cpu = values * (24 + 40 * scale**2) + 4e6 * scale**2 + one_plane * (device.type == "cpu")
    require_memory(on_cpu, torch.device("cpu"), what, remedy)


def _whole(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name} is {value!r}, but must be a whole number, at least 1.")
    return int(value)


def _checked_window(window: Any, shape: tuple[int, int], scale: int) -> tuple[int, int]:
    pair = window if isinstance(window, tuple | list) and len(window) == 2 else (window, window)
    rows, columns = (_whole(size, "window") for size in pair)
    if rows > scale * shape[0] or columns > scale * shape[1]:
        raise ShapeError(
            f"A blur of {rows} × {columns} cannot be learnt from {shape[0]} × {shape[1]} pixels at scale "
            f"{scale}. Give a smaller window=(rows, columns), or the blur itself as weights=."
        )
    # An even window has its centre between two pixels, and would shift the finer grid.
    return (rows | 1, columns | 1) if scale > 1 else (rows, columns)


def _checked_weights(weights: Any) -> Tensor | None:
    if weights is None:
        return None
    values = as_tensor(weights, "weights").detach().cpu()
    if values.dim() != 2 or values.numel() == 0:
        raise ShapeError(
            f"weights has shape {tuple(values.shape)}, but must have rows and columns. For a blur w "
            "along each axis, give numpy.outer(w, w)."
        )
    require_finite(values, "weights", "Give every pixel of the window a finite weight, zero if it is unused.")
    if values.sum().abs() <= 1e-6 * values.abs().sum():
        raise InputError(
            "The weights sum to zero, so the image's level is unknown. A blur's weights sum to one."
        )
    # Weights that are separable to the precision they came in should get the exact solver.
    if values.dtype == torch.float32 and (factors := weight_factors(values)) is not None:
        return torch.outer(factors[0].double(), factors[1].double())
    return values.double().contiguous().clone()


def _checked_noise(noise: Any) -> float | None:
    if isinstance(noise, str) and noise == "learn":
        return None
    if not (isinstance(noise, Real) and 0 <= float(noise) < math.inf):
        raise InputError(f"noise is {noise!r}, but must be 'learn' or one variance that is not negative.")
    return float(noise)
