"""Training on a table of your own, as its TOML file states it. The dataclasses are the schema."""

import dataclasses
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Literal

from gpmm_torch.demo.likeliest import Training
from gpmm_torch.errors import ConfigError
from gpmm_torch.io.tables.options import ReadOptions

from .config import KernelName, check_training
from .schema import build, reading

_CLASHES = (
    *product(("windows.window", "windows.weights_file"), ("windows.interval", "table.start")),
    *product(("windows.interval", "windows.align"), ("table.start",)),
    ("windows.weights", "windows.weights_file"),
    ("windows.noise_stddev", "table.error"),
)


@dataclass(frozen=True, kw_only=True)
class TableFile(ReadOptions):
    """The file, and the keywords of `read_table`."""

    path: str


@dataclass(frozen=True)
class TableWindows:
    """What each row observes. Each key is the flag of `gpmm recover` with that name."""

    window: int | None = None
    interval: str | float | None = None
    spacing: str | float | None = None
    step: str | float | None = None
    align: Literal["start", "center", "end", "center-early", "center-late"] | None = None
    ends: Literal["included", "excluded"] | None = None
    weights: Literal["symmetric", "free", "mean", "sum"] | None = None
    weights_file: str | None = None
    noise_stddev: float | Literal["learn"] | None = None


@dataclass(frozen=True)
class TableModel:
    kernel: KernelName = "matern32"
    link: Literal["softplus", "exp"] | None = None


@dataclass(frozen=True)
class TableConfig:
    table: TableFile
    windows: TableWindows = TableWindows()
    model: TableModel = TableModel()
    training: Training = dataclasses.field(default_factory=Training)
    title: str | None = None


def names_a_table(path: Path) -> bool:
    """Whether the file is of this kind, and not one of the paper's experiments."""
    with reading(path) as tables:
        return "table" in tables or "windows" in tables


def read_table_config(path: Path) -> TableConfig:
    with reading(path) as tables:
        config: TableConfig = build(TableConfig, tables)
        check_training(config.training)
        given = {f"{name}.{key}" for name in ("table", "windows") for key in tables.get(name, ())}
        if ("table.start" in given) != ("table.end" in given):
            raise ConfigError("table.start and table.end go together. Give both, or neither.")
        for first, second in _CLASHES:
            if {first, second} <= given:
                raise ConfigError(f"{first} and {second} contradict each other. Give one of them.")
    return config
