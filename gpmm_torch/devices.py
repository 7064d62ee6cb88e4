"""Choosing a device, and staying within its memory."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch.autograd.graph import saved_tensors_hooks

from .errors import DeviceError, TooLargeError

T = TypeVar("T")

_CHUNK_ELEMENTS = 2**22
_ALWAYS_FITS = 2**28  # bytes; asking the system costs more than a small training step


def resolve_device(device: str | torch.device) -> torch.device:
    """The device named, checked to be present. "auto" is CUDA where there is one, else the CPU."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(1, dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise DeviceError(f"Device '{device}' is not available ({cause}). Use 'cpu' or 'auto'.") from error


def free_memory(device: torch.device) -> int:
    """Bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = []
    meminfo, container = Path("/proc/meminfo"), Path("/sys/fs/cgroup/memory.max")
    if meminfo.exists():
        lines = meminfo.read_text().splitlines()
        limits += [1024 * int(line.split()[1]) for line in lines if line.startswith("MemAvailable")]
    elif hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        limits.append(int(limit))
    return min(limits, default=2**34)


def require_memory(size: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse, before allocating, work that needs more than the device has free."""
    if size > _ALWAYS_FITS and size > (free := free_memory(device)):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB, but {device} has {free / 1e9:,.1f} GB free. {remedy}"
        )


def chunks(count: int, item_size: int) -> list[slice]:
    """Slices that cover `count` items of `item_size` elements each, a few tens of megabytes at a time."""
    length = max(1, _CHUNK_ELEMENTS // max(1, item_size))
    return [slice(start, start + length) for start in range(0, max(count, 1), length)]


def recomputed(function: Callable[..., T], *arguments: Any) -> T:
    """Call a deterministic `function` now, and again in the backward pass, to keep no intermediates.

    This is `torch.utils.checkpoint` without its replay of autocast and random state, which costs
    as much as a small tile and fails on devices that have no autocast.
    """
    if not torch.is_grad_enabled():
        return function(*arguments)
    tickets, saved = itertools.count(), dict[int, torch.Tensor]()

    def fetch(ticket: int) -> torch.Tensor:
        if ticket not in saved:
            again = itertools.count()
            keep = saved_tensors_hooks(lambda t: saved.update({next(again): t.detach()}), lambda _: _)
            with torch.enable_grad(), keep:
                function(*arguments)
        return saved.pop(ticket)

    with saved_tensors_hooks(lambda _: next(tickets), fetch):
        return function(*arguments)
