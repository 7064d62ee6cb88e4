"""Whether an image's steepest edges could have come through a blur.

Strokes and stripes of one width give a spectrum the same fall and the same zeros as a blur does, so the
spectrum alone takes text and texture for blur. But they keep their sharp edges, and a blur spares none.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import pad

from .blur import offsets
from .periodograms import Periodograms

if TYPE_CHECKING:
    from jaxtyping import Float

_PROFILES = 32  # edges for each axis
_FEWEST = 4  # that can testify
_SKY = 0.1  # the quantile of brightness at which the quietest patches lie
_ROUNDS = 4  # of learning where a profile has its steps; after many, any profile fits any blur
_STRETCHES = (0.72, 0.85, 1.0, 1.15, 1.3)  # of a bell. Edges that want more are soft in themselves
_DECIMALS = 4  # to which two lines are the same
_MOST_SLANT = 2.0  # the tangent of an edge's angle to the axis


class _Profiles(NamedTuple):
    values: Float[Tensor, "n L"]
    slants: Float[Tensor, " n"]  # how far each edge moves along its row, from one row to the next


class Edges:
    """The steepest edges of some patches, across the rows and across the columns."""

    def __init__(self, data: Periodograms, scale: int) -> None:
        self.profiles, self.scale = [_steepest(data.tiles.mT), _steepest(data.tiles)], scale
        self.noise, self.sky = data.floor, None
        if data.light.counts:  # whose variance rises in proportion above the level of the quietest patches
            self.sky = float(data.tiles.mean((1, 2)).quantile(_SKY).clamp_min(data.least_noise))
        self.axes = [axis for axis in (0, 1) if len(self.profiles[axis].values) >= _FEWEST]
        self._supports: dict[tuple[float, ...], Tensor] = {}  # many forms share a line
        self.sharp = {axis: self._evidence(axis, data.tiles.new_ones(1)) for axis in self.axes}

    def support(self, lines: list[Tensor]) -> Float[Tensor, "2"]:
        """For each axis, the nats by which a typical edge is likelier blurred by its line than sharp."""
        found = lines[0].new_zeros(2)
        for axis in self.axes:
            if len(lines[axis]) > 1:
                key = (axis, *lines[axis].round(decimals=_DECIMALS).tolist())
                if key not in self._supports:
                    self._supports[key] = _typical(self._evidence(axis, lines[axis]) - self.sharp[axis])
                found[axis] = self._supports[key]
        return found

    def stretch(self, variances: Float[Tensor, "2"], powers: Float[Tensor, "2"]) -> float:
        """How many times wider than this bell is the one that best explains a typical edge."""
        if not self.axes:
            return 1.0
        gains = []
        for axis in self.axes:
            power = float(powers[axis])
            # Along a row, a slanting edge is spread by the blur across the rows as well.
            spread = variances[axis] + variances[1 - axis] * self.profiles[axis].slants.square()
            widths = (spread * math.gamma(1 / power) / math.gamma(3 / power)).sqrt()[:, None]
            distances = offsets(2 * math.ceil(4 * spread.max().sqrt()) + 1).abs()
            lines = ((-((distances / (by * widths)) ** power)).clamp_min(-50).softmax(1) for by in _STRETCHES)
            gains.append(torch.stack([self._evidence(axis, line) for line in lines]))
        curve = [float(_typical(row)) for row in torch.cat([gain - gain[0] for gain in gains], 1)]
        tried = torch.linspace(_STRETCHES[0], _STRETCHES[-1], 200, dtype=torch.float64)
        return float(tried[CubicSpline(_STRETCHES, curve)(tried.numpy()).argmax()])

    def _evidence(self, axis: int, line: Float[Tensor, "*lines m"]) -> Float[Tensor, "n"]:
        """For steps blurred by `line`, each with a variance of its own that is learnt by MacKay's updates."""
        profiles, scale = self.profiles[axis].values, self.scale
        slopes, size = profiles.diff(), profiles.shape[1] - 1
        for _ in range(
            2 if scale > 1 else 0
        ):  # a pixel averages `scale` latent ones, and a slope spans as many
            line = torch.stack([pad(line, (i, scale - 1 - i)) for i in range(scale)]).mean(0)
        reach = scale * (size - 1)
        mixing = pad(scale * line, (reach, reach)).unfold(-1, line.shape[-1] + reach, scale).flip(-2)
        differences = torch.eye(size + 1, dtype=slopes.dtype).diff(dim=0)
        levels = 1.0 if self.sky is None else (profiles[:, None] / self.sky).clamp_min(1)
        noise = (self.noise * levels * differences) @ differences.T
        both = torch.cat([slopes[..., None], mixing.expand(len(slopes), -1, -1)], -1)
        variances = slopes.square().mean(1)[:, None, None] / scale
        for _ in range(_ROUNDS):
            lower = torch.linalg.cholesky((mixing * variances) @ mixing.mT + noise)
            data, steps = torch.linalg.solve_triangular(lower, both, upper=False).tensor_split([1], -1)
            variances = variances * (data.mT @ steps).square() / steps.square().sum(1, True).clamp_min(1e-300)
        lower = torch.linalg.cholesky((mixing * variances) @ mixing.mT + noise)
        data = torch.linalg.solve_triangular(lower, slopes[..., None], upper=False)
        return -data.square().sum((1, 2)) / 2 - lower.diagonal(0, 1, 2).log().sum(1)


def _typical(values: Float[Tensor, " n"]) -> Tensor:
    """The mean of the middle half."""
    return values.sort().values[len(values) // 4 : -(len(values) // 4)].mean()


def _steepest(tiles: Float[Tensor, "n P1 P2"]) -> _Profiles:
    """Pixels along a row, either side of the steepest edge in each half of the most contrasty tiles."""
    slopes = tiles.diff(dim=2)
    count, rows, columns = slopes.shape
    reach = columns // 4
    if rows < 6 or reach < 2:
        return _Profiles(slopes.new_zeros(0, 2), slopes.new_zeros(0))
    inner = slopes[:, :, reach : columns - reach]
    strength = (inner[:, :-2] + inner[:, 1:-1] + inner[:, 2:]).abs()[:, : (rows - 2) // 2 * 2]
    steepness, place = strength.reshape(2 * count, -1).max(1)
    half = steepness.argsort(descending=True, stable=True)[:_PROFILES]
    row = half % 2 * ((rows - 2) // 2) + place[half] // inner.shape[2] + 1
    column = place[half, None] % inner.shape[2] + torch.arange(2 * reach + 2)
    above, values, below = (tiles[half[:, None] // 2, row[:, None] + step, column] for step in (-1, 0, 1))
    middle = slice(reach - 1, reach + 3)
    along, down = (values.roll(-1, 1) - values.roll(1, 1))[:, middle], (below - above)[:, middle]
    slants = (along * down).sum(1) / along.square().sum(1).clamp_min(1e-300)
    return _Profiles(values, slants.clamp(-_MOST_SLANT, _MOST_SLANT))
