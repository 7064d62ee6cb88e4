"""What a fit needs to know of an image: the average periodograms of its patches.

Patches are grouped by contrast. The busy ones show the blur and the quiet ones show the noise, which
one periodogram of the whole image would confuse with fine texture.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_SMALLEST_PATCH = 32
_PATCH_PER_WINDOW = (4.5, 9)  # to see the zeros of a flat window, and to place them well
_GROUP_EDGES = (0.2, 0.55, 0.85)  # quantiles of contrast
_FEWEST_TO_GROUP = 16


@dataclass(frozen=True)
class Periodograms:
    """Power at the frequencies 0 to π of each axis, averaged over the G groups of patches."""

    power: Float[Tensor, "G K1 K2"]
    counts: Float[Tensor, "G"]
    patch: tuple[int, ...]

    @classmethod
    def of(cls, power: Float[Tensor, "patches K1 K2"], patch: tuple[int, ...]) -> Periodograms:
        radius = _radius(patch)
        # Sorting by the frequencies that hold noise would make the quiet group's noise look too low.
        contrast = (power * radius**2 * (informative(patch) & (radius < 1.2))).sum((1, 2))
        count = len(power)
        edges = [round(edge * count) for edge in _GROUP_EDGES] if count >= _FEWEST_TO_GROUP else []
        groups = power[contrast.argsort(stable=True)].tensor_split(edges)
        counts = torch.tensor([len(group) for group in groups], dtype=power.dtype)
        return cls(torch.stack([group.mean(0) for group in groups]), counts, patch)

    @property
    def floor(self) -> float:
        """The power of the quietest patches at their weakest frequencies: about the noise, or above it."""
        quiet = self.power[0][informative(self.patch)]
        return float(quiet.quantile(0.2)) if len(quiet) else 0.0


def patch_size(shape: tuple[int, ...], window: list[float]) -> tuple[int, ...]:
    """`window` is the width of the blur in pixels of the image."""
    sizes = []
    for length, width in zip(shape, window, strict=True):
        least, best = (factor * width for factor in _PATCH_PER_WINDOW)
        size = max(_SMALLEST_PATCH, least, min(best, length / 3, 4 * _SMALLEST_PATCH))
        sizes.append(min(length, 8 * math.ceil(size / 8)))
    return tuple(sizes)


def patches(plane: Float[Tensor, "H W"], patch: tuple[int, ...], most: int) -> Float[Tensor, "n P1 P2"]:
    """About `most` patches at the most, spread evenly from border to border and overlapping by half."""
    counts = [
        math.ceil(2 * (length - size) / size) + 1 for length, size in zip(plane.shape, patch, strict=True)
    ]
    thinning = min(1.0, math.sqrt(most / math.prod(counts)))
    rows, columns = (
        torch.linspace(0, length - size, math.ceil(count * thinning)).round().long()[:, None]
        + torch.arange(size)
        for length, size, count in zip(plane.shape, patch, counts, strict=True)
    )
    return plane[rows[:, None, :, None], columns[None, :, None, :]].flatten(0, 1)


def unsaturated(tiles: Float[Tensor, "n P1 P2"]) -> Float[Tensor, "m P1 P2"]:
    """Without the patches that are clipped or padded, and so hide the noise, unless most of them are."""
    extreme = (tiles == tiles.amax((1, 2), keepdim=True)) | (tiles == tiles.amin((1, 2), keepdim=True))
    clipped = extreme.double().mean((1, 2)) > 0.3
    return tiles if clipped.double().mean() > 0.9 else tiles[~clipped]


def power_of(tiles: Float[Tensor, "n P1 P2"]) -> Float[Tensor, "n K1 K2"]:
    """Tapered, and averaged over the two signs of the row frequency. White noise gives its variance."""
    rows, columns = tiles.shape[1:]
    centred = tiles - tiles.mean((1, 2), keepdim=True)
    power = torch.fft.rfft2(centred * torch.outer(_taper(rows), _taper(columns))).abs().square()
    index = torch.arange(rows // 2 + 1)
    return (power[:, index] + power[:, -index % rows]) / 2


def informative(patch: tuple[int, ...]) -> Bool[Tensor, "K1 K2"]:
    """The frequencies that the mean of a patch does not reach through the taper."""
    rows, columns = (torch.arange(size // 2 + 1) > int(_is_tapered(size)) for size in patch)
    return rows[:, None] | columns


def leakage(size: int, frequencies: Float[Tensor, "F"], scale: int) -> Float[Tensor, "K F"]:
    """How the spectrum of a grid `scale` times finer, at `frequencies` over 0 to π, shows in a periodogram.

    This is the taper's leakage and the aliasing at once, so the fit is biased by neither.
    """
    both_signs = torch.stack([frequencies, -frequencies]) * scale
    waves = torch.exp(1j * torch.arange(size)[:, None, None] * both_signs)
    response = torch.fft.fft(_taper(size)[:, None, None] * waves, dim=0)[: size // 2 + 1]
    return response.abs().square().mean(1) / len(frequencies)


def bins(size: int) -> Float[Tensor, "K"]:
    return 2 * math.pi * torch.fft.rfftfreq(size, dtype=torch.float64)


def _radius(patch: tuple[int, ...]) -> Float[Tensor, "K1 K2"]:
    return torch.hypot(bins(patch[0])[:, None], bins(patch[1]))


def _is_tapered(size: int) -> bool:
    return size >= 6


def _taper(size: int) -> Float[Tensor, "size"]:
    phase = math.pi * (torch.arange(size, dtype=torch.float64) + 0.5) / size
    taper = phase.sin().square() if _is_tapered(size) else torch.ones_like(phase)
    return taper / taper.norm()
