"""The curvature of the loss from one factorisation, where differences of the gradient take one a parameter.

With α = K⁻¹r, let v and m be the slopes of Kα and of r along a parameter, for fixed α. The data stand in for
the traces in the Hessian, which leaves ½ vᵀK⁻¹v + mᵀK⁻¹m: the average information of Gilmour, Thompson and
Cullis. It nears the Hessian as the observations grow in number.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import chunks, moved
from ..kernels.lattice import SiteLattice
from ..process import blurred, sites_of
from ..solvers.base import System
from ..solvers.choose import choose_solver
from ..solvers.toeplitz import not_toeplitz
from ..training.curvature import where
from ..training.quasi_newton import Probes, root_of_inverse
from ..training.rows import every_row
from ..transfers import computed
from .ingredients.positive import KNEE
from .objective import Cases, Objective

if TYPE_CHECKING:
    from jaxtyping import Float

#: Observations with which it is rough, and differences cost little: without a link, and with one.
_FEW = (128, 512)


def covariance_root(
    objective: Objective, cases: Cases, z: Tensor, gradient: Tensor, guess: Tensor | None = None
) -> Float[Tensor, "R P P"]:
    """As `curvature_root`, by the average information where that is sound and saves time."""
    arguments = objective, cases, z, gradient, Probes.of(z, guess)
    return moved(root_of_inverse(computed(objective.signals.device, _hessian, *arguments)), z.device)


def _hessian(objective: Objective, cases: Cases, z: Tensor, gradient: Tensor, probes: Probes) -> Tensor:
    loss, rows = objective.bound(cases), every_row(len(z), z.device)
    if not _is_informed(objective, cases, z):
        return probes.by_differences(loss, rows, z, gradient)
    parts = [_information(objective, cases[r], z[r], probes.moves[r]) for r in objective.chunks(len(z))]
    # Where the data give a variance only an upper limit, the loss is exponential in its logarithm.
    are_variances = torch.tensor([name.endswith(("variance", "noise")) for name in objective.names])
    rates = pad(objective.unknowns.sds * are_variances, (0, objective.size - len(objective.names)))
    rates = moved(rates, z.device)[cases.signal]
    hessian = probes.hessian(torch.cat(parts)) + torch.diag_embed(1 + (rates * (gradient - z)).clamp_min(0))
    if KNEE.name not in objective.names:
        return hessian
    # A knee bends the residual itself. Its curvature is measured, along the valley that the others leave it.
    knee = objective.names.index(KNEE.name)
    axis = torch.eye(objective.size, dtype=z.dtype, device=z.device)[knee]
    length = probes.moves[:, knee, knee]
    valley = torch.linalg.solve_ex(
        torch.where(axis.unsqueeze(-1) > 0, axis, hessian), axis.expand_as(z)[..., None]
    )[0]
    value, slope = loss(rows, z + length.unsqueeze(-1) * valley[..., 0])
    miss = ((slope - gradient) / length.unsqueeze(-1)).unsqueeze(-1) - hessian @ valley
    mending = where(value.isfinite(), (miss - axis.unsqueeze(-1) * (valley.mT @ miss) / 2) * axis, 0.0)
    return hessian + mending + mending.mT


def _is_informed(objective: Objective, cases: Cases, z: Tensor) -> bool:
    """The products with K need a lattice. A Toeplitz matrix is factorised for the price of one of them."""
    if not objective.batched or objective.signals.windows.count <= _FEW[KNEE.name in objective.names]:
        return False
    prior, system = objective.outline(cases, z)
    is_plain = not isinstance(prior.log_density, Tensor)  # a further prior has a curvature of its own
    return is_plain and objective.lattice(cases, z) is not None and bool(not_toeplitz(system))


def _information(objective: Objective, cases: Cases, z: Tensor, moves: Tensor) -> Float[Tensor, "R P P"]:
    """Of the likelihood, on the scale of the `moves`."""
    prior, rows = objective.model(cases, z)
    system, residual = prior.process.system(rows)
    conditioned = choose_solver(system, objective.solver).condition(system, residual)
    alpha, (count, size) = conditioned.solve(residual.unsqueeze(-1))[..., 0], z.shape
    row = torch.arange(count, device=z.device).repeat_interleave(size + 1)
    points, parts = torch.cat([z.unsqueeze(-2), z.unsqueeze(-2) + moves], -2).flatten(0, 1), []
    for some in chunks(len(row), 4 * alpha[0].numel() * system.windows.size):
        prior, rows = objective.model(cases[row[some]], points[some])
        system, residual = prior.process.system(rows)
        parts.append(torch.stack(torch.broadcast_tensors(times(system, alpha[row[some]]), residual), -1))
    values = torch.cat(parts).unflatten(0, (count, -1))
    columns = (values[:, 1:] - values[:, :1]).movedim(1, -1).flatten(-2)  # every v, and then every m
    products = (columns.mT @ conditioned.solve(columns)).sum(1)
    found = products[:, :size, :size] / 2 + products[:, size:, size:]
    # About the heights of a link, which follow the data, v and m are no longer independent.
    return found if prior.process.link is None else found - 2 * products[:, :size, size:]


def times(system: System, alpha: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch N"]:
    """K_y α, for sites on a lattice."""
    lattice = SiteLattice.of(system.windows, system.latent)
    assert lattice is not None
    at_sites = lattice.times(system.measured, system.pulls(alpha))
    product = blurred(at_sites, sites_of(system.windows), system.weights) + system.noise * alpha
    return product if system.observed is None else product * system.observed
