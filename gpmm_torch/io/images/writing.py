"""Writing PNG, TIFF, FITS and npy files, and saying what a format could not hold."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import PathLike, atomic_write
from .fits import astropy_fits, write_fits
from .png import write_png
from .raster import Raster
from .tiff import write_tiff

_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".npy": "npy"} | dict.fromkeys(
    (".fits", ".fit", ".fts"), "FITS"
)


def format_of(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(
            f"Cannot tell what kind of image {path} is. End its name in .fits, .png, .tif or .npy."
        )
    return _FORMATS[suffix]


def check_holds(path: PathLike, image: Raster) -> None:
    """Refuse, before any work is done, a format that cannot hold an image laid out like this one."""
    values, has_channels, header = image
    if format_of(path) == "FITS":
        astropy_fits()
    if format_of(path) == "PNG" and header.inks:
        raise InputError(f"{path} cannot hold the four inks of a CMYK image. End its name in .tif or .npy.")
    if format_of(path) == "PNG" and (
        values.ndim - has_channels > 2 or (has_channels and values.shape[-1] > 4)
    ):
        raise InputError(
            f"{path} cannot hold an array of shape {values.shape}. End its name in .tif or .npy."
        )


def write_image(path: PathLike, image: Raster, dtype: np.dtype, scale: int = 1) -> str | None:
    """Write floating `image` as `dtype`, or as near as the format allows. Returns what was lost, if anything.

    npy and FITS always hold floating values as they are. The header is of pixels `scale` times larger.
    """
    check_holds(path, image)
    kind, values, note = format_of(path), image.values, None
    if kind == "PNG" and dtype not in (np.uint8, np.uint16):
        low, high = _shown_range(values)
        values, dtype = (values - low) * (65535 / (high - low)), np.dtype(np.uint16)
        note = f"{path} runs from {low:.6g} (black) to {high:.6g} (white). A .tif or .npy keeps the values."
    if kind in ("PNG", "TIFF") and dtype.kind in "iu":
        values, limits = np.rint(values), np.iinfo(dtype)
        if clipped := int(((values < limits.min) | (values > limits.max)).sum()):
            note = (
                f"{path} is {dtype}, so {clipped:,} of its {values.size:,} values were clipped to its range. "
                "A .npy, or a .tif with --float, keeps them."
            )
        values = values.clip(limits.min, limits.max).astype(dtype)
    else:
        values = values.astype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if kind == "npy":
            np.save(file, values)
        else:
            {"PNG": write_png, "TIFF": write_tiff, "FITS": write_fits}[kind](
                file, image._replace(values=values), scale
            )
    return note


def _shown_range(values: np.ndarray) -> tuple[float, float]:
    """Zero is black unless a value is below it."""
    low, high = min(0.0, float(values.min())), float(values.max())
    return low, high if high > low else low + 1
