"""The gamma distribution by its mean and variance, through normal scores.

It stands for the posterior of a positive value. Its logarithm peaks at the log of its mean, so it is
what Laplace's approximation in log space implies, and its mean is the linearised one, which adds up.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.special import gammainc, gammaincc, ndtr

#: From this shape on, the cube root is taken as normal (Wilson and Hilferty): right to 1e-3 in probability.
_CUBE_ROOT = 8.0
_LEAST_SHAPE = 0.02  # below it, the 97.5% point would soon fall under the mean
_NEWTON_STEPS = 12


def cdf(mean: Tensor, variance: Tensor, x: Tensor) -> Tensor:
    shape, ratio = _shape(mean, variance), (x / mean.clamp_min(_tiny(mean))).clamp(0, 1e30)
    probability = ndtr(3 * shape.sqrt() * (ratio ** (1 / 3) - 1 + 1 / (9 * shape)))
    small = shape < _CUBE_ROOT
    return torch.where(small, gammainc(shape.clamp_max(_CUBE_ROOT), shape * ratio * small), probability)


def quantile(mean: Tensor, variance: Tensor, score: Tensor) -> Tensor:
    """The value that is as far into the distribution as `score` is into the standard normal."""
    shape, score = torch.broadcast_tensors(_shape(mean, variance).double(), score.double().clamp(-7, 7))
    ratio, small = _by_cube_root(shape, score), shape < _CUBE_ROOT
    if small.any():
        ratio = ratio.masked_scatter(small, _by_newton(shape[small], score[small]))
    return mean * ratio.to(mean.dtype)


def _tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.5


def _shape(mean: Tensor, variance: Tensor) -> Tensor:
    return (mean.square() / variance.clamp_min(_tiny(mean))).clamp(_LEAST_SHAPE, 1e24)


def _by_cube_root(shape: Tensor, score: Tensor) -> Tensor:
    return (1 - 1 / (9 * shape) + score / (3 * shape.sqrt())).clamp_min(0) ** 3


def _by_newton(shape: Tensor, score: Tensor) -> Tensor:
    """Over the mean. torch cannot differentiate by the shape, so gradients are central differences."""

    def solved(shape: Tensor, score: Tensor) -> Tensor:
        upper, target = score > 0, torch.special.log_ndtr(-score.abs())
        near_zero = (torch.special.log_ndtr(score) + torch.lgamma(shape + 1)) / shape
        log_x = torch.maximum(near_zero, (shape * _by_cube_root(shape, score)).log())
        for _ in range(_NEWTON_STEPS):  # the log of either tail is concave in log x
            x = log_x.exp()
            tail = torch.where(upper, gammaincc(shape, x), gammainc(shape, x)).log()
            step = (tail - target) * (tail - shape * log_x + x + torch.lgamma(shape)).exp()
            log_x = torch.where(
                near_zero < -40, near_zero, log_x + torch.where(upper, step, -step).clamp_max(3)
            )
        return log_x - shape.log()

    with torch.no_grad():
        value = solved(shape, score)
    if torch.is_grad_enabled() and (shape.requires_grad or score.requires_grad):
        with torch.no_grad():
            by_shape = (solved(1.0001 * shape, score) - solved(0.9999 * shape, score)) / (2e-4 * shape)
            by_score = (solved(shape, score + 1e-4) - solved(shape, score - 1e-4)) / 2e-4
        value = value + by_shape * (shape - shape.detach()) + by_score * (score - score.detach())
    return value.exp()
