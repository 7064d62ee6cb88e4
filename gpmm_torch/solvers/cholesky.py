"""Cholesky factors with relative jitter, and the Gaussian density built on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..devices import number

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

T = TypeVar("T")

LOG_2PI = math.log(2 * math.pi)
_LARGEST_JITTER = {torch.float64: 1e-6, torch.float32: 1e-2}


class Factor(NamedTuple):
    lower: Float[Tensor, "*batch N N"]
    jitter: Float[Tensor, "*batch"]  # as a share of the diagonal; NaN where none was enough


def smallest_jitter(count: int, dtype: torch.dtype) -> float:
    """What rounding can take from the eigenvalues of `count` observations, as a share of the diagonal."""
    return 8 * math.sqrt(count) * torch.finfo(dtype).eps


def factorise(matrix: Float[Tensor, "*batch N N"], noise: Tensor | None = None) -> Factor:
    """The Cholesky factor of `matrix`, with no more jitter than it needs.

    Finding that out means looking at the result, which would stall a GPU in every training step. So
    off the CPU, a caller that passes the `noise` already on the diagonal gets no second attempt:
    noise below the level of rounding is topped up to that level beforehand, in place.
    """
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    level = smallest_jitter(matrix.shape[-1], matrix.dtype)
    if noise is not None and matrix.device.type != "cpu":
        jitter = shortfall(number(level, matrix), noise, diagonal).amax(-1)
        diagonal.addcmul_(jitter.unsqueeze(-1), diagonal)
        lower, failed = try_factor(matrix)
        return Factor(lower, jitter.masked_fill(failed, torch.nan))
    lower, failed = try_factor(matrix)
    jitter = torch.zeros_like(diagonal[..., 0])
    if not failed.any():
        return Factor(lower, jitter)
    while level <= _LARGEST_JITTER[matrix.dtype] and (retry := failed & diagonal.isfinite().all(-1)).any():
        jitter = jitter.masked_fill(retry, level)
        again = try_factor(matrix.detach()[retry] + torch.diag_embed(level * diagonal[retry]))[1]
        failed, level = failed.masked_scatter(retry, again), 10 * level
    lower, failed = try_factor(matrix + torch.diag_embed(jitter.unsqueeze(-1) * diagonal))
    return Factor(lower, jitter.masked_fill(failed, torch.nan))


def shortfall(least: Tensor, noise: Tensor, diagonal: Tensor) -> Tensor:
    """The jitter that brings the `noise` up to the share `least` of the `diagonal`."""
    return least.addcdiv(noise.detach(), diagonal, value=-1).clamp_min_(0)


def with_jitter(
    count: int,
    like: Float[Tensor, "*batch"],
    attempt: Callable[[Tensor], tuple[T, Float[Tensor, "*batch"], Bool[Tensor, "*batch"]]],
) -> tuple[T, Float[Tensor, "*batch"]]:
    """`factorise`'s rules for a factorisation in pieces. Its jitter is a tensor `like` the one given.

    `attempt` takes the least noise, as a share of the diagonal of the `count` observations, and gives
    its result, the jitter that took, and where it failed. Only the CPU looks and tries again; elsewhere
    there is one attempt, with the noise topped up to the level of rounding.
    """
    level, on_cpu = smallest_jitter(count, like.dtype), like.device.type == "cpu"
    least = torch.full_like(like, 0.0 if on_cpu else level)
    result, jitter, failed = attempt(least)
    while on_cpu and level <= _LARGEST_JITTER[like.dtype] and (retry := failed & jitter.isfinite()).any():
        least, level = least.masked_fill(retry, level), 10 * level
        result, jitter, failed = attempt(least)
    return result, jitter.masked_fill(failed, torch.nan)


def try_factor(matrix: Tensor, scale: Tensor | None = None, overwrite: bool = False) -> tuple[Tensor, Tensor]:
    """The factor, and where it failed. `scale` is the size of what the diagonal was computed from."""
    scale = matrix.diagonal(dim1=-2, dim2=-1) if scale is None else scale
    if overwrite:  # the transpose of a symmetric matrix is itself, in the order that LAPACK wants
        lower, info = matrix.mT, matrix.new_empty(matrix.shape[:-2], dtype=torch.int32)
        torch.linalg.cholesky_ex(lower, out=(lower, info))
    else:
        lower, info = torch.linalg.cholesky_ex(matrix)
    # A singular matrix can pass by luck, with a pivot that is nothing but rounding error.
    pivots, rounding = lower.detach().diagonal(dim1=-2, dim2=-1), 4 * torch.finfo(matrix.dtype).eps
    is_sound = scale.detach().addcmul(pivots, pivots, value=-1 / rounding).amax(-1) < 0
    return lower, info >= is_sound  # which is false only where it is sound, and `info` is zero


def inverse(lower: Float[Tensor, "*batch N N"]) -> Float[Tensor, "*batch N N"]:
    """(L Lᵀ)⁻¹. On a GPU, `cholesky_inverse` takes the matrices of a batch one by one, and waits."""
    if lower.device.type == "cpu":
        return torch.cholesky_inverse(lower).mT
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    root = torch.linalg.solve_triangular(lower, identity, upper=False)
    return root.mT @ root


def log_determinant(lower: Float[Tensor, "*batch N N"]) -> Float[Tensor, "*batch"]:
    return torch.xlogy(number(2.0, lower), lower.diagonal(dim1=-2, dim2=-1)).sum(-1)


def normal_log_density(
    residual: Float[Tensor, "*batch N"], alpha: Tensor, determinant: Tensor, jitter: Tensor
) -> Float[Tensor, "*batch"]:
    """From α = K⁻¹r and the log of K's `determinant`. It is NaN where the `jitter` is."""
    total = (alpha * residual).sum(-1) + determinant
    return torch.rsub(total, -residual.shape[-1] * LOG_2PI / 2, alpha=0.5).add(jitter, alpha=0)


def whiten(lower: Float[Tensor, "*batch N N"], rhs: Float[Tensor, "*batch N R"]) -> Tensor:
    """L⁻¹ rhs."""
    return shared(lambda b: torch.linalg.solve_triangular(lower, b, upper=False), lower.shape[:-2], rhs)


def solve(lower: Float[Tensor, "*batch N N"], rhs: Float[Tensor, "*batch N R"]) -> Tensor:
    """(L Lᵀ)⁻¹ rhs."""

    def both_ways(columns: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(lower, columns, upper=False)
        return torch.linalg.solve_triangular(lower.mT, white, upper=True)

    return shared(both_ways, lower.shape[:-2], rhs)


def shared(operator: Callable[[Tensor], Tensor], batch: torch.Size, rhs: Tensor) -> Tensor:
    """Apply a batch of matrices to (..., N, R). Signals that share one become columns, to spare copies."""
    padded = (1,) * (rhs.dim() - 2 - len(batch)) + tuple(batch)
    dims = [d for d in range(-rhs.dim(), -2) if padded[d + 2] == 1 and rhs.shape[d] > 1]
    if not dims:
        return operator(rhs)
    sizes = [rhs.shape[d] for d in dims]
    columns = rhs[(..., *[None] * len(dims))]
    for extra, d in enumerate(dims):
        columns = columns.transpose(d - len(dims), extra - len(dims))
    result = operator(columns.flatten(-1 - len(dims))).unflatten(-1, (rhs.shape[-1], *sizes))
    for extra, d in enumerate(dims):
        result = result.transpose(d - len(dims), extra - len(dims))
    return result.flatten(-1 - len(dims))


def draw(
    covariance: Float[Tensor, "*batch P P"],
    prior: Float[Tensor, "*batch P"],
    shape: tuple[int, ...],
    generator: torch.Generator | None,
) -> Float[Tensor, "count *batch P"]:
    """Zero-mean draws from a posterior covariance, which is singular to the `prior` variance's rounding."""
    root = _square_root(covariance, prior)
    normal = torch.randn(*shape[1:], shape[0], dtype=root.dtype, generator=generator, device="cpu").to(
        root.device
    )
    return shared(root.matmul, root.shape[:-2], normal).movedim(-1, 0)


def _square_root(covariance: Tensor, prior: Tensor) -> Tensor:
    level = smallest_jitter(covariance.shape[-1], covariance.dtype)
    for margin in (1, 100):
        lower, info = torch.linalg.cholesky_ex(covariance + torch.diag_embed(margin * level * prior.detach()))
        if not info.any():
            return lower
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(torch.finfo(values.dtype).tiny).sqrt().unsqueeze(-2)
