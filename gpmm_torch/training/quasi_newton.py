"""Many small minimisations at once. Each row follows exactly the path that it would follow alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

#: (rows, z) -> the loss of each row at z and its gradient. The loss is infinite where it is undefined.
Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_LONGEST_STEP = 1.0  # in standard deviations of the prior


class Minima(NamedTuple):
    z: Float[Tensor, "R P"]
    loss: Float[Tensor, " R"]
    gradient: Float[Tensor, "R P"]
    covariance: Float[Tensor, "R P P"]  # the running estimate of the inverse Hessian
    converged: Bool[Tensor, " R"]


def minimise(
    loss: Loss,
    z: Float[Tensor, "R P"],
    covariance: Float[Tensor, "R P P"] | None = None,
    *,
    steps: int,
    tolerance: float,
    give_up: Callable[[Tensor], Tensor] | None = None,
) -> Minima:
    """BFGS, with one evaluation a step: a row whose step fails shortens it while the others go on.

    A row stops when less than `tolerance` nats are left to gain, or when it is crawling towards a
    loss above `give_up(all the losses)`. Stopped rows cost nothing.
    """
    rows = torch.arange(len(z), device=z.device)
    value, gradient = loss(rows, z)
    if covariance is None:
        root = curvature_root(loss, rows, z, gradient)
        covariance = root @ root.mT
    state = [tensor.clone() for tensor in (z, value, gradient, covariance)]
    reach, pace = torch.ones_like(value), torch.full_like(value, torch.inf)
    converged, running = torch.zeros_like(value, dtype=torch.bool), value.isfinite()
    for step in range(steps):
        if step % (1 if z.device.type == "cpu" else 4) == 0:  # a GPU stalls on the question
            rows = running.nonzero()[:, 0]
            if len(rows) == 0:
                break
        here, value, gradient, covariance = (tensor[rows] for tensor in state)
        direction = -(covariance @ gradient.unsqueeze(-1))[..., 0]
        move = direction * (reach[rows] / (direction.abs().amax(-1) / _LONGEST_STEP).clamp_min(1)).unsqueeze(
            -1
        )
        trial, slope = loss(rows, here + move)
        promised, gained = -(gradient * move).sum(-1), value - trial
        accepted = (gained >= 1e-4 * promised) & running[rows]
        covariance = _updated(covariance, move, slope - gradient, accepted)
        gradient = torch.where(accepted.unsqueeze(-1), slope, gradient)
        moved = (
            here + move * accepted.unsqueeze(-1),
            torch.where(accepted, trial, value),
            gradient,
            covariance,
        )
        for tensor, new in zip(state, moved, strict=True):
            tensor[rows] = new
        shrink = (promised / (2 * (promised - gained))).nan_to_num(0.1).clamp(0.1, 0.5)
        reach[rows] = torch.where(accepted, 1.0, reach[rows] * shrink)
        left = (gradient * (covariance @ gradient.unsqueeze(-1))[..., 0]).sum(-1) / 2
        done = (accepted & (left < tolerance) & (gained < 3 * tolerance)) | (promised < 1e-3 * tolerance)
        converged[rows] |= done & running[rows]
        pace[rows] = torch.where(
            accepted, torch.maximum(gained, 0.6 * pace[rows].nan_to_num(posinf=0)), pace[rows]
        )
        running &= ~converged
        if give_up is not None and step >= 3:
            running &= state[1] - 10 * pace < give_up(state[1])
    return Minima(state[0], state[1], state[2], state[3], converged)


def _updated(covariance: Tensor, move: Tensor, change: Tensor, accepted: Tensor) -> Tensor:
    """The BFGS update. Where the loss curved down along the move, the next one is longer instead."""
    curvature = (move * change).sum(-1)
    sound = accepted & (curvature > 1e-10 * move.norm(dim=-1) * change.norm(dim=-1))
    inverse = torch.where(sound, 1 / curvature, 0.0)[:, None, None]
    pushed = covariance @ torch.where(sound.unsqueeze(-1), change, 0.0).unsqueeze(-1)
    outer, mixed = move.unsqueeze(-1) * move.unsqueeze(-2), pushed * move.unsqueeze(-2)
    stretch = inverse * (1 + inverse * (change.unsqueeze(-2) @ pushed))
    updated = covariance + stretch * outer - inverse * (mixed + mixed.mT)
    return torch.where((accepted & ~sound)[:, None, None], 2 * covariance, updated)


def curvature_root(
    loss: Loss,
    rows: Int[Tensor, " R"],
    z: Float[Tensor, "R P"],
    gradient: Float[Tensor, "R P"],
    guess: Float[Tensor, "R P P"] | None = None,
) -> Float[Tensor, "R P P"]:
    """The symmetric root of the inverse Hessian, by differences of the gradient, no wider than the prior.

    With a `guess` at that inverse, the differences span a fair share of the posterior, and so are
    clear of the gradient's rounding error however sharp the posterior is.
    """
    count, size = z.shape
    identity = torch.eye(size, dtype=z.dtype, device=z.device)
    if guess is None:
        moves, undo = 1e-3 * identity.expand(count, -1, -1), 1e3 * identity
    else:
        values, vectors = torch.linalg.eigh(guess.nan_to_num(0, 0, 0))
        lengths = 0.1 * values.clamp(1e-10, 1).sqrt().unsqueeze(-2)
        moves, undo = (vectors * lengths) @ vectors.mT, (vectors / lengths) @ vectors.mT
    values, slopes = loss(rows.repeat_interleave(size), (z.unsqueeze(-2) + moves).flatten(0, 1))
    changes = (slopes.view(count, size, size) - gradient.unsqueeze(-2)) * values.isfinite().view(
        count, size, 1
    )
    # Symmetrised on the scale of the moves, where the errors of stiff and soft directions are alike.
    scaled = changes @ moves
    return root_of_inverse(undo @ (scaled + scaled.mT) @ undo / 2)


def root_of_inverse(precision: Float[Tensor, "R P P"]) -> Float[Tensor, "R P P"]:
    values, vectors = torch.linalg.eigh(precision.nan_to_num(0, 0, 0))
    return (vectors * values.abs().clamp_min(1).rsqrt().unsqueeze(-2)) @ vectors.mT


def differentiated(
    loss: Callable[[Tensor, Tensor], Tensor], rows: Tensor, z: Tensor
) -> tuple[Tensor, Tensor]:
    """A loss and its gradient in the form that `minimise` takes."""
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        value = loss(rows, z)
        (gradient,) = torch.autograd.grad(value.sum(), z)
    sound = value.isfinite() & gradient.isfinite().all(-1)
    return torch.where(sound, value.detach(), torch.inf), torch.where(sound.unsqueeze(-1), gradient, 0.0)
