"""The likelihood of evenly spaced observations, at a tenth of the dense solver's arithmetic.

K_y is then a symmetric Toeplitz matrix. It maps even vectors to even ones and odd to odd, so it
splits into two blocks of half the size. And its inverse is determined by its first column (Gohberg
and Semencul), so the gradient needs one more solve rather than an inversion.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import chunks, constant, made_once
from ..kernels.assembly import FLOP_COST, has_stencil, lattice_column
from ..kernels.derivatives import retraced
from ..kernels.lattice import toeplitz
from .base import Conditioned, Likelihood, System
from .cholesky import (
    Factor,
    log_determinant,
    normal_log_density,
    shortfall,
    solve,
    try_factor,
    whiten,
    with_jitter,
)
from .dense import DenseConditioned, DenseSolver, require_matrices
from .durbin import apply_inverse, durbin

if TYPE_CHECKING:
    from jaxtyping import Float

#: In the columns of a batch, from which the N steps of Durbin's recursion cost less than Cholesky.
_MANY_ENTRIES = 2000
LEAST_NOISE = 1e-6  # as a share of the variance, for the recursion to keep its digits


def not_toeplitz(system: System) -> str | None:
    """What keeps K_y from being a Toeplitz matrix, if anything does."""
    if not has_stencil(system.latent, system.mixture):
        return "the kernel is not stationary, or the windows differ in their offsets or weights"
    if system.observed is not None or system.noise.shape[-1] > 1:
        return "observations are missing, or differ in their noise"
    lattice = system.windows.lattice
    return None if lattice is not None and lattice.even else "the windows are not evenly spaced"


class ToeplitzSolver(DenseSolver):
    name = "toeplitz"

    def obstacle(self, system: System) -> str | None:
        return not_toeplitz(system)

    def cost(self, system: System) -> float:
        count = system.windows.count
        return 0.1 * FLOP_COST * count**3 + 1.5e-9 * count**2

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        count, column = system.windows.count, column_of(system)
        recurs = _suits_recursion(column, residual)
        # The recursion holds no matrix, but may leave any one of them to Cholesky.
        require_matrices(system, 2 * count / column.numel() if recurs else 2)
        method = _by_either if recurs else _by_cholesky
        return Likelihood(*LogDensity.apply(column, system.noise, residual, method))

    def condition(self, system: System, residual: Tensor) -> Conditioned:
        return ToeplitzConditioned(system, residual)


class ToeplitzConditioned(DenseConditioned):
    """With the factors of the two halves: a quarter of the arithmetic, and half as much for each point."""

    def solve(self, rhs: Tensor) -> Tensor:
        return _solve(self.lower, rhs)

    def _factor(self) -> Factor:
        require_matrices(self.system, 2)
        return _factor(column_of(self.system), self.system.noise)

    def _whiten(self, rhs: Tensor) -> Tensor:
        return whiten(self.lower, _folded(rhs)).flatten(-3, -2) / math.sqrt(2)


def column_of(system: System) -> Float[Tensor, "*batch N"]:
    return lattice_column(system.measured, system.mixture) + pad(system.noise, (0, system.windows.count - 1))


def _suits_recursion(column: Tensor, residual: Tensor) -> bool:
    many = column.dim() > 1 and column.numel() >= _MANY_ENTRIES and column.shape == residual.shape
    return many and column.device.type == "cpu" and column.dtype == torch.float64


class LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, column: Tensor, noise: Tensor, residual: Tensor, method: Callable[..., _Solved]
    ) -> tuple[Tensor, Tensor]:
        solved = method(column, noise, residual, ctx.needs_input_grad[0])
        ctx.save_for_backward(column, noise, residual, solved.first, solved.alpha)
        ctx.mark_non_differentiable(solved.jitter)
        return solved.log_density(residual), solved.jitter

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        column, noise, residual, first, alpha = ctx.saved_tensors
        if torch.is_grad_enabled():
            inputs = column, noise, residual
            return *retraced(
                lambda c, n, r: _by_cholesky(c, n, r, False).log_density(r), inputs, [grad]
            ), None
        count, grad = alpha.shape[-1], grad.unsqueeze(-1)
        by_residual = (-grad * alpha).sum_to_size(residual.shape)
        if first is None:
            return None, None, by_residual, None
        ramp, size = _ramp(count, alpha.dtype, alpha.device), 2 ** (2 * count - 1).bit_length()
        # The k-th diagonal of the inverse sums to Σ_m (N - k - 2m) x_m x_(m+k) / x_0, x its first column.
        # That is the symmetric correlation of x with (N - 2m) x_m, so its spectrum is real, as is α's.
        rows = torch.stack(torch.broadcast_tensors(first, ramp * first / first[..., :1], alpha))
        x, ramped, own = torch.view_as_real(torch.fft.rfft(rows, size))
        real, imaginary = torch.addcmul(own.square(), x, ramped, value=-1).unbind(-1)
        by_column = grad * torch.fft.irfft(real + imaginary, size)[..., :count]
        by_column[..., 0].div_(2)  # every other entry of the column is on two diagonals
        return by_column.sum_to_size(column.shape), None, by_residual, None


class _Solved(NamedTuple):
    alpha: Float[Tensor, "*batch N"]
    first: Float[Tensor, "*batch N"] | None  # the first column of the inverse, if it was asked for
    log_determinant: Float[Tensor, "*batch"]
    jitter: Float[Tensor, "*batch"]

    def log_density(self, residual: Tensor) -> Float[Tensor, "*batch"]:
        return normal_log_density(residual, self.alpha, self.log_determinant, self.jitter)


@made_once
def _ramp(count: int, dtype: torch.dtype, device: torch.device) -> Float[Tensor, " N"]:
    return torch.arange(count, -count, -2, dtype=dtype, device=device)


@made_once
def _unit(count: int, dtype: torch.dtype, device: torch.device) -> Float[Tensor, " N"]:
    return torch.eye(1, count, dtype=dtype, device=device)[0]


def _factor(column: Tensor, noise: Tensor) -> Factor:
    """Jitter is a share of K_y's own diagonal. That of the odd half is a difference, and may be tiny."""
    count, variance = column.shape[-1], column.detach()[..., :1]
    # The halves are cheap to build, and fresh memory for their factor can cost as much as the arithmetic.
    overwrite = column.device.type == "cpu" and not torch.is_grad_enabled()

    def attempt(least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        jitter = shortfall(least.unsqueeze(-1), noise, variance)
        halves = _halves(column.addcmul(jitter * variance, _unit(count, column.dtype, column.device)))
        lower, failed = try_factor(halves, variance.unsqueeze(-1), overwrite)
        return lower, jitter[..., 0], failed.any(-1)

    return Factor(*with_jitter(count, variance[..., 0], attempt))


def _by_cholesky(column: Tensor, noise: Tensor, residual: Tensor, with_first: bool) -> _Solved:
    count, (lower, jitter) = column.shape[-1], _factor(column, noise)
    determinant = log_determinant(lower).sum(-1)
    if count % 2:
        determinant = determinant - (2 * column.detach()[..., 0]).log()
    if not with_first:
        return _Solved(_solve(lower, residual.unsqueeze(-1))[..., 0], None, determinant, jitter)
    unit = _unit(count, column.dtype, column.device)
    if residual.shape == column.shape:  # one solve serves both
        alpha, first = _solve(lower, torch.stack([residual, unit.expand_as(residual)], -1)).unbind(-1)
    else:
        alpha, first = (_solve(lower, rhs.unsqueeze(-1))[..., 0] for rhs in (residual, unit))
    return _Solved(alpha, first, determinant, jitter)


def by_durbin(column: Tensor, noise: Tensor, residual: Tensor, with_first: bool) -> _Solved:
    first, determinant = durbin(column)
    return _Solved(apply_inverse(first, residual), first, determinant, 0 * determinant)


def _by_either(column: Tensor, noise: Tensor, residual: Tensor, with_first: bool) -> _Solved:
    """Matrices with too little noise for the recursion, which may need jitter too, are left to Cholesky."""
    solved, noise = by_durbin(column, noise, residual, with_first), noise.expand_as(column[..., :1])
    sound = (noise[..., 0] > LEAST_NOISE * column[..., 0]) & solved.log_determinant.isfinite()
    if sound.all():
        return solved
    unsound = (~sound).nonzero()
    for some in chunks(len(unsound), column.shape[-1] ** 2):
        rows = unsound[some].unbind(-1)
        others = _by_cholesky(column[rows], noise[rows], residual[rows], True)
        for whole, part in zip(solved, others, strict=True):
            assert whole is not None and part is not None
            whole[rows] = part
    return solved


def _halves(column: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch 2 H H"]:
    """The matrix acting on even vectors and on odd ones, each given by its first H = ⌈N/2⌉ entries."""
    count = column.shape[-1]
    half = (count + 1) // 2
    direct = toeplitz(column[..., :half])
    mirrored = column.flip(-1)[..., : 2 * half - 1].unfold(-1, half, 1)
    blocks = _sum_and_difference(direct, mirrored)
    if count % 2:  # an odd vector has no middle entry
        blocks[..., 1, -1, -1] = column.detach()[..., 0]
    return blocks


def _folded(rhs: Float[Tensor, "*batch N R"]) -> Float[Tensor, "*batch 2 H R"]:
    """Twice the even part, and twice the odd."""
    half = (rhs.shape[-2] + 1) // 2
    return _sum_and_difference(rhs[..., :half, :], rhs[..., -half:, :].flip(-2))


def _sum_and_difference(a: Float[Tensor, "*batch H R"], b: Tensor) -> Float[Tensor, "*batch 2 H R"]:
    signs = constant((1, -1), a.dtype, a.device)
    return torch.addcmul(a.unsqueeze(-3), signs[:, None, None], b.unsqueeze(-3))


def _solve(lower: Float[Tensor, "*batch 2 H H"], rhs: Float[Tensor, "*batch N R"]) -> Tensor:
    head, tail = _sum_and_difference(*solve(lower, _folded(rhs) / 2).unbind(-3)).unbind(-3)
    if rhs.shape[-2] % 2:  # the middle entry is in both
        head, tail = (
            torch.cat([head[..., :-1, :], head[..., -1:, :] + tail[..., -1:, :]], -2),
            tail[..., :-1, :],
        )
    return torch.cat([head, tail.flip(-2)], -2)
