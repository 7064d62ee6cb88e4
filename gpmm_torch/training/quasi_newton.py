"""Many small minimisations at once. Each row follows exactly the path that it would follow alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .curvature import Curvature, InverseHessian, dot, where

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

#: (rows, z) -> the loss of each row at z and its gradient. The loss is infinite where it is undefined.
Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Search(NamedTuple):
    """Backtracking line searches along quasi-Newton directions, at one evaluation a step.

    A row whose step fails shortens it while the others go on. Every choice is a `where`, so a step
    reads nothing back.
    """

    z: Float[Tensor, "R P"]
    loss: Float[Tensor, " R"]
    gradient: Float[Tensor, "R P"]
    direction: Float[Tensor, "R P"]
    reach: Float[Tensor, " R"]  # the share of a full step that is tried next
    curvature: Curvature

    @classmethod
    def start(cls, z: Tensor, loss: Tensor, gradient: Tensor, curvature: Curvature) -> Search:
        return cls(z, loss, gradient, curvature.direction(gradient), torch.ones_like(loss), curvature)

    def take(self, rows: Tensor) -> Search:
        curvature = type(self.curvature)(*(tensor[rows] for tensor in self.curvature))
        z, loss, gradient, direction, reach = (tensor[rows] for tensor in self[:-1])
        return Search(z, loss, gradient, direction, reach, curvature)

    def move(self) -> Float[Tensor, "R P"]:
        """From `z` to the point to evaluate next. No parameter moves by more than one.

        That is a standard deviation of its prior, or a factor of e in one that is positive.
        """
        longest = torch.linalg.vector_norm(self.direction, torch.inf, -1)
        return self.direction * (self.reach / longest.clamp_min(1)).unsqueeze(-1)

    def after(
        self,
        move: Tensor,
        loss: Tensor,
        gradient: Tensor,
        tolerance: Tensor | float,
        running: Tensor | bool = True,
    ) -> Step:
        """Given the `loss` and `gradient` at `z + move`. Rows that are not `running` stay where they are."""
        promised, gained = -dot(self.gradient, move), self.loss - loss
        accepted = (gained >= 1e-4 * promised) & running
        curvature = self.curvature.updated(move, gradient - self.gradient, accepted, gradient)
        gradient = where(accepted, gradient, self.gradient)
        direction = curvature.direction(gradient)
        # The minimum of the parabola through both losses and the first slope.
        shrink = (promised / (2 * (promised - gained))).nan_to_num(0.1).clamp(0.1, 0.5)
        z, loss = self.z.addcmul(move, accepted.unsqueeze(-1)), torch.where(accepted, loss, self.loss)
        search = Search(
            z, loss, gradient, direction, (self.reach * shrink).masked_fill(accepted, 1), curvature
        )
        left = dot(gradient, direction) / -2
        done = (accepted & (left < tolerance) & (gained < 3 * tolerance)) | (promised < 1e-3 * tolerance)
        return Step(search, accepted, gained, done & running)


class Step(NamedTuple):
    search: Search
    accepted: Bool[Tensor, " R"]
    gained: Float[Tensor, " R"]
    done: Bool[Tensor, " R"]  # less than the tolerance is left to gain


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
    tolerance: Float[Tensor, " R"] | float,
    give_up: Callable[[Tensor], Tensor] | None = None,
    first: tuple[Tensor, Tensor] | None = None,
) -> Minima:
    """BFGS, by a `Search` from which rows drop out. Stopped rows cost nothing.

    A row stops when less than `tolerance` nats are left to gain, or when it is crawling towards a
    loss above `give_up(all the losses)`. The `first` loss and gradient may be known.
    """
    live = torch.arange(len(z), device=z.device)
    value, gradient = first or loss(live, z)
    if covariance is None:
        root = curvature_root(loss, live, z, gradient)
        covariance = root @ root.mT
    search = Search.start(z, value, gradient, InverseHessian(covariance))
    converged, running = torch.zeros_like(value, dtype=torch.bool), value.isfinite()
    found = Minima(*(tensor.clone() for tensor in (z, value, gradient, covariance, converged)))
    pace, tolerance = torch.full_like(value, torch.inf), torch.zeros_like(value) + tolerance

    def record() -> None:
        for whole, part in zip(found, (*search[:3], *search.curvature, converged), strict=True):
            whole[live] = part

    for count in range(steps):
        asks = z.device.type == "cpu" or (count > 0 and count % 4 == 0)  # a GPU stalls on the question
        if asks and len(rows := running.nonzero()[:, 0]) < len(live):
            record()
            if len(rows) == 0:
                return found
            search, live, tolerance = search.take(rows), live[rows], tolerance[rows]
            running, converged, pace = running[rows], converged[rows], pace[rows]
        move = search.move()
        search, accepted, gained, done = search.after(move, *loss(live, search.z + move), tolerance, running)
        converged, running = converged | done, running & ~done
        if give_up is not None:
            pace = torch.where(accepted, gained.maximum(0.6 * pace.nan_to_num(posinf=0)), pace)
            if count >= 3:
                found.loss[live] = search.loss
                running = running & (search.loss - 10 * pace < give_up(found.loss)[live])
    record()
    return found


def curvature_root(
    loss: Loss,
    rows: Int[Tensor, " R"],
    z: Float[Tensor, "R P"],
    gradient: Float[Tensor, "R P"],
    guess: Float[Tensor, "R P P"] | None = None,
) -> Float[Tensor, "R P P"]:
    """The symmetric root of the inverse Hessian, by differences of the gradient, no wider than the prior."""
    return root_of_inverse(Probes.of(z, guess).by_differences(loss, rows, z, gradient))


class Probes(NamedTuple):
    """The moves over which differences are taken, as a symmetric matrix, and its inverse.

    With a guess at the inverse Hessian they span a fair share of the posterior, and so are clear of
    rounding error however sharp the posterior is.
    """

    moves: Float[Tensor, "R P P"]
    undo: Float[Tensor, "#R P P"]

    @classmethod
    def of(cls, z: Float[Tensor, "R P"], guess: Float[Tensor, "R P P"] | None) -> Probes:
        if guess is None:
            identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
            return cls(1e-3 * identity.expand(len(z), -1, -1), 1e3 * identity.unsqueeze(0))
        values, vectors = torch.linalg.eigh(guess.nan_to_num(0, 0, 0))
        lengths = 0.1 * values.clamp(1e-10, 1).sqrt().unsqueeze(-2)
        return cls((vectors * lengths) @ vectors.mT, (vectors / lengths) @ vectors.mT)

    def by_differences(self, loss: Loss, rows: Tensor, z: Tensor, gradient: Tensor) -> Float[Tensor, "R P P"]:
        """The Hessian at z, from the gradient there and at each move from there."""
        count, size = z.shape
        values, slopes = loss(rows.repeat_interleave(size), (z.unsqueeze(-2) + self.moves).flatten(0, 1))
        changes = slopes.view(count, size, size) - gradient.unsqueeze(-2)
        return self.hessian((changes * values.isfinite().view(count, size, 1)) @ self.moves)

    def hessian(self, scaled: Float[Tensor, "R P P"]) -> Float[Tensor, "R P P"]:
        """From that on the scale of the moves. It is made symmetric there, where stiff and soft err alike."""
        return self.undo @ (scaled + scaled.mT) @ self.undo / 2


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
    return checked(value, gradient)


def checked(value: Float[Tensor, " R"], gradient: Float[Tensor, "R P"]) -> tuple[Tensor, Tensor]:
    """Where either is undefined, the loss is infinite and the gradient zero."""
    loss = (value.detach() + 0 * gradient.sum(-1)).nan_to_num(torch.inf, torch.inf, torch.inf)
    return loss, gradient.masked_fill((loss == torch.inf).unsqueeze(-1), 0.0)
