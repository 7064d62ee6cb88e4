"""The paper's equations, written out densely in float64 on GPyTorch's own kernels."""

import math

import torch
from gpytorch import kernels

from gpmm_torch.model import process_of


def problem_of(model):
    """The system and the residual that a model hands to its solver."""
    return process_of(model, model.y.dtype).system(model._rows())


def scaled(base, lengthscale=1.3, outputscale=1.7):
    kernel = kernels.ScaleKernel(base, batch_shape=base.batch_shape).double()
    base.lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64)
    kernel.outputscale = torch.as_tensor(outputscale, dtype=torch.float64)
    return kernel


def gram(kernel, x1, x2):
    """K_f between (..., n, D) points. Pair by pair, since GPyTorch's matrices lose digits near zero lag."""
    batch = torch.broadcast_shapes(kernel.batch_shape, x1.shape[:-2], x2.shape[:-2])
    a, b = torch.broadcast_tensors(x1.unsqueeze(-2), x2.unsqueeze(-3))
    pairs = (x.flatten(-3, -2).expand(*batch, -1, -1) for x in (a, b))
    return kernel(*pairs, diag=True).unflatten(-1, a.shape[-3:-1])


def observation_covariance(kernel, points, weights, noise=0.0, measurement_noise=0.0):
    """K_y for points (..., N, M, D) and weights that broadcast against (..., N, M)."""
    n, m = points.shape[-3:-1]
    flat = points.flatten(-3, -2)
    same = (flat.unsqueeze(-2) - flat.unsqueeze(-3)).abs().amax(-1) < 1e-12
    k = (
        gram(kernel, flat, flat)
        + torch.as_tensor(measurement_noise, dtype=torch.float64)[..., None, None] * same
    )
    w = weights * torch.ones(n, m, dtype=torch.float64)
    mixed = torch.einsum("...ia,...iajb,...jb->...ij", w, k.unflatten(-1, (n, m)).unflatten(-3, (n, m)), w)
    return mixed + torch.diag_embed(noise * torch.ones(n, dtype=torch.float64))


def log_likelihood(covariance, residual):
    fit = (residual * torch.linalg.solve(covariance, residual.unsqueeze(-1)).squeeze(-1)).sum(-1)
    return -(fit + torch.logdet(covariance) + residual.shape[-1] * math.log(2 * math.pi)) / 2


def posterior(kernel, points, weights, covariance, residual, x):
    """Mean and covariance of f at x (P, D)."""
    cross = (
        gram(kernel, x, points.flatten(-3, -2)).unflatten(-1, points.shape[-3:-1]) * weights.unsqueeze(-3)
    ).sum(-1)
    gain = torch.linalg.solve(covariance, cross.mT.expand(*covariance.shape[:-1], -1)).mT
    return (gain @ residual.unsqueeze(-1)).squeeze(-1), gram(kernel, x, x) - gain @ cross.mT


def assert_close(actual, expected, tolerance=1e-9):
    """Agreement relative to the largest expected value."""
    actual, expected = (torch.as_tensor(t).detach().cpu().double() for t in (actual, expected))
    torch.testing.assert_close(
        actual, expected, rtol=0, atol=tolerance * max(float(expected.abs().max()), 1e-300)
    )
