"""The gradient of the log density: the dense solver's ½ (ααᵀ - K⁻¹), on each front alone."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .cells import Cells
from .factor import Factor, Solution

if TYPE_CHECKING:
    from jaxtyping import Float


class Gradients(NamedTuple):
    """By the tensors of `Cells`, and by the right-hand side."""

    weights: Float[Tensor, "B T c+d"] | None
    prior: Float[Tensor, "B C c+d c+2*d"]
    noise: Float[Tensor, "B N"]
    rhs: Float[Tensor, "B N R"]


def gradients(
    cells: Cells, factor: Factor, solution: Solution, grad: Float[Tensor, "B R"], with_weights: bool
) -> Gradients:
    """Of the columns' log densities, times `grad`. They are NaN where the factorisation failed."""
    grad, size = (grad + 0 * factor.jitter.unsqueeze(-1)).unsqueeze(1), cells.prior.shape[-2]
    total, priors = -grad.sum(-1, keepdim=True), cells.prior.unbind(1)
    by_weights, by_prior, diagonals, alphas = [], [], [], []
    for index, inverse in zip(reversed(range(len(priors))), factor.inverses(), strict=True):
        alpha, step = solution.fronts[index], factor.steps[index]
        columns = step.columns.narrow(2, 0, cells.prior.shape[-1])
        pulled = torch.bmm(alpha.mT, columns)
        pulled.narrow(2, size, step.doubt.shape[1]).sub_(solution.states[index].mT)
        # Twice the gradient by the front, times the columns.
        by_mixed = (inverse.product.narrow(2, 0, columns.shape[2]) * total).baddbmm_(alpha * grad, pulled)
        by_prior.append(torch.bmm(columns.narrow(2, 0, size).mT, by_mixed))
        diagonals.append(inverse.diagonal)
        alphas.append(alpha.narrow(1, 0, step.lower.shape[1]))
        if with_weights:
            by_weights.append(torch.bmm(by_mixed, priors[index].mT))
    by_priors, alpha = torch.stack(by_prior[::-1], 1), torch.cat(alphas[::-1], 1)
    by_priors.narrow(-1, 0, size).div_(2)
    by_noise = ((alpha.square() * grad).sum(-1) + total[:, 0] * torch.cat(diagonals[::-1], 1)) / 2
    return Gradients(
        torch.cat(by_weights[::-1], 1) if with_weights else None, by_priors, by_noise, -alpha * grad
    )


def pulls(cells: Cells, factor: Factor, solution: Solution) -> Float[Tensor, "B C c+2*d R"]:
    """What gives the posterior mean of a value, times its row of its cell's `prior`."""
    weights, parts = cells.weights.split_with_sizes(cells.layout.fronts, 1), []
    for step, own, alpha, state in zip(factor.steps, weights, *solution, strict=True):
        parts += [torch.bmm(own.mT, alpha), torch.baddbmm(state, step.known.mT, alpha, beta=-1)]
    return torch.cat(parts, 1).unflatten(1, (len(weights), -1))
