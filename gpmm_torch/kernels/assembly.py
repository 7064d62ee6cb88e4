"""Covariances wᵀ K_f w' between mixtures, each by the cheapest route that the windows allow.

| route   | needs                                     | kernel values      |
|---------|-------------------------------------------|--------------------|
| lattice | a stencil, and anchors on a lattice       | one column of lags |
| stencil | shared offsets and weights, stationarity  | N²/2 times lags    |
| nodes   | locations on a lattice of G nodes         | G, or G² if warped |
| entries | the same, with G far above N              | G                  |
| sites   | few distinct locations, L                 | L²                 |
| bumps   | an RBF kernel, a few lengthscales of data | NM times its rank  |
| tiles   | nothing                                   | N²M²/2             |
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..devices import chunks
from ..repeatable import picked, summed
from ..windows import Windows, unexamined
from .convolution import convolve
from .entries import Entries
from .latent import Latent
from .lattice import SiteLattice, toeplitz
from .rbf import bump_count, bumps, mixed_rbf
from .sandwich import Blocks, sandwich
from .terms import Term, broadcast
from .tiles import Grid, tile_budget, tiled

if TYPE_CHECKING:
    from jaxtyping import Float, Int

#: Rough seconds on one core, with the backward pass. They only rank routes and solvers.
ENTRY_COST = 6e-9
FLOP_COST = 2e-11
#: With fewer observations, no route can gain what it costs a GPU to be asked for a lengthscale.
WORTH_A_WAIT = 1024
_MOST_ENTRIES = 2**24  # in an array that a route makes whole
_FEW_PRODUCTS = 4096  # in a convolution, which then take less time than its transforms


@dataclass(frozen=True)
class Mixture:
    """N weighted sums of a signal's values."""

    windows: Windows
    weights: Float[Tensor, "*batch #N M"]

    @classmethod
    def at(cls, x: Float[Tensor, "*batch P D"], dtype: torch.dtype) -> Mixture:
        """The values at `x` themselves."""
        return cls(unexamined(x.unsqueeze(-2)), torch.ones(1, 1, dtype=dtype, device=x.device))

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.windows.batch_shape, self.weights.shape[:-2])

    def __getitem__(self, rows: slice | Tensor) -> Mixture:
        shared = self.weights.shape[-2] == 1
        return Mixture(self.windows[rows], self.weights if shared else self.weights[..., rows, :])


def has_stencil(latent: Latent, mixture: Mixture) -> bool:
    """Whether the covariance of two observations depends only on the gap between their anchors."""
    return latent.stationary and mixture.windows.offsets is not None and mixture.weights.shape[-2] == 1


def stencil_covariance(
    latent: Latent, mixture: Mixture, gaps: Float[Tensor, "*batch n D"]
) -> Float[Tensor, "*batch n"]:
    """The covariance of observations whose anchors are `gaps` apart.

    It needs one kernel value for each distinct lag between offsets, 2M-1 of them when those are
    evenly spaced, weighted by the autocorrelation of w.
    """
    lags = mixture.windows.lags
    assert lags is not None
    values = latent.at((gaps.unsqueeze(-3) + lags.points.unsqueeze(-2)).flatten(-3, -2))
    return (_lag_weights(mixture).unsqueeze(-2) @ values.unflatten(-1, (len(lags.points), -1))).squeeze(-2)


def _lag_weights(mixture: Mixture) -> Float[Tensor, "*batch Q"]:
    """The total weight of the pairs of measurements at each of the windows' `lags`."""
    lags, weights = mixture.windows.lags, mixture.weights
    assert lags is not None
    if lags.pairs is None:
        return convolve(weights[..., 0, :], weights[..., 0, :].flip(-1))
    return summed((weights.mT @ weights).flatten(-2), lags.pairs.flatten(), len(lags.points), -1)


class _Comb(NamedTuple):
    """Lags that are evenly spaced, a whole number of them to a step of the anchors' lattice."""

    stride: int
    lags: Float[Tensor, "K 1"]  # all those between the measurements of the first window and of any other

    @classmethod
    def of(cls, windows: Windows) -> _Comb | None:
        def find(host: Windows) -> _Comb | None:
            assert host.lags is not None and host.lattice is not None
            lags, lattice = host.lags.points[:, 0], host.lattice
            stride = round(lattice.step / float(lags[1] - lags[0])) if len(lags) > 1 else 0
            if not 1 <= stride <= len(lags) / 4:  # with more, the transforms would cost what they save
                return None
            step, ranks = lattice.step / stride, torch.arange(len(lags), device="cpu") - len(lags) // 2
            if (lags - step * ranks.double()).abs().max() > windows.rounding:
                return None
            ranks = torch.arange(stride * (lattice.size - 1) + len(lags), device="cpu") + ranks[0]
            return cls(stride, step * ranks.double().unsqueeze(-1))

        return windows.structure("comb", find)


def lattice_column(latent: Latent, mixture: Mixture) -> Float[Tensor, "*batch size"]:
    """The covariance of observations 0, 1, 2, ... lattice steps apart.

    Where the lags lie on that lattice too, it is one run of kernel values, convolved with the lags' weights.
    """
    lattice, device = mixture.windows.lattice, mixture.windows.device
    assert lattice is not None
    if latent.dtype != torch.float64 or (comb := _Comb.of(mixture.windows)) is None:
        steps = torch.arange(lattice.size, dtype=torch.float64, device=device)
        return stencil_covariance(latent, mixture, lattice.step * steps.unsqueeze(-1))
    values, totals = latent.at(comb.lags), _lag_weights(mixture)
    if (taps := totals.shape[-1]) * lattice.size <= _FEW_PRODUCTS:
        return (totals.unsqueeze(-2) @ values.unfold(-1, taps, comb.stride).mT).squeeze(-2)
    return convolve(values, totals, taps - 1, values.shape[-1] - taps + 1)[..., :: comb.stride]


def covariance(latent: Latent, mixture: Mixture) -> Float[Tensor, "*batch N N"]:
    """The covariance of a mixture with itself, in O(N²) memory."""
    return min(_routes(latent, mixture), key=lambda route: route[0])[1](latent, mixture)


def covariance_cost(latent: Latent, mixture: Mixture) -> float:
    return min(cost for cost, _ in _routes(latent, mixture))


def cross_covariance(latent: Latent, left: Mixture, right: Mixture) -> Float[Tensor, "*batch N P"]:
    count, size = left.windows.count, left.windows.size
    sites = left.windows.sites if count <= 4096 else None
    if (
        sites is not None
        and sites.points.shape[-2] * (ENTRY_COST + 2 * count * FLOP_COST) < count * size * ENTRY_COST
    ):
        at_sites = Mixture.at(sites.points, left.weights.dtype)
        return site_weights(left) @ _tiled(latent, at_sites, right, _pairwise, right.windows.size)
    return _tiled(latent, left, right, _pairwise, size * right.windows.size)


def variances(latent: Latent, mixture: Mixture) -> Float[Tensor, "*batch N"]:
    """The diagonal of `covariance`."""
    windows, weights = mixture.windows, mixture.weights
    if windows.size == 1:
        return latent.diagonal(windows.points[..., 0, :]) * weights[..., 0].square()
    if has_stencil(latent, mixture):
        return stencil_covariance(latent, mixture, torch.zeros_like(windows.anchors[..., :1, :])).expand(
            *broadcast(latent.batch_shape, mixture.batch_shape), windows.count
        )
    batch = broadcast(latent.batch_shape, mixture.batch_shape)
    parts = []
    for rows in chunks(windows.count, batch.numel() * windows.size**2):
        part = mixture[rows]
        # The observations become the leading batch dimension, clear of the kernel's own.
        points = part.windows.points.expand(*batch, -1, -1, -1).movedim(-3, 0)
        gram = latent.pairs(points, points).movedim(0, -3)
        parts.append(((gram * part.weights.unsqueeze(-2)).sum(-1) * part.weights).sum(-1))
    return torch.cat(parts, -1)


def site_weights(mixture: Mixture) -> Float[Tensor, "*batch N L"]:
    """The matrix A of y = A f, with f taken at the distinct locations."""
    sites = mixture.windows.sites
    assert sites is not None
    return _spread(mixture.weights, sites.index, sites.points.shape[-2])


def _spread(weights: Tensor, columns: Int[Tensor, "N M"], length: int) -> Float[Tensor, "*batch N length"]:
    shape = (*weights.shape[:-2], *columns.shape)
    return weights.new_zeros(*shape[:-1], length).scatter_add_(
        -1, columns.expand(shape), weights.expand(shape)
    )


def _routes(latent: Latent, mixture: Mixture) -> list[tuple[float, Callable[[Latent, Mixture], Tensor]]]:
    windows = mixture.windows
    count, entry = windows.count, ENTRY_COST * max(1, sum(2 if t.state_size else 1 for t in latent.terms))
    routes: list[tuple[float, Callable[[Latent, Mixture], Tensor]]] = []
    routes += [(entry * (count * windows.size) ** 2 / 2, _by_tiles)]
    if has_stencil(latent, mixture) and (lags := windows.lags) is not None:
        routes.append((entry * len(lags.points) * count**2 / 2, _by_stencil))
        if (lattice := windows.lattice) is not None and lattice.size <= count**2 / 8 + count:
            return [(entry * len(lags.points) * lattice.size + ENTRY_COST * count**2 / 4, _by_lattice)]
    if (sites := windows.sites) is not None and (length := sites.points.shape[-2]) <= max(2048, 3 * count):
        routes.append((entry * length**2 + _mixing_cost(_blocks(windows, None)), _by_sites))
        if (nodes := SiteLattice.of(windows, latent)) is not None:
            passes = sum(
                0.3 if part.white else 0.6 + 0.2 * (part.scale is not None) for part in latent.parts() or ()
            )
            cost = ENTRY_COST * passes * len(nodes.nodes) ** 2 + _mixing_cost(_blocks(windows, nodes))
            routes.append((cost, _by_nodes))
    if (nodes := SiteLattice.of(windows, latent)) is not None and Entries.suit(latent):
        entries, parts = Entries.of(windows, nodes), latent.parts() or ()
        listed, span, size = len(entries.node), entries.span, len(nodes.nodes)
        steady, warped = listed + size * (0.2 + 6 * span * FLOP_COST / ENTRY_COST), 3 * listed + span**2
        if count * max(listed, size, span**2) <= _MOST_ENTRIES:
            values = listed / 2 + sum(steady if part.warp is None else warped for part in parts)
            routes.append((ENTRY_COST * count * values, _by_entries))
    if (rank := _rank(latent, mixture)) is not None:
        routes.append((count * rank * (3 * ENTRY_COST * windows.size + 6 * FLOP_COST * count), _by_bumps))
    return routes


def _lone_rbf(latent: Latent, windows: Windows) -> bool:
    if latent.kernel is not None or len(latent.terms) != 1 or windows.dims > 1:
        return False
    (term,) = latent.terms
    return term.shape == "rbf" and term.frequency is None and term.stationary


def _rank(latent: Latent, mixture: Mixture) -> float | None:
    """The number of bumps, where they would fit in memory and asking is worth a GPU's wait."""
    windows = mixture.windows
    if not _lone_rbf(latent, windows) or (windows.device.type != "cpu" and windows.count < WORTH_A_WAIT):
        return None
    rank, batch = (
        bump_count(latent.terms[0], windows.points[..., 0]),
        broadcast(latent.batch_shape, mixture.batch_shape),
    )
    return rank if batch.numel() * windows.count * windows.size * rank <= _MOST_ENTRIES else None


def _by_bumps(latent: Latent, mixture: Mixture) -> Tensor:
    root = bumps(latent.terms[0], mixture.windows.points[..., 0], mixture.weights)
    return (latent.terms[0].variance[..., None, None] * root) @ root.mT


def _blocks(windows: Windows, nodes: SiteLattice | None) -> Blocks:
    def find(host: Windows) -> Blocks:
        assert host.sites is not None
        return Blocks.of(host.sites.index if nodes is None else nodes.nodes_of(host))

    return windows.structure("blocks of sites" if nodes is None else "blocks of nodes", find)


def _mixing_cost(blocks: Blocks) -> float:
    return 8 * FLOP_COST * blocks.multiplications


def _by_lattice(latent: Latent, mixture: Mixture) -> Tensor:
    lattice = mixture.windows.lattice
    assert lattice is not None
    column = lattice_column(latent, mixture)
    if lattice.even:
        return toeplitz(column)
    distances = (lattice.index.unsqueeze(-1) - lattice.index).abs_()
    return picked(column, distances.flatten()).unflatten(-1, distances.shape)


def _by_stencil(latent: Latent, mixture: Mixture) -> Tensor:
    lags = mixture.windows.lags
    assert lags is not None
    return _tiled(latent, mixture, mixture, _stencilwise, len(lags.points))


def _by_sites(latent: Latent, mixture: Mixture) -> Tensor:
    sites = mixture.windows.sites
    assert sites is not None
    matrix, at_sites = site_weights(mixture), Mixture.at(sites.points, mixture.weights.dtype)
    return sandwich(matrix, _tiled(latent, at_sites, at_sites, _pairwise, 1), _blocks(mixture.windows, None))


def _by_nodes(latent: Latent, mixture: Mixture) -> Tensor:
    nodes = SiteLattice.of(mixture.windows, latent)
    assert nodes is not None
    matrix = _spread(mixture.weights, nodes.nodes_of(mixture.windows), len(nodes.nodes))
    return sandwich(matrix, nodes.covariance(latent), _blocks(mixture.windows, nodes))


def _by_entries(latent: Latent, mixture: Mixture) -> Tensor:
    windows, nodes = mixture.windows, SiteLattice.of(mixture.windows, latent)
    assert nodes is not None
    weights = mixture.weights.expand(*mixture.weights.shape[:-2], windows.count, windows.size)
    return Entries.of(windows, nodes).covariance(latent, nodes, weights)


def _by_tiles(latent: Latent, mixture: Mixture) -> Tensor:
    def plain(term: Term, weights: Tensor) -> Tensor:
        return _by_pairs(replace(latent, terms=(term,)), replace(mixture, weights=weights))

    if torch.is_grad_enabled() and _suits_mixed_rbf(latent, mixture):
        return mixed_rbf(latent.terms[0], mixture.windows.points[..., 0], mixture.weights, plain)
    return _by_pairs(latent, mixture)


def _by_pairs(latent: Latent, mixture: Mixture) -> Tensor:
    return _tiled(latent, mixture, mixture, _pairwise, mixture.windows.size**2)


def _suits_mixed_rbf(latent: Latent, mixture: Mixture) -> bool:
    """A lone RBF kernel, for one signal at constant locations, whose N²M half-mixed sums are affordable."""
    windows = mixture.windows
    if latent.batch_shape or mixture.batch_shape or windows.requires_grad:
        return False
    return _lone_rbf(latent, windows) and windows.count**2 * windows.size <= 2**25


def _stencilwise(latent: Latent, left: Mixture, right: Mixture) -> Tensor:
    gaps = left.windows.anchors.unsqueeze(-2) - right.windows.anchors.unsqueeze(-3)
    return stencil_covariance(latent, left, gaps.flatten(-3, -2)).unflatten(-1, gaps.shape[-3:-1])


def _pairwise(latent: Latent, left: Mixture, right: Mixture) -> Tensor:
    values = latent.pairs(left.windows.points.flatten(-3, -2), right.windows.points.flatten(-3, -2))
    if left.windows.size == right.windows.size == 1:
        return values * (left.weights * right.weights.mT)
    values = (left.weights.unsqueeze(-2) @ values.unflatten(-2, (-1, left.windows.size))).squeeze(-2)
    return (
        values.unflatten(-1, (right.windows.count, right.windows.size)) * right.weights.unsqueeze(-3)
    ).sum(-1)


def _tiled(
    latent: Latent,
    left: Mixture,
    right: Mixture,
    tile: Callable[[Latent, Mixture, Mixture], Tensor],
    values_per_entry: int,
) -> Tensor:
    batch = broadcast(latent.batch_shape, left.batch_shape, right.batch_shape).numel()
    entries = max(64, tile_budget(left.windows.device) // (values_per_entry * batch))
    count, other_count = left.windows.count, right.windows.count
    if count * other_count <= entries:
        return tile(latent, left, right)
    height = min(count, max(math.isqrt(entries), entries // other_count if left is not right else 1))
    width = height if left is right else entries // height

    def block(parts: tuple[Latent, Mixture, Mixture], rows: slice, columns: slice) -> Tensor:
        return tile(parts[0], parts[1][rows], parts[2][columns])

    return tiled(block, (latent, left, right), Grid(count, other_count, height, width, left is right))
