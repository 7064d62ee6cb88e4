"""The paper's comparison: its model beside a standard GP, with the same kernel, starts and optimiser."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from gpmm_torch import Windows, analysis
from gpmm_torch.demo.likeliest import Likeliest, at_centres, likeliest

from .config import Config
from .simulation import Scene


class Scores(NamedTuple):
    error: np.ndarray
    coverage: np.ndarray
    spectral_distance: np.ndarray
    log_density: np.ndarray


class Comparison(NamedTuple):
    config: Config
    scene: Scene
    mixture: Likeliest
    standard: Likeliest

    @property
    def inner(self) -> slice:
        """The samples scored: from the first centre to the last, so that neither model extrapolates."""
        return slice(int(np.ceil(self.scene.centres[0])), int(self.scene.centres[-1]) + 1)

    @property
    def error_ratio(self) -> np.ndarray:
        return self.scores(self.mixture).error / self.scores(self.standard).error

    def scores(self, estimate: Likeliest) -> Scores:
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
    windows = Windows.sliding(scene.centres, len(scene.weights), spacing=1.0)
    given = (scene.y, np.arange(scene.truth.shape[-1]), config.model.kernel, config.training, device)
    mixture = likeliest(windows, *given, weights, "learn" if config.sensor.measurement_noise else 0.0)
    return Comparison(config, scene, mixture, likeliest(at_centres(windows), *given))
