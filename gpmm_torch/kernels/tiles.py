"""A differentiable matrix from tiles, of which only one is worked on, or remembered, at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..snapshot import map_tensors
from .derivatives import retraced

Parts = TypeVar("Parts")


class Grid(NamedTuple):
    rows: int
    columns: int
    height: int
    width: int
    symmetric: bool  # then only the lower tiles are computed

    def tiles(self) -> Iterator[tuple[slice, slice, bool]]:
        """Each tile's rows and columns, and whether it also stands for its mirror image."""
        for top in range(0, self.rows, self.height):
            for left in range(0, top + 1 if self.symmetric else self.columns, self.width):
                yield (
                    slice(top, top + self.height),
                    slice(left, left + self.width),
                    self.symmetric and left < top,
                )


def tile_budget(device: torch.device) -> int:
    """The kernel values in a tile: enough to fit a CPU's cache, or to fill a GPU with work."""
    return 2**17 if device.type == "cpu" else 2**25


def tiled(block: Callable[[Parts, slice, slice], Tensor], parts: Parts, grid: Grid) -> Tensor:
    """The matrix of `block(parts, rows, columns)`, with gradients to the tensors in the records `parts`.

    The backward pass computes each tile again. Keeping even an empty graph for each would scatter
    small allocations among the large ones, and the heap would grow by a tile every time.
    """
    tensors: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor.detach()

    constants = map_tensors(parts, collect, locations=True)
    if torch.is_grad_enabled() and block(constants, slice(1), slice(1)).requires_grad:
        # The kernel holds a tensor that is neither parameter nor buffer, which only autograd can find.
        return _assembled(block, parts, grid)
    return _Tiled.apply(block, constants, grid, *tensors)


def _assembled(block: Callable[[Any, slice, slice], Tensor], parts: Any, grid: Grid) -> Tensor:
    matrix = None
    for rows, columns, mirrored in grid.tiles():
        tile = block(parts, rows, columns)
        if matrix is None:
            matrix = tile.new_empty(*tile.shape[:-2], grid.rows, grid.columns)
        matrix[..., rows, columns] = tile
        if mirrored:
            matrix[..., columns, rows] = tile.mT
    assert matrix is not None
    return matrix


class _Tiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, block: Callable[..., Tensor], parts: Any, grid: Grid, *tensors: Tensor) -> Tensor:
        ctx.block, ctx.parts, ctx.grid = block, parts, grid
        ctx.save_for_backward(*tensors)
        return _assembled(block, parts, grid)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        def filled(tensors: Sequence[Tensor]) -> Any:
            supply = iter(tensors)
            return map_tensors(ctx.parts, lambda _: next(supply), locations=True)

        if torch.is_grad_enabled():
            found = retraced(lambda *t: _assembled(ctx.block, filled(t), ctx.grid), ctx.saved_tensors, [grad])
            return None, None, None, *found
        needs = ctx.needs_input_grad[3:]
        leaves = [t.detach().requires_grad_(need) for t, need in zip(ctx.saved_tensors, needs, strict=True)]
        parts = filled(leaves)
        for rows, columns, mirrored in ctx.grid.tiles():
            share = grad[..., rows, columns]
            with torch.enable_grad():
                tile = ctx.block(parts, rows, columns)
            if tile.requires_grad:
                tile.backward(share + grad[..., columns, rows].mT if mirrored else share)
        return None, None, None, *(leaf.grad for leaf in leaves)
