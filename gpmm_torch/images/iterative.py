"""Images that do not factor: any known blur, and missing pixels, by preconditioned conjugate gradients.

This gives solves to a stated tolerance and no log determinant, so it is a `Conditioned` without a `Solver`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import ConvergenceWarning
from ..solvers.base import Conditioned, System
from .torus import Torus, filtered

if TYPE_CHECKING:
    from jaxtyping import Float

_MOST_STEPS = 3000


class IterativeConditioned(Conditioned):
    """Solves until the error of α in the norm of K_y is below `tolerance` times α itself."""

    def __init__(self, system: System, residual: Tensor, tolerance: float) -> None:
        super().__init__(system, residual)
        torus = Torus(system)
        covariance = torus.observed_covariance()
        self.shape, self.period, self.tolerance = torus.shape, covariance.shape, tolerance
        self.spectrum = torch.fft.rfft2(covariance).real.clamp_min(0) + system.noise[0]
        self.mask = 1.0 if system.observed is None else system.observed.view(self.shape).to(residual.dtype)
        self.jitter = residual.new_zeros(())

    def with_noise(self, noise: Float[Tensor, "1"]) -> IterativeConditioned:
        return IterativeConditioned(replace(self.system, noise=noise), self.residual, self.tolerance)

    def solve(self, rhs: Tensor) -> Tensor:
        inverse = self.spectrum.reciprocal()
        alpha = conjugate_gradients(
            lambda images: self._filtered(images, self.spectrum),
            lambda images: self._filtered(images, inverse),
            rhs.mT.unflatten(-1, self.shape),
            self.tolerance,
        )
        return alpha.flatten(-2).mT

    def _filtered(self, images: Tensor, response: Tensor) -> Tensor:
        return filtered(images, response, self.period)[..., : self.shape[0], : self.shape[1]] * self.mask


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    rhs: Float[Tensor, "*batch n1 n2"],
    tolerance: float,
) -> Float[Tensor, "*batch n1 n2"]:
    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    solution, residual, direction = torch.zeros_like(rhs), rhs.clone(), precondition(rhs)
    error = dot(residual, direction)
    size, tiny = torch.zeros_like(error), torch.finfo(rhs.dtype).tiny
    for _ in range(_MOST_STEPS):
        if (error <= tolerance**2 * size).all():
            return solution
        product = multiply(direction)
        length = error / dot(direction, product).clamp_min(tiny)
        solution.addcmul_(length, direction)
        residual.addcmul_(length, product, value=-1)
        size += length * error
        preconditioned = precondition(residual)
        error, previous = dot(residual, preconditioned), error
        direction = preconditioned.addcmul_(error / previous.clamp_min(tiny), direction)
    reached = float((error / size.clamp_min(tiny)).max().sqrt())
    warnings.warn(
        f"Conjugate gradients reached {reached:.0e} in {_MOST_STEPS} steps, short of the tolerance "
        f"{tolerance:.0e}. Give a larger noise variance or tolerance.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return solution
