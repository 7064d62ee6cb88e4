"""A module's values at one moment, and moving such records between devices."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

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


def map_tensors(record: T, function: Callable[[Tensor], Tensor], locations: bool = False) -> T:
    """A copy of nested dataclasses, tuples and dicts with `function` applied to each tensor.

    Without `locations`, windows follow only the device that `function` moves to, and so stay in float64.
    """
    mapped: Any = record
    if isinstance(record, Tensor):
        mapped = function(record)
    elif isinstance(record, Windows) and locations:
        mapped = record.map(function)
    elif isinstance(record, Windows):
        mapped = record.to(function(torch.empty(0, device=record.device)).device)
    elif isinstance(record, dict):
        mapped = {key: map_tensors(value, function, locations) for key, value in record.items()}
    elif isinstance(record, tuple) and not isinstance(record, torch.Size):
        items = [map_tensors(item, function, locations) for item in record]
        mapped = type(record)(*items) if hasattr(record, "_fields") else tuple(items)
    elif dataclasses.is_dataclass(record) and not isinstance(record, type):
        fields = {
            f.name: map_tensors(getattr(record, f.name), function, locations)
            for f in dataclasses.fields(record)
        }
        mapped = dataclasses.replace(record, **fields)
    return mapped
