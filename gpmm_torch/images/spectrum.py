"""The spectra that sharp images have: a power law, and the ways in which scenes depart from it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Float

#: For each coefficient of `features`: its prior mean, how far images stray from that, and how far
#: the groups of patches in one image stray from each other.
_PRIOR = torch.tensor(
    [
        (0.0, 30.0, 30.0),  # level
        (-2.8, 0.5, 0.4),  # slope
        (0.0, 0.05, 0.03),  # curvature
        (0.0, 0.15, 0.05),  # softer along one axis than the other
        *[(0.0, 0.3, 0.15)] * 4,  # bumps at four scales
        (0.0, 0.9, 0.4),  # rows against columns
        (0.0, 0.4, 0.15),
        (0.1, 0.5, 0.2),  # axes against diagonals
        (0.0, 0.25, 0.1),
        *[(0.5, 1.5, 0.8), (0.0, 0.8, 0.3)] * 2,  # straight edges along each axis
    ],
    dtype=torch.float64,
    device="cpu",  # whatever the default is when this is imported
)
COUNT = len(_PRIOR)
CURVATURE = 2
_SLOPE_WITH_POINTS = (-1.5, 1.2, 0.8)  # the spectrum of points of light is level
#: A sharp scene has a softness of its own, which acts as a Gaussian blur. The median of its variance, in
#: pixels², and the spread of the log of that. Nothing but this prior tells a slight blur from a soft scene.
SOFTNESS = (0.15, 0.75)


def midpoints(count: int) -> Float[Tensor, "count"]:
    """Evenly spaced frequencies that cover 0 to π."""
    return math.pi * (torch.arange(count, dtype=torch.float64) + 0.5) / count


def features(rows: Float[Tensor, "F1"], columns: Float[Tensor, "F2"]) -> Float[Tensor, "COUNT F1 F2"]:
    """The log spectrum is a weighted sum of these, at frequencies in radians per pixel."""
    down, across = torch.meshgrid(rows.square(), columns.square(), indexing="ij")
    square = down + across + 0.02**2  # the power law levels off at some fifty pixels
    octave = square.log() / 2
    bumps = [(-2 * (octave - centre).square()).exp() for centre in (-1.4, -0.7, 0.0, 0.7)]
    tilt = (down - across) / square
    ridges = [square.sqrt().tanh() / (1 + along / 0.1**2) for along in (down, across)]
    directions = [tilt, 2 * tilt.square() - 1, *ridges]
    varying = [term for direction in directions for term in (direction, direction * octave)]
    return torch.stack([torch.ones_like(square), octave, square, down - across, *bumps, *varying])


def coefficient_prior(
    groups: int, points: bool
) -> tuple[Float[Tensor, "G*COUNT"], Float[Tensor, "G*COUNT G*COUNT"]]:
    """The mean of all groups' coefficients, and a root of their covariance. `points` allows for stars."""
    mean, between, within = _PRIOR.T.clone()
    if points:
        mean[1], between[1], within[1] = _SLOPE_WITH_POINTS
    together = torch.ones(groups, groups, dtype=torch.float64)
    covariance = torch.kron(together, between.square().diag()) + within.square().repeat(groups).diag()
    return mean.repeat(groups), torch.linalg.cholesky(covariance)


def with_aliases(power: Float[Tensor, "*n F1 F2"], scale: int) -> Float[Tensor, "*n F1 F2"]:
    """At each of the `midpoints`, the sum over all that look the same on a grid `scale` times coarser."""
    for _ in range(2 if scale > 1 else 0):
        period = 2 * power.shape[-1] // scale
        turn = torch.arange(power.shape[-1]) % period
        alias = torch.minimum(turn, period - 1 - turn)
        power = (power @ (alias[:, None] == alias).double()).mT
    return power
