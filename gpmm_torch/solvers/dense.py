"""The paper's solver: assemble K_y and factorise it. Any windows, any kernel, O(N³)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ..devices import require_memory
from ..kernels.assembly import ENTRY_COST, FLOP_COST, Mixture, covariance, covariance_cost, variances
from ..kernels.derivatives import retraced
from ..kernels.latent import Latent
from ..kernels.terms import broadcast
from .base import Conditioned, Likelihood, Moments, Solver, System
from .cholesky import (
    LOG_2PI,
    Factor,
    factorise,
    inverse,
    log_determinant,
    normal_log_density,
    shared,
    solve,
    whiten,
)

if TYPE_CHECKING:
    from jaxtyping import Float


class DenseSolver(Solver):
    name = "dense"

    def obstacle(self, system: System) -> str | None:
        return None

    def cost(self, system: System) -> float:
        count = system.windows.count
        return covariance_cost(system.measured, system.mixture) + 1.5 * FLOP_COST * count**3 + 1e-8 * count**2

    def query_cost(self, system: System) -> float:
        count, terms = system.windows.count, max(1, len(system.latent.terms))
        return ENTRY_COST / 3 * terms * count * system.windows.size + FLOP_COST * count**2

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        value, jitter = _LogDensity.apply(*assemble(system), residual)
        if system.observed is not None:  # what their rows of the identity took
            value = value + (~system.observed).to(value.dtype).sum(-1) * (LOG_2PI / 2)
        return Likelihood(value, jitter)

    def condition(self, system: System, residual: Tensor) -> Conditioned:
        return DenseConditioned(system, residual)


def require_matrices(system: System, copies: float) -> None:
    count, batch = system.windows.count, system.batch_shape.numel()
    require_memory(
        copies * batch * count**2 * system.noise.element_size(),
        system.windows.device,
        f"Solving {batch:,} signal(s) of {count:,} observations densely",
        f"Use fewer {'at a time' if batch > 1 else 'observations'} or, in one dimension, a Matérn kernel, "
        "which is solved in linear time.",
    )


def assemble(system: System) -> tuple[Float[Tensor, "*batch N N"], Float[Tensor, "*batch #N"]]:
    """K_y as a matrix and the noise for its diagonal. A missing observation gets a row of the identity."""
    require_matrices(system, 7)
    matrix, noise = covariance(system.measured, system.mixture), system.noise
    if (observed := system.observed) is not None:
        matrix = matrix * (observed.unsqueeze(-1) & observed.unsqueeze(-2))
        noise = torch.where(observed, noise, 1.0)
    return matrix, noise


def _with_noise(matrix: Tensor, noise: Tensor) -> Tensor:
    total = matrix.expand(broadcast(matrix.shape, noise.unsqueeze(-1).shape)).clone()
    total.diagonal(dim1=-2, dim2=-1).add_(noise)
    return total


def log_density(matrix: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Factor, Tensor]:
    """That of r under N(0, K), the factor of K, and α = K⁻¹ r."""
    factor = factorise(_with_noise(matrix, noise), noise)
    alpha = solve(factor.lower, residual.unsqueeze(-1)).squeeze(-1)
    return normal_log_density(residual, alpha, log_determinant(factor.lower), factor.jitter), factor, alpha


class _LogDensity(torch.autograd.Function):
    """`log_density`, whose gradient ½ (ααᵀ - K⁻¹) is far cheaper than autograd through Cholesky."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        value, (lower, jitter), alpha = log_density(matrix, noise, residual)
        ctx.save_for_backward(matrix, noise, residual, lower, alpha, jitter)
        ctx.mark_non_differentiable(jitter)
        return value, jitter

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, lower, alpha, jitter = ctx.saved_tensors
        if torch.is_grad_enabled():
            return retraced(log_density, inputs, [grad])
        batch = lower.shape[:-2]
        # A failed factor may have a zero pivot, which LAPACK would raise on. Its gradient becomes NaN.
        lower.data.diagonal(dim1=-2, dim2=-1).add_(jitter.unsqueeze(-1), alpha=0)
        by_matrix = inverse(lower).mul_(grad.sum_to_size(batch)[..., None, None] / -2)
        scaled = alpha * grad.unsqueeze(-1)
        if alpha.shape[:-1] == batch:
            by_matrix.addcmul_(scaled.unsqueeze(-1), alpha.unsqueeze(-2), value=0.5)
        else:
            left, right = (_as_columns(vectors, batch) for vectors in (scaled, alpha))
            by_matrix.add_(left @ right.mT, alpha=0.5)
        gradients = (by_matrix, by_matrix.diagonal(dim1=-2, dim2=-1).clone(), -scaled)
        return tuple(g.sum_to_size(t.shape) for g, t in zip(gradients, inputs, strict=True))


def _as_columns(vectors: Float[Tensor, "*signals N"], batch: torch.Size) -> Float[Tensor, "*batch N R"]:
    """The vectors of the signals that share each matrix, side by side."""
    padded = (1,) * (vectors.dim() - 1 - len(batch)) + tuple(batch)
    dims = tuple(d for d, size in enumerate(padded) if size == 1)
    return vectors.movedim(dims, tuple(range(-len(dims), 0))).reshape(*batch, vectors.shape[-1], -1)


class DenseConditioned(Conditioned):
    def __init__(self, system: System, residual: Tensor) -> None:
        super().__init__(system, residual)
        self.lower, self.jitter = self._factor()
        self.alpha = self.solve(residual.unsqueeze(-1))

    def solve(self, rhs: Tensor) -> Tensor:
        return solve(self.lower, rhs)

    def given(self, residual: Tensor) -> Self:
        other = super().given(residual)
        other.alpha = self.solve(residual.unsqueeze(-1))
        return other

    def _factor(self) -> Factor:
        return factorise(_with_noise(*assemble(self.system)))

    def _whiten(self, rhs: Tensor) -> Tensor:
        """Columns whose inner products are those under K_y⁻¹."""
        return whiten(self.lower, rhs)

    def _moments(self, latent: Latent, query: Mixture) -> Moments:
        cross = self._cross(latent, query)
        mean = shared(cross.mT.matmul, cross.shape[:-2], self.alpha).squeeze(-1)
        explained = self._whiten(cross).square().sum(-2)
        return Moments(mean, (variances(latent, query) - explained).clamp_min(0))

    def _explained(self, cross: Tensor) -> Tensor:
        white = self._whiten(cross)
        return white.mT @ white
