"""Records between the host and a device. The host decides what to compute, and waits once for each answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .devices import moved
from .snapshot import map_tensors

T = TypeVar("T")


def sent(record: T, device: torch.device) -> T:
    """With the host's tensors on `device`, which does not wait."""
    return record if device.type == "cpu" else map_tensors(record, lambda tensor: moved(tensor, device))


def fetched(record: T) -> T:
    """With its tensors on the host, after one wait for them all. Whole numbers must be below 2⁵³."""
    away: list[Tensor] = []

    def listed(tensor: Tensor) -> Tensor:
        if tensor.device.type != "cpu":
            away.append(tensor)
        return tensor

    map_tensors(record, listed)
    if not away:
        return record
    flat = torch.cat([tensor.flatten().double() for tensor in away]).cpu()
    parts = iter(flat.split([tensor.numel() for tensor in away]))
    return map_tensors(
        record, lambda t: t if t.device.type == "cpu" else next(parts).view(t.shape).to(t.dtype)
    )


def computed(device: torch.device, work: Callable[..., T], *arguments: Any) -> T:
    """`work(*arguments)` on `device`, from the host and back."""
    return work(*arguments) if device.type == "cpu" else fetched(work(*sent(arguments, device)))
