"""Many small minimisations at once. Each row follows exactly the path that it would follow alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .curvature import Curvature, InverseHessian, dot, where
from .losses import Loss
from .rows import every_row, replaced, taken

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Search(NamedTuple):
    """Backtracking line searches along quasi-Newton directions, at one evaluation a step.

    A row whose step fails shortens it while the others go on. Every choice is a `where`, so a step
    reads nothing back.
    """

    z: Float[Tensor, "R P"]
    loss: Float[Tensor, " R"]
    gradient: Float[Tensor, "R P"]
    move: Float[Tensor, "R P"]  # from z to the point to evaluate next
    curvature: Curvature

    @classmethod
    def start(cls, z: Tensor, loss: Tensor, gradient: Tensor, curvature: Curvature) -> Search:
        return cls(z, loss, gradient, _within_reach(curvature.direction(gradient)), curvature)

    def take(self, rows: Tensor) -> Search:
        curvature = type(self.curvature)(*(tensor[rows] for tensor in self.curvature))
        z, loss, gradient, move = (tensor[rows] for tensor in self[:-1])
        return Search(z, loss, gradient, move, curvature)

    def after(
        self,
        move: Tensor,
        loss: Tensor,
        gradient: Tensor,
        tolerance: Tensor | float,
        running: Tensor | bool = True,
    ) -> Step:
        """Given the `loss` and `gradient` at `z + move`. Rows that are not `running` stay where they are."""
        slope, gained = dot(self.gradient, move), self.loss - loss
        share = gained / slope  # -1 if the loss is straight, and -1/2 at the minimum of a parabola
        accepted = (gained >= -1e-4 * slope) & running
        curvature = self.curvature.updated(move, gradient - self.gradient, accepted, gradient)
        gradient = where(accepted, gradient, self.gradient)
        direction = curvature.direction(gradient)
        # To the minimum of the parabola through both losses and the first slope.
        shorter = move / (2 * (1 + share)).nan_to_num(10).clamp(2, 10).unsqueeze(-1)
        z, loss = self.z.addcmul(move, accepted.unsqueeze(-1)), torch.where(accepted, loss, self.loss)
        search = Search(z, loss, gradient, where(accepted, _within_reach(direction), shorter), curvature)
        left = torch.maximum(dot(gradient, direction) / -2, gained / 3)
        return Step(search, accepted, gained, (accepted & (left < tolerance)) | (-1e3 * slope < tolerance))


def _within_reach(direction: Float[Tensor, "R P"]) -> Tensor:
    """No parameter moves by more than one: a standard deviation of its prior, or else a factor of e."""
    return direction / torch.linalg.vector_norm(direction, torch.inf, -1, keepdim=True).clamp_min(1)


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

    def with_rows(self, rows: Int[Tensor, " K"], some: Iterable[Tensor]) -> Minima:
        return Minima(*(replaced(whole, rows, part) for whole, part in zip(self, some, strict=True)))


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
    live = every_row(len(z), z.device)
    value, gradient = first or loss(live, z)
    if covariance is None:
        root = curvature_root(loss, live, z, gradient)
        covariance = root @ root.mT
    search = Search.start(z, value, gradient, InverseHessian(covariance))
    running, converged = value < torch.inf, torch.zeros_like(value, dtype=torch.bool)
    found = Minima(z, value, gradient, covariance, converged)
    pace, tolerance = torch.full_like(value, torch.inf), torch.zeros_like(value) + tolerance

    between_questions = min(4, max(1, steps // 2))  # a GPU stalls when it is asked which rows still run

    def so_far() -> Minima:
        return found.with_rows(live, (*search[:3], *search.curvature, converged))

    for count in range(steps):
        asks = z.device.type == "cpu" or (count > 0 and count % between_questions == 0)
        if asks and len(rows := running.nonzero()[:, 0]) < len(live):
            found = so_far()
            if len(rows) == 0:
                return found
            search, live, tolerance = search.take(rows), live[rows], tolerance[rows]
            running, converged, pace = running[rows], converged[rows], pace[rows]
        trial = loss(live, search.z + search.move, search.loss)
        search, accepted, gained, done = search.after(search.move, *trial, tolerance, running)
        converged = torch.where(running, done, converged)
        running = running & ~done
        if give_up is not None:
            pace = torch.where(accepted, gained.maximum(0.6 * pace.nan_to_num(posinf=0)), pace)
            if count >= 3:
                limit = give_up(replaced(found.loss, live, search.loss))
                running = running & (search.loss.sub(pace, alpha=10) < taken(limit, live))
    return so_far()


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
