"""Adam and L-BFGS on many independent problems at once.

Those of `torch.optim` treat a batch as one problem, and its L-BFGS reads the loss back at every
step. Here each row has its own step size, line search and verdict, and every choice is a `where`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Trial(NamedTuple):
    """One evaluation. Where it failed, the loss is infinite and the gradient zero."""

    point: Float[Tensor, "G P"]
    loss: Float[Tensor, " G"]
    gradient: Float[Tensor, "G P"]

    def where(self, keep: Bool[Tensor, " G"], other: Trial) -> Trial:
        return Trial(*(rows(keep, mine, theirs) for mine, theirs in zip(self, other, strict=True)))


class Proposal(NamedTuple):
    point: Float[Tensor, "G P"]
    converged: Bool[Tensor, " G"]


def rows(condition: Bool[Tensor, " G"], chosen: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(condition.view(-1, *[1] * (chosen.dim() - 1)), chosen, otherwise)


class Adam:
    """Adam with a short memory, and a rate that falls when the loss stops falling.

    The gradient is exact, so there is no noise to average. But it shrinks by orders of magnitude
    during a fit, and the usual memory of 1,000 steps would shrink the steps with it.
    """

    _DECAYS = (0.8, 0.9)
    _ROUND = 10  # steps between verdicts
    _IDLE_ROUNDS = 3

    def __init__(self, start: Trial, rate: float, tolerance: float) -> None:
        self._largest_rate, self._tolerance, self._steps = rate, tolerance, 0
        self._rate = torch.full_like(start.loss, rate)
        self._mean, self._square = torch.zeros_like(start.point), torch.zeros_like(start.point)
        self._record, self._idle = start.loss, torch.zeros_like(start.loss)

    def propose(self, trial: Trial, best: Trial) -> Proposal:
        self._steps += 1
        retreat = trial.loss.isinf()
        if self._steps % self._ROUND == 0:
            idle = self._record - best.loss < self._tolerance
            self._record, self._idle = best.loss, (self._idle + 1) * idle
            retreat = retreat | (idle & (trial.loss > best.loss))
            self._rate = rows(trial.loss <= best.loss, 1.5 * self._rate, self._rate).clamp_max(
                self._largest_rate
            )
        trial = best.where(retreat, trial)
        self._rate = rows(retreat, 0.3 * self._rate, self._rate)
        first, second = self._DECAYS
        self._mean = rows(~retreat, self._mean, 0.0).lerp(trial.gradient, 1 - first)
        self._square = self._square.lerp(trial.gradient.square(), 1 - second)
        size = (self._square / (1 - second**self._steps)).sqrt() + 1e-8
        step = self._rate.unsqueeze(-1) * self._mean / ((1 - first**self._steps) * size)
        return Proposal(trial.point - step, self._idle >= self._IDLE_ROUNDS)


class LBFGS:
    """Limited-memory BFGS. Each step is one trial of a backtracking line search."""

    _MEMORY = 10
    _LONGEST_STEP = 2.0
    _IDLE_STEPS = 5

    def __init__(self, start: Trial, rate: float, tolerance: float) -> None:
        self._tolerance, self._base = tolerance, start
        self._moves = start.point.new_zeros(len(start.point), self._MEMORY, start.point.shape[-1])
        self._changes = torch.zeros_like(self._moves)
        self._scale = rate / start.gradient.abs().amax(-1).clamp_min(1e-8)
        self._idle = torch.zeros_like(start.loss)

    def propose(self, trial: Trial, best: Trial) -> Proposal:
        move, change = trial.point - self._base.point, trial.gradient - self._base.gradient
        promised, gain = -_dot(move, self._base.gradient), self._base.loss - trial.loss
        accepted = gain >= 1e-4 * promised
        self._remember(move, change, accepted)
        self._base = trial.where(accepted, self._base)
        # The minimum of the parabola through both losses and the first slope.
        shrink = (promised / (2 * (promised - gain))).nan_to_num().clamp(0.1, 0.5)
        step = rows(accepted, self._direction(), shrink.unsqueeze(-1) * move)
        idle = torch.maximum(promised, gain) < self._tolerance / 10
        self._idle = (self._idle + 1) * idle
        return Proposal(self._base.point + step, self._idle >= self._IDLE_STEPS)

    def _remember(self, move: Tensor, change: Tensor, accepted: Tensor) -> None:
        curvature = _dot(move, change)
        convex = accepted & (curvature > 1e-10 * move.norm(dim=-1) * change.norm(dim=-1))
        # Where the loss curves downwards the remembered curvature is stale: forget it, and stride out.
        concave = accepted & ~convex & (move != 0).any(-1)
        self._moves, self._changes = (
            rows(convex, torch.cat([new.unsqueeze(1), old[:, :-1]], 1), rows(~concave, old, 0.0))
            for new, old in ((move, self._moves), (change, self._changes))
        )
        stride = 3 * move.norm(dim=-1) / self._base.gradient.norm(dim=-1).clamp_min(1e-100)
        self._scale = rows(convex, curvature / _dot(change, change), rows(concave, stride, self._scale))

    def _direction(self) -> Float[Tensor, "G P"]:
        """-H g by the two-loop recursion. Pairs that are still empty change nothing."""
        curvatures = _dot(self._moves, self._changes).unsqueeze(-1)
        scaled = torch.where(curvatures > 0, self._moves / curvatures, 0.0)
        direction, shares = -self._base.gradient, []
        for move, change in zip(scaled.unbind(1), self._changes.unbind(1), strict=True):
            shares.append(_dot(move, direction).unsqueeze(-1))
            direction = direction - shares[-1] * change
        direction = self._scale.unsqueeze(-1) * direction
        for age in reversed(range(self._MEMORY)):
            overlap = _dot(self._changes[:, age], direction).unsqueeze(-1)
            direction = direction + shares[age] * self._moves[:, age] - overlap * scaled[:, age]
        return direction / (direction.abs().amax(-1, keepdim=True) / self._LONGEST_STEP).clamp_min(1)


OPTIMIZERS: dict[str, type[Adam | LBFGS]] = {"adam": Adam, "lbfgs": LBFGS}


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)
