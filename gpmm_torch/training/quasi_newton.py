"""Many small minimisations at once. Each row follows exactly the path that it would follow alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..devices import number
from .curvature import Curvature, InverseHessian, Secant, dot, where
from .losses import Loss
from .rows import every_row, replaced, taken

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_STRIDE = 4  # steps, after which a row's progress is judged
_PATIENCE = 2.5  # times its gain in the last stride, which a row is taken to have ahead of it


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
        direction = curvature.direction(gradient)
        return cls(z, loss, gradient, _shortened(direction, _reach(direction)), curvature)

    def take(self, rows: Tensor) -> Search:
        curvature = type(self.curvature)(*(tensor[rows] for tensor in self.curvature))
        z, loss, gradient, move = (tensor[rows] for tensor in self[:-1])
        return Search(z, loss, gradient, move, curvature)

    def after(self, move: Tensor, loss: Tensor, gradient: Tensor, running: Tensor | bool = True) -> Step:
        """Given the `loss` and `gradient` at `z + move`. Rows that are not `running` stay where they are."""
        slope, gained = dot(self.gradient, move), self.loss - loss
        slight = -1e-4 * slope
        accepted = (gained >= slight) & running
        secant = Secant.of(move, gradient - self.gradient, accepted, slight)
        curvature = self.curvature.updated(secant, gradient)
        gradient = where(accepted, gradient, self.gradient)
        direction = curvature.direction(gradient)
        # A step that failed shrinks to the minimum of the parabola through both losses and the first slope.
        overshoot = number(2.0, loss).addcdiv(gained, slope, value=2).fmin(number(10.0, loss))
        excess = _reach(direction).where(accepted, overshoot)
        following = _shortened(where(accepted, direction, move), excess)
        z, loss = self.z.addcmul(move, accepted.unsqueeze(-1)), torch.where(accepted, loss, self.loss)
        # Where a step promised next to nothing, rounding error has the last word.
        left, most = torch.maximum(dot(gradient, direction) / -2, gained / 3), -1e3 * slope
        left = left.minimum(most).where(accepted, most)
        return Step(Search(z, loss, gradient, following, curvature), accepted, left)


def _reach(direction: Float[Tensor, "R P"]) -> Float[Tensor, " R"]:
    """No parameter may move by more than one: a standard deviation of its prior, or else a factor of e."""
    return torch.linalg.vector_norm(direction, torch.inf, -1)


def _shortened(move: Float[Tensor, "R P"], excess: Float[Tensor, " R"]) -> Tensor:
    return move / excess.clamp_min(1).unsqueeze(-1)


class Step(NamedTuple):
    search: Search
    accepted: Bool[Tensor, " R"]
    left: Float[Tensor, " R"]  # to gain, by a cautious estimate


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
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    if covariance is None:
        root = curvature_root(loss, live, z, gradient)
        covariance = root @ root.mT
    search, found = Search.start(z, value, gradient, InverseHessian(covariance)), None
    if not isinstance(tolerance, Tensor):
        tolerance = torch.full_like(value, tolerance)
    left, earlier = torch.inf - value, value  # NaN is left to a row that is undefined or given up

    def so_far() -> Minima:
        minima = Minima(*search[:3], search.curvature[0], left < tolerance)
        return minima if found is None else found.with_rows(live, minima)

    between_questions = min(_STRIDE, max(1, steps // 2))  # a GPU stalls when it is asked which rows still run
    for count in range(steps):
        if give_up is not None and count > 0 and count % _STRIDE == 0:
            losses = search.loss if found is None else replaced(found.loss, live, search.loss)
            hope = search.loss.lerp(earlier, -_PATIENCE)
            is_lost = (hope >= taken(give_up(losses), live)) & (search.loss < earlier) & (left >= tolerance)
            left, earlier = left.masked_fill(is_lost, torch.nan), search.loss
        running = left >= tolerance
        asks = z.device.type == "cpu" or (count > 0 and count % between_questions == 0)
        if asks and len(rows := running.nonzero()[:, 0]) < len(live):
            found = so_far()
            if len(rows) == 0:
                return found
            search, live, running = search.take(rows), live[rows], running[rows]
            tolerance, left, earlier = tolerance[rows], left[rows], earlier[rows]
        step = search.after(search.move, *loss(live, search.z + search.move, search.loss), running)
        search, left = step.search, step.left.where(running, left)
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
        return self.hessian(changes.where(values.view(count, size, 1) < torch.inf, 0.0) @ self.moves)

    def hessian(self, scaled: Float[Tensor, "R P P"]) -> Float[Tensor, "R P P"]:
        """From that on the scale of the moves. It is made symmetric there, where stiff and soft err alike."""
        return self.undo @ (scaled + scaled.mT) @ self.undo / 2


def root_of_inverse(precision: Float[Tensor, "R P P"]) -> Float[Tensor, "R P P"]:
    values, vectors = torch.linalg.eigh(precision.nan_to_num(0, 0, 0))
    return (vectors * values.abs().clamp_min(1).rsqrt().unsqueeze(-2)) @ vectors.mT
