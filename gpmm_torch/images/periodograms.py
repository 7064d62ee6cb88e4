"""What a fit needs to know of an image: the average periodograms of its patches.

Patches are grouped by contrast. The busy ones show the blur and the quiet ones show the noise, which
one periodogram of the whole image would confuse with fine texture.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .light import Light, finest_detail

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_SMALLEST_PATCH = 32
_PATCH_PER_WINDOW = (4.5, 9)  # to see the zeros of a flat window, and to place them well
_GROUP_EDGES = (0.2, 0.55, 0.85)  # quantiles of contrast
_FEWEST_TO_GROUP = 16
_CLEAR_OF_NOISE = 4.0  # times its power
_RIPPLE = 7  # frequencies, over which a slant that is not ripple changes little
_OVERLAP = 1.5  # patches that overlap by half count for this many times fewer
_BLOCK = 6  # pixels
_QUIET = (0.05, 0.42)  # a quantile of the blocks, and the share of its variance that white noise shows there


@dataclass(frozen=True)
class Periodograms:
    """Power at the frequencies 0 to π of each axis, averaged over the G groups of patches."""

    power: Float[Tensor, "G K1 K2"]
    counts: Float[Tensor, "G"]
    tiles: Float[Tensor, "n P1 P2"]  # the patches themselves
    least_noise: float
    noise_is_known: bool  # and then it is the least
    light: Light
    noisiness: Float[
        Tensor, "G 1 1"
    ]  # each group's noise over the first one's; counts scatter more when high

    @classmethod
    def of(
        cls, tiles: Float[Tensor, "n P1 P2"], least_noise: float, noise_is_known: bool, light: Light
    ) -> Periodograms:
        power, patch = power_of(tiles).mean(0), tuple(tiles.shape[1:])
        radius = _radius(patch)
        # Sorting by the frequencies that hold noise would make the quiet group's noise look too low.
        contrast = (power * radius**2 * (informative(patch) & (radius < 1.2))).sum((1, 2))
        count = len(power)
        edges = [round(edge * count) for edge in _GROUP_EDGES] if count >= _FEWEST_TO_GROUP else []
        order = contrast.argsort(stable=True)
        groups = power[order].tensor_split(edges)
        levels = torch.ones_like(contrast)
        if light.counts:
            levels = (tiles * torch.outer(*map(_taper, patch)).square()).sum((1, 2)).clamp_min(least_noise)
        noise = torch.stack([group.mean() for group in levels[order].tensor_split(edges)]).view(-1, 1, 1)
        counts = torch.tensor([len(group) for group in groups], dtype=power.dtype)
        means = torch.stack([group.mean(0) for group in groups]).clamp_min(least_noise / 4)
        return cls(means, counts, tiles, least_noise, noise_is_known, light, noise / noise[0])

    def only(self, groups: slice, noise: float) -> Periodograms:
        """Some of the groups, with the `noise` that was fitted to them all."""
        power, counts, noisiness = (each[groups] for each in (self.power, self.counts, self.noisiness))
        return replace(
            self, power=power, counts=counts, noisiness=noisiness, least_noise=noise, noise_is_known=True
        )

    @property
    def patch(self) -> tuple[int, ...]:
        return tuple(self.tiles.shape[1:])

    @property
    def floor(self) -> float:
        """The power of the quietest patches at their weakest frequencies: about the noise, or above it."""
        quiet = self.power[0][informative(self.patch)]
        if self.noise_is_known or not len(quiet):
            return self.least_noise
        return max(float(quiet.quantile(0.2)), self.least_noise)

    def lopsidedness(self) -> tuple[float, ...]:
        """How far the log power differs from its mirror image in all the busier patches alike.

        A scene slants this way here and that way there, but camera shake is the same everywhere. Gives the
        root mean square of the difference, and that of its ripple, which a grain of one slant lacks.
        """
        power = power_of(self.tiles).clamp_min(self.least_noise)
        used = informative(self.patch) & (power.mean((0, 1)) > _CLEAR_OF_NOISE * self.floor)
        busy = power.log().mean((0, 2, 3))
        slant = (power[0] / power[1]).log()[busy >= busy.median()]
        if len(slant) < _FEWEST_TO_GROUP / 2 or not used.any():
            return 0.0, 0.0
        ripple = slant - avg_pool2d(slant, _RIPPLE, 1, _RIPPLE // 2, count_include_pad=False)
        shared = (part.mean(0).square() - _OVERLAP * part.var(0) / len(part) for part in (slant, ripple))
        return tuple(float(square[used].mean().clamp_min(0).sqrt()) for square in shared)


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


def power_of(tiles: Float[Tensor, "n P1 P2"]) -> Float[Tensor, "2 n K1 K2"]:
    """Tapered, for each of the two signs of the row frequency. White noise gives its variance."""
    rows, columns = tiles.shape[1:]
    centred = tiles - tiles.mean((1, 2), keepdim=True)
    power = torch.fft.rfft2(centred * torch.outer(_taper(rows), _taper(columns))).abs().square()
    index = torch.arange(rows // 2 + 1)
    return torch.stack([power[:, index], power[:, -index % rows]])


def quietest_noise(tiles: Float[Tensor, "n P1 P2"], otherwise: float) -> float:
    """The variance of white noise that the quietest small blocks show. They fit between lines of text."""
    if min(tiles.shape[1:]) < _BLOCK + 2:
        return otherwise
    blocks = avg_pool2d(finest_detail(tiles).square(), _BLOCK)
    blocks = blocks[blocks > 0]  # the others are clipped or padded
    return float(blocks.quantile(_QUIET[0])) / _QUIET[1] if len(blocks) else otherwise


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


def frequencies(size: int) -> Float[Tensor, "K"]:
    return 2 * math.pi * torch.fft.rfftfreq(size, dtype=torch.float64)


def _radius(patch: tuple[int, ...]) -> Float[Tensor, "K1 K2"]:
    return torch.hypot(frequencies(patch[0])[:, None], frequencies(patch[1]))


def _is_tapered(size: int) -> bool:
    return size >= 6


def _taper(size: int) -> Float[Tensor, "size"]:
    phase = math.pi * (torch.arange(size, dtype=torch.float64) + 0.5) / size
    taper = phase.sin().square() if _is_tapered(size) else torch.ones_like(phase)
    return taper / taper.norm()
