"""Toeplitz matrices in O(N²) each.

Durbin's recursion takes N small steps, which is slow for one short matrix but next to free for each of
hundreds. It gives the determinant and the first column of the inverse, which determines the rest
(Gohberg and Semencul). It loses more digits than Cholesky, so it is for well-conditioned matrices.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.convolution import convolve

if TYPE_CHECKING:
    from jaxtyping import Float

_STEPS_BETWEEN_CHECKS = 512
_ROUNDING = 4 * np.finfo(np.float64).eps


class Inverse(NamedTuple):
    first: Float[Tensor, "*batch N"]  # the first column of the inverse
    log_determinant: Float[Tensor, "*batch"]  # of the matrix itself


@np.errstate(all="ignore")  # a matrix that is not positive definite shows in its determinant
def durbin(column: Float[Tensor, "*batch N"]) -> Inverse:
    """On the CPU. It steps in NumPy, whose calls cost a third of torch's.

    It ends early once its predictor leaves nothing but rounding at any lag, as no later step would change it.
    """
    count = column.shape[-1]
    # The matrices lie along the last axis, so that every step works on contiguous memory.
    backwards = column.detach().reshape(-1, count).flip(-1).mT.contiguous().numpy()
    predictor, errors, change = (np.zeros_like(backwards) for _ in range(3))
    predictor[0], errors[0] = 1, backwards[-1]
    for order in range(1, count):
        known, error = predictor[: order + 1], errors[order - 1]
        miss = np.einsum("ij,ij->j", known, backwards[-order - 1 :])
        reflection = miss / error
        known -= np.multiply(known[::-1], reflection, out=change[: order + 1])
        errors[order] = error - reflection * miss
        if order % _STEPS_BETWEEN_CHECKS == 0 and _is_final(known, backwards):
            errors[order:] = errors[order]
            break
    first = torch.from_numpy(predictor / errors[-1]).mT.reshape(column.shape)
    return Inverse(first, torch.from_numpy(np.log(errors).sum(0)).view(column.shape[:-1]))


def _is_final(predictor: np.ndarray, backwards: np.ndarray) -> bool:
    known, column = torch.from_numpy(predictor).mT, torch.from_numpy(backwards).mT.flip(-1)
    misses = convolve(column, known)[:, len(predictor) : len(backwards)]
    return bool((misses.abs() <= _ROUNDING * column[:, :1] * known.abs().sum(-1, keepdim=True)).all())


def apply_inverse(first: Float[Tensor, "*batch N"], rhs: Float[Tensor, "*batch N"]) -> Tensor:
    """(A Aᵀ - B Bᵀ) rhs / first[0], with A and B lower triangular Toeplitz matrices made from `first`."""
    count = first.shape[-1]
    size = 2 ** (2 * count - 1).bit_length()
    factors = torch.fft.rfft(torch.stack([first, pad(first[..., 1:].flip(-1), (1, 0))], -2), size)
    halfway = torch.fft.irfft(factors.conj() * torch.fft.rfft(rhs, size).unsqueeze(-2), size)[..., :count]
    plus, minus = (factors * torch.fft.rfft(halfway, size)).unbind(-2)
    return torch.fft.irfft(plus - minus, size)[..., :count] / first[..., :1]


def inverse_diagonal(first: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch N"]:
    return (first.square() - pad(first[..., 1:].flip(-1), (1, 0)).square()).cumsum(-1) / first[..., :1]


def sliding_forms(first: Float[Tensor, "*batch N"], values: Float[Tensor, "*batch K"]) -> Tensor:
    """vᵀ T⁻¹ v for each of the K - N + 1 runs v of `values`.

    The inverse less itself shifted by a row and a column has rank two, so each form follows from the last.
    """
    count, head = first.shape[-1], values[..., : first.shape[-1]]
    forwards, backwards = (
        convolve(values, taps)[..., count - 1 : values.shape[-1]] for taps in (first.flip(-1), first)
    )
    changes = (backwards[..., 1:].square() - forwards[..., :-1].square()) / first[..., :1]
    return (head * apply_inverse(first, head)).sum(-1, keepdim=True) + pad(changes.cumsum(-1), (1, 0))
