"""The forms of blur that can be learnt: bells, flat windows and discs, all symmetric along both axes.

Along an axis, the weight at distance d from the centre is proportional to exp(-(d / width)^power). A
power of two is a Gaussian, and a large one a flat window. A disc takes d as the distance in the plane.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

PARAMETERS = 4  # log width and log power, for the rows and then for the columns
WIDTH_STEP = 1.65  # between the widths that fits start from. Each start answers for that range of widths
_WIDTH_SPREAD = 0.45 * math.log(WIDTH_STEP)  # so that the priors of neighbouring starts add up to a level one
POWER_SPREAD = (
    0.35  # of the log power: enough for the long tails of a lens, but no flat window turns into a bell
)
_STEEP = 100.0  # a power at which every pixel is either inside or outside


class Falloff(NamedTuple):
    """One axis of a blur: where its fit starts, and how far the logs of its width and power may stray."""

    size: int  # pixels, beyond which the weights are zero
    width: float
    power: float
    width_spread: float = _WIDTH_SPREAD
    power_spread: float = 0.0

    @classmethod
    def gaussian(cls, stddev: float, size: int) -> Falloff:
        return cls(size, stddev * math.sqrt(2), 2.0)

    @classmethod
    def box(cls, size: int) -> Falloff:
        return cls(size, size, _STEEP, 0.0)

    @classmethod
    def flat(cls, radius: float, size: int, pixelated: bool = False) -> Falloff:
        """With a rim about a pixel wide, unless it is `pixelated`."""
        return cls(size, radius, _STEEP if pixelated else 4 * max(radius, 2), power_spread=POWER_SPREAD)


class Form(NamedTuple):
    name: str
    rows: Falloff
    columns: Falloff
    tied: bool = False  # the columns take the width and the power of the rows
    round: bool = False
    share: float = 1.0  # of the prior weight that each kind of blur has at one width


SPIKE = Falloff.box(1)
NO_BLUR = Form("none", SPIKE, SPIKE)


@dataclass(frozen=True)
class Forms:
    """R forms as tensors. Symmetry leaves only a quadrant of each to compute."""

    forms: list[Form]
    centre: Float[Tensor, "R 4"]
    root: Float[Tensor, "R 4 4"]  # of the prior's covariance
    distances: tuple[Tensor, ...]  # (R, n) for each axis
    copies: Float[Tensor, "R n1 n2"]  # how many pixels of the blur each pixel of the quadrant stands for
    round: Bool[Tensor, "R 1 1"]

    @classmethod
    def of(cls, forms: list[Form]) -> Forms:
        axes = torch.tensor([(form.rows, form.columns) for form in forms], dtype=torch.float64)
        root = axes[..., 3:].flatten(1).diag_embed()
        tied = torch.tensor([form.tied for form in forms])
        root[tied, 2:] = root[tied, :2]
        distances, copies = [], []
        for size in axes[..., :1].unbind(1):
            distances.append(distance := torch.arange((int(size.max()) + 1) // 2) + (1 - size % 2) / 2)
            copies.append((distance < size / 2) * (1.0 + (distance > 0)).double())
        return cls(
            forms,
            axes[..., 1:3].log().flatten(1),
            root,
            tuple(distances),
            copies[0][:, :, None] * copies[1][:, None],
            torch.tensor([form.round for form in forms]).view(-1, 1, 1),
        )

    def quadrant(self, rows: Tensor, parameters: Float[Tensor, "r 4"]) -> Float[Tensor, "r n1 n2"]:
        """The weights of the forms `rows`, each with its mirror images added in."""
        down, across = (distance[rows].clamp_min(1e-9).log() for distance in self.distances)
        widths, powers = parameters[:, ::2, None, None], parameters[:, 1::2, None, None].exp()
        down, across = down[:, :, None] - widths[:, 0], across[:, None] - widths[:, 1]
        radial = _fall(powers[:, 0] * torch.logaddexp(2 * down, 2 * across) / 2)
        product = _fall(powers[:, 0] * down) + _fall(powers[:, 1] * across)
        weights = self.copies[rows] * (-torch.where(self.round[rows], radial, product)).exp()
        return weights / weights.sum((1, 2), keepdim=True)

    def transfer(
        self, rows: Tensor, parameters: Float[Tensor, "r 4"], frequencies: list[Tensor]
    ) -> Float[Tensor, "r F1 F2"]:
        down, across = (
            (distance[rows, :, None] * f).cos()
            for distance, f in zip(self.distances, frequencies, strict=True)
        )
        return down.mT @ self.quadrant(rows, parameters) @ across

    def weights(self, row: int, parameters: Float[Tensor, "4"]) -> Float[Tensor, "m1 m2"]:
        quadrant = self.quadrant(torch.tensor([row]), parameters[None])[0] / self.copies[row].clamp_min(1)
        down, across = (offsets(axis.size).abs().long() for axis in self.forms[row][1:3])
        return quadrant[down[:, None], across]


def offsets(size: int) -> Float[Tensor, "size"]:
    return torch.arange(size, dtype=torch.float64) - (size - 1) / 2


def lengths(weights: Float[Tensor, "m1 m2"]) -> tuple[float, ...]:
    """For each axis, the length of the flat window that spreads a point as far. No blur has length one."""
    found = []
    for profile in (weights.abs().sum(1), weights.abs().sum(0)):
        shares, place = profile / profile.sum(), offsets(len(profile))
        found.append(math.sqrt(1 + 12 * float(shares @ (place - shares @ place).square())))
    return tuple(found)


def padded(weights: Float[Tensor, "m1 m2"], window: tuple[int, ...]) -> Float[Tensor, "M1 M2"]:
    """The same blur in a window that is no smaller."""
    (rows, columns), (tall, wide) = weights.shape, window
    top, left = tall // 2 - rows // 2, wide // 2 - columns // 2
    return pad(weights, (left, wide - columns - left, top, tall - rows - top))


def trimmed(weights: Float[Tensor, "m1 m2"], negligible: float) -> Float[Tensor, "k1 k2"]:
    """A symmetric blur without its outer rows and columns, where they hold under a `negligible` share."""
    top, left = (int((weights.sum(axis).cumsum(0) < negligible).sum()) for axis in (1, 0))
    inner = weights[top : weights.shape[0] - top, left : weights.shape[1] - left]
    return inner / inner.sum()


def _fall(exponent: Tensor) -> Tensor:
    return exponent.clamp(-50, 4).exp()  # the limits keep out subnormal numbers, which are slow
