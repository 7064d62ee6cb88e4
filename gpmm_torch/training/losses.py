"""A negative log posterior and its gradient for many rows at once, in the form that `minimise` takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Loss(Protocol):
    def __call__(
        self, rows: Int[Tensor, " R"], z: Float[Tensor, "R P"], ceiling: Tensor | None = None, /
    ) -> tuple[Tensor, Tensor]:
        """The loss of each row at z, which is infinite where it is undefined, and its gradient.

        The gradient of a row means nothing if its loss is infinite, or above the `ceiling`.
        """


@dataclass(frozen=True)
class Differentiated:
    """The `Loss` of a log likelihood of the rows and z, under normal priors about zero."""

    log_likelihood: Callable[[Tensor, Tensor], Tensor]
    precision: Tensor | None = None  # of those priors, unless they are standard

    @torch.enable_grad()
    def __call__(self, rows: Tensor, z: Tensor, ceiling: Tensor | None = None) -> tuple[Tensor, Tensor]:
        leaf, pull = z.detach().requires_grad_(), None if self.precision is None else self.precision * z
        loss, (gradient,) = with_gradients(self.log_likelihood(rows, leaf), leaf, (), ceiling, pull)
        return loss, gradient


def loss_of(log_likelihood: Float[Tensor, " R"], z: Tensor, pull: Tensor | None = None) -> Tensor:
    """Infinite where it is undefined. Unless the priors are standard, `pull` is z times their precision."""
    row, column = z.unsqueeze(-2), (z if pull is None else pull).unsqueeze(-1)
    loss = torch.baddbmm(log_likelihood.view(-1, 1, 1), row, column, beta=-1, alpha=0.5)
    return loss.view(-1).nan_to_num(torch.inf, torch.inf, torch.inf)


def with_gradients(
    log_likelihood: Float[Tensor, " R"],
    z: Float[Tensor, "R P"],
    others: Sequence[Tensor],
    ceiling: Tensor | None = None,
    pull: Tensor | None = None,
) -> tuple[Tensor, list[Tensor]]:
    """The `loss_of` z, and gradients: the log likelihood's by the `others`, then any of the loss by z.

    They are zero if every row is above the `ceiling`, which saves half of a failed step. A GPU is not asked.
    """
    value, point, inputs = log_likelihood.detach(), z.detach(), [*others, *[z] * z.requires_grad]
    if ceiling is not None and z.device.type == "cpu":
        loss = loss_of(value, point, pull)
        if (loss > ceiling).all():
            return loss, [torch.zeros_like(each) for each in inputs]
    # Given a gradient for each row in place of their sum, torch would take half a second to import sympy.
    gradients = list(torch.autograd.grad(log_likelihood.sum(), inputs))
    if z.requires_grad:
        gradients[-1] = (point if pull is None else pull) - gradients[-1]
        value = value.add(gradients[-1].sum(-1), alpha=0)  # undefined where the gradient is
    return loss_of(value, point, pull), gradients
