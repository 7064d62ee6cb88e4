"""Adam and L-BFGS on many independent problems at once.

Those of `torch.optim` treat a batch as one problem, and its L-BFGS reads the loss back at every
step. Here each row has its own step size, line search and verdict, and every choice is a `where`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .curvature import RecentSteps, where
from .quasi_newton import Search

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Trial(NamedTuple):
    """One evaluation. Where it failed, the loss is infinite and the gradient zero."""

    point: Float[Tensor, "G P"]
    loss: Float[Tensor, " G"]
    gradient: Float[Tensor, "G P"]

    def where(self, keep: Bool[Tensor, " G"], other: Trial) -> Trial:
        return Trial(*(where(keep, mine, theirs) for mine, theirs in zip(self, other, strict=True)))


class Proposal(NamedTuple):
    point: Float[Tensor, "G P"]
    converged: Bool[Tensor, " G"]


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
            self._rate = where(trial.loss <= best.loss, 1.5 * self._rate, self._rate).clamp_max(
                self._largest_rate
            )
        trial = best.where(retreat, trial)
        self._rate = where(retreat, 0.3 * self._rate, self._rate)
        first, second = self._DECAYS
        self._mean = where(~retreat, self._mean, 0.0).lerp(trial.gradient, 1 - first)
        self._square = self._square.lerp(trial.gradient.square(), 1 - second)
        size = (self._square / (1 - second**self._steps)).sqrt() + 1e-8
        step = self._rate.unsqueeze(-1) * self._mean / ((1 - first**self._steps) * size)
        return Proposal(trial.point - step, self._idle >= self._IDLE_ROUNDS)


class LBFGS:
    """The quasi-Newton `Search`, with limited memory.

    That makes its estimate of what is left to gain a rough one, so its verdict must stand for some steps.
    """

    _IDLE_STEPS = 5

    def __init__(self, start: Trial, rate: float, tolerance: float) -> None:
        self._search = Search.start(*start, RecentSteps.none(start.gradient, rate))
        self._tolerance, self._idle = tolerance / 10, torch.zeros_like(start.loss)

    def propose(self, trial: Trial, best: Trial) -> Proposal:
        step = self._search.after(trial.point - self._search.z, trial.loss, trial.gradient)
        done = step.left < self._tolerance
        self._search, self._idle = step.search, (self._idle + done) * (done | ~step.accepted)
        return Proposal(step.search.z + step.search.move, self._idle >= self._IDLE_STEPS)


OPTIMIZERS: dict[str, type[Adam | LBFGS]] = {"adam": Adam, "lbfgs": LBFGS}
