"""The maps between an image and its latent pixels, by Fourier transforms.

The latent pixels lie on a torus, one period of their prior. The observed image covers only part of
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
    """y = A f + η, where pixel (i, j) mixes the latent pixels from (stride i, stride j) onwards."""

    def __init__(
        self, shape: tuple[int, ...], footprint: Float[Tensor, "M1 M2"], stride: int, period: tuple[int, ...]
    ) -> None:
        self.shape, self.stride, self.period = shape, stride, period
        self.transfer = torch.fft.rfft2(footprint, period)
        self._reversed = self.transfer.conj_physical()

    def observe(self, latent: Float[Tensor, "*batch L1 L2"]) -> Float[Tensor, "*batch n1 n2"]:
        """A f."""
        return self._observed(filtered(latent, self._reversed, self.period))

    def adjoint(self, image: Float[Tensor, "*batch n1 n2"]) -> Float[Tensor, "*batch G1 G2"]:
        """Aᵀ y."""
        return filtered(self._spaced(image), self.transfer, self.period)

    def _observed(self, blurred: Tensor) -> Tensor:
        return blurred[..., :: self.stride, :: self.stride][..., : self.shape[0], : self.shape[1]]

    def _spaced(self, image: Tensor) -> Tensor:
        spaced = image.new_zeros(*image.shape[:-2], *self.period)
        self._observed(spaced).copy_(image)
        return spaced


class StationaryTorus(Torus):
    """For a system of `Pixels` and a `PixelLatent`, with f ~ N(0, K_f)."""

    def __init__(self, system: System) -> None:
        windows, latent, grid = system.windows, system.latent, find_grid(system.windows)
        assert isinstance(windows, Pixels) and isinstance(latent, PixelLatent) and grid is not None
        super().__init__(grid.shape, system.weights.view(grid.stencil), windows.stride, latent.period)
        self.spectrum = latent.spectrum

    def spread(self, alpha: Float[Tensor, "*batch n1 n2"]) -> Float[Tensor, "*batch G1 G2"]:
        """K_f Aᵀ α."""
        return filtered(self._spaced(alpha), self.spectrum * self.transfer, self.period)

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
