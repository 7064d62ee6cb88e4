"""The likelihood of evenly spaced observations, at a tenth of the dense solver's arithmetic.

K_y is then a symmetric Toeplitz matrix. It maps even vectors to even ones and odd to odd, so it
splits into two blocks of half the size. And its inverse is determined by its first column (Gohberg
and Semencul), so the gradient needs one more solve rather than an inversion.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.assembly import FLOP_COST, correlate, has_stencil, lattice_column
from ..kernels.lattice import toeplitz
from .base import Likelihood, System
from .cholesky import LOG_2PI, factorise_built, log_determinant, solve
from .dense import DenseSolver, require_matrices
from .durbin import apply_inverse, durbin

if TYPE_CHECKING:
    from jaxtyping import Float

#: In the columns of a batch, from which the N steps of Durbin's recursion cost less than Cholesky.
_MANY_ENTRIES = 5000
_LEAST_NOISE = 1e-6  # as a share of the variance, for the recursion to keep its digits


class ToeplitzSolver(DenseSolver):
    name = "toeplitz"

    def obstacle(self, system: System) -> str | None:
        if not has_stencil(system.latent, system.mixture):
            return "the kernel is not stationary, or the windows differ in their offsets or weights"
        if system.observed is not None or system.noise.shape[-1] > 1:
            return "observations are missing, or differ in their noise"
        lattice = system.windows.lattice
        return None if lattice is not None and lattice.even else "the windows are not evenly spaced"

    def cost(self, system: System) -> float:
        count = system.windows.count
        return 0.1 * FLOP_COST * count**3 + 1.5e-9 * count**2

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        require_matrices(system, 2)
        count = system.windows.count
        column = lattice_column(system.measured, system.mixture) + pad(system.noise, (0, count - 1))
        return Likelihood(*_LogDensity.apply(column, system.noise, residual))


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, column: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        many = column.dim() > 1 and column.numel() >= _MANY_ENTRIES and column.shape == residual.shape
        many &= column.device.type == "cpu" and column.dtype == torch.float64
        solved = (_by_recursion if many else _by_cholesky)(column, noise, residual, ctx.needs_input_grad[0])
        ctx.save_for_backward(solved.first, solved.alpha)
        ctx.shapes = column.shape, residual.shape
        ctx.mark_non_differentiable(solved.jitter)
        total = (solved.alpha * residual).sum(-1) + solved.log_determinant + column.shape[-1] * LOG_2PI
        return 0 * solved.jitter - total / 2, solved.jitter

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        first, alpha = ctx.saved_tensors
        count, grad = alpha.shape[-1], grad.unsqueeze(-1)
        by_residual = (-grad * alpha).sum_to_size(ctx.shapes[1])
        if first is None:
            return None, None, by_residual
        k = torch.arange(count, dtype=alpha.dtype, device=alpha.device)
        # The k-th diagonal of the inverse sums to Σ_m (N - k - 2m) x_m x_(m+k) / x_0, x its first column.
        sums = (count - k) * correlate(first, first) - 2 * correlate(k * first, first)
        by_column = grad * (correlate(alpha, alpha) - sums / first[..., :1])
        by_column[..., 0] /= 2  # every other entry of the column is on two diagonals
        return by_column.sum_to_size(ctx.shapes[0]), None, by_residual


class _Solved(NamedTuple):
    alpha: Float[Tensor, "*batch N"]
    first: Float[Tensor, "*batch N"] | None  # the first column of the inverse, if it was asked for
    log_determinant: Float[Tensor, "*batch"]
    jitter: Float[Tensor, "*batch"]


def _by_cholesky(column: Tensor, noise: Tensor, residual: Tensor, with_first: bool) -> _Solved:
    count = column.shape[-1]
    lower, jitters = factorise_built(lambda: _halves(column), noise.unsqueeze(-1))
    first = _solve(lower, pad(column.new_ones(1), (0, count - 1))) if with_first else None
    determinant = log_determinant(lower).sum(-1) - math.log(2) * (count % 2)
    return _Solved(_solve(lower, residual), first, determinant, jitters.amax(-1))


def _by_recursion(column: Tensor, noise: Tensor, residual: Tensor, with_first: bool) -> _Solved:
    """Matrices with too little noise for it, which may need jitter too, are left to Cholesky."""
    first, determinant = durbin(column)
    solved = _Solved(apply_inverse(first, residual), first, determinant, torch.zeros_like(determinant))
    noise = noise.expand_as(column[..., :1])
    sound = (noise[..., 0] > _LEAST_NOISE * column[..., 0]) & determinant.isfinite()
    if not sound.all():
        others = _by_cholesky(column[~sound], noise[~sound], residual[~sound], True)
        for whole, part in zip(solved, others, strict=True):
            assert whole is not None and part is not None
            whole[~sound] = part
    return solved


def _halves(column: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch 2 H H"]:
    """The matrix acting on even vectors and on odd ones, each given by its first H = ⌈N/2⌉ entries."""
    count = column.shape[-1]
    half = (count + 1) // 2
    direct = toeplitz(column[..., :half]).unsqueeze(-3)
    mirrored = column.flip(-1)[..., : 2 * half - 1].unfold(-1, half, 1).unsqueeze(-3)
    signs = 1 - 2 * torch.arange(2, dtype=column.dtype, device=column.device)
    blocks = torch.addcmul(direct, signs[:, None, None], mirrored)
    if count % 2:  # an odd vector has no middle entry
        blocks[..., 1, -1, -1] = 1
    return blocks


def _solve(lower: Float[Tensor, "*batch 2 H H"], rhs: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch N"]:
    half = lower.shape[-1]
    head, tail = rhs[..., :half], rhs.flip(-1)[..., :half]
    even, odd = solve(lower, torch.stack([head + tail, head - tail], -2).unsqueeze(-1) / 2)[..., 0].unbind(-2)
    rest = rhs.shape[-1] - half
    return pad(even + odd, (0, rest)) + pad((even - odd).flip(-1), (rest, 0))
