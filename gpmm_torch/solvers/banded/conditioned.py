"""Means, variances and draws at P points, in O(N + P)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices import chunks, recomputed
from ...kernels.assembly import Mixture, variances
from ...kernels.latent import Latent
from ..base import Conditioned, Moments, System
from ..cholesky import shared
from .cells import Cells
from .elimination import Chain, Joint, Pivot, condense, followed, pairs, pass_interior
from .layout import take
from .working import in_float64, layout_of, run_length, with_jitter

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class BandedConditioned(Conditioned):
    """A new mixture no wider than `query_width` lies in one cell, and meets all else through its ports."""

    def __init__(self, system: System, residual: Tensor, query_width: float = 0.0) -> None:
        super().__init__(system, residual)
        self._cells = Cells.of(in_float64(system), layout_of(system, query_width))
        self._joint = Joint(self._cells.state.size, self._cells.layout.separator)
        (self._chain, self._elements), jitter = with_jitter(system, self._factorise)
        self.jitter, self._grad_mode = jitter.to(residual.dtype), torch.is_grad_enabled()

    def _factorise(self, least_noise: Tensor) -> tuple[tuple[Chain, Tensor], Tensor, Tensor]:
        def condensed(run: Cells) -> tuple[Tensor, ...]:
            matrix, scale, jitter = run.blocks(least_noise)
            pivot, elements = condense(matrix, run.port)
            return pivot.lower, pivot.coupling, elements, scale, jitter

        runs = self._cells.split(run_length(self._cells, 1, kept=8 if torch.is_grad_enabled() else 3))
        *matrices, scales, jitters = zip(*(recomputed(condensed, run) for run in runs), strict=True)
        lower, coupling, elements = (torch.cat(parts, -3) for parts in matrices)
        chain = Chain(self._joint, Pivot(lower, coupling, 0), elements)
        return (chain, elements), torch.stack(jitters).amax(0), chain.failed(torch.cat(scales, -2))

    def solve(self, rhs: Tensor) -> Tensor:
        return self._by_columns(lambda c: self._cells.collect(self._chain.solve(self._cells.deal(c))), rhs)

    def inverse_diagonal(self) -> Float[Tensor, "*batch N"]:
        ports = torch.zeros_like(self._chain.element)
        diagonal = self._chain.invert(ports, ports.new_ones(())).diagonal(0, -2, -1).unsqueeze(-1)
        return self._cells.collect(diagonal).squeeze(-1).to(self.residual.dtype)

    def moments(self, x: Tensor) -> Moments:
        return self._local_moments(self._cells.system.latent, Mixture.at(x, torch.float64))

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        points = query.windows.points.detach()
        width = float((points.amax(-2) - points.amin(-2)).max())
        if query.windows.count <= layout_of(self.system, width).separator:
            return super().mixture_moments(
                query, measured
            )  # so few, or so wide, that a solve each is cheaper
        wider = BandedConditioned(self.system, self.residual, width) if width > 0 else self
        system = wider._cells.system
        query = Mixture(query.windows, query.weights.double())
        return wider._local_moments(system.measured if measured else system.latent, query)

    def _by_columns(self, operator: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
        """Apply a float64 operator once for each factor, with the signals that share it as columns."""
        batch = torch.broadcast_shapes(self.system.batch_shape, rhs.shape[:-2])
        return shared(operator, self.system.batch_shape, rhs.double().expand(*batch, -1, -1)).to(rhs.dtype)

    def _local_moments(self, latent: Latent, query: Mixture) -> Moments:
        mean, explained = self._predict(latent, query, self._solution, with_variance=True)
        variance = (variances(latent, query) - explained).clamp_min(0)
        mean, variance = torch.broadcast_tensors(mean.squeeze(-1), variance)
        return Moments(mean.to(self.residual.dtype), variance.to(self.residual.dtype))

    def _extended(self, rhs: Float[Tensor, "*batch N R"]) -> Float[Tensor, "*batch C m R"]:
        """K_y⁻¹ rhs in each cell, with what the rest of it adds up to at the cuts."""
        solved = self._by_columns(
            lambda c: self._chain.solve(self._cells.deal(c)).flatten(-3, -2), rhs.double()
        )
        return solved.unflatten(-2, (self._cells.layout.cells, -1))

    @cached_property
    def _solution(self) -> Tensor:
        with torch.inference_mode(self._elements.is_inference()), torch.set_grad_enabled(self._grad_mode):
            return self._extended(self.residual.unsqueeze(-1))

    @cached_property
    def _joints(self) -> tuple[Pivot, Pivot]:
        """The factors that join each cell to all before it, and then to all after it."""
        with torch.inference_mode(self._elements.is_inference()), torch.set_grad_enabled(self._grad_mode):
            before, after = _surroundings(self._joint, self._elements)
            left, joined = self._joint.join(before, self._elements)
            return left, self._joint.join(joined, after)[0]

    def _predict(
        self, latent: Latent, query: Mixture, solution: Float[Tensor, "*batch C m R"], with_variance: bool
    ) -> tuple[Float[Tensor, "*batch P R"], Float[Tensor, "*batch P"]]:
        """K_*y times the `solution`, and the variance that the observations explain (zero unless asked for)."""
        cells, size = self._cells, query.windows.size
        points = query.windows.points[..., 0] - cells.layout.ordering.origin
        tiles = _Tiles.of((points.amin(-1) + points.amax(-1)).detach() / 2, cells.cuts[..., :-1, 1])
        points = tiles.deal(points)
        weights = tiles.deal(query.weights.expand(*query.weights.shape[:-2], query.windows.count, size))
        pivots = (self._chain.interiors, *self._joints) if with_variance else ()

        def predict(cell: Tensor, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            cross = cells.select(cell).cross(latent, points, weights)
            mean = cross.mT @ take(solution, cell, -3)
            own = [Pivot(take(p.lower, cell, -3), take(p.coupling, cell, -3), p.negative) for p in pivots]
            explained = _explained(self._joint, own, cross) if own else torch.zeros_like(cross[..., 0, :])
            return mean.flatten(-3, -2), explained.flatten(-2)

        unknowns, locations = (
            solution.shape[-2],
            cells.route.grid or cells.layout.slots * cells.weights.shape[-1],
        )
        batch = torch.broadcast_shapes(solution.shape[:-3], query.batch_shape).numel()
        tile = unknowns * (unknowns + solution.shape[-1]) + locations * max(points.shape[-2] * size, unknowns)
        length = chunks(1, 2 * batch * tile)[0].stop
        parts = zip(
            tiles.cell.split(length, -1), points.split(length, -3), weights.split(length, -3), strict=True
        )
        means, explained = zip(*(recomputed(predict, *part) for part in parts), strict=True)
        return take(torch.cat(means, -2), tiles.place, -2), take(torch.cat(explained, -1), tiles.place, -1)


class _Tiles(NamedTuple):
    """Queries in equal tiles, each within one cell. Their number is a bound, so that nothing is read back."""

    cell: Int[Tensor, "*batch T"]
    members: Int[Tensor, "*batch T*size"]
    place: Int[Tensor, "*batch P"]  # of each query among the members

    @classmethod
    def of(cls, centres: Float[Tensor, "*batch P"], cuts: Float[Tensor, "*batch C-1"]) -> _Tiles:
        batch, count = torch.broadcast_shapes(centres.shape[:-1], cuts.shape[:-1]), centres.shape[-1]
        size = min(max(1, count // (3 * (cuts.shape[-1] + 1))), 256)
        tiles = min(count, math.ceil(count / size) + cuts.shape[-1])
        cuts, centres = (values.expand(*batch, -1).contiguous() for values in (cuts, centres))
        cell, order = torch.searchsorted(cuts, centres).sort(-1)
        within = (torch.arange(count, device=cell.device) - torch.searchsorted(cell, cell)) % size
        tile = (within == 0).cumsum(-1) - 1
        place = size * tile + within
        return cls(
            cell.new_zeros(*batch, tiles).scatter_(-1, tile, cell),
            cell.new_zeros(*batch, tiles * size).scatter_(-1, place, order),
            torch.empty_like(place).scatter_(-1, order, place),
        )

    def deal(self, rows: Float[Tensor, "*batch P M"]) -> Float[Tensor, "*batch T size M"]:
        return take(rows, self.members, -2).unflatten(-2, (self.cell.shape[-1], -1))


def _explained(joint: Joint, pivots: list[Pivot], cross: Float[Tensor, "*batch C m P"]) -> Tensor:
    """crossᵀ K_y⁻¹ cross, as squares of whitened rows: by an explicit inverse, a small variance would drown."""
    interior, left, right = pivots
    inner, ports = pass_interior(interior, cross)
    before = left.whiten(joint.from_second(ports[..., : joint.port, :]))
    after = right.whiten(joint.from_first(ports[..., joint.port :, :] - left.explained(before)))
    return interior.quadratic(inner) + left.quadratic(before) + right.quadratic(after)


def _surroundings(joint: Joint, elements: Float[Tensor, "*batch C 2r 2r"]) -> tuple[Tensor, Tensor]:
    """For each element, all that comes before it and all that comes after, each reduced to the facing port."""
    if elements.shape[-3] == 1:
        nothing = torch.zeros_like(elements[..., : joint.port, : joint.port])
        # The first separator is empty and has no cell to own it, so it gets its unit variance here.
        return nothing + torch.diag_embed(pad(nothing.new_ones(joint.separator), (0, joint.state))), nothing
    first, second, odd = pairs(elements)
    count = first.shape[-3]
    before, after = _surroundings(joint, followed(joint.join(first, second)[1], odd))
    (before, last_before), (after, last_after) = (side.tensor_split([count], -3) for side in (before, after))
    befores = torch.stack([before, joint.join(before, first)[1]], -3).flatten(-4, -3)
    afters = torch.stack([joint.join(second, after)[1], after], -3).flatten(-4, -3)
    return torch.cat([befores, last_before], -3), torch.cat([afters, last_after], -3)
