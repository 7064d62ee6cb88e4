"""A loss and its gradient for many rows at once, in the form that `minimise` takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

from .curvature import dot

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Loss(Protocol):
    def __call__(
        self, rows: Int[Tensor, " R"], z: Float[Tensor, "R P"], ceiling: Tensor | None = None, /
    ) -> tuple[Tensor, Tensor]:
        """The loss of each row at z, which is infinite where it is undefined, and its gradient.

        The gradient of a row will not be used if its loss is above the `ceiling`.
        """


@dataclass(frozen=True)
class Differentiated:
    """The `Loss` of a function of the rows and z, plus the cost of z under any normal priors about zero."""

    function: Callable[[Tensor, Tensor], Tensor]
    precision: Tensor | float = 0.0  # of those priors

    @torch.enable_grad()
    def __call__(self, rows: Tensor, z: Tensor, ceiling: Tensor | None = None) -> tuple[Tensor, Tensor]:
        leaf, pull = z.detach().requires_grad_(), self.precision * z.detach()
        loss = self.function(rows, leaf).add(dot(z.detach(), pull), alpha=0.5)
        (gradient,) = gradients(loss, [leaf], ceiling)
        return checked(loss, gradient + pull)


def gradients(loss: Float[Tensor, " R"], inputs: list[Tensor], ceiling: Tensor | None) -> list[Tensor]:
    """Zero if every row is above the `ceiling`, which saves half of a failed step. A GPU is not asked."""
    if ceiling is not None and loss.device.type == "cpu" and (loss > ceiling).all():
        return [torch.zeros_like(each) for each in inputs]
    return list(torch.autograd.grad(loss.sum(), inputs))


def checked(value: Float[Tensor, " R"], gradient: Float[Tensor, "R P"]) -> tuple[Tensor, Tensor]:
    """Where either is undefined, the loss is infinite and the gradient zero."""
    loss = (value.detach() + 0 * gradient.sum(-1)).nan_to_num(torch.inf, torch.inf, torch.inf)
    return loss, gradient.masked_fill((loss == torch.inf).unsqueeze(-1), 0.0)
