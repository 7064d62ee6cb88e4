"""Damped Fisher scoring under a Gaussian prior, with the evidence by Laplace's approximation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Float

_STEPS = 60
_LONGEST = 2.0  # step in any parameter; a longer one can land where the likelihood is flat, and stay
_SETTLED = 0.02  # nats


class Mode(NamedTuple):
    parameters: Float[Tensor, "n"]
    evidence: float


def find_mode(
    loss: Callable[[Tensor], Tensor],
    score: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Float[Tensor, "n"],
    mean: Float[Tensor, "n"],
    covariance: Float[Tensor, "n n"],
) -> Mode:
    """`loss` is a negative log likelihood, and `score` gives its gradient and Fisher's information."""
    precision = covariance.inverse()

    def objective(theta: Tensor) -> float:
        return float((loss(theta) + (theta - mean) @ precision @ (theta - mean) / 2).nan_to_num(math.inf))

    theta, value, damping = start, objective(start), 1e-3
    for _ in range(_STEPS):
        gradient, information = score(theta)
        gradient, curvature, gain = gradient + precision @ (theta - mean), information + precision, 0.0
        while gain <= 0 and damping < 1e6:
            step = torch.linalg.solve_ex(curvature + damping * (information.diag() + 1).diag(), gradient)[0]
            tried = theta - step * (_LONGEST / step.abs().max()).clamp_max(1)
            gain = value - objective(tried)
            damping *= 1 / 8 if gain > 0 else 8
        if gain > 0:
            theta, value = tried, value - gain
        if gain <= 0 or (gain < _SETTLED and damping < 1e-2):
            break
    return Mode(theta, -value - float(curvature.slogdet()[1] - precision.logdet()) / 2)
