"""One plane under a prior that is the same everywhere: exact where its blur and its pixels allow."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..solvers.base import System
from ..solvers.grid import Pixels
from ..solvers.separable import SeparableConditioned, SeparableSolver
from .iterative import IterativeConditioned
from .optics import Optics
from .prior import Prior
from .settings import Settings
from .torus import StationaryTorus

if TYPE_CHECKING:
    from jaxtyping import Float


def _system(plane: Float[Tensor, "H W"], optics: Optics, prior: Prior, device: torch.device) -> System:
    footprint, observed = optics.footprint, ~plane.isnan().flatten()
    return System(
        Pixels(plane.shape, footprint.shape, optics.scale, device),
        footprint.view(1, -1).to(device),
        prior.latent(optics.extent(plane.shape), optics.scale, device),
        torch.tensor([prior.noise], dtype=torch.float64).to(device),
        observed=None if observed.all() else observed.to(device),
    )


class StationaryPosterior:
    """Takes and gives tensors on the CPU, and works on the device of the settings."""

    def __init__(self, plane: Float[Tensor, "H W"], optics: Optics, prior: Prior, settings: Settings) -> None:
        if exact := optics.is_separable and not plane.isnan().any():
            prior = prior.nearest_product(optics)
        self.optics, self.prior, self.settings = optics, prior, settings
        self.system = _system(plane, optics, prior, settings.device)
        self.torus, self.inside = StationaryTorus(self.system), optics.inside(plane.shape)
        self.y = plane.nan_to_num().to(settings.device)
        self.conditioned = (
            SeparableSolver().condition(self.system, self.y.flatten())
            if exact
            else IterativeConditioned(self.system, self.y.flatten(), settings.tolerance)
        )

    def mean(self) -> Float[Tensor, "h w"]:
        return self.latent()[self.inside].cpu()

    def latent(self) -> Float[Tensor, "L1 L2"]:
        """The mean of every pixel that the image sees, with those beyond its borders, on the device."""
        rows, columns = self.optics.extent(self.y.shape)
        return self._gain(self.y)[:rows, :columns]

    def variance(self, generator: torch.Generator) -> Float[Tensor, "h w"]:
        if isinstance(self.conditioned, SeparableConditioned):
            axes = (
                torch.arange(part.start, part.stop, dtype=torch.float64).to(self.y.device)
                for part in self.inside
            )
            return self.conditioned.grid_variance(*axes).cpu()
        total = self.deviation(generator).square()
        for _ in range(self.settings.samples - 1):
            total += self.deviation(generator).square()
        return total / self.settings.samples

    def deviation(self, generator: torch.Generator | None) -> Float[Tensor, "h w"]:
        """A draw less the mean: the error made in recovering a draw from the prior (Matheron's rule)."""
        latent, observed = self._simulated(generator)
        return (latent - self._gain(observed))[self.inside].cpu()

    def completed(self, generator: torch.Generator) -> Float[Tensor, "H W"]:
        """The plane, with its missing pixels drawn given the others."""
        assert self.system.observed is not None
        _, simulated = self._simulated(generator)
        drawn = simulated + self.torus.observe(self._gain(self.y - simulated))
        return torch.where(self.system.observed.view_as(self.y), self.y, drawn).cpu()

    def _simulated(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        white, noise = (
            torch.randn(shape, generator=generator).to(self.y.device, torch.float64)
            for shape in (self.torus.period, self.y.shape)
        )
        latent = self.torus.colour(white)
        return latent, self.torus.observe(latent) + self.prior.noise**0.5 * noise

    def _gain(self, residual: Float[Tensor, "H W"]) -> Float[Tensor, "G1 G2"]:
        """K_fy K_y⁻¹ residual."""
        column = residual.reshape(-1, 1)
        if self.system.observed is not None:
            column = column * self.system.observed.unsqueeze(-1)
        return self.torus.spread(self.conditioned.solve(column).reshape(residual.shape))
