"""Rough inverses of a plane's posterior precision. They change the speed of a solve, and not its answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .torus import Torus, filtered

if TYPE_CHECKING:
    from jaxtyping import Float

Preconditioner = Callable[[Tensor], Tensor]

_STIFF = 3.0  # times the prior's typical precision
_MOST_LOOSE = 8.0  # times its typical variance
_LEAST_PRIOR = 1e-4  # of the data's precision, so that Woodbury's identity holds in single precision


def blended(
    torus: Torus, weight: Tensor, prior: Float[Tensor, "G1 half"], looseness: Float[Tensor, "G1 G2"]
) -> Preconditioner:
    """For a torus that is observed all over with this `weight`, and a `prior` with this typical spectrum.

    It is the inverse for a stiff prior. Where the prior's variance is `looseness` times the typical one, as
    along an edge, it adds that much of the detail that the blur hides.
    """
    stiff, typical = (_inverse(torus, weight, times * prior) for times in (_STIFF, 1.0))
    share, root = (looseness - 1 / _STIFF).clamp(0, _MOST_LOOSE), prior.sqrt().to(torus.transfer.dtype)

    def inverse(residual: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(residual)
        hidden = torch.fft.irfft2(typical(spectrum).mul_(root), torus.period).mul_(share)
        return torch.fft.irfft2(
            typical(torch.fft.rfft2(hidden).mul_(root)).add_(stiff(spectrum)), torus.period
        )

    return inverse


def balanced(
    spectrum: Float[Tensor, "G1 half"], diagonal: Float[Tensor, "G1 G2"], period: tuple[int, ...]
) -> Preconditioner:
    """For pixels near zero and near stars, whose precision is nothing like the typical."""
    balance, inverse = (spectrum.mean() / diagonal).sqrt(), 1 / spectrum
    return lambda residual: balance * filtered(balance * residual, inverse, period)


def _inverse(torus: Torus, weight: Tensor, prior: Float[Tensor, "G1 half"]) -> Preconditioner:
    """(weight AᵀA + prior)⁻¹, on a Fourier transform. With a stride, A ties each frequency to its aliases."""
    transfer, stride = torus.transfer, torus.stride
    data = weight / stride**2 * transfer.abs().square()
    if stride == 1:
        response = (1 / (data + prior)).to(transfer.dtype)
        return lambda spectrum: spectrum * response
    variance = 1 / (prior + _LEAST_PRIOR * data)
    seen = variance * transfer.conj_physical()
    gain = weight / stride**2 * variance * transfer / (1 + _with_aliases(data * variance, torus))
    return lambda spectrum: spectrum * variance - gain * _with_aliases(seen * spectrum, torus)


def _with_aliases(spectrum: Tensor, torus: Torus) -> Tensor:
    """At each frequency of a real Fourier transform, the sum over all that look the same in the image."""
    stride, half = torus.stride, spectrum.shape[1]
    rows = spectrum.unflatten(0, (stride, -1)).sum(0)
    mirrored = rows[:, 1 : torus.period[1] - half + 1].flip(0, 1).roll(1, 0).conj_physical()
    folded = torch.cat([rows, mirrored], 1).unflatten(1, (stride, -1)).sum(1)
    return folded.repeat(stride, stride)[:, :half]
