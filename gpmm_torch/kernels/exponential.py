"""A Matérn-1/2 covariance at sorted places, in a third of the passes that its entries take one by one.

Under a warp this is the term whose increments have sizes of their own, so it has no lattice to go by.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .derivatives import retraced
from .latent import Latent
from .terms import deepest_exponent

if TYPE_CHECKING:
    from jaxtyping import Float

_NOTHING = 1e-100  # its square is not subnormal, which would be slow
_FEW_PLACES = 512  # whose matrix costs a GPU less than the many steps that do without it


def is_exponential(latent: Latent) -> bool:
    return latent.dtype == torch.float64 and [(t.shape, t.frequency is None) for t in latent.terms] == [
        ("matern12", True)
    ]


def exponential(
    latent: Latent, places: Float[Tensor, "*batch C L"], scale: Float[Tensor, "*batch C L"] | None
) -> Float[Tensor, "*batch C L L"]:
    """Within each of C runs of places, for a latent that `is_exponential`."""
    (term,) = latent.terms
    u = (places - places.detach()[..., :1]) / term.lengthscale.unsqueeze(-1)
    right = torch.ones_like(u) if scale is None else scale
    return _Exponential.apply(*torch.broadcast_tensors(u, term.variance[..., None, None] * right, right))


def fading_sums(places: Float[Tensor, "*batch L"], values: Float[Tensor, "*batch L"]) -> Tensor:
    """At each of the ascending `places`, Σ exp(-distance) * value over it and all later ones."""
    if places.device.type != "cpu" and places.shape[-1] <= _FEW_PLACES:
        decay = (places.unsqueeze(-2) - places.unsqueeze(-1)).tril().exp().tril()
        return (values.unsqueeze(-2) @ decay).squeeze(-2)
    # They are summed in logarithms, so each value is written as the difference of two positive ones.
    lift, places = 2 * values.detach().abs() + _NOTHING, places.unsqueeze(-2)
    logs = torch.stack([values + lift, lift], -2).log() - places
    lifted, lifts = (logs.flip(-1).logcumsumexp(-1).flip(-1) + places).exp().unbind(-2)
    return lifted - lifts


def exponential_times(latent: Latent, places: Tensor, values: Tensor) -> Float[Tensor, "*batch L"]:
    """The covariance at sorted `places` times `values`, for a latent that `is_exponential`."""
    (term,) = latent.terms
    u, values = torch.broadcast_tensors((places - places[..., :1]) / term.lengthscale, values)
    later, earlier = fading_sums(torch.stack([u, -u.flip(-1)]), torch.stack([values, values.flip(-1)]))
    return term.variance.unsqueeze(-1) * (later + earlier.flip(-1) - values)


def _plain(u: Tensor, left: Tensor, right: Tensor) -> Tensor:
    lower = (u.unsqueeze(-2) - u.unsqueeze(-1)).tril()
    return left.unsqueeze(-1) * (lower + lower.mT).exp() * right.unsqueeze(-2)


class _Exponential(torch.autograd.Function):
    """left_i exp(-|u_i - u_j|) right_j. The sign of a difference is that of i - j."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, left: Tensor, right: Tensor) -> Tensor:
        decay = (u.unsqueeze(-1) - u.unsqueeze(-2)).abs_().neg_().clamp_min_(deepest_exponent(u.dtype)).exp_()
        ctx.save_for_backward(u, left, right, decay)
        return (decay * left.unsqueeze(-1)).mul_(right.unsqueeze(-2))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        u, left, right, decay = ctx.saved_tensors
        if torch.is_grad_enabled():
            return retraced(_plain, (u, left, right), [grad])

        def sums(matrix: Tensor) -> tuple[Tensor, Tensor]:
            return (right.unsqueeze(-2) @ matrix.mT).squeeze(-2), (left.unsqueeze(-2) @ matrix).squeeze(-2)

        shares = grad * decay
        by_left, by_right = sums(shares)
        rows, columns = sums(shares.tril_())  # those above the diagonal are the whole less these
        by_u = torch.addcmul(right * by_right.lerp(columns, 2), left, by_left.lerp(rows, 2), value=-1)
        return by_u, by_left, by_right
