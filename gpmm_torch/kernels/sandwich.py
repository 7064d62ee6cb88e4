"""A K Aᵀ for a symmetric K, where neighbouring rows of A are zero outside a run of columns."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .derivatives import retraced
from .terms import broadcast

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_ROWS = 64  # in a block: fewer skip more zeros, but multiply more slowly


class Block(NamedTuple):
    rows: slice
    columns: slice  # outside which these rows are zero
    reach: slice  # the columns of these rows and of all before


class Blocks(NamedTuple):
    blocks: tuple[Block, ...]
    multiplications: int  # in `sandwich`

    @classmethod
    def of(cls, columns: Int[Tensor, "N M"]) -> Blocks:
        """From the `columns` that each row fills."""
        runs = [(int(run.min()), int(run.max()) + 1) for run in columns.split(_ROWS)]
        reaches = itertools.accumulate((end for _, end in runs), max)
        count, blocks, total = len(columns), [], 0
        for top, (start, end), reach in zip(range(0, count, _ROWS), runs, reaches, strict=True):
            blocks.append(Block(slice(top, top + _ROWS), slice(start, end), slice(reach)))
            total += min(_ROWS, count - top) * (end - start) * (reach + count - top)
        return cls(tuple(blocks), total)


def sandwich(
    matrix: Float[Tensor, "*batch N L"], inner: Float[Tensor, "*batch L L"], blocks: Blocks
) -> Tensor:
    """One large product suits a GPU better than many small ones, zeros and all."""
    if len(blocks.blocks) == 1 or matrix.device.type != "cpu":
        return _whole(matrix, inner)
    return _ByBlocks.apply(matrix, inner, blocks.blocks)


def _whole(matrix: Tensor, inner: Tensor) -> Tensor:
    return matrix @ inner @ matrix.mT


class _ByBlocks(torch.autograd.Function):
    """Only the lower triangle is multiplied out. Slices under autograd would each cost a whole matrix."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, inner: Tensor, blocks: tuple[Block, ...]) -> Tensor:
        batch, (count, length) = broadcast(matrix.shape[:-2], inner.shape[:-2]), matrix.shape[-2:]
        half, result = matrix.new_empty(*batch, count, length), matrix.new_empty(*batch, count, count)
        for rows, columns, reach in blocks:
            half[..., rows, reach] = matrix[..., rows, columns] @ inner[..., columns, reach]
        for rows, columns, _ in blocks:
            below = half[..., rows.start :, columns] @ matrix[..., rows, columns].mT
            result[..., rows, rows.start :] = below.mT
            result[..., rows.start :, rows] = below
        ctx.blocks = blocks
        ctx.save_for_backward(matrix, inner, half)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        matrix, inner, half = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *retraced(_whole, (matrix, inner), [grad]), None
        by_half, by_inner = torch.zeros_like(half), half.new_zeros(*half.shape[:-2], *inner.shape[-2:])
        by_matrix = torch.zeros_like(half) if ctx.needs_input_grad[0] else None
        for rows, columns, _ in ctx.blocks:
            by_below = grad[..., rows.start :, rows].clone()
            by_below[..., _ROWS:, :] += grad[..., rows, rows.stop :].mT
            by_half[..., rows.start :, columns] += by_below @ matrix[..., rows, columns]
            if by_matrix is not None:
                by_matrix[..., rows, columns] = by_below.mT @ half[..., rows.start :, columns]
        for rows, columns, reach in ctx.blocks:
            by_inner[..., columns, reach] += matrix[..., rows, columns].mT @ by_half[..., rows, reach]
            if by_matrix is not None:
                by_matrix[..., rows, columns] += by_half[..., rows, reach] @ inner[..., columns, reach].mT
        return by_matrix, by_inner, None
