"""The latent signal, before and after the observations. `GPMM`, the layer and `recover` all build this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .kernels.assembly import Mixture
from .kernels.latent import Latent
from .observations import Rows
from .snapshot import Snapshot
from .solvers.base import Likelihood, Moments, System
from .solvers.choose import choose_solver

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Process:
    """f ~ GP(mean, latent). The mean is a module, a (*batch, 1) level, or None for zero."""

    latent: Latent
    mean: Snapshot | Tensor | None = None

    def mean_at(self, points: Float[Tensor, "... P D"]) -> Tensor | float:
        if isinstance(self.mean, Snapshot):
            return self.mean(points.to(self.latent.dtype))
        return 0.0 if self.mean is None else self.mean

    def mean_through(self, mixture: Mixture) -> Tensor | float:
        """μ_y: the mean as a sensor sees it."""
        if not isinstance(self.mean, Snapshot):
            return 0.0 if self.mean is None else self.mean * mixture.weights.sum(-1)
        points = mixture.windows.points
        values = self.mean(points.flatten(-3, -2).to(self.latent.dtype))
        return (values.unflatten(-1, points.shape[-3:-1]) * mixture.weights).sum(-1)

    def system(self, rows: Rows) -> tuple[System, Float[Tensor, "... N"]]:
        """What a solver takes: the covariance of the rows, and y - μ_y, which is zero where y is missing."""
        assert rows.weights is not None
        system = System(
            rows.windows, rows.weights, self.latent, rows.noise, rows.measurement_noise, rows.observed
        )
        residual = rows.y - self.mean_through(system.mixture)
        return system, residual if rows.observed is None else torch.where(rows.observed, residual, 0.0)

    def log_likelihood(self, rows: Rows, solver: str = "auto") -> Likelihood:
        system, residual = self.system(rows)
        return choose_solver(system, solver).log_likelihood(system, residual)


class Conditional:
    """A process given some rows, factorised once. How many `queries` will follow bears on the solver."""

    def __init__(self, process: Process, rows: Rows, solver: str = "auto", queries: int = 0) -> None:
        self.process, self.rows = process, rows
        self.system, self.residual = process.system(rows)
        self.solver = choose_solver(self.system, solver, queries)
        self.conditioned = self.solver.condition(self.system, self.residual)

    def moments(self, x: Float[Tensor, "... P D"]) -> Moments:
        mean, variance = self.conditioned.moments(x)
        return Moments(*torch.broadcast_tensors(mean + self.process.mean_at(x), variance))

    def covariance(self, x: Float[Tensor, "... P D"]) -> Float[Tensor, "... P P"]:
        return self.conditioned.covariance(x)

    def sample(self, x: Float[Tensor, "... P D"], count: int, generator: torch.Generator | None) -> Tensor:
        return self.conditioned.sample(x, count, generator) + self.process.mean_at(x)

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        """Of new mixtures of f, or of the measurements f + ε."""
        mean, variance = self.conditioned.mixture_moments(query, measured)
        return Moments(*torch.broadcast_tensors(mean + self.process.mean_through(query), variance))

    def mixture_covariance(self, query: Mixture, measured: bool = False) -> Float[Tensor, "... P P"]:
        return self.conditioned.mixture_covariance(query, measured)
