"""Sums and medians that a GPU repeats to the last bit.

On CUDA, `index_add` and the gradients of `gather` and `index_select` add in whatever order the threads
arrive. A floating `cumsum`, and `median` along an axis, raise under `torch.use_deterministic_algorithms`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

if TYPE_CHECKING:
    from jaxtyping import Int


def summed(values: Tensor, groups: Int[Tensor, " K"], count: int, dim: int = 0) -> Tensor:
    """The totals of `count` groups of the entries along `dim`, as by `index_add`."""
    if values.device.type != "cpu":  # this sorts by group, and then adds in that order
        values = values.movedim(dim, 0)
        totals = values.new_zeros(count, *values.shape[1:])
        return totals.index_put_((groups,), values, accumulate=True).movedim(0, dim)
    totals = values.new_zeros(*values.shape[:dim], count, *values.shape[dim:][1:])
    if dim in (-1, values.dim() - 1):  # where index_add is slow
        return totals.scatter_add_(-1, groups.expand_as(values), values)
    return totals.index_add_(dim, groups, values)


def picked(values: Tensor, index: Int[Tensor, "*batch K"]) -> Tensor:
    """The entries `index` along the last axis, as by `gather`. Earlier axes broadcast."""
    if index.dim() == 1 and values.device.type == "cpu":  # where index_select is slow along the last axis
        return values.gather(-1, index.expand(*values.shape[:-1], -1))
    if index.dim() == 1:
        return values[..., index]
    batch = torch.broadcast_tensors(values[..., :1], index[..., :1])[0].shape[:-1]
    if values.device.type == "cpu" or not values.requires_grad:
        return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))
    starts = torch.arange(0, values.numel(), values.shape[-1], device=values.device)
    return values.flatten()[starts.view(*values.shape[:-1], 1) + index]


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    """`values.cumsum(dim)`. Off the CPU it takes log₂ of the length in steps."""
    if values.device.type == "cpu" or not values.is_floating_point():
        return values.cumsum(dim)
    values, shift = values.movedim(dim, -1), 1
    while shift < values.shape[-1]:
        values, shift = values + pad(values[..., :-shift], (shift, 0)), 2 * shift
    return values.movedim(-1, dim)


def median(values: Tensor, dim: int = -1) -> Tensor:
    """`values.nanmedian(dim).values`: the lower of the two middle values, leaving out NaN."""
    if values.device.type == "cpu":
        return values.nanmedian(dim).values
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    return values.sort(dim).values.gather(dim, middle).squeeze(dim)
