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
        (-0.08, 0.1, 0.03),  # softness
        (0.0, 0.15, 0.05),  # softer along one axis than the other
        *[(0.0, 0.3, 0.15)] * 4,  # bumps at four scales
        (0.0, 0.9, 0.4),  # rows against columns
        (0.0, 0.4, 0.15),
        (0.1, 0.5, 0.2),  # axes against diagonals
        (0.0, 0.25, 0.1),
        *[(0.5, 1.5, 0.8), (0.0, 0.8, 0.3)] * 2,  # straight edges along each axis
    ],
    dtype=torch.float64,
)
COUNT = len(_PRIOR)
SOFTNESS = 2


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
    groups: int, softness: float
) -> tuple[Float[Tensor, "G*COUNT"], Float[Tensor, "G*COUNT G*COUNT"]]:
    """Mean and covariance of all groups' coefficients. `softness` scales those of the scene's own blur."""
    mean, between, within = _PRIOR.T.clone()
    mean[SOFTNESS] *= softness
    between[SOFTNESS] *= softness
    together = torch.ones(groups, groups, dtype=torch.float64)
    covariance = torch.kron(together, between.square().diag()) + within.square().repeat(groups).diag()
    return mean.repeat(groups), covariance
