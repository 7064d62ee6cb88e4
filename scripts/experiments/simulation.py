"""Known signals, and what a sensor would make of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpmm_torch.demo.simulation import observe
from gpmm_torch.errors import ConfigError

from .config import Config, Signal


class Scene(NamedTuple):
    """One row for each seed. The truth is at 0, 1, 2, ..., and y at the windows' `centres`."""

    truth: np.ndarray
    centres: np.ndarray
    y: np.ndarray
    weights: np.ndarray


def simulate(config: Config, recording: np.ndarray | None = None) -> Scene:
    sensor = config.sensor
    size = len(sensor.weights)
    length = sensor.stride * (sensor.observations - 1) + size
    generators = [np.random.default_rng(seed) for seed in range(config.seeds)]
    truth = np.stack([_signal(config.signal, length, recording, generator) for generator in generators])
    weights, y = np.divide(sensor.weights, sum(sensor.weights)), []
    for row, generator in zip(truth, generators, strict=True):
        measured = row + generator.normal(0, sensor.measurement_noise**0.5, length)
        y.append(observe(measured, weights, sensor.noise**0.5, generator, sensor.stride))
    centres = sensor.stride * np.arange(sensor.observations) + (size - 1) / 2
    return Scene(truth, centres, np.stack(y), weights)


def _signal(
    signal: Signal, length: int, recording: np.ndarray | None, generator: np.random.Generator
) -> np.ndarray:
    x = np.arange(length)
    if signal.kind == "step":
        return 1.0 * (x > generator.uniform(length / 3, 2 * length / 3))
    if signal.kind == "smooth":
        # The symmetric root is unique, so a seed gives the same draw whatever signs LAPACK chooses.
        values, vectors = np.linalg.eigh(np.exp(-(((x[:, None] - x) / signal.lengthscale) ** 2) / 2))
        return (vectors * np.sqrt(values.clip(0))) @ (vectors.T @ generator.standard_normal(length))
    assert recording is not None
    if len(recording) < length:
        raise ConfigError(
            f"The windows span {length} samples, but {signal.path} has {len(recording)}. "
            "Lower sensor.observations or sensor.stride."
        )
    return recording[generator.integers(len(recording) - length + 1) + x]
