"""A long Toeplitz matrix, through the first column of its inverse. A window's length costs next to nothing.

The linear-time solvers take N M², which for a slow sensor's long response is more than Durbin's N².
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..kernels.assembly import Mixture, cross_covariance, variances
from ..kernels.convolution import convolve
from ..kernels.latent import Latent
from .base import Conditioned, Deferring, Likelihood, Moments, Solver, System
from .durbin import apply_inverse, durbin, inverse_diagonal, sliding_forms
from .toeplitz import LEAST_NOISE, LogDensity, by_durbin, column_of, not_toeplitz

if TYPE_CHECKING:
    from jaxtyping import Float, Int

#: Cholesky is as quick with fewer observations. With more, N² is too dear if the recursion never ends early.
_COUNTS = range(1200, 2**15)
_STEP_COST, _ENTRY_COST = 5e-6, 5e-10


class RecursiveSolver(Solver):
    """`otherwise` gives a solver for what this cannot do: gradients of predictions, and scattered points."""

    name = "toeplitz"

    def __init__(self, otherwise: Callable[[System], Solver]) -> None:
        self.otherwise = otherwise

    def obstacle(self, system: System) -> str | None:
        windows = system.windows
        if windows.count not in _COUNTS or windows.device.type != "cpu":
            return "the recursion is for some thousands of observations, on the CPU"
        if obstacle := not_toeplitz(system):
            return obstacle
        with torch.no_grad():
            variance = variances(system.measured, system.mixture[:1])
        keeps_digits = variance.dtype == torch.float64 and (system.noise > LEAST_NOISE * variance).all()
        return None if keeps_digits else "the recursion needs float64 and some noise"

    def cost(self, system: System) -> float:
        count = system.windows.count
        return _STEP_COST * count + _ENTRY_COST * count**2

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        return Likelihood(*LogDensity.apply(column_of(system), system.noise, residual, by_durbin))

    def condition(self, system: System, residual: Tensor) -> Conditioned:
        if (column := column_of(system)).requires_grad:
            return self.otherwise(system).condition(system, residual)
        return RecursiveConditioned(system, residual, self.otherwise, column)


class _Run(NamedTuple):
    """Points that are whole steps of the windows apart, each of which sees a part of one long `cross`."""

    cross: Float[Tensor, "*batch K"]
    starts: Int[Tensor, " P"]  # of each point's covariances with the N observations


class RecursiveConditioned(Deferring):
    def __init__(
        self, system: System, residual: Tensor, otherwise: Callable[[System], Solver], column: Tensor
    ) -> None:
        super().__init__(system, residual, otherwise)
        self._first, determinant = durbin(column)
        self.jitter = 0 * determinant

    def solve(self, rhs: Tensor) -> Tensor:
        return apply_inverse(self._first.unsqueeze(-2), rhs.mT).mT

    def inverse_diagonal(self) -> Tensor:
        return inverse_diagonal(self._first)

    def means(self, x: Tensor) -> Tensor:
        run = self._run(self.system.latent, x)
        return self.other.means(x) if run is None else self._means(run)

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        latent, x = self.system.measured if measured else self.system.latent, query.windows.points[..., 0, :]
        if query.windows.size > 1 or (run := self._run(latent, x)) is None:
            return self.other.mixture_moments(query, measured)
        explained, weights = sliding_forms(self._first, run.cross)[..., run.starts], query.weights[..., 0]
        # The difference can round to just below zero where the data leave no doubt.
        variance = (latent.diagonal(x) - explained).clamp_min(0)
        return Moments(*torch.broadcast_tensors(self._means(run) * weights, variance * weights.square()))

    def _means(self, run: _Run) -> Float[Tensor, "*batch P"]:
        alpha = apply_inverse(self._first, self.residual)
        return convolve(run.cross, alpha.flip(-1))[..., run.starts + alpha.shape[-1] - 1]

    def _run(self, latent: Latent, x: Float[Tensor, "*batch P 1"]) -> _Run | None:
        windows = self.system.windows
        if x.dim() > 2 or x.requires_grad or len(x) == 0:
            return None
        step = (windows.anchors[-1] - windows.anchors[0]) / (windows.count - 1)
        ranks = ((x - x[0]) / step).round()
        last, span = x[ranks.argmax()], int(ranks.max() - ranks.min())
        if span > 4 * (windows.count + len(x)) or (x - x[0] - step * ranks).abs().max() > windows.rounding:
            return None
        # A later observation sees a point as the first observation sees an earlier point.
        points = last - step * torch.arange(span + windows.count, device=x.device).unsqueeze(-1)
        cross = cross_covariance(latent, self.system.mixture[:1], Mixture.at(points, self.residual.dtype))
        return _Run(cross[..., 0, :], (ranks.max() - ranks)[:, 0].long())
