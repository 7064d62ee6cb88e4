"""The paper's recipe: one kernel, fitted by maximum likelihood. On points, it is a standard GP."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from gpytorch import kernels, means

from ..kernels.neural import NeuralNetworkKernel
from ..model import GPMM
from ..training import fit
from ..windows import Windows

KERNELS: dict[str, Callable[..., kernels.Kernel]] = {
    "rbf": kernels.RBFKernel,
    "matern12": partial(kernels.MaternKernel, 0.5),
    "matern32": partial(kernels.MaternKernel, 1.5),
    "matern52": partial(kernels.MaternKernel, 2.5),
    "nn": NeuralNetworkKernel,
}


@dataclass(frozen=True)
class Training:
    optimizer: Literal["adam", "lbfgs"] = "adam"
    steps: int = 1000
    learning_rate: float = 0.2
    lengthscales: Sequence[float] = ()  # to start from; with none, `fit` finds one start


class Likeliest(NamedTuple):
    """A fitted model's answer with its 95% band. Each field has a row for each signal."""

    mean: np.ndarray
    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    losses: np.ndarray  # (steps, signals)
    converged: np.ndarray

    @property
    def loss(self) -> np.ndarray:
        return np.nanmin(self.losses, 0)


def likeliest(
    windows: Windows,
    y: np.ndarray,
    x: np.ndarray,
    kernel: str,
    training: Training,
    device: torch.device | str = "cpu",
    weights: Any = "mean",
    measurement_noise: Any = 0.0,
) -> Likeliest:
    """For each row of `y`, the best of the fits from each starting lengthscale, at the points `x`."""
    batch = torch.Size([len(training.lengthscales) or 1, len(y)])
    base = KERNELS[kernel](batch_shape=batch)
    if training.lengthscales:
        base.lengthscale = torch.tensor(training.lengthscales).view(-1, 1, 1, 1).expand(*batch, 1, 1)
    model = GPMM(
        windows,
        np.broadcast_to(y, (*batch, len(windows))),
        kernels.ScaleKernel(base, batch_shape=batch),
        weights,
        measurement_noise=measurement_noise,
        mean=means.ConstantMean(batch_shape=batch),
    ).to(device)
    report = fit(model, training.steps, training.optimizer, learning_rate=training.learning_rate, warn=False)
    with torch.no_grad():
        prediction, mixing = model.predict(x), model.weights()
        mixing = mixing if mixing.shape[:-1] == batch else mixing.expand(*batch, *mixing.shape)
        fields = (prediction.mean, prediction.variance, *prediction.interval(), mixing)
    best = (report.loss.nan_to_num(torch.inf).argmin(0), torch.arange(len(y)))
    mean, variance, lower, upper, fitted = (field.detach().cpu()[best].numpy() for field in fields)
    losses = report.losses[:, *best].numpy()
    return Likeliest(mean, variance, lower, upper, fitted, losses, report.converged[best].numpy())


def at_centres(windows: Windows) -> Windows:
    """What a standard GP sees: each observation as one measurement at its window's centre."""
    return Windows.sliding(windows.middles[:, 0], 1)
