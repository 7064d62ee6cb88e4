"""A sum of Matérn terms at a few lags, where calls cost more than entries: any number of terms costs one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..devices import constant
from .derivatives import retraced
from .terms import RATES, Term, deepest_exponent

if TYPE_CHECKING:
    from jaxtyping import Float

#: Each shape is (1 + a e + b e²) exp(e), in the exponent e = -rate * distance / lengthscale.
_POLYNOMIALS = {"matern12": (0.0, 0.0), "matern32": (-1.0, 0.0), "matern52": (-1.0, 1 / 3)}


def is_matern(term: Term) -> bool:
    return term.shape in _POLYNOMIALS and term.frequency is None


def materns(terms: list[Term], distance: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n"]:
    """In one dimension, for a `distance` that needs no gradient."""
    lengthscales, variances = (
        torch.stack(torch.broadcast_tensors(*each), -2)
        for each in zip(*((term.lengthscale, term.variance.unsqueeze(-1)) for term in terms), strict=True)
    )
    rows = tuple(_numbers(term.shape) for term in terms)
    table = constant(rows, variances.dtype, distance.device).mT.unsqueeze(-1)
    return _Sum.apply(lengthscales, variances, distance.unsqueeze(-2), table)


def _numbers(shape: str) -> tuple[float, ...]:
    """Minus the rate, a and b, and c and d of the slope by the log lengthscale, (c + d e - b e²) e exp(e)."""
    a, b = _POLYNOMIALS[shape]
    return -RATES[shape], a, b, -1 - a, -a - 2 * b


def _evaluated(
    lengthscales: Float[Tensor, "*batch T 1"], variances: Tensor, distance: Tensor, table: Tensor
) -> tuple[Tensor, ...]:
    """The sum, and for each term e, e exp(e) and its shape."""
    rate, a, b, _, _ = table
    exponent = (distance * rate / lengthscales).clamp_min(deepest_exponent(distance.dtype))
    decay = exponent.exp()
    shapes = torch.addcmul(decay, a.addcmul(b, exponent), ramp := exponent * decay)
    return (variances.mT @ shapes).squeeze(-2), exponent, ramp, shapes


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        total, *kept = _evaluated(*inputs)
        ctx.save_for_backward(*inputs, *kept)
        return total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, exponent, ramp, shapes = ctx.saved_tensors
        if torch.is_grad_enabled():
            return retraced(_evaluated, inputs, [grad])
        lengthscales, variances, _, (_, _, b, steady, linear) = inputs
        slopes = steady.addcmul(linear.addcmul(b, exponent, value=-1), exponent).mul_(ramp)
        by_lengthscales = (slopes @ grad.unsqueeze(-1)) * variances / lengthscales
        return by_lengthscales, shapes @ grad.unsqueeze(-1), None, None
