"""The routes of `plan`, from a cell's locations and weights to the covariances of its observations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices import chunks, recomputed
from ...kernels.assembly import has_stencil, stencil_covariance
from ...kernels.exponential import exponential, is_exponential
from ...kernels.latent import Latent
from ...kernels.lattice import toeplitz
from ...kernels.terms import broadcast
from .layout import take

if TYPE_CHECKING:
    from jaxtyping import Float

    from .cells import Cells

#: F functions of location: from (*batch, C, K) locations to (*batch, F, C, K) values.
Functions = Callable[[Tensor], Tensor]


class Route(ABC):
    def __init__(self, cells: Cells) -> None:
        self.cells, self.layout = cells, cells.plan.layout

    @abstractmethod
    def mix(self, functions: Functions) -> Float[Tensor, "*batch C n F"]:
        """The `functions` as each slot's window sees them."""

    @abstractmethod
    def lower(self, latent: Latent) -> Float[Tensor, "*batch C owned n"]:
        """The covariance of each slot that a cell owns with itself and those before. The rest is anything."""

    def _points(self) -> Float[Tensor, "*batch C n M"]:
        offsets = self.cells.system.windows.offsets
        return self.cells.places if offsets is None else self.cells.places + offsets[:, 0]


class _OnGrid(Route):
    """A cell as y = W f, with f on a run of L distinct locations. Its covariance is W K Wᵀ."""

    grid: Float[Tensor, "*batch C L"]

    def _spread(self, ranks: Tensor) -> Tensor:
        """Make W from the rank of each measurement's location, and give the ranks of the run."""
        first, length = ranks.amin((-2, -1)).unsqueeze(-1), self.cells.plan.locations
        columns, weights = torch.broadcast_tensors((ranks - first.unsqueeze(-1)).long(), self.cells.weights)
        self.matrix = weights.new_zeros(*weights.shape[:-1], length).scatter_add_(-1, columns, weights)
        self.owned = self.matrix[..., self.layout.separator :, :]
        return first + torch.arange(length, device=ranks.device)

    def mix(self, functions: Functions) -> Tensor:
        return self.matrix @ functions(self.grid).movedim(-3, -1)


class OnLattice(_OnGrid):
    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        assert cells.ordering.step is not None
        self.step = cells.ordering.step
        first = cells.ordering.marks[..., :1, None]
        ranks = ((self._points() - first.unsqueeze(-1)) / self.step).round()
        self.grid = first + self.step * self._spread(ranks)

    def lower(self, latent: Latent) -> Tensor:
        steps = torch.arange(self.grid.shape[-1], dtype=torch.float64, device=self.grid.device)
        lags, origin = self.step * steps.unsqueeze(-1), self.cells.ordering.origin
        parts, blurred = latent.parts(), []
        assert parts is not None
        for part in parts:  # each is stationary once its scale is moved into the weights
            scale, places = (
                None
                if profile is None
                else profile(self.grid.flatten(-2) + origin).unflatten(-1, (-1, len(steps)))
                for profile in (part.scale, part.warp)
            )
            weights = self.owned if scale is None else self.owned * scale.unsqueeze(-2)
            if places is not None and is_exponential(part.latent):
                weights = weights @ exponential(part.latent, places, None)
            elif places is not None:
                weights = weights @ between(part.latent, places, places, 0.0)
            elif part.white:
                weights = weights * part.latent.at(lags[:1])[..., None, None]
            else:
                weights = self._blurred(weights, part.latent.at(lags))
            blurred.append(weights if scale is None else weights * scale.unsqueeze(-2))
        return sum(blurred[1:], blurred[0]) @ self.matrix.mT

    @staticmethod
    def _blurred(weights: Tensor, column: Tensor) -> Tensor:
        return (weights.flatten(-3, -2) @ toeplitz(column)).unflatten(-2, weights.shape[-3:-1])


class OnSites(_OnGrid):
    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        sites = cells.system.windows.sites
        assert sites is not None
        ranks = self._spread(cells.places).clamp_max(sites.points.shape[-2] - 1)
        locations = take(sites.points[..., 0], ranks.flatten(-2), -1).unflatten(-1, ranks.shape[-2:])
        self.grid = locations - cells.ordering.origin

    def lower(self, latent: Latent) -> Tensor:
        return self.owned @ between(latent, self.grid, self.grid, self.cells.ordering.origin) @ self.matrix.mT


class ByPairs(Route):
    """Kernel values for the pairs of windows within the band, and the Markov state for the rest."""

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        self.points = self._points()

    def mix(self, functions: Functions) -> Tensor:
        return mixed(functions, self.points, self.cells.weights)

    def lower(self, latent: Latent) -> Tensor:
        layout = self.layout
        cells = self.cells.system.batch_shape.numel() * self.points.shape[-3]
        runs = chunks(layout.stride, cells * self.cells.plan.values // layout.stride)
        runs = [slice(run.start, run.stop + layout.separator) for run in runs]
        if len(runs) == 1:
            band = self._band(latent, runs[0])
        else:
            band = torch.cat([recomputed(self._band, latent, run) for run in runs], -2)
        # Read in rows one shorter than it was written in, each row moves one column further right.
        skewed = pad(band, (0, layout.stride)).flatten(-2)[..., : layout.stride * layout.slots]
        lower = skewed.unflatten(-1, (layout.stride, layout.slots))
        return lower + pad(self._tail(), (0, layout.separator)) if self.cells.state.size else lower

    def _band(self, latent: Latent, slots: slice) -> Float[Tensor, "*batch C rows band"]:
        """Each window after the first separator of `slots`, with those just before it and with itself."""
        cells, width = self.cells, self.layout.separator + 1
        if has_stencil(latent, cells.system.mixture):
            anchors = cells.places[..., slots, 0].unfold(-1, width, 1)
            gaps = anchors[..., -1:] - anchors
            band = stencil_covariance(latent, cells.system.mixture, gaps.flatten(-3).unsqueeze(-1))
            return band.unflatten(-1, gaps.shape[-3:])
        weights = cells.weights.expand(*cells.weights.shape[:-2], *self.points.shape[-2:])
        points, weights = (v[..., slots, :].unfold(-2, width, 1).mT for v in (self.points, weights))
        own, others = points[..., -1, :].flatten(-3, -2), points.flatten(-2).flatten(-3, -2)
        values = between(latent, own, others, cells.ordering.origin).unflatten(-3, points.shape[-4:-2])
        seen = (weights[..., -1:, :] @ values).squeeze(-2)
        return (seen.unflatten(-1, points.shape[-2:]) * weights).sum(-1)

    def _tail(self) -> Float[Tensor, "*batch C owned owned"]:
        """Windows that lie clear of each other meet through the state at one's end and the other's start."""
        later, earlier = slice(self.layout.separator, None), slice(self.layout.stride)
        starts, ends = (bound.unsqueeze(-1) for bound in self.points.detach().aminmax(dim=-1))
        before, after = (bound.expand_as(self.points).flatten(-2) for bound in (starts, ends))
        ahead, behind = self.cells.state.with_ends(self.mix, before, after)
        return self.cells.state.across(
            ahead[..., later, :], starts[..., later, :], ends[..., earlier, :].mT, behind[..., earlier, :]
        ).tril(-1)


ROUTES: dict[str, type[Route]] = {"lattice": OnLattice, "sites": OnSites, "pairs": ByPairs}


def mixed(
    functions: Functions, points: Float[Tensor, "*batch C n M"], weights: Float[Tensor, "*batch #C #n M"]
) -> Float[Tensor, "*batch C n F"]:
    values = functions(points.flatten(-2)).unflatten(-1, points.shape[-2:])
    return (values * weights.unsqueeze(-4)).sum(-1).movedim(-3, -1)


def between(
    latent: Latent, left: Float[Tensor, "*batch G a"], right: Float[Tensor, "*batch G b"], origin: float
) -> Float[Tensor, "*batch G a b"]:
    """The kernel within each of G groups of locations, which count from `origin`."""
    if latent.stationary:
        lags = left.unsqueeze(-1) - right.unsqueeze(-2)
        return latent.at(lags.flatten(-3).unsqueeze(-1)).unflatten(-1, lags.shape[-3:])
    if latent.kernel is None:
        groups, shape = max(left.shape[-2], right.shape[-2]), (left.shape[-1], right.shape[-1])
        flat = [(x + origin).expand(*x.shape[:-2], groups, -1).flatten(-2) for x in (left, right)]
        values = [term.between(flat[0], flat[1], groups) for term in latent.terms if not term.stationary]
        total = sum(values[1:], values[0]).unflatten(-1, (groups, *shape))
        steady = tuple(term for term in latent.terms if term.stationary)
        return total + between(Latent(steady), left, right, origin) if steady else total
    # The groups become the leading batch dimension, clear of the kernel's own.
    batch = broadcast(latent.batch_shape, left.shape[:-2], right.shape[:-2])
    left, right = ((x + origin).expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-1) for x in (left, right))
    return latent.pairs(left, right).movedim(0, -3)
