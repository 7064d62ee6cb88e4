"""Whether an image's steepest edges could have come through a blur.

Strokes and stripes of one width give a spectrum the same fall and the same zeros as a blur does, so the
spectrum alone takes text and texture for blur. But they keep their sharp edges, and a blur spares none.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from .periodograms import Periodograms

if TYPE_CHECKING:
    from jaxtyping import Float

_PROFILES = 32  # edges for each axis
_FEWEST = 4  # that can testify
_SKY = 0.1  # the quantile of brightness at which the quietest patches lie
_ROUNDS = 4  # of learning where a profile has its steps; after many, any profile fits any blur


class Edges:
    """The steepest edges of some patches, across the rows and across the columns."""

    def __init__(self, data: Periodograms, scale: int) -> None:
        self.profiles, self.scale = [_steepest(data.tiles.mT), _steepest(data.tiles)], scale
        self.noise, self.sky = data.floor, None
        if data.light.counts:  # whose variance rises in proportion above the level of the quietest patches
            self.sky = float(data.tiles.mean((1, 2)).quantile(_SKY).clamp_min(data.least_noise))
        self.sharp = [self._evidence(profiles, data.tiles.new_ones(1)) for profiles in self.profiles]

    def support(self, weights: Float[Tensor, "m1 m2"]) -> Float[Tensor, "2"]:
        """For each axis, the nats by which a typical edge is likelier with this blur than with none."""
        found = weights.new_zeros(2)
        for axis, (profiles, sharp) in enumerate(zip(self.profiles, self.sharp, strict=True)):
            if weights.shape[axis] > 1 and len(profiles) >= _FEWEST:
                gains = (self._evidence(profiles, weights.sum(1 - axis)) - sharp).sort().values
                found[axis] = gains[len(gains) // 4 : -(len(gains) // 4)].mean()
        return found

    def _evidence(self, profiles: Float[Tensor, "n L"], line: Float[Tensor, "m"]) -> Float[Tensor, "n"]:
        """For steps blurred by `line`, each with a variance of its own that is learnt by MacKay's updates."""
        slopes, size, scale = profiles.diff(), profiles.shape[1] - 1, self.scale
        for _ in range(2):  # a pixel averages `scale` latent ones, and a slope between two spans as many
            line = torch.stack([pad(line, (i, scale - 1 - i)) for i in range(scale)]).mean(0)
        mixing = scale * torch.stack([pad(line, (scale * i, scale * (size - 1 - i))) for i in range(size)])
        differences = torch.eye(size + 1, dtype=slopes.dtype).diff(dim=0)
        levels = 1.0 if self.sky is None else (profiles[:, None] / self.sky).clamp_min(1)
        noise = (self.noise * levels * differences) @ differences.T
        both = torch.cat([slopes[..., None], mixing.expand(len(slopes), -1, -1)], -1)
        variances = slopes.square().mean(1)[:, None, None] / scale
        for _ in range(_ROUNDS + 1):
            lower = torch.linalg.cholesky((mixing * variances) @ mixing.T + noise)
            data, steps = torch.linalg.solve_triangular(lower, both, upper=False).tensor_split([1], -1)
            variances = variances * (data.mT @ steps).square() / steps.square().sum(1, True).clamp_min(1e-300)
        return -data.square().sum((1, 2)) / 2 - lower.diagonal(0, 1, 2).log().sum(1)


def _steepest(tiles: Float[Tensor, "n P1 P2"]) -> Float[Tensor, "edges L"]:
    """Pixels along a row, either side of the steepest edge in each half of the most contrasty tiles."""
    slopes = tiles.diff(dim=2)
    count, rows, columns = slopes.shape
    reach = columns // 4
    if rows < 6 or reach < 2:
        return slopes.new_zeros(0, 2)
    inner = slopes[:, :, reach : columns - reach]
    strength = (inner[:, :-2] + inner[:, 1:-1] + inner[:, 2:]).abs()[:, : (rows - 2) // 2 * 2]
    steepness, place = strength.reshape(2 * count, -1).max(1)
    half = steepness.argsort(descending=True, stable=True)[:_PROFILES]
    row = half % 2 * ((rows - 2) // 2) + place[half] // inner.shape[2] + 1
    column = place[half, None] % inner.shape[2] + torch.arange(2 * reach + 2)
    return tiles[half[:, None] // 2, row[:, None], column]
