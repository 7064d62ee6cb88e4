"""Means and variances from a sweep.

A point lies in one cell. It meets that cell's unknowns through the kernel, the earlier observations through
the state at the near cut, and the later ones through the front.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...devices import chunks
from ...kernels.assembly import Mixture
from ...kernels.latent import Latent
from ...kernels.markov import State
from ...kernels.profile import Profile
from ...kernels.terms import broadcast
from ...structure import find_sites
from ..base import Deferring, Moments, Solver, System
from ..cholesky import shared
from .cells import Cells, profiles_at
from .factor import Factor, Solution
from .gradients import pulls
from .layout import plan

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class _Points(NamedTuple):
    """P points, sorted by cell, as each one's covariance with its cell's unknowns and with the near state."""

    cross: tuple[Float[Tensor, "B c+2*d P"], ...]  # for each cell
    places: Int[Tensor, " P"]  # of each point in that order


class SweepConditioned(Deferring):
    def __init__(self, system: System, residual: Tensor, otherwise: Callable[[System], Solver]) -> None:
        super().__init__(system, residual, otherwise)
        self._cells, self._system, self._batch = Cells.of(system), system.in_float64(), system.batch_shape
        self._factor = Factor.of(self._cells)
        self._roots: list[Tensor] = []  # found for the first variance, here or in what is `given` other data
        self.jitter = self._factor.jitter.view(self._batch).to(residual.dtype)
        self._pulls = self._by_columns(self._pulled, residual.unsqueeze(-1))

    def given(self, residual: Tensor) -> Self:
        other = super().given(residual)
        other._pulls = self._by_columns(self._pulled, residual.unsqueeze(-1))
        return other

    def solve(self, rhs: Tensor) -> Tensor:
        layout = self._cells.layout

        def solved(columns: Tensor) -> Tensor:
            fronts = self._solution(columns).fronts
            ending = [front.narrow(1, 0, count) for front, count in zip(fronts, layout.ended, strict=True)]
            return torch.cat(ending, 1).index_select(1, layout.places)

        return self._by_columns(solved, rhs).to(rhs.dtype)

    def inverse_diagonal(self) -> Tensor:
        layout = self._cells.layout
        diagonal = torch.cat([each.diagonal for each in self._factor.inverses()][::-1], 1)
        return diagonal.index_select(1, layout.places).view(*self._batch, -1).to(self.residual.dtype)

    def site_means(self) -> Tensor:
        sites, layout = self.system.windows.sites, self._cells.layout
        assert sites is not None
        if self.system.measurement_noise is not None:  # which the cells' covariances hold too
            return self.means(sites.points)
        prior = self._cells.prior[:, :, : layout.points.shape[1] - 2]

        def at_sites(columns: Tensor) -> Tensor:
            return (prior @ columns.unflatten(1, (len(layout.points), -1))).flatten(1, 2)

        means = self._by_columns(at_sites, self._pulls)
        return means[..., : len(sites.points), 0].to(self.residual.dtype)

    def means(self, x: Tensor) -> Tensor:
        if x.dim() > 2 or x.requires_grad:
            return self.other.means(x)
        parts = [self._means(points) for points in self._located(self._system.latent, x)]
        return torch.cat(parts, -1).to(self.residual.dtype)

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        windows = query.windows
        if windows.size > 1 or windows.batch_shape or windows.requires_grad or self._is_slow(windows.count):
            return self.other.mixture_moments(query, measured)
        latent, x = self._system.measured if measured else self._system.latent, windows.points[:, 0]
        parts = [(self._means(points), self._explained_at(points)) for points in self._located(latent, x)]
        mean, explained = (torch.cat(values, -1) for values in zip(*parts, strict=True))
        # The difference can round to just below zero where the data leave no doubt.
        variance, weights = (latent.diagonal(x) - explained).clamp_min(0), query.weights[..., 0]
        both = torch.broadcast_tensors(mean * weights, variance * weights.square())
        return Moments(*(values.to(self.residual.dtype) for values in both))

    def _is_slow(self, points: int) -> bool:
        """Whether it pays to factorise again. With a gradient, each root has a row for every later window."""
        system = self.system
        if not self._factor.log_determinant.requires_grad:
            return False
        if (cost := (points + system.windows.count) * plan(system).row_cost) < plan(system).cost:
            return False
        other = self._otherwise(system)
        return cost > other.cost(system) + points * other.query_cost(system)

    def _by_columns(self, operator: Callable[[Tensor], Tensor], rhs: Float[Tensor, "... n R"]) -> Tensor:
        """Apply an `operator` on (B, n, columns), where the signals that share a factor are columns."""

        def flat(columns: Tensor) -> Tensor:
            result = operator(columns.reshape(-1, *columns.shape[-2:]))
            return result.view(*columns.shape[:-2], *result.shape[1:])

        return shared(flat, self._batch, rhs.double().expand(*broadcast(self._batch, rhs.shape[:-2]), -1, -1))

    def _solution(self, rhs: Float[Tensor, "B N R"]) -> Solution:
        return self._factor.substitute(self._factor.whiten(rhs.index_select(1, self._cells.layout.order)))

    def _pulled(self, residual: Float[Tensor, "B N R"]) -> Tensor:
        return pulls(self._cells, self._factor, self._solution(residual)).flatten(1, 2)

    def _located(self, latent: Latent, x: Float[Tensor, "P 1"]) -> Iterator[_Points]:
        """A chunk of the points at a time."""
        layout = self._cells.layout
        size = 4 * len(self._cells.prior) * max(*layout.fronts, layout.points.shape[1])
        return (self._sorted(latent, x[rows]) for rows in chunks(len(x), size))

    def _sorted(self, latent: Latent, x: Float[Tensor, "P 1"]) -> _Points:
        """Reads back how many lie in each cell."""
        layout, x = self._cells.layout, x[:, 0].contiguous()
        cells = layout.points
        homes, order = torch.searchsorted(cells[:-1, -1].contiguous(), x).sort(stable=True)
        at_cells, at_points = profiles_at(cells), profiles_at(x[order].unsqueeze(-1))
        # Among cells that are alike, points that lie alike have the same lags.
        lags, alike = at_points(None) - cells[homes, 1:-1], None
        if len(layout.pairs) == 1 and len(x):
            found = find_sites(lags[:, :1].cpu(), self.system.windows.rounding)
            alike = found.index.to(x.device)
            lags = found.points.to(x.device) - layout.lags[layout.pairs[0, 0], 0]

        def at_sites(profile: Profile) -> Tensor:
            return at_cells(profile)[..., 1:-1].index_select(-2, homes)

        def at_cuts(profile: Profile | None) -> Tensor:
            return at_cells(profile)[..., :: cells.shape[1] - 1].index_select(-2, homes)

        matrices = []
        for part in latent.parts() or ():
            apart = lags if part.warp is None else at_points(part.warp) - at_sites(part.warp)
            matrix = part.latent.at(apart.flatten(-2).unsqueeze(-1)).unflatten(-1, apart.shape[-2:])
            matrix = matrix.index_select(-2, alike) if part.warp is None and alike is not None else matrix
            matrices.append(
                matrix if part.scale is None else matrix * at_sites(part.scale) * at_points(part.scale)
            )
        ahead, behind = State(latent.terms, x.device).with_cuts(at_points, at_cuts)
        parts = sum(matrices[1:], matrices[0]), behind, ahead
        cross = torch.cat([each.expand(*self._batch, -1, -1) for each in parts], -1)
        cross = cross.view(len(self._cells.prior), len(x), cross.shape[-1])
        counts = torch.searchsorted(homes, torch.arange(len(cells) + 1, device=x.device)).diff().tolist()
        return _Points(cross.mT.split(counts, 2), order.argsort())

    def _means(self, points: _Points) -> Float[Tensor, "*batch P"]:
        def at_points(columns: Tensor) -> Tensor:
            pairs = zip(points.cross, columns.chunk(len(points.cross), 1), strict=True)
            return torch.cat([torch.bmm(cross.mT, pull) for cross, pull in pairs], 1)

        return self._by_columns(at_points, self._pulls)[..., 0].index_select(-1, points.places)

    def _explained_at(self, points: _Points) -> Float[Tensor, "*batch P"]:
        """By the observations that end in each point's cell or later, and by the earlier ones."""
        if not self._roots:
            with self._as_factorised():
                self._roots[:] = list(self._factor.roots())[::-1]
        parts = []
        for step, root, cross in zip(self._factor.steps, self._roots, points.cross, strict=True):
            white, near = torch.bmm(root, cross), cross[:, -step.doubt.shape[1] :]
            parts.append(vecdot(white, white, dim=1) - vecdot(near, torch.bmm(step.doubt, near), dim=1))
        return torch.cat(parts, 1).index_select(1, points.places).view(*self._batch, -1)
