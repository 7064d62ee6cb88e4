"""The paper's comparison: its model beside a standard GP, with the same kernel, starts and optimiser."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels, means

from .. import analysis
from ..kernels.neural import NeuralNetworkKernel
from ..model import GPMM
from ..training import fit
from ..windows import Windows
from .config import Config, Training
from .simulation import Scene

_KERNELS: dict[str, Callable[..., kernels.Kernel]] = {
    "rbf": kernels.RBFKernel,
    "matern12": partial(kernels.MaternKernel, 0.5),
    "matern32": partial(kernels.MaternKernel, 1.5),
    "matern52": partial(kernels.MaternKernel, 2.5),
    "nn": NeuralNetworkKernel,
}


class Estimate(NamedTuple):
    """A fitted model's answer at every sample of the truth, with its 95% band."""

    mean: np.ndarray
    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    losses: np.ndarray  # (steps, seeds)
    converged: np.ndarray

    @property
    def loss(self) -> np.ndarray:
        return np.nanmin(self.losses, 0)


class Scores(NamedTuple):
    error: np.ndarray
    coverage: np.ndarray
    spectral_distance: np.ndarray
    log_density: np.ndarray


class Comparison(NamedTuple):
    config: Config
    scene: Scene
    mixture: Estimate
    standard: Estimate

    @property
    def inner(self) -> slice:
        """The samples scored: from the first centre to the last, so that neither model extrapolates."""
        return slice(int(np.ceil(self.scene.centres[0])), int(self.scene.centres[-1]) + 1)

    @property
    def error_ratio(self) -> np.ndarray:
        return self.scores(self.mixture).error / self.scores(self.standard).error

    def scores(self, estimate: Estimate) -> Scores:
        truth, mean, variance, lower, upper = (a[:, self.inner] for a in (self.scene.truth, *estimate[:4]))
        return Scores(
            analysis.mean_squared_error(truth, mean),
            analysis.coverage(truth, lower, upper),
            analysis.spectral_distance(truth, mean),
            analysis.log_predictive_density(truth, mean, variance),
        )


def compare(config: Config, scene: Scene, device: torch.device) -> Comparison:
    """Fit all seeds as one batch. They share no parameter, so each is fitted as if alone."""
    weights = scene.weights if config.model.weights == "true" else config.model.weights
    run = partial(estimate, scene, config.model.kernel, config.training, device)
    mixture = run(len(scene.weights), weights, "learn" if config.sensor.measurement_noise else 0.0)
    return Comparison(config, scene, mixture, run())


def estimate(
    scene: Scene,
    kernel: str,
    training: Training,
    device: torch.device,
    size: int = 1,
    weights: Any = "mean",
    measurement_noise: Any = 0.0,
) -> Estimate:
    """The best, by likelihood, of the fits from each starting lengthscale.

    By default it is a standard GP, which takes each observation for one measurement at its window's centre.
    """
    batch = torch.Size([len(training.lengthscales) or 1, len(scene.y)])
    base = _KERNELS[kernel](batch_shape=batch)
    if training.lengthscales:
        base.lengthscale = torch.tensor(training.lengthscales).view(-1, 1, 1, 1).expand(*batch, 1, 1)
    model = GPMM(
        Windows.sliding(scene.centres, size, spacing=1.0),
        np.broadcast_to(scene.y, (*batch, len(scene.centres))),
        kernels.ScaleKernel(base, batch_shape=batch),
        weights,
        measurement_noise=measurement_noise,
        mean=means.ConstantMean(batch_shape=batch),
    ).to(device)
    report = fit(model, training.steps, training.optimizer, learning_rate=training.learning_rate, warn=False)
    with torch.no_grad():
        prediction = model.predict(np.arange(scene.truth.shape[-1]))
        fields = (
            prediction.mean,
            prediction.variance,
            *prediction.interval(),
            model.weights().expand(*batch, -1),
        )
    best = (report.loss.nan_to_num(torch.inf).argmin(0), torch.arange(len(scene.y)))
    mean, variance, lower, upper, fitted = (field.detach().cpu()[best].numpy() for field in fields)
    losses = report.losses[:, *best].numpy()
    return Estimate(mean, variance, lower, upper, fitted, losses, report.converged[best].numpy())
