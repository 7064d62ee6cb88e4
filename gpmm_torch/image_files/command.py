"""What `gpmm image` does: from one image file to others."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.figures import check_figure_path
from ..errors import ApproximationWarning, InputError
from ..files import check_writable, same_file
from ..images.call import recover_image
from .reading import MOST_PIXELS, Raster, read_image
from .writing import check_fits, format_of, write_image


@dataclass(frozen=True)
class ImageFiles:
    file: Path
    out: Path | None = None
    stddev_out: Path | None = None
    plot: Path | None = None
    weights_file: Path | None = None
    as_float: bool = False
    max_pixels: int = MOST_PIXELS


def recover_image_file(files: ImageFiles, say: Callable[[object], None], **options: Any) -> None:
    """`options` are those of `recover_image`. Whatever can be refused is refused before the work starts."""
    images = [path for path in (files.out, files.stddev_out) if path is not None]
    _check_targets(files, images)
    source = read_image(files.file, files.max_pixels)
    for path in images:
        check_fits(path, source)
    if files.weights_file is not None:
        options["weights"] = _read_blur(files.weights_file)
    result = recover_image(source.values, channel_axis=-1 if source.has_channels else None, **options)
    prediction = result.predict()
    say(result.summary())
    floating = np.promote_types(source.values.dtype, np.float32)
    whole = source.values.dtype.kind in "iu" and not files.as_float
    for target, values, dtype in (
        (files.out, prediction.mean, source.values.dtype if whole else floating),
        (files.stddev_out, prediction.stddev, floating),
    ):
        if target is not None and (note := write_image(target, Raster(values, source.has_channels), dtype)):
            warnings.warn(note, ApproximationWarning, stacklevel=2)
    if files.plot is not None:
        result.plot(files.plot)


def _check_targets(files: ImageFiles, images: list[Path]) -> None:
    targets = images if files.plot is None else [*images, files.plot]
    for path in targets:
        check_writable(
            path, inputs=[source for source in (files.file, files.weights_file) if source is not None]
        )
    for path in images:
        format_of(path)
    if files.plot is not None:
        check_figure_path(files.plot)
    for first, second in itertools.combinations(targets, 2):
        if same_file(first, second):
            raise InputError(f"{second} is named for two outputs. Give each its own file.")


def _read_blur(path: Path) -> np.ndarray:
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
