"""Records between the host and a device. The host decides what to compute, and waits once for each answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from .devices import moved
from .snapshot import map_tensors, tensors_in

T = TypeVar("T")


def sent(record: T, device: torch.device) -> T:
    """With its tensors on `device`, in one copy for each dtype, which does not wait."""
    if device.type == "cpu":
        return record
    kinds: dict[torch.dtype, list[Tensor]] = {}
    for tensor in tensors_in(record, locations=False):
        if tensor.device.type == "cpu":
            kinds.setdefault(tensor.dtype, []).append(tensor)
    parts = {
        dtype: _parts(moved(torch.cat([t.flatten() for t in some]), device), some)
        for dtype, some in kinds.items()
    }
    return map_tensors(record, lambda t: next(parts[t.dtype]) if t.device.type == "cpu" else moved(t, device))


def fetched(record: T) -> T:
    """With its tensors on the host, after one wait for them all. Whole numbers must be below 2⁵³."""
    if not (away := [t for t in tensors_in(record, locations=False) if t.device.type != "cpu"]):
        return record
    parts = _parts(torch.cat([tensor.flatten().double() for tensor in away]).cpu(), away)
    return map_tensors(record, lambda t: t if t.device.type == "cpu" else next(parts).to(t.dtype))


def computed(device: torch.device, work: Callable[..., T], *arguments: Any) -> T:
    """`work(*arguments)` on `device`, from the host and back."""
    return work(*arguments) if device.type == "cpu" else fetched(work(*sent(arguments, device)))


def _parts(flat: Tensor, like: list[Tensor]) -> Iterator[Tensor]:
    parts = flat.split([tensor.numel() for tensor in like])
    return (part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True))
