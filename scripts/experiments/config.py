"""An experiment as its TOML file states it. The dataclasses are the schema."""

import dataclasses
import difflib
import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from gpmm_torch.demo.likeliest import Training
from gpmm_torch.errors import ConfigError

_MAY_BE_ZERO = {"noise", "measurement_noise"}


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
    kernel: Literal["rbf", "matern12", "matern32", "matern52", "nn"] = "rbf"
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
    try:
        config: Config = _build(Config, tomllib.loads(path.read_text(encoding="utf-8-sig")), "")
        if min(config.sensor.weights, default=-1) < 0 or sum(config.sensor.weights) == 0:
            raise ConfigError("sensor.weights must have a positive weight and no negative one.")
        if min(config.training.lengthscales, default=1) <= 0:
            raise ConfigError("training.lengthscales must all be positive.")
        if config.sensor.observations < 2:
            raise ConfigError("sensor.observations must be at least 2.")
        if (config.signal.kind == "file") != bool(config.signal.path):
            raise ConfigError('signal.path goes with signal.kind = "file". Give both, or neither.')
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}. Give a TOML file from configs/.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ConfigError(f"{path} is not valid TOML: {error}.") from error
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    return config


def _build(schema: Any, table: dict[str, Any], prefix: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(schema)}
    for key in table:
        if key not in fields:
            near = difflib.get_close_matches(key, fields, 1)
            remedy = f"Did you mean {near[0]}?" if near else f"Use one of {', '.join(fields)}."
            raise ConfigError(f"{prefix}{key} is an unknown key. {remedy}")
    for name, field in fields.items():
        if name not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise ConfigError(f"{prefix}{name} is missing, and has no default.")
    return schema(**{key: _checked(fields[key].type, value, prefix + key) for key, value in table.items()})


def _checked(kind: Any, value: Any, name: str) -> Any:
    if dataclasses.is_dataclass(kind):
        if isinstance(value, dict):
            return _build(kind, value, f"{name}.")
        good, wanted = False, f"a table, [{name}]"
    elif get_origin(kind) is Literal:
        good, wanted = value in get_args(kind), f"one of {', '.join(map(repr, get_args(kind)))}"
    elif get_origin(kind) is Sequence:
        good, wanted = isinstance(value, list) and all(map(_is_number, value)), "a list of numbers"
    elif kind is str:
        good, wanted = isinstance(value, str), "text"
    elif kind is int:
        good, wanted = type(value) is int and value > 0, "a whole number, at least 1"
    elif name.rpartition(".")[2] in _MAY_BE_ZERO:
        good, wanted = _is_number(value) and value >= 0, "a variance, zero or positive"
    else:
        good, wanted = _is_number(value) and value > 0, "a positive number"
    if not good:
        raise ConfigError(f"{name} is {value!r}, but must be {wanted}.")
    return value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
