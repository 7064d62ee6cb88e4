"""TIFF files, with their pixel size and the metadata of ImageJ and OME."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ...errors import FileFormatError
from ...images.planes import guess_channel_axis
from .raster import Header, Raster, Resolution, require_size

_KINDS = tifffile.PHOTOMETRIC
_LOSSY = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
#: ImageJ's entries that describe the layout or the display of the input, and not the scene.
_IMAGEJ_OWN = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "min", "max", "Ranges"}
_OME_SIZES = [f"PhysicalSize{axis}{unit}" for axis in "XYZ" for unit in ("", "Unit")]
_OME_KEPT = [*_OME_SIZES, "TimeIncrement", "TimeIncrementUnit"]


def read_tiff(path: Path, most_pixels: int) -> Raster:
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
        whole = (len(parts), *shape) if len(parts) > 1 else tuple(shape)
        require_size(path, whole, channel is not None, most_pixels)
        if len(parts) < len(file.series):
            warnings.warn(
                f"{path} holds {len(file.series)} images that differ. Only the first is read.", stacklevel=2
            )
        frames = [
            part.asarray() if channel is None else np.moveaxis(part.asarray(), channel, -1) for part in parts
        ]
        values = np.stack(frames) if len(frames) > 1 else frames[0]
        header = _header(file, page, axes if len(parts) == 1 else None)
        if page.photometric == _KINDS.PALETTE and page.colormap is not None:
            return Raster(page.colormap.T[values], True, header)
        if page.photometric in (_KINDS.CIELAB, _KINDS.ICCLAB, _KINDS.CFA):
            raise FileFormatError(
                f"{path} holds {_KINDS(page.photometric).name} values. Save it as RGB or grey."
            )
        if page.photometric == _KINDS.MINISWHITE and values.dtype.kind in "bu":
            white = values.dtype.type(2**page.bitspersample - 1)  # which need not fill the type
            values = values ^ white
        has_channels = channel is not None or guess_channel_axis(values.shape) is not None
        return Raster(values, has_channels, header)


def write_tiff(file: BinaryIO, image: Raster, scale: int) -> None:
    values, has_channels, header = image
    channels, kept = values.shape[-1] if has_channels else 1, header.tiff
    options: dict[str, Any] = {"iccprofile": header.profile}
    if header.resolution is not None:
        across, down, unit = header.resolution.finer(scale)
        options |= {"resolution": (across, down), "resolutionunit": unit}
    if "axes" in kept:
        axes = kept["axes"]
        if has_channels and "S" not in axes and "C" in axes:
            values = np.moveaxis(values, -1, axes.index("C"))
        if "ome" in kept:
            finer = {name: size / scale for name, size in kept["ome"].items() if name in _OME_SIZES[:4:2]}
            options |= {"ome": True, "metadata": kept["ome"] | finer | {"axes": axes}}
        elif values.dtype == np.uint8 or ("S" not in axes and values.dtype.char in "Hhf"):  # all ImageJ reads
            options |= {"imagej": True, "metadata": kept["imagej"] | {"axes": axes}}
        else:
            options["metadata"] = kept["imagej"] | {"axes": axes}
        channels = channels if "S" in axes else 1
    elif kept.get("description"):
        options["description"] = kept["description"].encode()
    colours = "separated" if header.inks else "rgb" if channels in (3, 4) else "minisblack"
    tifffile.imwrite(
        file, values, photometric=colours, planarconfig="contig" if channels > 1 else None, **options
    )


def _header(file: tifffile.TiffFile, page: tifffile.TiffPage, axes: str | None) -> Header:
    kept: dict[str, Any] = {}
    if axes is not None and "S" in axes:
        axes = axes.replace("S", "") + "S"
    if file.is_ome and axes is not None:
        image = tifffile.xml2dict(file.ome_metadata or "")["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        kept = {"axes": axes, "ome": {name: pixels[name] for name in _OME_KEPT if name in pixels}}
    elif file.imagej_metadata and axes is not None:
        entries = file.imagej_metadata.items()
        kept = {"axes": axes.replace("I", "Z"), "imagej": {k: v for k, v in entries if k not in _IMAGEJ_OWN}}
    elif not (page.is_shaped or page.is_imagej or page.is_ome):
        kept = {"description": page.description}
    stated = "XResolution" in page.tags and min(page.resolution) > 0
    return Header(
        "TIFF",
        lossy=page.compression in _LOSSY,
        inks=page.photometric == _KINDS.SEPARATED,
        resolution=Resolution(*page.resolution, int(page.resolutionunit)) if stated else None,
        profile=page.iccprofile,
        tiff=kept,
    )
