"""The covariances within each cell, and between its observations and the state at its two cuts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices import chunks, recomputed
from ...kernels.assembly import ENTRY_COST, FLOP_COST, has_stencil, stencil_covariance, toeplitz
from ...kernels.latent import Latent
from ...kernels.terms import broadcast
from ..base import System
from .layout import Layout, take
from .markov import State, state_size

if TYPE_CHECKING:
    from jaxtyping import Float, Int

#: The axis along which each field of `Cells` lists the cells.
_CELL_AXES = {"bases": -3, "weights": -3, "noise": -2, "present": -2, "cuts": -2}


class Route(NamedTuple):
    """How the covariances of a cell's observations are assembled."""

    grid: int | None  # as W K Wᵀ on this many grid points, or else pair by pair
    cost: float  # seconds for a cell
    values: int  # roughly the largest array, for a cell

    @classmethod
    def of(cls, system: System, layout: Layout) -> Route:
        windows, terms, rows = system.windows, system.latent.terms, layout.stride
        lags = windows.lags if has_stencil(system.latent, system.mixture) else None
        near = rows * (layout.separator + 1) * (windows.size**2 if lags is None else len(lags.points))
        far = state_size(terms) * rows * (rows + 4 * windows.size)
        routes = [cls(None, 1.5 * ENTRY_COST * (near * max(1, len(terms)) + far), max(near, far))]
        if (step := layout.ordering.step) is not None and system.latent.stationary:
            grid = round(layout.ordering.extents.span(layout.slots) / step) + 1
            cost = 4 * FLOP_COST * rows * grid * (grid + rows) + ENTRY_COST * grid * (
                rows / 2 + grid / layout.cells
            )
            routes.append(cls(grid, cost + 3 * ENTRY_COST * state_size(terms) * grid, layout.slots * grid))
        return min(routes, key=lambda route: route.cost)


class Blocks(NamedTuple):
    """The cells' shares of the extended system, on (state in, slots, state out). See `elimination`."""

    matrix: Float[Tensor, "*batch C m m"]
    scale: Float[Tensor, "*batch C m"]  # the prior variance of each unknown, to judge its pivot by
    jitter: Float[Tensor, "*batch"]


@dataclass(frozen=True)
class Cells:
    """A float64 system's observations, dealt into C cells of n slots."""

    system: System
    layout: Layout
    route: Route
    state: State
    bases: Float[
        Tensor, "*batch C n #M"
    ]  # the anchors if the windows share their offsets, else the locations
    weights: Float[Tensor, "*batch #C #n M"]
    noise: Float[Tensor, "*batch #C #n"]
    present: Float[Tensor, "*batch C n"]  # zero in an empty slot and for a missing observation
    cuts: Float[Tensor, "*batch C 2"]

    @classmethod
    def of(cls, system: System, layout: Layout) -> Cells:
        windows, (members, filled) = system.windows, layout.members()

        def deal(values: Tensor, dim: int) -> Tensor:
            if values.shape[dim] == 1 and windows.count > 1:
                return values.unsqueeze(dim)
            return take(values, members.flatten(-2), dim).unflatten(dim, filled.shape)

        bases = windows.points[..., 0] if windows.offsets is None else windows.anchors
        present = filled if system.observed is None else filled & deal(system.observed, -1)
        return cls(
            system,
            layout,
            Route.of(system, layout),
            State(system.latent.terms, windows.device),
            deal(bases - layout.ordering.origin, -2),
            deal(system.weights, -2),
            deal(system.noise, -1),
            present.double(),
            layout.cuts(),
        )

    @property
    def port(self) -> int:
        """How many unknowns a cell shares with a neighbour."""
        return self.state.size + self.layout.separator

    def deal(self, rhs: Float[Tensor, "*batch N R"]) -> Float[Tensor, "*batch C m R"]:
        """A right-hand side of the extended system: each observation's row, in the cell that owns it."""
        layout = self.layout
        rows = pad(
            take(rhs, layout.ordering.order, -2), (0, 0, 0, layout.cells * layout.stride - rhs.shape[-2])
        )
        return pad(rows.unflatten(-2, (layout.cells, layout.stride)), (0, 0, self.port, self.state.size))

    def collect(self, values: Float[Tensor, "*batch C m R"]) -> Float[Tensor, "*batch N R"]:
        """The reverse of `deal`."""
        rows = values.narrow(-2, self.port, self.layout.stride).flatten(-3, -2)
        return take(rows, self.layout.ordering.order.argsort(-1), -2)

    def split(self, count: int) -> list[Cells]:
        """Runs of `count` cells."""
        if count >= self.layout.cells:
            return [self]
        parts = {name: values.split(count, axis) for name, values, axis in self._varying()}
        return [
            replace(self, **dict(zip(parts, run, strict=True))) for run in zip(*parts.values(), strict=True)
        ]

    def select(self, index: Int[Tensor, "*batch K"]) -> Cells:
        return replace(self, **{name: take(values, index, axis) for name, values, axis in self._varying()})

    def _varying(self) -> list[tuple[str, Tensor, int]]:
        fields = ((name, getattr(self, name), axis) for name, axis in _CELL_AXES.items())
        return [field for field in fields if field[1].shape[field[2]] == self.layout.cells]

    def blocks(self, least_noise: Float[Tensor, "*batch"]) -> Blocks:
        """Each cell's share, with the noise topped up to the share `least_noise` of the diagonal."""
        layout, size = self.layout, self.state.size
        mixer = self._mixer()
        owned = self.present[..., layout.separator :]
        lower = mixer.lower(self.system.measured) * owned.unsqueeze(-1) * self.present.unsqueeze(-2)
        noise = self.noise if self.noise.shape[-1] == 1 else self.noise[..., layout.separator :]
        signal, noise = lower.diagonal(layout.separator, -2, -1), torch.where(owned > 0, noise, 1.0)
        scale = (signal + noise).detach()
        added = (least_noise[..., None, None] * scale - noise.detach()).clamp_min(0)
        # Half of the symmetric matrix, so half of its diagonal.
        half = lower.new_zeros(*added.shape[:-1], *[layout.slots + 2 * size] * 2)
        rows, columns = slice(self.port, size + layout.slots), slice(size, size + layout.slots)
        half[..., rows, columns] = lower
        half.diagonal(0, -2, -1)[..., rows] += (noise + added - signal) / 2
        if size:
            ahead, behind = (side * self.present.unsqueeze(-1) for side in self.with_state(mixer.mix))
            half[..., rows, :size] = ahead[..., layout.separator :, :]
            half[..., -size:, size : size + layout.stride] = behind[..., : layout.stride, :].mT
            half[..., -size:, :size] = self.state.transition(self.cuts[..., 1] - self.cuts[..., 0])
        return Blocks(
            half + half.mT, pad(scale, (self.port, size), value=1.0), (added / scale).amax((-2, -1))
        )

    def cross(
        self, latent: Latent, points: Float[Tensor, "*batch C P M"], weights: Float[Tensor, "*batch #C #P M"]
    ) -> Float[Tensor, "*batch C m P"]:
        """The covariance of each cell's unknowns with new mixtures that lie between its cuts."""
        origin = self.layout.ordering.origin

        def with_mixtures(locations: Tensor) -> Tensor:
            values = _between(latent, points.flatten(-2), locations, origin).unflatten(-2, points.shape[-2:])
            return (values * weights.unsqueeze(-1)).sum(-2).transpose(-3, -2)

        slots = self._mixer().mix(with_mixtures) * self.present.unsqueeze(-1)
        if not self.state.size:
            return slots
        ahead, behind = self.with_state(lambda function: _mix(function, points, weights))
        batch = broadcast(ahead.shape[:-2], slots.shape[:-2])
        return torch.cat([part.expand(*batch, -1, -1) for part in (ahead.mT, slots, behind.mT)], -2)

    def with_state(self, mix: Callable[[Callable[[Tensor], Tensor]], Tensor]) -> tuple[Tensor, Tensor]:
        """The (*batch, C, n, d) covariances of mixtures with the state at the cut before them, and after."""
        before, after = self.cuts.split(1, -1)

        def both_bases(locations: Tensor) -> Tensor:
            lags = torch.stack(torch.broadcast_tensors(locations - before, after - locations), -3)
            return _basis(self.state, lags, 3).flatten(-4, -3)

        ahead, behind = mix(both_bases).unflatten(-1, (-1, 2)).unbind(-1)
        return self.state.ahead(ahead), self.state.behind(behind)

    def _mixer(self) -> _OnGrid | _Pairwise:
        offsets = self.system.windows.offsets
        points = self.bases if offsets is None else self.bases + offsets[:, 0]
        return _Pairwise(self, points) if self.route.grid is None else _OnGrid(self, points)


@dataclass
class _OnGrid:
    """Each cell as y = W f on a run of grid points. One matrix of kernel values serves every cell."""

    cells: Cells
    points: Float[Tensor, "*batch C n M"]

    def __post_init__(self) -> None:
        step, size = self.cells.layout.ordering.step, self.cells.route.grid
        assert step is not None and size is not None
        ranks = (self.points / step).round()
        first = ranks.amin((-2, -1)).unsqueeze(-1)
        run = torch.arange(size, dtype=ranks.dtype, device=ranks.device)
        self.lags, self.grid = step * run, step * (first + run)
        columns, weights = torch.broadcast_tensors((ranks - first.unsqueeze(-1)).long(), self.cells.weights)
        self.matrix = weights.new_zeros(*weights.shape[:-1], size).scatter_add_(-1, columns, weights)

    def mix(self, function: Callable[[Tensor], Tensor]) -> Float[Tensor, "*batch C n F"]:
        return self.matrix @ function(self.grid).movedim(-3, -1)

    def lower(self, latent: Latent) -> Float[Tensor, "*batch C owned n"]:
        separator = self.cells.layout.separator
        owned = self.matrix[..., separator:, :]
        blurred = owned.flatten(-3, -2) @ toeplitz(latent.at(self.lags.unsqueeze(-1)))
        return (blurred.unflatten(-2, owned.shape[-3:-1]) @ self.matrix.mT).tril(separator)


@dataclass
class _Pairwise:
    """Kernel values for the pairs of windows within the band, and the Markov state for the rest."""

    cells: Cells
    points: Float[Tensor, "*batch C n M"]

    def mix(self, function: Callable[[Tensor], Tensor]) -> Float[Tensor, "*batch C n F"]:
        return _mix(function, self.points, self.cells.weights)

    def lower(self, latent: Latent) -> Float[Tensor, "*batch C owned n"]:
        layout = self.cells.layout
        runs = chunks(layout.stride, self.cells.route.values // layout.stride)
        runs = [slice(run.start, min(run.stop, layout.stride) + layout.separator) for run in runs]
        if len(runs) == 1:
            band = self._band(latent, runs[0])
        else:
            band = torch.cat([recomputed(self._band, latent, run) for run in runs], -2)
        # Rows one longer than the matrix's shift each by one more column.
        skewed = pad(band, (0, layout.stride)).flatten(-2)[..., : layout.stride * layout.slots]
        lower = skewed.unflatten(-1, (layout.stride, layout.slots))
        return lower + pad(self._tail(), (0, layout.separator)) if self.cells.state.size else lower

    def _band(self, latent: Latent, slots: slice) -> Float[Tensor, "*batch C rows band"]:
        """Each window after the first separator of `slots`, with those just before it and with itself."""
        cells, width = self.cells, self.cells.layout.separator + 1
        if has_stencil(latent, cells.system.mixture):
            anchors = cells.bases[..., slots, 0].unfold(-1, width, 1)
            gaps = anchors[..., -1:] - anchors
            band = stencil_covariance(latent, cells.system.mixture, gaps.flatten(-3).unsqueeze(-1))
            return band.unflatten(-1, gaps.shape[-3:])
        weights = cells.weights.expand(*cells.weights.shape[:-2], *self.points.shape[-2:])
        points, weights = (v[..., slots, :].unfold(-2, width, 1).mT for v in (self.points, weights))
        own, others = points[..., -1, :].flatten(-3, -2), points.flatten(-2).flatten(-3, -2)
        values = _between(latent, own, others, cells.layout.ordering.origin)
        mixed = weights[..., -1:, :] @ values.unflatten(-3, points.shape[-4:-2])
        return (mixed.squeeze(-2).unflatten(-1, points.shape[-2:]) * weights).sum(-1)

    def _tail(self) -> Float[Tensor, "*batch C owned owned"]:
        """Windows that lie clear of each other meet through the state: one's end, the gap, the other's start."""
        state, layout = self.cells.state, self.cells.layout
        starts, ends = self.points.detach().aminmax(dim=-1, keepdim=True)
        ahead, behind = (
            (_basis(state, lags, 3) * self.cells.weights.unsqueeze(-4)).sum(-1).movedim(-3, -1)
            for lags in (self.points - starts, ends - self.points)
        )
        later = state.ahead(ahead[..., layout.separator :, :]).unsqueeze(-4) @ state.matrices.unsqueeze(-3)
        earlier = state.behind(behind[..., : layout.stride, :]).unsqueeze(-4)
        gaps = starts[..., layout.separator :, :] - ends[..., : layout.stride, :].mT
        return (_basis(state, gaps, 3) * (later @ earlier.mT)).sum(-4).tril(-1)


def _mix(
    function: Callable[[Tensor], Tensor], points: Tensor, weights: Tensor
) -> Float[Tensor, "*batch C n F"]:
    """Mixtures of a `function` from (*batch, C, K) locations to (*batch, F, C, K) values."""
    values = function(points.flatten(-2)).unflatten(-1, points.shape[-2:])
    return (values * weights.unsqueeze(-4)).sum(-1).movedim(-3, -1)


def _basis(state: State, lags: Tensor, dims: int) -> Tensor:
    """`State.basis` for lags with `dims` axes after the batch's."""
    return state.basis(lags.flatten(-dims)).unflatten(-1, lags.shape[-dims:])


def _between(
    latent: Latent, left: Float[Tensor, "*batch G a"], right: Float[Tensor, "*batch G b"], origin: float
) -> Float[Tensor, "*batch G a b"]:
    """The kernel within each of G groups of locations, which count from `origin`."""
    if latent.stationary:
        lags = left.unsqueeze(-1) - right.unsqueeze(-2)
        return latent.at(lags.flatten(-3).unsqueeze(-1)).unflatten(-1, lags.shape[-3:])
    # The groups become the leading batch dimension, clear of the kernel's own.
    batch = broadcast(latent.batch_shape, left.shape[:-2], right.shape[:-2])
    left, right = ((x + origin).expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-1) for x in (left, right))
    return latent.pairs(left, right).movedim(0, -3)
