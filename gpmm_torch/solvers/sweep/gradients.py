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
    layout, grad = cells.layout, (grad + 0 * factor.jitter.unsqueeze(-1)).unsqueeze(1)
    weights, priors = cells.weights.split_with_sizes(layout.fronts, 1), cells.prior.unbind(1)
    total, by_prior = -grad.sum(-1, keepdim=True), torch.empty_like(cells.prior)
    by_weights, by_noise, by_rhs = [], [], []
    for index, inverse in zip(reversed(range(len(weights))), factor.inverses(), strict=True):
        alpha, own, ended = solution.fronts[index], weights[index], layout.ended[index]
        scaled = alpha * grad
        twice = (inverse * total).baddbmm_(scaled, alpha.mT)  # the gradient by the front
        by_foretold = torch.bmm(twice, factor.steps[index].known)
        by_foretold.baddbmm_(scaled, solution.states[index].mT, alpha=-1)
        by_mixed = torch.cat([torch.bmm(twice, own), by_foretold], 2)
        by_prior[:, index] = torch.bmm(own.mT, by_mixed)
        by_noise.append(twice.diagonal(0, 1, 2).narrow(1, 0, ended) / 2)
        by_rhs.append(scaled.narrow(1, 0, ended))
        if with_weights:
            by_weights.append(torch.bmm(by_mixed, priors[index].mT))
    by_prior.narrow(-1, 0, by_prior.shape[-2]).div_(2)
    by_rows = torch.cat(by_noise[::-1], 1), torch.cat(by_rhs[::-1], 1).neg_()
    return Gradients(torch.cat(by_weights[::-1], 1) if with_weights else None, by_prior, *by_rows)


def pulls(cells: Cells, factor: Factor, solution: Solution) -> Float[Tensor, "B C c+2*d R"]:
    """What gives the posterior mean of a value, times its row of its cell's `prior`."""
    weights, parts = cells.weights.split_with_sizes(cells.layout.fronts, 1), []
    for step, own, alpha, state in zip(factor.steps, weights, *solution, strict=True):
        parts += [torch.bmm(own.mT, alpha), torch.baddbmm(state, step.known.mT, alpha, beta=-1)]
    return torch.cat(parts, 1).unflatten(1, (len(weights), -1))
