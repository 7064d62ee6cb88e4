"""The forms of blur that can be learnt: bells, flat windows and discs, all symmetric along both axes.

Along an axis, the weight at distance d from the centre is proportional to exp(-(d / width)^power). A
power of two is a Gaussian, and a large one a flat window. A disc takes d as the distance in the plane.

One form is no blur, but passes for one: a scene that has no detail beyond some frequency, because it was
enlarged or came through a small aperture. Its power falls by exp(-(frequency × width)^power).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import pad

from .spectrum import midpoints

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

PARAMETERS = 4  # log width and log power, for the rows and then for the columns
WIDTH_STEP = 1.65  # between the widths that fits start from. Each start answers for that range of widths
_WIDTH_SPREAD = 0.45 * math.log(WIDTH_STEP)  # so that the priors of neighbouring starts add up to a level one
POWER_SPREAD = (
    0.35  # of the log power: enough for the long tails of a lens, but no flat window turns into a bell
)
_STEEP = 100.0  # a power at which every pixel is either inside or outside
_CLIFF = 10.0  # the power of a cutoff. No blur keeps all up to one frequency and then falls so fast
_RINGING = 12.0  # the widths of a cutoff over which an edge rings
_NEGLIGIBLE = 1e-5  # the share of a blur's weight that may be cut from its rim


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

    @classmethod
    def cutoff(cls, frequency: float) -> Falloff:
        return cls(1, 1 / frequency, _CLIFF)


class Form(NamedTuple):
    name: str
    rows: Falloff
    columns: Falloff
    tied: bool = False  # the columns take the width and the power of the rows
    round: bool = False
    share: float = 1.0  # of the prior weight that each kind of blur has at one width


SPIKE = Falloff.box(1)
NO_BLUR = Form("none", SPIKE, SPIKE)
CUTOFF = "cutoff"  # the name of the form that is the scene's own


@dataclass(frozen=True)
class Forms:
    """R forms as tensors. Symmetry leaves only a quadrant of each to compute."""

    forms: list[Form]
    centre: Float[Tensor, "R 4"]
    root: Float[Tensor, "R 4 4"]  # of the prior's covariance
    distances: tuple[Tensor, ...]  # (R, n) for each axis
    copies: Float[Tensor, "R n1 n2"]  # how many pixels of the blur each pixel of the quadrant stands for
    round: Bool[Tensor, "R 1 1"]
    cut_off: Bool[Tensor, " R"]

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
            torch.tensor([form.name == CUTOFF for form in forms]),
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

    def passed(
        self, rows: Tensor, parameters: Float[Tensor, "r 4"], frequencies: list[Tensor]
    ) -> Float[Tensor, "r F1 F2"]:
        """The share of a usual scene's power that is left."""
        passed, cut = self.transfer(rows, parameters, frequencies).square(), self.cut_off[rows]
        if cut.any():
            width, power = parameters[cut, :2].T[..., None, None]
            radius = torch.hypot(frequencies[0][:, None], frequencies[1]).log()
            passed = passed.index_put((cut,), (-_fall(power.exp() * (radius + width))).exp())
        return passed

    def weights(self, row: int, parameters: Float[Tensor, "4"]) -> Float[Tensor, "m1 m2"]:
        quadrant = self.quadrant(torch.tensor([row]), parameters[None])[0] / self.copies[row].clamp_min(1)
        down, across = (offsets(axis.size).abs().long() for axis in self.forms[row][1:3])
        return quadrant[down[:, None], across]

    def spread(self, row: int, parameters: Float[Tensor, "4"]) -> list[Tensor]:
        """What becomes of a thin line that lies across each axis. A cutoff makes it ring."""
        if not self.cut_off[row]:
            weights = self.trimmed(row, parameters)
            return [weights.sum(1), weights.sum(0)]
        frequencies, reach = midpoints(256), math.ceil(_RINGING * parameters[0].exp())
        kept = self.passed(torch.tensor([row]), parameters[None], [frequencies, frequencies.new_zeros(1)])
        line = torch.outer(offsets(2 * min(reach, 64) + 1), frequencies).cos() @ kept.flatten().sqrt()
        return [line / line.sum()] * 2

    def trimmed(self, row: int, parameters: Float[Tensor, "4"]) -> Float[Tensor, "m1 m2"]:
        return _trimmed(self.weights(row, parameters))


def bell(wanted: list[float]) -> Float[Tensor, "m1 m2"]:
    """The Gaussian with just these variances along the two axes, though its pixels be coarse."""
    return _trimmed(torch.outer(*(torch.from_numpy(_bell_along(variance)) for variance in wanted)))


def _bell_along(variance: float) -> np.ndarray:
    if variance < _NEGLIGIBLE:
        return np.ones(1)
    reach = math.ceil(5 * variance**0.5) + 1
    squares = np.arange(-reach, reach + 1.0) ** 2

    def line(spread: float) -> np.ndarray:
        weights = np.exp(-squares / (2 * spread))
        return weights / weights.sum()

    return line(brentq(lambda spread: line(spread) @ squares - variance, 0.01, variance + 1))


def transfer(weights: Float[Tensor, "m1 m2"], frequencies: list[Tensor]) -> Float[Tensor, "F1 F2"]:
    """Of a blur that is symmetric along both axes."""
    down, across = (torch.outer(offsets(n), f).cos() for n, f in zip(weights.shape, frequencies, strict=True))
    return down.T @ weights @ across


def offsets(size: int) -> Float[Tensor, "size"]:
    return torch.arange(size, dtype=torch.float64) - (size - 1) / 2


def variances(weights: Float[Tensor, "m1 m2"]) -> list[float]:
    """How far a point is spread along each axis, in pixels²."""
    found = []
    for profile in (weights.abs().sum(1), weights.abs().sum(0)):
        shares, place = profile / profile.sum(), offsets(len(profile))
        found.append(float(shares @ (place - shares @ place).square()))
    return found


def lengths(weights: Float[Tensor, "m1 m2"]) -> tuple[float, ...]:
    """For each axis, the length of the flat window that spreads a point as far. No blur has length one."""
    return tuple(math.sqrt(1 + 12 * variance) for variance in variances(weights))


def padded(weights: Float[Tensor, "m1 m2"], window: tuple[int, ...]) -> Float[Tensor, "M1 M2"]:
    """The same blur in a window that is no smaller."""
    (rows, columns), (tall, wide) = weights.shape, window
    top, left = tall // 2 - rows // 2, wide // 2 - columns // 2
    return pad(weights, (left, wide - columns - left, top, tall - rows - top))


def _trimmed(weights: Float[Tensor, "m1 m2"]) -> Float[Tensor, "k1 k2"]:
    """A symmetric blur without its outer rows and columns, where they hold a negligible share."""
    top, left = (int((weights.sum(axis).cumsum(0) < _NEGLIGIBLE).sum()) for axis in (1, 0))
    inner = weights[top : weights.shape[0] - top, left : weights.shape[1] - left]
    return inner / inner.sum()


def _fall(exponent: Tensor) -> Tensor:
    return exponent.clamp(-50, 4).exp()  # the limits keep out subnormal numbers, which are slow
