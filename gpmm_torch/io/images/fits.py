"""FITS files, through astropy, which is an extra. The header is kept, and follows a finer grid."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ... import __version__
from ...errors import FileFormatError, InputError
from .raster import Header, Raster, require_size

#: Cards that describe the stored values, which a new file has to state afresh.
_OF_THE_VALUES = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "INHERIT")
_REFERENCE_PIXEL = re.compile(r"CRPIX[12][A-Z]?")
_PER_PIXEL = re.compile(r"CD\d_[12][A-Z]?|CDELT[12][A-Z]?|[XY]PIXSZ|PIXSCALE|SECPIX[12]?")
_DISTORTION = re.compile(r"[AB]P?_(\d+)_(\d+)")  # SIP's polynomials, in pixels


def astropy_fits() -> Any:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError("FITS files need astropy. Install it with: pip install 'gpmm-torch[fits]'") from None
    return fits


def read_fits(path: Path, most_pixels: int) -> Raster:
    """The first image in the file. A cube is a stack, and blank pixels are missing."""
    fits = astropy_fits()
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(file, memmap=False) as units:
            images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2]
            if not images:
                raise FileFormatError(f"{path} holds no image, only tables or spectra. Give a FITS image.")
            require_size(path, images[0].shape, False, most_pixels)
            header, values = images[0].header.copy(strip=True), np.array(images[0].data)
            if images[0] is not units[0]:
                header.extend(units[0].header, unique=True)
    if len(images) > 1:
        warnings.warn(f"{path} holds {len(images)} images. Only the first is read.", stacklevel=2)
    return Raster(values, False, Header("FITS", fits=header))


def write_fits(file: BinaryIO, image: Raster, scale: int) -> None:
    fits = astropy_fits()
    header = fits.Header() if image.header.fits is None else image.header.fits.copy()
    for name in _OF_THE_VALUES:
        header.remove(name, ignore_missing=True, remove_all=True)
    for name in set(header) if scale > 1 else ():
        if not isinstance(header[name], int | float):
            continue
        if _REFERENCE_PIXEL.fullmatch(name):
            header[name] = (header[name] - 0.5) * scale + 0.5  # the first pixel's centre is at one
        elif _PER_PIXEL.fullmatch(name):
            header[name] /= scale
        elif powers := _DISTORTION.fullmatch(name):
            header[name] *= float(scale) ** (1 - int(powers[1]) - int(powers[2]))
    header.add_history(f"Recovered by gpmm-torch {__version__}, at scale {scale}")
    values = np.moveaxis(image.values, -1, 0) if image.has_channels else image.values
    fits.PrimaryHDU(values, header).writeto(file, output_verify="silentfix+warn")
