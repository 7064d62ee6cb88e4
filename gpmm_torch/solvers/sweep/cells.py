"""What each cell adds to the front: the prior covariances of its sites, and the windows' weights on them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices import require_memory
from ...kernels.exponential import exponential, is_exponential
from ...kernels.markov import State
from ...kernels.profile import Profile
from ...repeatable import picked, summed
from ..base import System
from .layout import Layout, plan

if TYPE_CHECKING:
    from jaxtyping import Float


class Cells(NamedTuple):
    """For B signals, in float64. A cell's unknowns are f at its c sites and the d states at its far cut."""

    layout: Layout
    #: From the unknowns of each cell to the rows of its front.
    weights: Float[Tensor, "B T c+d"]
    #: The covariance of the unknowns with themselves, and with the state at the near cut. The state's own
    #: covariance is the identity, and is left out here and in every front.
    prior: Float[Tensor, "B C c+d c+2*d"]
    noise: Float[Tensor, "B N"]  # in the layout's order

    @classmethod
    def of(cls, system: System, for_density: bool = False) -> Cells:
        """`for_density` alone, the unknowns may take in the gains, and the weights then need no gradient."""
        system, windows, batch = system.in_float64(), system.windows, system.batch_shape
        what = f"Solving {batch.numel():,} signal(s) of {windows.count:,} observations"
        size = 48 * batch.numel() * plan(system).values
        require_memory(size, windows.device, what, "Use fewer at a time, or narrower windows.")
        layout, weights, noise = Layout.of(system), system.weights, system.noise
        prior, factors = _prior(system, layout), system.factors
        if for_density and factors and factors.gains.requires_grad and not factors.weights.requires_grad:
            weights, prior = factors.weights, _amplified(prior, factors.gains, layout)
        if (observed := system.observed) is not None:
            weights, noise = weights * observed.unsqueeze(-1), torch.where(observed, noise, 1.0)
        weights = weights.expand(*weights.shape[:-2], windows.count, windows.size).flatten(-2)
        weights = pad(weights, (0, len(layout.slots) - weights.shape[-1]), value=1.0)
        shape = len(layout.members), prior.shape[-2]
        weights = summed(weights, layout.slots, shape[0] * shape[1], -1).unflatten(-1, shape)
        noise = noise if noise.shape[-1] == 1 else picked(noise, layout.order)
        return cls(
            layout,
            weights.expand(*batch, -1, -1).reshape(-1, *shape),
            prior.expand(*batch, -1, -1, -1).reshape(-1, *prior.shape[-3:]),
            noise.expand(*batch, windows.count).reshape(-1, windows.count),
        )


def profiles_at(points: Float[Tensor, "C n"]) -> Callable[[Profile | None], Float[Tensor, "... C n"]]:
    """Any profile, or else the identity, at these points. Each is evaluated once."""

    @functools.cache
    def along(profile: Profile | None) -> Tensor:
        return points if profile is None else profile.on(points)

    return along


def _amplified(prior: Float[Tensor, "*batch C c+d c+2*d"], gains: Tensor, layout: Layout) -> Tensor:
    cells, width = len(layout.points), layout.points.shape[1] - 2
    gains = pad(gains, (0, cells * width - gains.shape[-1])).unflatten(-1, (cells, width))
    gains = pad(gains, (0, prior.shape[-1] - width), value=1.0)
    return prior * gains[..., : prior.shape[-2], None] * gains.unsqueeze(-2)


def _prior(system: System, layout: Layout) -> Float[Tensor, "*batch C c+d c+2*d"]:
    latent, along, matrices = system.measured, profiles_at(layout.points), []
    for part in latent.parts() or ():
        scale = None if part.scale is None else along(part.scale)[..., 1:-1]
        if part.warp is None:
            matrix = picked(part.latent.at(layout.lags), layout.pairs.flatten())
            matrix = matrix.unflatten(-1, layout.pairs.shape)
        elif is_exponential(part.latent):
            matrix, scale = exponential(part.latent, along(part.warp)[..., 1:-1], scale), None
        else:
            places = along(part.warp)[..., 1:-1]
            lags = places.unsqueeze(-1) - places.unsqueeze(-2)
            matrix = part.latent.at(lags.flatten(-3).unsqueeze(-1)).unflatten(-1, lags.shape[-3:])
        matrices.append(matrix if scale is None else matrix * (scale.unsqueeze(-1) * scale.unsqueeze(-2)))
    ahead, behind, transition = State(latent.terms, layout.points.device).within(along)
    shape = (*latent.batch_shape, len(layout.points), -1, -1)
    own, ahead, behind, transition = (
        each.expand(shape) for each in (sum(matrices[1:], matrices[0]), ahead, behind, transition)
    )
    of_state = torch.cat([behind.mT, torch.zeros_like(transition), transition], -1)
    return torch.cat([torch.cat([own, behind, ahead], -1), of_state], -2)
