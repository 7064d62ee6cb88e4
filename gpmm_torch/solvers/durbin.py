"""Many Toeplitz matrices at once, in O(N²) each.

Durbin's recursion takes N small steps, which is slow for one matrix but next to free for each of
hundreds. It gives the determinant and the first column of the inverse, which determines the rest
(Gohberg and Semencul). It loses more digits than Cholesky, so it is for well-conditioned matrices.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

if TYPE_CHECKING:
    from jaxtyping import Float


class Inverse(NamedTuple):
    first: Float[Tensor, "*batch N"]  # the first column of the inverse
    log_determinant: Float[Tensor, "*batch"]  # of the matrix itself


def durbin(column: Float[Tensor, "*batch N"]) -> Inverse:
    count = column.shape[-1]
    # The matrices lie along the last axis, so that every step works on contiguous memory.
    backwards = column.reshape(-1, count).flip(-1).mT.contiguous()
    predictor, errors = torch.zeros_like(backwards), [backwards[-1]]
    predictor[0] = 1
    for order in range(1, count):
        known = predictor[: order + 1]
        miss = (known * backwards[-order - 1 :]).sum(0)
        reflection = miss / errors[-1]
        known.addcmul_(known.flip(0), reflection, value=-1)
        errors.append(torch.addcmul(errors[-1], reflection, miss, value=-1))
    first = (predictor / errors[-1]).mT.reshape(column.shape)
    return Inverse(first, torch.stack(errors).log().sum(0).view(column.shape[:-1]))


def apply_inverse(first: Float[Tensor, "*batch N"], rhs: Float[Tensor, "*batch N"]) -> Tensor:
    """(A Aᵀ - B Bᵀ) rhs / first[0], with A and B lower triangular Toeplitz matrices made from `first`."""
    count = first.shape[-1]
    size = 2 ** (2 * count - 1).bit_length()
    factors = torch.fft.rfft(torch.stack([first, pad(first[..., 1:].flip(-1), (1, 0))], -2), size)
    halfway = torch.fft.irfft(factors.conj() * torch.fft.rfft(rhs, size).unsqueeze(-2), size)[..., :count]
    plus, minus = (factors * torch.fft.rfft(halfway, size)).unbind(-2)
    return torch.fft.irfft(plus - minus, size)[..., :count] / first[..., :1]
