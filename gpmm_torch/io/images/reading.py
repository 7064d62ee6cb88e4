"""Reading PNG, TIFF, JPEG and npy files at their full depth. The size is checked before decoding."""

from __future__ import annotations

import logging
import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import FileFormatError, GPMMError, InputError, TooLargeError
from ...files import PathLike
from ...images.planes import guess_channel_axis

MOST_PIXELS = 40_000_000
_MOST_CHANNELS = 4  # that the limit on pixels allows for


class Raster(NamedTuple):
    values: np.ndarray
    has_channels: bool  # along the last axis


def read_image(path: PathLike, most_pixels: int = MOST_PIXELS) -> Raster:
    """The format is told by the file's first bytes, whatever its name."""
    path = Path(path)
    with path.open("rb") as file:
        head = file.read(8)
    for signatures, name, read in (
        ((b"\x89PNG",), "PNG", _read_png),
        ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF", _read_tiff),
        ((b"\xff\xd8\xff",), "JPEG", _read_jpeg),
        ((b"\x93NUMPY",), "npy", _read_npy),
    ):
        if head.startswith(signatures):
            with _refusing_damage(path, name):
                values, has_channels = read(path, most_pixels)
            if values.dtype.kind not in "buif" or values.ndim < 2 or values.size == 0:
                raise FileFormatError(
                    f"{path} holds {values.dtype} values of shape {values.shape}. An image needs rows and "
                    "columns of real numbers."
                )
            return Raster(values.astype(values.dtype.newbyteorder("="), copy=False), has_channels)
    problem = "is not a PNG, TIFF, JPEG or npy file" if head else "is empty"
    raise FileFormatError(f"{path} {problem}. Give an image in one of the formats PNG, TIFF, JPEG or npy.")


def _read_png(path: Path, most_pixels: int) -> Raster:
    import imagecodecs  # Pillow would drop the lower 8 bits of 16-bit colour

    with path.open("rb") as file:
        chunk, columns, rows = struct.unpack(">12x4sII", file.read(24))
    if chunk != b"IHDR":
        raise ValueError("no header")
    _require_size(path, (rows, columns), False, most_pixels)
    values = imagecodecs.png_decode(path.read_bytes())
    return Raster(values, values.ndim == 3)


def _read_tiff(path: Path, most_pixels: int) -> Raster:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if len(file.series) > 1 and len({(series.shape, series.dtype) for series in file.series}) == 1:
            parts = file.series  # a stack that was written a frame at a time
        else:
            parts = file.series[:1]
        axes, page = parts[0].axes, parts[0].keyframe
        channel = next((axes.index(name) for name in "SC" if name in axes), None)
        shape = list(parts[0].shape)
        if channel is not None:
            shape.append(shape.pop(channel))
        _require_size(
            path, (len(parts), *shape) if len(parts) > 1 else tuple(shape), channel is not None, most_pixels
        )
        if len(parts) < len(file.series):
            warnings.warn(
                f"{path} holds {len(file.series)} images that differ. Only the first is read.", stacklevel=2
            )
        frames = [
            part.asarray() if channel is None else np.moveaxis(part.asarray(), channel, -1) for part in parts
        ]
        values = np.stack(frames) if len(frames) > 1 else frames[0]
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            return Raster(page.colormap.T[values], True)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and values.dtype.kind in "bu":
            values = ~values
        return Raster(values, channel is not None or guess_channel_axis(values.shape) is not None)


def _read_jpeg(path: Path, most_pixels: int) -> Raster:
    from PIL import ImageOps, JpegImagePlugin

    with JpegImagePlugin.JpegImageFile(path) as picture:
        _require_size(path, (picture.height, picture.width), False, most_pixels)
        upright = ImageOps.exif_transpose(picture)
        values = np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))
    return Raster(values, values.ndim == 3)


def _read_npy(path: Path, most_pixels: int) -> Raster:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    has_channels = guess_channel_axis(mapped.shape) is not None
    _require_size(path, mapped.shape, has_channels, most_pixels)
    return Raster(np.array(mapped), has_channels)


def _require_size(path: Path, shape: tuple[int, ...], has_channels: bool, most_pixels: int) -> None:
    pixels = math.prod(shape) // (max(1, min(shape[-1], _MOST_CHANNELS)) if has_channels else 1)
    if pixels > most_pixels:
        raise TooLargeError(
            f"{path} is too large: {' x '.join(map(str, shape))} is over the limit of {most_pixels:,} "
            "pixels. Crop it, or raise the limit with --max-pixels."
        )


@contextmanager
def _refusing_damage(path: Path, name: str) -> Iterator[None]:
    """Decoders raise errors of every type. tifffile only logs some damage, and drops those frames."""
    damage: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return False

    loggers = [logging.getLogger(library) for library in ("tifffile", "imagecodecs")]
    for logger in loggers:
        logger.addFilter(note)
    try:
        yield
    except (GPMMError, MemoryError):
        raise
    except Exception as error:
        damage.append(str(error))
    finally:
        for logger in loggers:
            logger.removeFilter(note)
    if damage:
        raise FileFormatError(
            f"{path} is damaged or cut short, and cannot be read as {name} ({damage[0][:120]}). "
            "Save or copy it again."
        )


def read_blur(path: Path) -> np.ndarray:
    """The picture of a point of light, as weights that sum to one."""
    values, has_channels = read_image(path)
    spread = (
        values[..., : 3 if values.shape[-1] > 2 else 1].mean(-1) if has_channels else values.astype(float)
    )
    if spread.ndim != 2 or not spread.sum() > 0:
        raise InputError(
            f"{path} is no picture of a point of light. Give one image whose values have a positive sum."
        )
    return spread[::-1, ::-1] / spread.sum()
