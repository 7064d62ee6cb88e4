"""An experiment as its TOML file states it. The dataclasses are the schema."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from gpmm_torch.demo.likeliest import Training
from gpmm_torch.errors import ConfigError

from .schema import build, reading

KernelName = Literal["rbf", "matern12", "matern32", "matern52", "nn"]


@dataclass(frozen=True)
class Signal:
    """The truth, sampled at 0, 1, 2, ..."""

    kind: Literal["smooth", "step", "file"]
    lengthscale: float = 2.5  # of "smooth", a draw from an RBF prior of unit variance
    path: str = ""  # of "file": one column of numbers, from which each seed takes a stretch
    source: str = ""  # where to download that file
    unit: str = "signal"


@dataclass(frozen=True)
class Sensor:
    observations: int
    weights: Sequence[float]  # the true ones, which are scaled to sum to one
    noise: float  # the variance of η
    measurement_noise: float = 0.0  # the variance of ε
    stride: int = 1  # samples from one window to the next


@dataclass(frozen=True)
class Model:
    kernel: KernelName = "rbf"
    weights: Literal["symmetric", "free", "true"] = "symmetric"


@dataclass(frozen=True)
class Config:
    title: str
    signal: Signal
    sensor: Sensor
    model: Model = Model()
    training: Training = dataclasses.field(default_factory=Training)
    seeds: int = 10


def read_config(path: Path) -> Config:
    with reading(path) as tables:
        config: Config = build(Config, tables)
        if min(config.sensor.weights, default=-1) < 0 or sum(config.sensor.weights) == 0:
            raise ConfigError("sensor.weights must have a positive weight and no negative one.")
        check_training(config.training)
        if config.sensor.observations < 2:
            raise ConfigError("sensor.observations must be at least 2.")
        if (config.signal.kind == "file") != bool(config.signal.path):
            raise ConfigError('signal.path goes with signal.kind = "file". Give both, or neither.')
    return config


def check_training(training: Training) -> None:
    if min(training.lengthscales, default=1) <= 0:
        raise ConfigError("training.lengthscales must all be positive.")
