"""An image as a file holds it: its values, and what the file says of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import TooLargeError

MOST_PIXELS = 40_000_000
_MOST_CHANNELS = 4  # that the limit on pixels allows for


class Resolution(NamedTuple):
    """Pixels for each unit of length."""

    across: float
    down: float
    unit: int  # TIFF's code: 1 for none that is stated here, 2 for the inch, 3 for the centimetre

    def finer(self, scale: int) -> Resolution:
        return Resolution(self.across * scale, self.down * scale, self.unit)


@dataclass(frozen=True)
class Header:
    """What is carried from an input to the outputs, as far as their formats have a place for it."""

    format: str = "npy"
    lossy: bool = False  # whether it was compressed as JPEG is
    inks: bool = False  # whether the channels are CMYK
    resolution: Resolution | None = None
    profile: bytes | None = None  # ICC's, of the colours
    tiff: dict[str, Any] = field(default_factory=dict)  # the description, and ImageJ's or OME's metadata
    fits: Any = None  # astropy's header


class Raster(NamedTuple):
    values: np.ndarray
    has_channels: bool  # along the last axis
    header: Header = Header()


def require_size(path: Path, shape: tuple[int, ...], has_channels: bool, most_pixels: int) -> None:
    pixels = math.prod(shape) // (max(1, min(shape[-1], _MOST_CHANNELS)) if has_channels else 1)
    if pixels > most_pixels:
        raise TooLargeError(
            f"{path} is too large: {' x '.join(map(str, shape))} is over the limit of {most_pixels:,} "
            "pixels. Crop it, or raise the limit with --max-pixels."
        )
