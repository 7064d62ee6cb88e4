"""The latent signal, before and after the observations. `GPMM`, the layer and `recover` all build this."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from . import gamma
from .kernels.assembly import Mixture
from .kernels.convolution import convolve
from .kernels.latent import Latent
from .kernels.profile import Profile
from .links import Link
from .means import Regressors
from .observations import Rows
from .repeatable import picked
from .snapshot import Snapshot
from .solvers.base import Factors, Likelihood, Moments, Solver, System
from .solvers.choose import choose_solver
from .solvers.regression import RegressionSolver
from .structure import Sites
from .windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float

_OVERLAP = 32  # windows on each site, from which transforms take less time than listing the measurements


@dataclass(frozen=True)
class Process:
    """f = link(g), with g ~ GP(mean, latent). The mean is a module, a profile, a level, or None for zero.

    With a link, f is taken as linear in g about the log heights `around`, one for each of the windows'
    `sites_of`. The slope folds into the weights, so that the model is again an exact GPMM.
    """

    latent: Latent
    mean: Snapshot | Profile | Float[Tensor, "... 1"] | None = None
    link: Link | None = None
    around: Float[Tensor, "... L"] | None = None
    regressors: Regressors | None = None  # added to g, with a flat prior on their coefficients

    def mean_at(self, points: Float[Tensor, "... P D"]) -> Tensor | float:
        if isinstance(self.mean, Snapshot):
            return self.mean(points.to(self.latent.dtype))
        if isinstance(self.mean, Profile):
            return self.mean(points[..., 0])
        return 0.0 if self.mean is None else self.mean

    def mean_through(self, mixture: Mixture) -> Tensor | float:
        """The mean of g as a sensor sees it."""
        if not isinstance(self.mean, Snapshot | Profile):
            return 0.0 if self.mean is None else self.mean * mixture.weights.sum(-1)
        points = mixture.windows.points
        values = torch.as_tensor(self.mean_at(points.flatten(-3, -2)))
        return (values.unflatten(-1, points.shape[-3:-1]) * mixture.weights).sum(-1)

    def system(self, rows: Rows) -> tuple[System, Float[Tensor, "... N"]]:
        """What a solver takes: the covariance of the rows, and y - μ_y, which is zero where y is missing."""
        assert rows.weights is not None
        weights, factors = rows.weights, None
        if self.link is None and rows.normalised and isinstance(self.mean, Tensor):
            expected: Tensor | float = self.mean
        elif self.link is None:
            expected = self.mean_through(Mixture(rows.windows, weights))
        else:
            assert self.around is not None
            sites, link, slope = sites_of(rows.windows), self.link, self.link.slope(self.around)
            shift = self.mean_at(sites.points) - link.inverse(self.around)
            expected = blurred(link.floor + self.around.exp() + slope * shift, sites, weights)
            weights, factors = weights * spread(slope, sites), Factors(weights, slope)
        noises = rows.noise, rows.measurement_noise
        system = System(rows.windows, weights, self.latent, *noises, rows.observed, factors=factors)
        residual = rows.y - expected
        return system, residual if rows.observed is None else torch.where(rows.observed, residual, 0.0)

    def log_likelihood(self, rows: Rows, solver: str = "auto") -> Likelihood:
        """With a link, this is Laplace's approximation once `around` has settled."""
        system, residual = self.system(rows)
        return self.solver_for(system, solver).log_likelihood(system, residual)

    def solver_for(self, system: System, name: str, queries: int = 0) -> Solver:
        solver = choose_solver(system, name, queries)
        return solver if self.regressors is None else RegressionSolver(solver, self.regressors)


def sites_of(windows: Windows) -> Sites:
    """The distinct locations, or all of them where they differ between signals or may move."""
    if (sites := windows.sites) is not None:
        return sites
    index = torch.arange(windows.count * windows.size, device=windows.device).view(windows.count, -1)
    return Sites(windows.points.flatten(-3, -2), index)


def spread(values: Float[Tensor, "... L"], sites: Sites) -> Float[Tensor, "... N M"]:
    return picked(values, sites.index.flatten()).unflatten(-1, sites.index.shape)


def mixed(values: Float[Tensor, "... L"], sites: Sites, weights: Tensor) -> Float[Tensor, "... N"]:
    """Values at the sites, as each window sees them."""
    if weights.shape[-2] == 1:
        return (weights @ spread(values, sites).mT).squeeze(-2)
    return (spread(values, sites) * weights).sum(-1)


def blurred(values: Float[Tensor, "... L"], sites: Sites, weights: Tensor) -> Float[Tensor, "... N"]:
    """`mixed`, but rounded as the largest value is: long windows that slide take Fourier transforms."""
    slides = sites.are_runs and weights.shape[-2] == 1 and sites.index.numel() > _OVERLAP * values.shape[-1]
    if not slides or values.dtype != torch.float64 or weights.dtype != torch.float64:
        return mixed(values, sites, weights)
    return picked(convolve(values, weights[..., 0, :].flip(-1)), sites.index[:, -1])


def _kind(solver: Solver) -> tuple[type, ...]:
    inner = getattr(solver, "inner", None)
    return type(solver), *(() if inner is None else _kind(inner))


class Conditional:
    """A process given some rows, factorised once. How many `queries` will follow bears on the solver.

    With a link, means and covariances are those of f linearised at the posterior mean of g, and each
    value has the gamma distribution with its mean and variance.
    """

    def __init__(self, process: Process, rows: Rows, solver: str = "auto", queries: int = 0) -> None:
        self.process, self.rows = process, rows
        self.system, self.residual = process.system(rows)
        self.solver = process.solver_for(self.system, solver, queries)
        self.conditioned = self.solver.condition(self.system, self.residual)

    def suits(self, solver: str, queries: int) -> bool:
        """Whether these arguments would have led to the same solver."""
        return _kind(self.process.solver_for(self.system, solver, queries)) == _kind(self.solver)

    def latent_means(self, x: Float[Tensor, "... P D"]) -> Float[Tensor, "... P"]:
        """Of g."""
        return self.conditioned.means(x) + self.process.mean_at(x)

    def latent_site_means(self) -> Float[Tensor, "... L"]:
        """Of g at the `sites_of` its own windows, which costs far less than at other points."""
        windows = self.rows.windows
        if windows.sites is None:
            return self.latent_means(sites_of(windows).points)
        return self.conditioned.site_means() + self.process.mean_at(windows.sites.points)

    def site_means(self) -> Float[Tensor, "... L"]:
        return self._linked(self.latent_site_means())[0]

    def means(self, x: Float[Tensor, "... P D"]) -> Float[Tensor, "... P"]:
        return self._linked(self.latent_means(x))[0]

    def moments(self, x: Float[Tensor, "... P D"]) -> Moments:
        mean, variance = self.conditioned.moments(x)
        mean, slope = self._linked(mean + self.process.mean_at(x))
        return Moments(
            *torch.broadcast_tensors(mean, variance if slope is None else slope.square() * variance)
        )

    def covariance(self, x: Float[Tensor, "... P D"]) -> Float[Tensor, "... P P"]:
        covariance = self.conditioned.covariance(x)
        slope = None if self.process.link is None else self._linked(self.latent_means(x))[1]
        return covariance if slope is None else slope.unsqueeze(-1) * covariance * slope.unsqueeze(-2)

    def sample(self, x: Float[Tensor, "... P D"], count: int, generator: torch.Generator | None) -> Tensor:
        draws, link = self.conditioned.sample(x, count, generator), self.process.link
        if link is None:
            return draws + self.process.mean_at(x)
        mean, variance = self.conditioned.moments(x)
        score = (draws - mean) * variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.5).rsqrt()
        height = link.log_height(mean + self.process.mean_at(x))
        return link.floor + gamma.quantile(height.exp(), link.slope(height).square() * variance, score)

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        """Of new mixtures of f, or of the measurements f + ε."""
        linear, centre = self._linearised(query)
        mean, variance = self.conditioned.mixture_moments(linear, measured)
        mean = mean + self.process.mean_through(query) if centre is None else centre
        return Moments(*torch.broadcast_tensors(mean, variance))

    def mixture_covariance(self, query: Mixture, measured: bool = False) -> Float[Tensor, "... P P"]:
        return self.conditioned.mixture_covariance(self._linearised(query)[0], measured)

    def _linked(self, g: Tensor) -> tuple[Tensor, Tensor | None]:
        """f, and with a link its slope."""
        if (link := self.process.link) is None:
            return g, None
        height = link.log_height(g)
        return link.floor + height.exp(), link.slope(height)

    def _linearised(self, query: Mixture) -> tuple[Mixture, Tensor | None]:
        """The mixtures of g that vary as those of f do, and with a link the means of the latter."""
        if self.process.link is None:
            return query, None
        sites = sites_of(query.windows)
        values, slope = self._linked(self.latent_means(sites.points))
        assert slope is not None
        return replace(query, weights=query.weights * spread(slope, sites)), mixed(
            values, sites, query.weights
        )
