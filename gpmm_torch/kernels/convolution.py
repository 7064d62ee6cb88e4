"""Convolutions by Fourier transforms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Float


def convolve(
    a: Float[Tensor, "... A"], b: Float[Tensor, "... B"], start: int = 0, count: int | None = None
) -> Float[Tensor, "... count"]:
    """Σ_m a_m b_(k-m) for `count` values of k from `start` on, or for all A + B - 1."""
    count = a.shape[-1] + b.shape[-1] - 1 if count is None else count
    if torch.is_grad_enabled() and (a.requires_grad or b.requires_grad):
        return _Convolution.apply(a, b, start, count)
    # Long enough that what wraps around misses the values wanted.
    least = max(a.shape[-1] + b.shape[-1] - 1 - start, start + count, 2)
    size = 2 ** (least - 1).bit_length()
    whole = torch.fft.irfft(torch.fft.rfft(a, size) * torch.fft.rfft(b, size), size)
    return whole[..., start : start + count]


class _Convolution(torch.autograd.Function):
    """With a gradient clear of lazy complex conjugates, which some devices lack."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, start: int, count: int) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.start = start
        return convolve(a, b, start, count).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        def by(own: Tensor, other: Tensor) -> Tensor:
            found = convolve(grad, other.flip(-1), other.shape[-1] - 1, own.shape[-1])
            return found.sum_to_size(own.shape)

        a, b = ctx.saved_tensors
        grad, needs = torch.nn.functional.pad(grad, (ctx.start, 0)), ctx.needs_input_grad
        return by(a, b) if needs[0] else None, by(b, a) if needs[1] else None, None, None
