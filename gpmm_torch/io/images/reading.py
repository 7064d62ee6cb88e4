"""Reading PNG, TIFF, JPEG, FITS and npy files at their full depth. The size is checked before decoding."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...errors import FileFormatError, GPMMError, InputError
from ...files import PathLike
from ...images.planes import guess_channel_axis
from .fits import read_fits
from .png import read_png
from .raster import MOST_PIXELS, Header, Raster, Resolution, require_size
from .tiff import read_tiff


def read_image(path: PathLike, most_pixels: int = MOST_PIXELS) -> Raster:
    """The format is told by the file's first bytes, whatever its name."""
    path = Path(path)
    with path.open("rb") as file:
        head = file.read(8)
    for signatures, name, read in (
        ((b"\x89PNG",), "PNG", read_png),
        ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF", read_tiff),
        ((b"\xff\xd8\xff",), "JPEG", _read_jpeg),
        ((b"SIMPLE  ",), "FITS", read_fits),
        ((b"\x93NUMPY",), "npy", _read_npy),
    ):
        if head.startswith(signatures):
            with _refusing_damage(path, name):
                values, has_channels, header = read(path, most_pixels)
            if values.dtype.kind not in "buif" or values.ndim < 2 or values.size == 0:
                raise FileFormatError(
                    f"{path} holds {values.dtype} values of shape {values.shape}. An image needs rows and "
                    "columns of real numbers."
                )
            return Raster(values.astype(values.dtype.newbyteorder("="), copy=False), has_channels, header)
    problem = "is not a PNG, TIFF, JPEG, FITS or npy file" if head else "is empty"
    raise FileFormatError(f"{path} {problem}. Give an image as PNG, TIFF, JPEG, FITS or npy.")


def _read_jpeg(path: Path, most_pixels: int) -> Raster:
    from PIL import ImageOps, JpegImagePlugin

    with JpegImagePlugin.JpegImageFile(path) as picture:
        require_size(path, (picture.height, picture.width), False, most_pixels)
        upright = ImageOps.exif_transpose(picture)
        values = np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))
        dpi, profile = (
            picture.info.get("dpi"),
            None if picture.mode == "CMYK" else picture.info.get("icc_profile"),
        )
    resolution = Resolution(float(dpi[0]), float(dpi[1]), 2) if dpi and min(dpi) > 0 else None
    return Raster(
        values, values.ndim == 3, Header("JPEG", lossy=True, resolution=resolution, profile=profile)
    )


def _read_npy(path: Path, most_pixels: int) -> Raster:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    has_channels = guess_channel_axis(mapped.shape) is not None
    require_size(path, mapped.shape, has_channels, most_pixels)
    return Raster(np.array(mapped), has_channels)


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
    values, has_channels, _ = read_image(path)
    spread = (
        values[..., : 3 if values.shape[-1] > 2 else 1].mean(-1) if has_channels else values.astype(float)
    )
    if spread.ndim > 2 and spread.size == spread.shape[-2] * spread.shape[-1]:
        spread = spread.reshape(spread.shape[-2:])
    if spread.ndim > 2:
        raise InputError(
            f"{path} is a 3-D blur, which cannot be undone: a stack is recovered slice by slice, with one "
            "2-D blur. Give its plane of focus."
        )
    if not spread.sum() > 0:
        raise InputError(
            f"{path} is no picture of a point of light. Give one image whose values have a positive sum."
        )
    return spread[::-1, ::-1] / spread.sum()
