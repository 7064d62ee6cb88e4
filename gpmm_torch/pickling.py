"""Letting modules with GPyTorch priors be pickled."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

from torch import Tensor, nn


class PicklesPriors:
    """For a module, ahead of its other bases."""

    def __getstate__(self: Any) -> Any:
        name_priors(self)
        return super().__getstate__()


def name_priors(root: nn.Module) -> None:
    """Replace the local functions that `register_prior` makes of a parameter's name, which pickle refuses."""
    for module in root.modules():
        priors = getattr(module, "_priors", {})
        for key, (prior, read, _) in priors.items():
            if inspect.isfunction(read) and read.__qualname__.startswith("Module.register_prior."):
                (name,) = inspect.getclosurevars(read).nonlocals.values()
                priors[key] = prior, partial(_read, name), partial(_write, name)


def _read(name: str, module: nn.Module) -> Tensor:
    return getattr(module, name)


def _write(name: str, module: Any, value: Tensor) -> None:
    module.initialize(**{name: value})
