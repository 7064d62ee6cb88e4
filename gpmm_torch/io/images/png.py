"""PNG files at their full depth, with their pixel size and colour profile."""

from __future__ import annotations

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import imagecodecs  # Pillow would drop the lower 8 bits of 16-bit colour
import numpy as np
from PIL import PngImagePlugin

from .raster import Header, Raster, Resolution, require_size

_AFTER_HEADER = 33  # bytes of the signature and the IHDR chunk
_UNITS_PER_METRE = {2: 1 / 0.0254, 3: 100.0}  # by TIFF's code


def read_png(path: Path, most_pixels: int) -> Raster:
    with path.open("rb") as file:
        chunk, columns, rows = struct.unpack(">12x4sII", file.read(24))
    if chunk != b"IHDR":
        raise ValueError("no header")
    require_size(path, (rows, columns), False, most_pixels)
    values = imagecodecs.png_decode(path.read_bytes())
    with PngImagePlugin.PngImageFile(path) as picture:
        dpi, profile = picture.info.get("dpi"), picture.info.get("icc_profile")
    resolution = Resolution(dpi[0], dpi[1], 2) if dpi and min(dpi) > 0 else None
    return Raster(values, values.ndim == 3, Header("PNG", resolution=resolution, profile=profile))


def write_png(file: BinaryIO, image: Raster, scale: int) -> None:
    encoded, header, chunks = (
        bytes(imagecodecs.png_encode(np.ascontiguousarray(image.values))),
        image.header,
        b"",
    )
    if header.profile is not None:
        chunks += _chunk(b"iCCP", b"profile\0\0" + zlib.compress(header.profile))
    if header.resolution is not None and header.resolution.unit in _UNITS_PER_METRE:
        *counts, unit = header.resolution.finer(scale)
        across, down = (round(count * _UNITS_PER_METRE[int(unit)]) for count in counts)
        if max(across, down) < 2**31:  # the format has no place for pixels under half a nanometre
            chunks += _chunk(b"pHYs", struct.pack(">IIB", across, down, 1))
    file.write(encoded[:_AFTER_HEADER] + chunks + encoded[_AFTER_HEADER:])


def _chunk(name: bytes, contents: bytes) -> bytes:
    return struct.pack(">I", len(contents)) + name + contents + struct.pack(">I", zlib.crc32(name + contents))
