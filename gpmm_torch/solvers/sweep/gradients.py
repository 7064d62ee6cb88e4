"""The gradient of the log density: the dense solver's ½ (ααᵀ - K⁻¹), on each front alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...devices import unrecorded
from .cells import Cells
from .factor import Factor, Solution, Whitened

if TYPE_CHECKING:
    from jaxtyping import Float


class Gradients(NamedTuple):
    """By the tensors of `Cells`, and by the right-hand side."""

    weights: Float[Tensor, "B T c+d"] | None
    prior: Float[Tensor, "B C c+d c+2*d"]
    noise: Float[Tensor, "B N"]
    rhs: Float[Tensor, "B N R"]


class _Share(NamedTuple):
    """One cell's part of the gradients, and of what they are made of."""

    by_weights: Float[Tensor, "B m c+d"]  # with no rows, unless it is wanted
    by_prior: Float[Tensor, "B 1 c+d c+2*d"]
    diagonal: Float[Tensor, "B k"]
    alpha: Float[Tensor, "B k R"]


def gradients(
    cells: Cells, factor: Factor, whitened: Whitened, grad: Float[Tensor, "B R"], with_weights: bool
) -> Gradients:
    """Of the columns' log densities, times `grad`. They are NaN where the factorisation failed."""
    grad = (grad + 0 * factor.jitter.unsqueeze(-1)).unsqueeze(1)
    with unrecorded(grad.device):
        shares = list(_shares(cells, factor, factor.substitute(whitened), grad, with_weights))[::-1]
    by_weights, by_prior, diagonal, alpha = (torch.cat(each, 1) for each in zip(*shares, strict=True))
    by_prior.narrow(-1, 0, cells.prior.shape[-2]).div_(2)
    by_noise = ((alpha.square() * grad).sum(-1) - grad.sum(-1) * diagonal) / 2
    return Gradients(by_weights if with_weights else None, by_prior, by_noise, -alpha * grad)


def _shares(
    cells: Cells, factor: Factor, solution: Solution, grad: Float[Tensor, "B 1 R"], with_weights: bool
) -> Iterator[_Share]:
    """From the last cell to the first."""
    total, priors, size = -grad.sum(-1, keepdim=True), cells.prior.unbind(1), cells.prior.shape[-2]
    for index, inverse in zip(reversed(range(len(priors))), factor.inverses(), strict=True):
        alpha, step = solution.fronts[index], factor.steps[index]
        columns = step.columns.narrow(2, 0, cells.prior.shape[-1])
        pulled = torch.bmm(alpha.mT, columns)
        pulled.narrow(2, size, step.doubt.shape[1]).sub_(solution.states[index].mT)
        # Twice the gradient by the front, times the columns.
        by_mixed = (inverse.product.narrow(2, 0, columns.shape[2]) * total).baddbmm_(alpha * grad, pulled)
        yield _Share(
            torch.bmm(by_mixed, priors[index].mT) if with_weights else columns[:, :0, :size],
            torch.bmm(columns.narrow(2, 0, size).mT, by_mixed).unsqueeze(1),
            inverse.diagonal,
            alpha.narrow(1, 0, step.lower.shape[1]),
        )


def pulls(cells: Cells, factor: Factor, solution: Solution) -> Float[Tensor, "B C c+2*d R"]:
    """What gives the posterior mean of a value, times its row of its cell's `prior`."""
    weights, parts = cells.weights.split_with_sizes(cells.layout.fronts, 1), []
    for step, own, alpha, state in zip(factor.steps, weights, *solution, strict=True):
        parts += [torch.bmm(own.mT, alpha), torch.baddbmm(state, step.known.mT, alpha, beta=-1)]
    return torch.cat(parts, 1).unflatten(1, (len(weights), -1))
