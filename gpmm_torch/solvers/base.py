"""What every solver is given, and what it gives back."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor

from ..devices import chunks, recomputed, require_memory
from ..kernels.assembly import Mixture, covariance, cross_covariance, variances
from ..kernels.latent import Latent
from ..kernels.lattice import SiteLattice
from ..kernels.terms import broadcast
from ..repeatable import summed
from ..snapshot import map_tensors
from ..windows import Windows
from .cholesky import draw

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Factors(NamedTuple):
    """Weights that are those of a sensor, each times a gain at its site, such as a link's slope."""

    weights: Float[Tensor, "*batch #N M"]
    gains: Float[Tensor, "*batch L"]


@dataclass(frozen=True)
class System:
    """The covariance of the observations, K_y, described rather than assembled.

    Batch dimensions lead, and broadcast between the fields and against the residual. A factor
    is computed once per entry of `batch_shape`, however many residuals share it.
    """

    windows: Windows
    weights: Float[Tensor, "*batch #N M"]
    latent: Latent
    noise: Float[Tensor, "*batch #N"]
    measurement_noise: Float[Tensor, "*batch"] | None = None
    observed: Bool[Tensor, "*batch N"] | None = None  # None when nothing is missing
    #: A few more rows, with far longer windows. They come last in a residual, and share the `latent` and ε.
    border: System | None = None
    factors: Factors | None = None  # of the `weights`, for a solver that can gain by them

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.windows, self.weights)

    @property
    def measured(self) -> Latent:
        """The covariance of the measurements f + ε."""
        if self.measurement_noise is None:
            return self.latent
        return self.latent.plus_white(self.measurement_noise, self.windows.resolution)

    @cached_property
    def batch_shape(self) -> torch.Size:
        shapes = [self.mixture.batch_shape, self.measured.batch_shape, self.noise.shape[:-1]]
        if self.observed is not None:
            shapes.append(self.observed.shape[:-1])
        return broadcast(*shapes, () if self.border is None else self.border.batch_shape)

    def pulls(self, alpha: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch L"]:
        """Wᵀα: what a value for each observation comes to at each of the windows' `sites`."""
        sites = self.windows.sites
        assert sites is not None
        shares = (alpha.unsqueeze(-1) * self.weights).flatten(-2)
        return summed(shares, sites.index.flatten(), sites.points.shape[-2], -1)

    def in_float64(self) -> System:
        if self.latent.dtype == torch.float64:
            return self
        parts = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("windows", "border")}
        parts = map_tensors(parts, lambda t: t.double() if t.is_floating_point() else t)
        parts["latent"] = replace(parts["latent"], dtype=torch.float64)
        return System(self.windows, **parts, border=self.border and self.border.in_float64())


class Likelihood(NamedTuple):
    """A solver never raises for one bad signal of a batch: its `value` is NaN, for the caller to report."""

    value: Float[Tensor, "*batch"]
    jitter: Float[Tensor, "*batch"]  # added to the diagonal, as a share of it; zero when none was needed


class Moments(NamedTuple):
    mean: Float[Tensor, "*batch P"]
    variance: Float[Tensor, "*batch P"]


class Conditioned(ABC):
    """The zero-mean latent signal given the residual y - μ_y, with K_y factorised once.

    `solve` is all that a solver must supply. The rest follows from the paper's equations at a cost
    of one solve per query point, and a solver overrides what its structure makes cheaper.
    """

    jitter: Float[Tensor, "*batch"]  # as in `Likelihood`, and NaN where the factorisation failed

    def __init__(self, system: System, residual: Float[Tensor, "*batch N"]) -> None:
        self.system = system
        self.residual = residual

    @abstractmethod
    def solve(self, rhs: Float[Tensor, "*batch N R"]) -> Float[Tensor, "*batch N R"]:
        """K_y⁻¹ rhs, for a right-hand side that is zero at the missing observations."""

    def given(self, residual: Float[Tensor, "*batch N"]) -> Self:
        """The same factorisation, with other observations."""
        other = copy.copy(self)
        other.residual = residual
        return other

    def inverse_diagonal(self) -> Float[Tensor, "*batch N"]:
        """The diagonal of K_y⁻¹: the precision of each observation given all the others."""
        count, residual = self.system.windows.count, self.residual
        rows, parts = torch.arange(count, device=residual.device), []
        for columns in chunks(count, count * self.system.batch_shape.numel()):
            units = (rows.unsqueeze(-1) == rows[columns]).to(residual.dtype)
            parts.append((self.solve(units) * units).sum(-2))
        return torch.cat(parts, -1)

    def moments(self, x: Float[Tensor, "*batch P D"]) -> Moments:
        """Mean and variance of f at the float64 points `x`."""
        return self.mixture_moments(Mixture.at(x, self.residual.dtype))

    def means(self, x: Float[Tensor, "*batch P D"]) -> Float[Tensor, "*batch P"]:
        """The mean alone, which needs no solve for each point."""
        query, alpha = Mixture.at(x, self.residual.dtype), self.solve(self.residual.unsqueeze(-1))
        slices = chunks(query.windows.count, self.system.windows.count * self.system.batch_shape.numel())
        return torch.cat([alpha.mT @ self._cross(self.system.latent, query[rows]) for rows in slices], -1)[
            ..., 0, :
        ]

    def site_means(self) -> Float[Tensor, "*batch L"]:
        """`means` at `windows.sites`, which on a lattice is K Wᵀ α by Fourier transforms."""
        system, sites = self.system, self.system.windows.sites
        assert sites is not None
        lattice = SiteLattice.of(system.windows, system.latent)
        if lattice is None or not lattice.multiplies(system.latent) or system.latent.dtype != torch.float64:
            return self.means(sites.points)
        return lattice.times(system.latent, system.pulls(self.solve(self.residual.unsqueeze(-1))[..., 0]))

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        """Mean and variance of new mixtures of f, or of the measurements f + ε."""
        latent = self.system.measured if measured else self.system.latent
        row_size = self.system.windows.count * self.system.batch_shape.numel()
        slices = chunks(query.windows.count, row_size)
        if len(slices) == 1:
            mean, variance = self._moments(latent, query)
        else:
            parts = [recomputed(self._moments, latent, query[rows]) for rows in slices]
            mean, variance = (torch.cat(values, -1) for values in zip(*parts, strict=True))
        return Moments(mean, variance.expand_as(mean))

    def moments_beside(
        self, columns: Float[Tensor, "*batch N R"], query: Mixture, measured: bool
    ) -> tuple[Moments, Float[Tensor, "*batch R P"]]:
        """`mixture_moments`, and in the same pass the means that each column would give as the residual."""
        own = self.residual.unsqueeze(-1)
        batch = broadcast(self.system.batch_shape, own.shape[:-2], columns.shape[:-2])
        every = torch.cat([each.expand(*batch, -1, -1) for each in (own, columns)], -1)
        every = every[(None,) * (len(query.batch_shape) - len(batch))].movedim(-1, 0)
        means, variances = self.given(every).mixture_moments(query, measured)
        return Moments(means[0], variances[0]), means[1:].movedim(0, -2)

    def covariance(self, x: Float[Tensor, "*batch P D"]) -> Float[Tensor, "*batch P P"]:
        return self.mixture_covariance(Mixture.at(x, self.residual.dtype))

    def mixture_covariance(self, query: Mixture, measured: bool = False) -> Float[Tensor, "*batch P P"]:
        latent, count = self.system.measured if measured else self.system.latent, query.windows.count
        size = 48 * self.system.batch_shape.numel() * count * (count + self.system.windows.count)
        what = f"The joint covariance of {count:,} points"
        require_memory(size, query.windows.device, what, "Ask for fewer points.")
        joint = covariance(latent, query) - self._explained(self._cross(latent, query))
        return (joint + joint.mT) / 2

    def sample(
        self, x: Float[Tensor, "*batch P D"], count: int, generator: torch.Generator | None
    ) -> Float[Tensor, "count *batch P"]:
        """Joint draws of f. `generator` is a CPU generator, so a seed means the same on every device."""
        mean = self.moments(x).mean
        return mean + draw(
            self.covariance(x), self.system.latent.diagonal(x), (count, *mean.shape), generator
        )

    def _moments(self, latent: Latent, query: Mixture) -> Moments:
        cross = self._cross(latent, query)
        gain = self.solve(cross)
        mean = (self.residual.unsqueeze(-2) @ gain).squeeze(-2)
        # The difference can round to just below zero where the data leave no doubt.
        return Moments(mean, (variances(latent, query) - (cross * gain).sum(-2)).clamp_min(0))

    def _explained(self, cross: Float[Tensor, "*batch N P"]) -> Float[Tensor, "*batch P P"]:
        return cross.mT @ self.solve(cross)

    def _cross(self, latent: Latent, query: Mixture) -> Float[Tensor, "*batch N P"]:
        cross = cross_covariance(latent, self.system.mixture, query)
        observed = self.system.observed
        return cross if observed is None else cross * observed.unsqueeze(-1)


class Deferring(Conditioned):
    """A factor that serves only some queries well. `otherwise` names a solver for the rest."""

    def __init__(self, system: System, residual: Tensor, otherwise: Callable[[System], Solver]) -> None:
        super().__init__(system, residual)
        self._otherwise, self._modes = otherwise, (torch.is_inference_mode_enabled(), torch.is_grad_enabled())

    @cached_property
    def other(self) -> Conditioned:
        with self._as_factorised():
            return self._otherwise(self.system).condition(self.system, self.residual)

    @contextmanager
    def _as_factorised(self) -> Iterator[None]:
        """What is found later and kept has gradients if this factor has, whatever the first call wants."""
        with torch.inference_mode(self._modes[0]), torch.set_grad_enabled(self._modes[1]):
            yield

    def given(self, residual: Tensor) -> Self:
        changed = super().given(residual)
        vars(changed).pop("other", None)
        return changed

    def sample(self, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        return self.other.sample(x, count, generator)


class Solver(ABC):
    """One way to factorise K_y. Residuals are y - μ_y, with zero at the missing observations."""

    name: str

    @abstractmethod
    def obstacle(self, system: System) -> str | None:
        """Why this solver cannot solve `system` exactly, as a clause, or None if it can."""

    @abstractmethod
    def cost(self, system: System) -> float:
        """Rough seconds for one likelihood and gradient of one signal on one CPU core; ranks the solvers."""

    def query_cost(self, system: System) -> float:
        """Rough seconds to predict at one more point; by default, one measurement's share of a step."""
        return self.cost(system) / (system.windows.count * system.windows.size)

    @abstractmethod
    def log_likelihood(self, system: System, residual: Float[Tensor, "*batch N"]) -> Likelihood: ...

    @abstractmethod
    def condition(self, system: System, residual: Float[Tensor, "*batch N"]) -> Conditioned: ...
