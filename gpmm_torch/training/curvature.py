"""Two ways for a quasi-Newton search to remember how the loss curves: whole, or by its latest steps."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_MEMORY = 10


class Secant(NamedTuple):
    """What one step has shown."""

    move: Float[Tensor, "R P"]
    change: Float[Tensor, "R P"]  # of the gradient
    curvature: Float[Tensor, " R"]  # along the move
    accepted: Bool[Tensor, " R"]
    convex: Bool[Tensor, " R"]  # accepted, and with a curvature that is clearly positive

    @classmethod
    def of(cls, move: Tensor, change: Tensor, accepted: Tensor, least: Tensor) -> Secant:
        curvature = dot(move, change)
        return cls(move, change, curvature, accepted, accepted & (curvature > least))


class InverseHessian(NamedTuple):
    """BFGS's matrix. It suits a few dozen parameters, and estimates their posterior covariance."""

    covariance: Float[Tensor, "R P P"]

    def direction(self, gradient: Tensor) -> Float[Tensor, "R P"]:
        column = gradient.unsqueeze(-1)
        return torch.baddbmm(column, self.covariance, column, beta=0, alpha=-1)[..., 0]

    def updated(self, secant: Secant, gradient: Tensor) -> InverseHessian:
        """Where the loss curved down, the next move is longer."""
        move, change = secant.move.unsqueeze(-1), secant.change.unsqueeze(-1)
        scaled = move / secant.curvature[:, None, None]
        miss = torch.baddbmm(move, self.covariance, change, alpha=-1)
        half = miss.addcmul(miss.mT @ change, scaled, value=-0.5)
        updated = self.covariance.addcmul(half, scaled.mT).addcmul_(scaled, half.mT)
        otherwise = self.covariance.addcmul(self.covariance, secant.accepted[:, None, None])
        return InverseHessian(where(secant.convex, updated, otherwise))


class RecentSteps(NamedTuple):
    """L-BFGS's pairs, latest first, in memory linear in the number of parameters."""

    moves: Float[Tensor, "R age P"]
    changes: Float[Tensor, "R age P"]
    scale: Float[Tensor, " R"]  # of the inverse Hessian, in the directions that no pair covers

    @classmethod
    def none(cls, gradient: Float[Tensor, "R P"], first_step: float) -> RecentSteps:
        empty = gradient.new_zeros(len(gradient), _MEMORY, gradient.shape[-1])
        return cls(empty, empty, first_step / gradient.abs().amax(-1).clamp_min(1e-8))

    def direction(self, gradient: Tensor) -> Float[Tensor, "R P"]:
        """By the two-loop recursion. Pairs that are still empty change nothing."""
        curvatures = dot(self.moves, self.changes).unsqueeze(-1)
        scaled = torch.where(curvatures > 0, self.moves / curvatures, 0.0)
        direction, shares = -gradient, []
        for move, change in zip(scaled.unbind(1), self.changes.unbind(1), strict=True):
            shares.append(dot(move, direction).unsqueeze(-1))
            direction = direction - shares[-1] * change
        direction = self.scale.unsqueeze(-1) * direction
        for age in reversed(range(_MEMORY)):
            overlap = dot(self.changes[:, age], direction).unsqueeze(-1)
            direction = direction + shares[age] * self.moves[:, age] - overlap * scaled[:, age]
        return direction

    def updated(self, secant: Secant, gradient: Tensor) -> RecentSteps:
        """Where the loss curved down, the stale pairs are forgotten, and the next move is longer."""
        move, change, curvature, accepted, convex = secant
        concave = accepted & ~convex & (move != 0).any(-1)
        moves, changes = (
            where(convex, torch.cat([new.unsqueeze(1), old[:, :-1]], 1), where(~concave, old, 0.0))
            for new, old in ((move, self.moves), (change, self.changes))
        )
        stride = 3 * move.norm(dim=-1) / gradient.norm(dim=-1).clamp_min(1e-100)
        scale = where(convex, curvature / dot(change, change), where(concave, stride, self.scale))
        return RecentSteps(moves, changes, scale)


Curvature = InverseHessian | RecentSteps


def where(condition: Bool[Tensor, " R"], chosen: Tensor, otherwise: Tensor | float) -> Tensor:
    """`torch.where`, row by row."""
    return torch.where(condition.view(-1, *[1] * (chosen.dim() - 1)), chosen, otherwise)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(-2) @ b.unsqueeze(-1))[..., 0, 0]
