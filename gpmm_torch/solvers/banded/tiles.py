"""Grouping queries by the cell that they fall in, so that each cell's factor is applied to many at once."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .layout import take

if TYPE_CHECKING:
    from jaxtyping import Float, Int, Shaped


class Tiles(NamedTuple):
    """T equal groups of queries, each within one cell. T is a bound, so that nothing is read back."""

    cell: Int[Tensor, "*batch T"]
    members: Int[Tensor, "*batch places"]
    place: Int[Tensor, "*batch P"]  # of each query among the members

    @classmethod
    def of(cls, cell: Int[Tensor, "*batch P"], cells: int) -> Tiles:
        *batch, count = cell.shape
        size = min(max(1, count // (3 * cells)), 256)
        tiles = min(count, math.ceil(count / size) + cells - 1)
        cell, order = cell.sort(-1)
        within = (torch.arange(count, device=cell.device) - torch.searchsorted(cell, cell)) % size
        tile = (within == 0).cumsum(-1) - 1
        place = size * tile + within
        return cls(
            cell.new_zeros(*batch, tiles).scatter_(-1, tile, cell),
            cell.new_zeros(*batch, tiles * size).scatter_(-1, place, order),
            torch.empty_like(place).scatter_(-1, order, place),
        )

    def deal(self, rows: Shaped[Tensor, "*batch P M"]) -> Shaped[Tensor, "*batch T size M"]:
        return take(rows, self.members, -2).unflatten(-2, (self.cell.shape[-1], -1))

    def collect(self, rows: Float[Tensor, "*batch T size R"]) -> Float[Tensor, "*batch P R"]:
        return take(rows.flatten(-3, -2), self.place, -2)
