"""A module's values at one moment, and moving such records between devices."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .devices import require_float64
from .pickling import name_priors
from .windows import Windows

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """Calls a module with the values it had when this was taken. Gradients still reach its parameters."""

    module: nn.Module
    state: dict[str, Tensor]

    @classmethod
    def of(cls, module: nn.Module) -> Snapshot:
        state = {name: parameter.clone() for name, parameter in module.named_parameters()}
        return cls(module, state | dict(module.named_buffers()))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return torch.func.functional_call(self.module, self.state, arguments, options)

    def __getstate__(self) -> dict[str, Any]:
        name_priors(self.module)
        return self.__dict__


def map_tensors(record: T, function: Callable[[Tensor], Tensor], locations: bool = False) -> T:
    """A copy of nested dataclasses, tuples and dicts with `function` applied to each tensor.

    Without `locations`, windows follow only the device that `function` moves to, and so stay in float64.
    """
    seen: dict[int, Any] = {}  # records that were shared stay so

    def mapped(value: Any) -> Any:
        if isinstance(value, Tensor):
            return function(value)
        if isinstance(value, Windows):
            if locations:
                return value.map(function)
            require_float64(device := function(torch.empty(0, device=value.device)).device)
            return value.to(device)
        if isinstance(value, dict):
            return {key: mapped(item) for key, item in value.items()}
        if isinstance(value, tuple) and not isinstance(value, torch.Size):
            items = [mapped(item) for item in value]
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            if id(value) not in seen:
                fields = {f.name: mapped(getattr(value, f.name)) for f in dataclasses.fields(value)}
                seen[id(value)] = dataclasses.replace(value, **fields)
            return seen[id(value)]
        return value

    return mapped(record)


def tensors_in(record: Any, locations: bool = True) -> list[Tensor]:
    """In the order in which `map_tensors` meets them."""
    found: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(record, collect, locations)
    return found
