"""The solution of x = step(x) to many digits, and its gradient."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Float

_MEMORY, _STEPS = 40, 150
_PATIENCE = 12  # steps without a smaller miss, after which only rounding error is left


class Solution(NamedTuple):
    x: Float[Tensor, "*batch L"]
    miss: Float[Tensor, "*batch"]  # the largest entry of the weighted step(x) - x


def accelerated(step: Callable[[Tensor], Tensor], x: Tensor, weight: Tensor, tolerance: float) -> Solution:
    """Anderson's method: each guess is the blend of the past ones whose misses cancel best.

    It needs a good start, but no contraction. For a linear `step` it is GMRES. Each signal stops by itself.
    """
    images: list[Tensor] = []
    misses: list[Tensor] = []
    best, least = x, torch.full_like(x[..., :1], torch.inf)
    idle, done = torch.zeros_like(least), torch.zeros_like(least, dtype=torch.bool)
    for _ in range(_STEPS):
        image = step(x)
        image = torch.where(image.isfinite(), image, torch.nan)
        size = (miss := weight * (image - x)).abs().amax(-1, keepdim=True)
        better = (size < least) & ~done
        best, least, idle = (
            torch.where(better, x, best),
            torch.where(better, size, least),
            (idle + 1) * ~better,
        )
        done = done | (least <= tolerance) | size.isnan() | ((idle >= _PATIENCE) & (least < 1e4 * tolerance))
        if done.all():
            break
        images, misses = [*images[-_MEMORY:], image.nan_to_num()], [*misses[-_MEMORY:], miss.nan_to_num()]
        x = torch.where(done, best, _blend(torch.stack(images, -2), torch.stack(misses, -2)))
    return Solution(best, least[..., 0])


def _blend(images: Float[Tensor, "*batch K L"], misses: Float[Tensor, "*batch K L"]) -> Tensor:
    changes = misses.diff(dim=-2)
    lengths = changes.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    changes = changes / lengths
    ridge = 1e-13 * torch.eye(changes.shape[-2], dtype=changes.dtype, device=changes.device)
    shares = torch.linalg.solve_ex(changes @ changes.mT + ridge, changes @ misses[..., -1:, :].mT).result
    return images[..., -1, :] - (shares * images.diff(dim=-2) / lengths).sum(-2)


def with_gradient(step: Callable[[Tensor], Tensor], solution: Tensor) -> Tensor:
    """The `solution`, with the gradient that it has through whatever else `step` depends on."""
    start = solution.detach().requires_grad_()
    image = step(start)

    def pulled_back(cotangent: Tensor) -> Tensor:
        return torch.autograd.grad(image, start, cotangent, retain_graph=True)[0]

    return _Implicit.apply(image, solution, pulled_back)


class _Implicit(torch.autograd.Function):
    """A change in `step` moves the solution by (I - J)⁻¹ of it, with J the step's Jacobian."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, solution: Tensor, pulled_back: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.pulled_back = pulled_back
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise InputError("A model with a link has no second derivatives. Leave out create_graph=True.")
        weight = 1 / grad.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        found, miss = accelerated(lambda x: grad + ctx.pulled_back(x), grad, weight, 1e-9)
        return found.masked_fill(~(miss < 1e-3).unsqueeze(-1), torch.nan), None, None
