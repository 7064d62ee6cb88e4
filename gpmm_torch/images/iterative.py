"""Images that do not factor: any known blur, and missing pixels, by preconditioned conjugate gradients.

This gives solves to a stated tolerance and no log determinant, so it is a `Conditioned` without a `Solver`.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import ConvergenceWarning
from ..solvers.base import Conditioned, System
from .torus import StationaryTorus, filtered

if TYPE_CHECKING:
    from jaxtyping import Float

_MOST_STEPS = 3000
_RECENT = 4  # steps, whose gain stands for what is still to gain


class IterativeConditioned(Conditioned):
    """Solves until the error of α in the norm of K_y is below `tolerance` times α itself."""

    def __init__(self, system: System, residual: Tensor, tolerance: float) -> None:
        super().__init__(system, residual)
        torus = StationaryTorus(system)
        covariance = torus.observed_covariance()
        self.shape, self.period, self.tolerance = torus.shape, covariance.shape, tolerance
        self.spectrum = torch.fft.rfft2(covariance).real.clamp_min(0) + system.noise[0]
        self.mask = 1.0 if system.observed is None else system.observed.view(self.shape).to(residual.dtype)
        self.jitter = residual.new_zeros(())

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
    *,
    energy: float | None = None,
    steps: int | None = None,
) -> Float[Tensor, "*batch n1 n2"]:
    """Stops at an error of `tolerance` in the matrix's norm, relative to the solution or to √`energy`.

    The error is judged both by the preconditioned residual and by what the last few steps still gained.
    With `steps`, a rough answer is all that is wanted, and stopping after that many is no failure.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    solution, residual, direction = torch.zeros_like(rhs), rhs.clone(), precondition(rhs)
    error, tiny = dot(residual, direction), torch.finfo(rhs.dtype).tiny
    size, gains = torch.zeros_like(error), deque[Tensor](maxlen=_RECENT)
    for _ in range(steps or _MOST_STEPS):
        product = multiply(direction)
        length = error / dot(direction, product).clamp_min(tiny)
        solution.addcmul_(length, direction)
        residual.addcmul_(length, product, value=-1)
        gains.append(length * error)
        size += gains[-1]
        preconditioned = precondition(residual)
        error, previous = dot(residual, preconditioned), error
        direction = preconditioned.addcmul_(error / previous.clamp_min(tiny), direction)
        left = sum(gains, error) / (energy or size.clamp_min(tiny))
        if (left <= tolerance**2).all():
            return solution
    if steps is None:
        warnings.warn(
            f"Conjugate gradients reached {float(left.max().sqrt()):.0e} in {_MOST_STEPS} steps, short of "
            f"the tolerance {tolerance:.0e}. Give a larger noise variance or tolerance.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution
