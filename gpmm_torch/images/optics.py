"""How the pixels of an image mix the latent pixels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from ..solvers.separable import weight_factors

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Optics:
    """Blurs the latent pixels by `weights`, and then averages `scale` × `scale` of them into one."""

    weights: Float[Tensor, "m1 m2"]
    scale: int

    @classmethod
    def sharp(cls, scale: int) -> Optics:
        return cls(torch.ones(1, 1, dtype=torch.float64), scale)

    @property
    def footprint(self) -> Float[Tensor, "M1 M2"]:
        """The weights of both steps together."""
        last = self.scale - 1
        shifts = [(j, last - j, i, last - i) for i in range(self.scale) for j in range(self.scale)]
        return torch.stack([pad(self.weights, shift) for shift in shifts]).mean(0)

    @property
    def is_separable(self) -> bool:
        return weight_factors(self.footprint) is not None

    def after(self, weights: Float[Tensor, "k1 k2"]) -> Optics:
        """For a scene that is first blurred by these symmetric `weights`."""
        margin = [size - 1 for size in weights.shape]
        return Optics(conv2d(self.weights[None], weights[None, None], padding=margin)[0], self.scale)

    def extent(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """How many latent pixels an image sees along each axis, with those beyond its borders."""
        return tuple(self.scale * n + m - 1 for n, m in zip(shape, self.weights.shape, strict=True))

    def inside(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Those of them that lie under the image."""
        return tuple(
            slice(m // 2, m // 2 + self.scale * n) for n, m in zip(shape, self.weights.shape, strict=True)
        )

    def passed(self, rows: Float[Tensor, "F1"], columns: Float[Tensor, "F2"]) -> Float[Tensor, "F1 F2"]:
        """The share of the power that gets through, averaged over the two signs of the row frequency."""
        footprint = self.footprint
        down, across = (
            torch.exp(1j * torch.outer(frequencies, torch.arange(size, dtype=torch.float64)))
            for frequencies, size in zip((rows, columns), footprint.shape, strict=True)
        )
        half = footprint.to(across.dtype) @ across.T
        return ((down @ half).abs().square() + (down.conj() @ half).abs().square()) / 2
