"""Windows and kernels for the banded solver's tests, long enough to need several cells."""

import copy

import numpy as np
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch.weights import mixing_weights
from tests import reference
from tests.reference import assert_close, scaled

F64 = torch.float64
N, M = 150, 4
X = torch.linspace(-6, N + 9, 41, dtype=F64)[torch.arange(41) * 17 % 41, None]  # unsorted, and past both ends


def scattered(*shape):
    return N * torch.rand(*shape, dtype=F64)


WINDOWS = {
    "even": lambda: gt.Windows.sliding(np.arange(N), M),
    "descending": lambda: gt.Windows.sliding(0.9 * np.arange(N)[::-1].copy(), M, spacing=0.37),
    "gaps, unsorted": lambda: gt.Windows.sliding(0.5 * torch.randperm(2 * N)[:N].double(), M, 0.5),
    "a long gap": lambda: gt.Windows.sliding(np.arange(N) + 1e5 * (np.arange(N) > 90), M),
    "duplicates": lambda: gt.Windows.sliding(np.repeat(np.arange(0.0, N, 3), 3), M, 1.0),
    "uneven": lambda: gt.Windows.sliding(scattered(N), M, 0.8, "end"),
    "arbitrary": lambda: gt.Windows(scattered(N, 1) + torch.randn(N, M, dtype=F64)),
    "nested": lambda: gt.Windows.ragged([i + np.arange(3.0) * (1 + 9 * (i % 40 == 0)) for i in range(N)]),
    "weeks": lambda: gt.Windows.ragged([1.4 * i + 0.2 * np.arange(5 - (i % 7 == 0)) for i in range(N)]),
    "intervals": lambda: gt.Windows.intervals(np.arange(N), np.arange(N) + 1 + np.arange(N) % 2, nodes=4),
    "points": lambda: gt.Windows(scattered(N, 1)),
    "one observation": lambda: gt.Windows([[0.0, 0.5, 1.0]]),
}


def matern(nu, lengthscale, outputscale=1.7, batch=()):
    return scaled(gk.MaternKernel(nu, batch_shape=torch.Size(batch)), lengthscale, outputscale)


def wave(kernel, period):
    cosine = gk.CosineKernel().double()
    cosine.period_length = period / 2
    return kernel * cosine


KERNELS = {
    "matern12": lambda: matern(0.5, 40.0),
    "matern32": lambda: matern(1.5, 2.0),
    "matern52": lambda: matern(2.5, 30.0),
    "rbf": lambda: scaled(gk.RBFKernel(), 0.9),
    "sum": lambda: (
        matern(1.5, 300.0) + wave(matern(2.5, 20.0), 7.0) + wave(matern(0.5, 9.0), 3.1) + matern(0.5, 0.3)
    ),
    "band and tail": lambda: wave(scaled(gk.RBFKernel(), 0.6), 2.0) + matern(1.5, 90.0),
    "compact": lambda: scaled(gk.PiecewisePolynomialKernel(), 5.0) + matern(2.5, 0.2),
    "quasi-periodic": lambda: scaled(gk.PeriodicKernel()) * scaled(gk.RBFKernel(), 0.8),
    "spectral mixture": lambda: gk.SpectralMixtureKernel(2).double(),
    "not stationary": lambda: scaled(gk.RBFKernel(), 0.7) * scaled(gt.NeuralNetworkKernel(), 50.0),
}


def banded(windows, kernel, y=None, weights=None, **options):
    """A model with random data, and random weights where they can be learnt."""
    windows = WINDOWS[windows]() if isinstance(windows, str) else windows
    kernel = KERNELS[kernel]() if isinstance(kernel, str) else kernel
    y = torch.randn(len(windows), dtype=F64) if y is None else y
    if weights is None and windows.measure is None:
        weights = gt.SoftmaxWeights(windows.size)
        weights.logits.data.normal_()
    return gt.GPMM(windows, y, kernel, weights, solver="banded", **options)


def dense_covariance(model):
    points, weights = model.windows.points, mixing_weights(model.weights)
    return reference.observation_covariance(
        model.kernel, points, weights, model.noise_model(), model.measurement_noise
    )


def dense_posterior(model, x=X):
    points, weights = model.windows.points, mixing_weights(model.weights)
    return reference.posterior(model.kernel, points, weights, dense_covariance(model), model.y, x)


def gradient(value, inputs):
    cotangent = torch.linspace(0.5, 1.5, value.numel(), dtype=value.dtype).view_as(value).to(value.device)
    parts = torch.autograd.grad(value, list(inputs), cotangent, retain_graph=True)
    return torch.cat([part.cpu().flatten() for part in parts])


def assert_exact(model, device="cpu", tolerance=1e-9, x=X):
    """The likelihood, mean and variance, and the gradients of all three, against the dense equations."""
    mean, joint = dense_posterior(model, x)
    variance = joint.diagonal(dim1=-2, dim2=-1).expand_as(mean)
    expected = reference.log_likelihood(dense_covariance(model), model.y), mean, variance
    gradients = [gradient(value, model.parameters()) for value in expected]
    model = copy.deepcopy(model).to(device)
    prediction = model.predict(x)
    found = model.log_marginal_likelihood(), prediction.mean, prediction.variance
    for value, wanted, wanted_gradient in zip(found, expected, gradients, strict=True):
        assert value.device == torch.device(device)
        assert_close(value, wanted, tolerance)
        assert_close(gradient(value, model.parameters()), wanted_gradient, tolerance)
