"""wᵀ K w for an RBF kernel on arbitrary windows in one dimension.

This is the one common case that neither a stencil nor the banded solver makes cheap. With a long
lengthscale the kernel has a low rank, to rounding, and `bumps` is its root. Otherwise `mixed_rbf` keeps
half-mixed sums, N²M numbers, which saves computing every tile again in the backward pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .derivatives import retraced
from .terms import Term, deepest_exponent
from .tiles import Grid, tile_budget

if TYPE_CHECKING:
    from jaxtyping import Float

#: An RBF process is white noise on a grid, blurred by exp(-x²) with x in lengthscales. These are the grid's
#: steps to a lengthscale, and those that a point reaches on either side. Both errors are below 1e-17.
STEPS, TAPS = 3, 19
BUMP_VARIANCE = STEPS * math.sqrt(math.pi / 2)


def bump_count(term: Term, x: Float[Tensor, "*batch N M"]) -> float:
    """How many `bumps` cover the locations, for every signal that is finite. Reads one number back."""
    extent = (x.amax((-2, -1)) - x.amin((-2, -1))) / term.lengthscale[..., 0]
    return STEPS * float(extent.detach().nan_to_num(0.0).max()) + 2 * TAPS + 2


def bumps(term: Term, x: Float[Tensor, "*batch N M"], weights: Float[Tensor, "*batch #N M"]) -> Tensor:
    """(*batch, N, F) features, whose inner products are the observations' covariances at variance one."""
    places = (x - x.detach().amin((-2, -1), keepdim=True)) / term.lengthscale.unsqueeze(-1)
    centres = (torch.arange(int(bump_count(term, x)), dtype=x.dtype, device=x.device) - TAPS) / STEPS
    squares = (places.unsqueeze(-1) - centres).to(weights.dtype).square()
    values = squares.clamp_max(-deepest_exponent(weights.dtype)).neg().exp()
    return (weights.unsqueeze(-2) @ values).squeeze(-2) / math.sqrt(BUMP_VARIANCE)


def mixed_rbf(
    term: Term,
    x: Float[Tensor, "N M"],
    weights: Float[Tensor, "#N M"],
    plain: Callable[[Term, Tensor], Tensor],
) -> Float[Tensor, "N N"]:
    """For one signal, at constant float64 locations. `plain(term, weights)` serves for higher derivatives."""

    def unit(lengthscale: Tensor, weights: Tensor) -> Tensor:
        return plain(Term("rbf", lengthscale.new_ones(()), lengthscale), weights)

    return term.variance * _Mixed.apply(term.lengthscale, weights.expand(x.shape), x, unit)


class _Mixed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, lengthscale: Tensor, weights: Tensor, x: Tensor, plain: Callable) -> Tensor:
        halves, slope = _sums(x, weights, 0.5 / lengthscale.squeeze(-1).square())
        ctx.plain = plain
        ctx.save_for_backward(lengthscale, weights, halves, slope)
        return (weights.unsqueeze(-2) @ halves).squeeze(-2)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        lengthscale, weights, halves, slope = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *retraced(ctx.plain, (lengthscale, weights), [grad]), None, None
        by_weights = (halves @ (grad + grad.mT).unsqueeze(-1)).squeeze(-1)
        return -2 * (grad * slope).sum() / lengthscale, by_weights, None, None


def _sums(x: Tensor, weights: Tensor, rate: Tensor) -> tuple[Float[Tensor, "N M N"], Float[Tensor, "N N"]]:
    """Each measurement's covariance with each observation, and the matrix's derivative by the log rate."""
    count, size = x.shape
    halves, slope = weights.new_empty(count, size, count), weights.new_empty(count, count)
    side = max(8, math.isqrt(tile_budget(x.device)) // size)
    x_across, weights_across = x.mT.contiguous(), weights.mT.contiguous()
    for rows, columns, mirrored in Grid(count, count, side, side, True).tiles():
        exponent = (x[rows, :, None, None] - x_across[:, columns]).to(weights.dtype)  # (n, M, M, m)
        values = exponent.mul_(exponent).mul_(-rate).clamp_min_(deepest_exponent(weights.dtype)).exp()
        left, right = weights[rows].unsqueeze(-2), weights_across[:, columns]
        mixed = values[:, :, 0] * right[0]
        for index in range(1, size):
            mixed.addcmul_(values[:, :, index], right[index])
        halves[rows, :, columns] = mixed
        slope[rows, columns] = (
            (left @ exponent.mul_(values).flatten(-2)).view(-1, *right.shape) * right
        ).sum(-2)
        if mirrored:
            halves[columns, :, rows] = (left @ values.flatten(-2)).view(-1, *right.shape).permute(2, 1, 0)
            slope[columns, rows] = slope[rows, columns].mT
    return halves, slope
