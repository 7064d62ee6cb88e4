"""Any solver, with regressors whose coefficients have a flat prior: generalised least squares.

With H the regressors as the windows see them, the coefficients are β = A⁻¹ Hᵀ K_y⁻¹ r, where A = Hᵀ K_y⁻¹ H.
They are integrated out, so the likelihood is the restricted one and the variance counts the doubt in them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..kernels.assembly import Mixture
from .base import Conditioned, Likelihood, Moments, Solver, System
from .cholesky import LOG_2PI, log_determinant, solve, whiten

if TYPE_CHECKING:
    from jaxtyping import Float

#: From (*batch, P, D) points to the (*batch, J, P) values of the regressors, each of about unit size.
Basis = Callable[[Tensor], Tensor]

#: Added to A, as a share of its largest entry, so that collinear regressors get the least coefficients.
_RIDGE = {torch.float64: 1e-12, torch.float32: 1e-5}


class RegressionSolver(Solver):
    def __init__(self, inner: Solver, basis: Basis) -> None:
        self.inner, self.basis, self.name = inner, basis, inner.name

    def obstacle(self, system: System) -> str | None:
        return self.inner.obstacle(system)

    def cost(self, system: System) -> float:
        return 3 * self.inner.cost(system)

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        fitted = self.condition(system, residual)
        value, jitter = self.inner.log_likelihood(system, fitted.inner.residual)
        return Likelihood(
            value + (fitted.lower.shape[-1] * LOG_2PI - log_determinant(fitted.lower)) / 2, jitter
        )

    def condition(self, system: System, residual: Tensor) -> Regressed:
        return Regressed(self.inner.condition(system, residual), self.basis)


class Regressed(Conditioned):
    """The regression plus the process. `inner` is the process alone, given what the regression leaves."""

    def __init__(self, inner: Conditioned, basis: Basis) -> None:
        super().__init__(inner.system, inner.residual)
        self._basis, observed = basis, inner.system.observed
        design = self._seen(inner.system.mixture).mT
        self._design = design if observed is None else design * observed.unsqueeze(-1)
        self._gain = inner.solve(self._design)
        precision = self._design.mT @ self._gain
        diagonal = precision.diagonal(0, -2, -1)
        self._ridge = _RIDGE[precision.dtype] * diagonal.amax(-1, keepdim=True).expand_as(diagonal)
        self.lower, info = torch.linalg.cholesky_ex(
            (precision + precision.mT) / 2 + torch.diag_embed(self._ridge)
        )
        self.jitter = inner.jitter + torch.where(info == 0, 0.0, torch.nan)
        self._regress(inner)

    def _regress(self, inner: Conditioned) -> None:
        self.coefficients = self._fitted(self.residual.unsqueeze(-1))
        self.inner = inner.given(self.residual - (self._design @ self.coefficients).squeeze(-1))

    def _fitted(self, rhs: Float[Tensor, "*batch N R"]) -> Float[Tensor, "*batch J R"]:
        """A second step takes the ridge's bias back out of every coefficient that the data determine."""
        rough = solve(self.lower, self._gain.mT @ rhs)
        return rough + solve(self.lower, self._ridge.unsqueeze(-1) * rough)

    def given(self, residual: Tensor) -> Regressed:
        other = super().given(residual)
        other._regress(self.inner)
        return other

    def solve(self, rhs: Tensor) -> Tensor:
        return self.inner.solve(rhs - self._design @ self._fitted(rhs))

    def means(self, x: Tensor) -> Tensor:
        return self.inner.means(x) + self._explained_by(self._basis(x))

    def site_means(self) -> Tensor:
        sites = self.system.windows.sites
        assert sites is not None
        return self.inner.site_means() + self._explained_by(self._basis(sites.points))

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        mean, variance, doubt = self._parts(query, measured)
        return Moments(mean, (variance + doubt.square().sum(-2)).expand_as(mean))

    def mixture_covariance(self, query: Mixture, measured: bool = False) -> Tensor:
        doubt = self._parts(query, measured)[2]
        return self.inner.mixture_covariance(query, measured) + doubt.mT @ doubt

    def sample(self, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        draws, doubt = (
            self.inner.sample(x, count, generator),
            self._parts(Mixture.at(x, self.lower.dtype), False)[2],
        )
        shape = (*draws.shape[:-1], 1, doubt.shape[-2])
        normal = torch.randn(shape, dtype=draws.dtype, generator=generator, device="cpu").to(draws.device)
        return draws + self._explained_by(self._basis(x)) + (normal @ doubt).squeeze(-2)

    def _parts(self, query: Mixture, measured: bool) -> tuple[Tensor, Tensor, Float[Tensor, "*batch J P"]]:
        """The mean, the variance if β were known, and a root of the covariance that its doubt adds."""
        (mean, variance), imitated = self.inner.moments_beside(self._design, query, measured)
        values = self._seen(query)
        return mean + self._explained_by(values), variance, whiten(self.lower, values - imitated)

    def _explained_by(self, values: Float[Tensor, "*batch J P"]) -> Float[Tensor, "*batch P"]:
        return (self.coefficients * values.to(self.coefficients.dtype)).sum(-2)

    def _seen(self, mixture: Mixture) -> Float[Tensor, "*batch J N"]:
        points, weights = mixture.windows.points, mixture.weights
        values = self._basis(points.flatten(-3, -2)).unflatten(-1, points.shape[-3:-1])
        return (values.to(weights.dtype) * weights.unsqueeze(-3)).sum(-1)
