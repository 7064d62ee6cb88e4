"""The maps between an image and its latent pixels, by Fourier transforms.

The latent pixels lie on a torus, one period of their covariance. The observed image covers only part of
it, so nothing is assumed of what lies beyond its borders.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..solvers.base import System
from ..solvers.grid import PixelLatent, Pixels, find_grid

if TYPE_CHECKING:
    from jaxtyping import Float


class Torus:
    """For a system of `Pixels` and a `PixelLatent`, with y = A f + η and f ~ N(0, K_f)."""

    def __init__(self, system: System) -> None:
        windows, latent, grid = system.windows, system.latent, find_grid(system.windows)
        assert isinstance(windows, Pixels) and isinstance(latent, PixelLatent) and grid is not None
        self.shape, self.stride = grid.shape, windows.stride
        self.spectrum, self.period = latent.spectrum, latent.period
        self.transfer = torch.fft.rfft2(system.weights.view(grid.stencil), self.period)

    def observe(self, latent: Float[Tensor, "*batch L1 L2"]) -> Float[Tensor, "*batch n1 n2"]:
        """A f."""
        blurred = filtered(latent, self.transfer.conj_physical(), self.period)
        return blurred[..., :: self.stride, :: self.stride][..., : self.shape[0], : self.shape[1]]

    def spread(self, alpha: Float[Tensor, "*batch n1 n2"]) -> Float[Tensor, "*batch G1 G2"]:
        """K_f Aᵀ α."""
        spaced = alpha.new_zeros(*alpha.shape[:-2], *self.period)
        spaced[..., :: self.stride, :: self.stride][..., : self.shape[0], : self.shape[1]] = alpha
        return filtered(spaced, self.spectrum * self.transfer, self.period)

    def colour(self, white: Float[Tensor, "*batch G1 G2"]) -> Float[Tensor, "*batch G1 G2"]:
        """A draw of f, from standard normal numbers."""
        return filtered(white, self.spectrum.sqrt(), self.period)

    def observed_covariance(self) -> Float[Tensor, "G1/stride G2/stride"]:
        """A K_f Aᵀ by the lag between two observations."""
        fine = torch.fft.irfft2(self.spectrum * self.transfer.abs().square(), self.period)
        return fine[:: self.stride, :: self.stride]


def filtered(images: Tensor, response: Tensor, period: tuple[int, ...]) -> Tensor:
    """Circular convolution of `images`, extended by zeros to `period`."""
    return torch.fft.irfft2(torch.fft.rfft2(images, period) * response, period)
