"""A process that fades at one rate and is kicked at every site, each time with a variance of its own.

Its variance V follows from the kicks, and it is then a Matérn-1/2 term with the scale √V and the warp
x / length + log √V.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...devices import number
from ...kernels.exponential import fading_sums
from ...kernels.profile import Profile
from ...kernels.terms import Term
from ..signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float

_MARGIN = 8  # knots beyond each end of the record, each twice as far as the last
_SITES = slice(_MARGIN, -_MARGIN)


def kicked(
    signals: Signals, kicks: Float[Tensor, "R 1 L"], length: Float[Tensor, "R 1 1"], name: str
) -> Term:
    """For the variances of the `kicks`, and the `length` over which one fades."""
    knots, one = _Knots.of(signals), number(1.0, length).expand_as(length)
    log_scale, warp, length = _Profiles.apply(kicks, length, knots)
    scale = Profile(knots.places, log_scale, logarithmic=True)
    warped = Profile(knots.places, warp, one.expand(-1, -1, 2))
    return Term("matern12", one[..., 0], length, None, scale, warped, name)


def explained_by_kicks(
    signals: Signals, length: Float[Tensor, "R 1 1"], pulls: Tensor
) -> Float[Tensor, "R 1 L"]:
    """αᵀ (∂K / ∂variance) α for each kick, from the `pulls` Wᵀα."""
    pace = _Pace.of(_Knots.of(signals), length)
    return pace.sizes[..., _SITES] * fading_sums(pace.fading[..., _SITES], pulls).square()


class _Knots(NamedTuple):
    """The sites, and a margin at either end."""

    places: Float[Tensor, " K"]
    #: How far each is from the first. Then minus twice the gap before each, and before a usual one.
    distances: Float[Tensor, " 2*K+1"]
    shortest: Float[Tensor, ""]  # of the lengths over which a kick may fade

    @classmethod
    def of(cls, signals: Signals) -> _Knots:
        def find() -> _Knots:
            x, step = signals.places, signals.features["gap"][:1]
            margin = step * 2 ** torch.arange(_MARGIN, dtype=x.dtype, device=x.device)
            places = torch.cat([x[0] - margin.flip(0), x, x[-1] + margin])
            gaps = torch.cat([margin[-1:], places.diff(), step])
            return cls(places, torch.cat([places - places[0], -2 * gaps]), step[0] / 10)

        return signals.windows.once("knots of kicks", find)


class _Pace(NamedTuple):
    length: Float[Tensor, "R 1 1"]  # no less than the shortest
    fading: Float[Tensor, "R 1 K"]  # the knots in such lengths
    exponents: Float[Tensor, "R 1 K+1"]  # by which a variance fades over each gap
    gathered: Float[Tensor, "R 1 K+1"]  # in proportion to the variance that gathers there
    sizes: Float[Tensor, "R 1 K"]  # that over a usual step's

    @classmethod
    def of(cls, knots: _Knots, length: Tensor) -> _Pace:
        length = length.clamp_min(knots.shortest)
        fading, exponents = (knots.distances / length).tensor_split([len(knots.places)], -1)
        gathered = exponents.expm1()
        return cls(length, fading, exponents, gathered, gathered[..., :-1] / gathered[..., -1:])


class _Profiles(torch.autograd.Function):
    """log √V and the warp at the knots, and the length in which the warp is measured, which cancels."""

    @staticmethod
    def forward(ctx: Any, kicks: Tensor, length: Tensor, knots: _Knots) -> tuple[Tensor, Tensor, Tensor]:
        pace = _Pace.of(knots, length)
        usual = kicks.mean(-1, keepdim=True).expand(-1, -1, _MARGIN)  # beyond the record, and held constant
        # The log of what each kick adds to V exp(2 fading), and of their running total.
        own = torch.cat([usual, kicks, usual], -1).mul_(pace.sizes).log_().add_(pace.fading, alpha=2)
        total = own.logcumsumexp(-1)
        ctx.save_for_backward(kicks, length, own, total, *pace)
        ctx.mark_non_differentiable(pace.length)
        ctx.set_materialize_grads(False)
        return (warp := total / 2) - pace.fading, pace.length * warp, pace.length

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_scale: Tensor, by_warp: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        kicks, given, own, total, length, fading, exponents, gathered, _ = ctx.saved_tensors
        by_own = fading_sums(total, by_scale.addcmul(by_warp, length)).mul_((own - total).exp_()).div_(2)
        by_kicks, by_length = by_own[..., _SITES] / kicks if ctx.needs_input_grad[0] else None, None
        if ctx.needs_input_grad[1]:
            # These are the slopes by the log of the rate.
            slopes = exponents.addcdiv(exponents, gathered)
            slopes = (slopes[..., :-1] - slopes[..., -1:]).add_(fading, alpha=2)
            by_log = (by_scale * fading).addcmul_(by_own, slopes, value=-1).sum(-1, keepdim=True)
            by_length = by_log.div_(length).mul_(given == length)
        return by_kicks, by_length, None
