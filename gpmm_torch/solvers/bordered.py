"""Any solver, with a few long windows eliminated after all the others.

    K_y = | A   B |      S = D - Bᵀ A⁻¹ B
          | Bᵀ  D |

Among the others, one total over the whole record would overlap them all and make the band dense. Here the
solver sees only A, and each of the k long rows costs one more solve with it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..kernels.assembly import ENTRY_COST, Mixture
from ..kernels.latent import Latent
from ..kernels.terms import broadcast
from .base import Conditioned, Likelihood, Moments, Solver, System
from .cholesky import LOG_2PI, log_determinant, solve, try_factor, whiten, with_jitter
from .long_rows import Split, with_long

if TYPE_CHECKING:
    from jaxtyping import Float


class BorderedSolver(Solver):
    """For a system that has a `border`, or whose windows have a `Split`. It goes by the name of `inner`."""

    def __init__(self, inner: Solver) -> None:
        self.inner, self.name = inner, inner.name

    def obstacle(self, system: System) -> str | None:
        return self.inner.obstacle(_parted(system)[0])

    def cost(self, system: System) -> float:
        """Two factorisations, one of them under autograd, and a sweep over the measurements for each row."""
        short, long, _ = _parted(system)
        measurements = sum(part.windows.count * part.windows.size for part in (short, long))
        sweeps = (3e-3 + 50 * ENTRY_COST * long.windows.count * measurements) * max(
            1, len(system.latent.terms)
        )
        return 3 * self.inner.cost(short) + sweeps

    def query_cost(self, system: System) -> float:
        short, long, _ = _parted(system)
        return self.inner.query_cost(short) * (1 + long.windows.count / 4)

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        both = BorderedConditioned(system, residual, self.inner)
        value = self.inner.log_likelihood(both.short, both.inner.residual).value
        seen = both.long.observed
        count = both.long.windows.count if seen is None else seen.double().sum(-1)
        total = whiten(both.lower, both.surprise).square().sum((-2, -1)) + log_determinant(both.lower)
        return Likelihood(
            (value - (total + count * LOG_2PI) / 2 + 0 * both.jitter).to(residual.dtype), both.jitter
        )

    def condition(self, system: System, residual: Tensor) -> Conditioned:
        return BorderedConditioned(system, residual, self.inner)


def _parted(system: System) -> tuple[System, System, Tensor | None]:
    """The short rows and the long, and their places among all unless they are in that order."""
    split = Split.of(system.windows) if system.border is None else None
    system = system if split is None else split.bordered(system)
    assert system.border is not None
    return replace(system, border=None), system.border, None if split is None else split.order


class BorderedConditioned(Conditioned):
    """The process given the short rows, corrected by the long ones. It computes in float64."""

    def __init__(self, system: System, residual: Tensor, solver: Solver) -> None:
        super().__init__(system, residual)
        self.short, self.long, self._order = _parted(system.in_float64())
        short, long, measured = self.short, self.long, self.short.measured
        first, last = self._apart(residual.unsqueeze(-1))
        self.inner = solver.condition(short, first.squeeze(-1))
        self._border = self._with_long(measured, short.mixture, short.observed)  # B
        self._gain = self.inner.solve(self._border)
        own = self._with_long(measured, long.mixture, long.observed)
        noise = long.noise if long.observed is None else torch.where(long.observed, long.noise, 1.0)
        left, scale = own - self._border.mT @ self._gain, (own.diagonal(0, -2, -1) + noise).detach()

        def attempt(least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            added = (least.unsqueeze(-1) * scale - noise.detach()).clamp_min(0)
            lower, failed = try_factor((left + left.mT) / 2 + torch.diag_embed(noise + added), scale)
            return lower, (added / scale).amax(-1), failed

        count = short.windows.count + long.windows.count * long.windows.size
        self.lower, jitter = with_jitter(count, scale.new_empty(system.batch_shape), attempt)
        self.jitter = torch.maximum(jitter, self.inner.jitter).to(residual.dtype)
        #: How far the long rows lie from what the short ones predict.
        self.surprise = last - self._gain.mT @ first

    def given(self, residual: Tensor) -> BorderedConditioned:
        other, (first, last) = super().given(residual), self._apart(residual.unsqueeze(-1))
        other.inner, other.surprise = self.inner.given(first.squeeze(-1)), last - self._gain.mT @ first
        return other

    def solve(self, rhs: Tensor) -> Tensor:
        first, last = self._apart(rhs)
        last = solve(self.lower, last - self._gain.mT @ first)
        return self._together(self.inner.solve(first) - self._gain @ last, last).to(rhs.dtype)

    def inverse_diagonal(self) -> Tensor:
        identity = torch.eye(self.long.windows.count, dtype=torch.float64, device=self.lower.device)
        first, last = (whiten(self.lower, each).square().sum(-2) for each in (self._gain.mT, identity))
        parts = (self.inner.inverse_diagonal() + first).unsqueeze(-1), last.unsqueeze(-1)
        return self._together(*parts).squeeze(-1).to(self.residual.dtype)

    def means(self, x: Tensor) -> Tensor:
        return self._corrected().means(x).add(self._pulled(x)).to(self.residual.dtype)

    def site_means(self) -> Tensor:
        """With a `border`, at the sites of the short rows."""
        sites = self.system.windows.sites
        if self._order is not None or sites is None:
            return super().site_means()
        return self._corrected().site_means().add(self._pulled(sites.points)).to(self.residual.dtype)

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        query = replace(query, weights=query.weights.double())
        mean, variance, white = self._given_short(query, measured)
        mean = mean + (white * whiten(self.lower, self.surprise)).sum(-2)
        # The difference can round to just below zero where the data leave no doubt.
        variance = (variance - white.square().sum(-2)).clamp_min(0).expand_as(mean)
        return Moments(mean.to(self.residual.dtype), variance.to(self.residual.dtype))

    def mixture_covariance(self, query: Mixture, measured: bool = False) -> Tensor:
        query = replace(query, weights=query.weights.double())
        white = self._given_short(query, measured)[2]
        return (self.inner.mixture_covariance(query, measured) - white.mT @ white).to(self.residual.dtype)

    def sample(self, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """Matheron's rule: a draw given the short rows, moved by how far its long rows miss the real ones."""
        if self.system.measurement_noise is not None:  # which a draw of f would not hold
            return super().sample(x, count, generator)
        long, last = self.long, self._apart(self.residual.unsqueeze(-1))[1]
        points = long.windows.points.flatten(-3, -2)
        batch = broadcast(self.system.batch_shape, self.residual.shape[:-1], x.shape[:-2])
        places = broadcast(x.shape[:-2], points.shape[:-2])
        everywhere = torch.cat([each.expand(*places, -1, -1) for each in (x, points)], -2)
        inner = self.inner.given(self.inner.residual.expand(*batch, -1))
        at_x, measurements = inner.sample(everywhere, count, generator).tensor_split([x.shape[-2]], -1)
        seen = (measurements.unflatten(-1, (-1, long.windows.size)) * long.weights).sum(-1)
        normal = torch.randn(seen.shape, dtype=seen.dtype, generator=generator, device="cpu").to(seen.device)
        miss = last - (seen + long.noise.clamp_min(1e-300).sqrt() * normal).unsqueeze(-1)
        white = self._given_short(Mixture.at(x, torch.float64), False)[2]
        return (at_x + (whiten(self.lower, miss).mT @ white).squeeze(-2)).to(self.residual.dtype)

    def _corrected(self) -> Conditioned:
        """The short rows' share of α comes from their residual, less what the long rows explain of it."""
        explained = self._border @ solve(self.lower, self.surprise)
        return self.inner.given(self.inner.residual - explained.squeeze(-1))

    def _pulled(self, x: Tensor) -> Float[Tensor, "*batch P"]:
        """The long rows' share of the mean."""
        cross = self._with_long(self.short.latent, Mixture.at(x, torch.float64))
        return (cross @ solve(self.lower, self.surprise)).squeeze(-1)

    def _given_short(
        self, query: Mixture, measured: bool
    ) -> tuple[Tensor, Tensor, Float[Tensor, "*batch k P"]]:
        """The query's mean and variance given the short rows, and its whitened covariance with the long."""
        moments, explained = self.inner.moments_beside(self._border, query, measured)
        prior = self._with_long(self.short.measured if measured else self.short.latent, query)
        return *moments, whiten(self.lower, prior.mT - explained)

    def _with_long(self, latent: Latent, query: Mixture, observed: Tensor | None = None) -> Tensor:
        cross = with_long(latent, query, self.long.mixture)
        cross = cross if observed is None else cross * observed.unsqueeze(-1)
        return cross if self.long.observed is None else cross * self.long.observed.unsqueeze(-2)

    def _apart(self, rows: Float[Tensor, "*batch N R"]) -> tuple[Tensor, ...]:
        rows = rows if self._order is None else rows[..., self._order, :]
        return rows.double().tensor_split([self.short.windows.count], -2)

    def _together(self, first: Tensor, last: Tensor) -> Tensor:
        rows = torch.cat([first, last.expand(*first.shape[:-2], -1, -1)], -2)
        return rows if self._order is None else rows[..., self._order.argsort(), :]
