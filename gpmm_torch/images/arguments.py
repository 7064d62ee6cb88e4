"""Checking the arguments of `recover_image`."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..devices import require_memory
from ..errors import InputError, ShapeError
from ..inputs import as_tensor, require_finite
from ..solvers.separable import weight_factors

_NO_VOLUMES = "A 3-D blur cannot be undone: a stack is recovered slice by slice, with one 2-D blur."


def require_room(values: int, shape: tuple[int, int], scale: int, device: torch.device) -> None:
    """Refuse an image of `values` numbers, in planes of `shape`, that could not be recovered."""
    one_plane = (100 + 800 * scale**2) * math.prod(shape) + 40 * scale * sum(side**2 for side in shape)
    what, remedy = (
        f"Recovering {shape[0]:,} × {shape[1]:,} pixels at scale {scale}",
        "Crop the image, or split the stack.",
    )
    require_memory(one_plane, device, what, remedy)
    on_cpu = values * (24 + 40 * scale**2) + 4e6 * scale**2 + one_plane * (device.type == "cpu")
    require_memory(on_cpu, torch.device("cpu"), what, remedy)


def whole(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name} is {value!r}, but must be a whole number, at least 1.")
    return int(value)


def checked_window(window: Any, shape: tuple[int, int], scale: int) -> tuple[int, int] | None:
    if window is None or (isinstance(window, str) and window == "auto"):
        return None
    if isinstance(window, tuple | list) and len(window) == 3:
        raise ShapeError(f"window is {window!r}. {_NO_VOLUMES} Give (rows, columns).")
    pair = window if isinstance(window, tuple | list) and len(window) == 2 else (window, window)
    rows, columns = (whole(size, "window") for size in pair)
    if rows > scale * shape[0] or columns > scale * shape[1]:
        raise ShapeError(
            f"A blur of {rows} × {columns} cannot be learnt from {shape[0]} × {shape[1]} pixels at scale "
            f"{scale}. Give a smaller window=(rows, columns), or the blur itself as weights=."
        )
    # An even window has its centre between two pixels, and would shift the finer grid.
    return (rows | 1, columns | 1) if scale > 1 else (rows, columns)


def checked_weights(weights: Any, scale: int) -> Tensor | None:
    if weights is None:
        return None
    values = as_tensor(weights, "weights").detach().cpu()
    if values.dim() == 3:
        raise ShapeError(f"weights has shape {tuple(values.shape)}. {_NO_VOLUMES} Give its plane of focus.")
    if values.dim() != 2 or values.numel() == 0:
        raise ShapeError(
            f"weights has shape {tuple(values.shape)}, but must have rows and columns. For a blur w "
            "along each axis, give numpy.outer(w, w)."
        )
    if scale > 1 and not all(size % 2 for size in values.shape):
        raise ShapeError(
            f"weights has shape {tuple(values.shape)}, which would shift the finer grid by half a pixel. "
            "Give an odd number of rows and columns, without the averaging that scale= adds."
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


def checked_noise(noise: Any) -> float | None:
    if isinstance(noise, str) and noise == "learn":
        return None
    if not (isinstance(noise, Real) and 0 <= float(noise) < math.inf):
        raise InputError(f"noise is {noise!r}, but must be 'learn' or one variance that is not negative.")
    return float(noise)
