"""Williams' neural-network kernel, which suits a signal with one sharp change."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..errors import InputError
from ..snapshot import Snapshot
from .latent import Latent, Units

if TYPE_CHECKING:
    from jaxtyping import Float


class NeuralNetworkKernel(Kernel):
    """The covariance of an infinitely wide layer of erf units (Williams, 1997).

    k(x, x') = 2/π asin(2 uᵀu' / √((1 + 2 uᵀu)(1 + 2 u'ᵀu'))), with u = (√bias, (x - origin) / lengthscale).

    Draws change fastest within a few lengthscales of `origin` and level off far from it. The
    lengthscale, origin and bias are all learnt. Wrap it in a `ScaleKernel` for an amplitude.
    """

    has_lengthscale = True
    is_stationary = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.raw_origin = nn.Parameter(torch.zeros(*self.batch_shape, 1, self.ard_num_dims or 1))
        self.raw_bias = nn.Parameter(torch.zeros(*self.batch_shape, 1, 1))

    @property
    def origin(self) -> Float[Tensor, "*batch 1 #D"]:
        return self.raw_origin

    @origin.setter
    def origin(self, value: Any) -> None:
        with torch.no_grad():
            self.raw_origin.copy_(torch.as_tensor(value, dtype=self.raw_origin.dtype))

    @property
    def bias(self) -> Float[Tensor, "*batch 1 1"]:
        return self.raw_bias.exp()

    @bias.setter
    def bias(self, value: Any) -> None:
        value = torch.as_tensor(value, dtype=self.raw_bias.dtype)
        if not (value > 0).all():
            raise InputError("bias is a variance. Give a positive value.")
        with torch.no_grad():
            self.raw_bias.copy_(value.log())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        u1, u2 = ((x - self.origin) / self.lengthscale for x in (x1, x2))
        return arcsine(u1, u2, self.bias, diag)


def neural_latent(log_variance: Tensor, log_length: Tensor, origin: Tensor, log_bias: Tensor) -> Latent:
    """The kernel in one dimension, for a batch of values."""
    length = log_length.exp()
    raw = {"lengthscale": length + torch.log(-torch.expm1(-length)), "origin": origin, "bias": log_bias}
    state = {f"raw_{name}": value[..., None, None] for name, value in raw.items()}
    kernel = Snapshot(NeuralNetworkKernel().to(origin), state)
    return Latent((), kernel, stationary=False, units=Units(log_variance.exp(), origin.new_zeros(1), 1.0))


def arcsine(u1: Tensor, u2: Tensor, bias: Float[Tensor, "*batch 1 1"], diag: bool = False) -> Tensor:
    """The kernel on scaled inputs (*batch, n, D), as an arctangent: asin has no slope to give near 1."""
    u1, u2, bias = (u1, u2, bias[..., 0]) if diag else (u1.unsqueeze(-2), u2.unsqueeze(-3), bias)
    dot, square1, square2 = (u1 * u2).sum(-1), u1.square().sum(-1), u2.square().sum(-1)
    # (1 + 2 uᵀu)(1 + 2 u'ᵀu') - (2 uᵀu')², arranged so that nothing cancels.
    rest = (1 + 4 * bias + 2 * square1) + 2 * square2 + 4 * bias * (u1 - u2).square().sum(-1)
    if u1.shape[-1] > 1:
        rest = rest + 4 * (square1 * square2 - dot.square()).clamp_min(0)
    return 2 / math.pi * torch.atan(2 * (bias + dot) * rest.rsqrt())
