"""Choosing a device, and staying within its memory."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch.autograd.graph import saved_tensors_hooks

from .errors import DeviceError, TooLargeError

T = TypeVar("T")

_CHUNK_ELEMENTS = 2**22
_ALWAYS_FITS = 2**28  # bytes; asking the system costs more than a small training step
#: Entries of K_y, over all the signals, below which a solve is a few small kernels and a GPU only waits.
_FEW_ENTRIES = 2**20
_WIDEST_BAND = 512  # what a long signal's K_y is taken to have in a row


def resolve_device(device: str | torch.device, shape: tuple[int, ...] | None = None) -> torch.device:
    """The device named, checked to be present.

    "auto" is CUDA where there is one, unless observations of `shape` (..., N) are too few to gain by it.
    """
    if device == "auto":
        small = shape is not None and math.prod(shape) * min(shape[-1], _WIDEST_BAND) < _FEW_ENTRIES
        return torch.device("cuda" if not small and torch.cuda.is_available() else "cpu")
    require_float64(device)
    try:
        return torch.empty(1, dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise DeviceError(f"Device '{device}' is not available ({cause}). Use 'cpu' or 'auto'.") from error


def require_float64(device: str | torch.device) -> None:
    if str(device).startswith("mps"):
        raise DeviceError(
            "Apple's MPS has no float64, which locations and factorisations need. Use the CPU. A "
            "RecoveryLayer that is left on the CPU takes input from any device, and answers there."
        )


@contextlib.contextmanager
def ignoring_default_device() -> Iterator[None]:
    """For a call that has a `device` of its own: `torch.set_default_device` does not reach inside it."""
    with contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


def moved(tensor: torch.Tensor, device: torch.device | str) -> torch.Tensor:
    """A plain `to` waits for a GPU even when it sends. That is needless: unpinned memory is read at once."""
    sends = tensor.device.type == "cpu" and torch.device(device).type != "cpu"
    return tensor.to(device, non_blocking=sends and not tensor.is_pinned())


def made_once(make: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    """For a small tensor that depends on its arguments alone. It is shared, so it must not be changed."""
    return functools.lru_cache(maxsize=256)(torch.inference_mode(False)(make))


@made_once
def constant(values: tuple[Any, ...] | float, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    return moved(torch.tensor(values, dtype=dtype, device="cpu"), device)


def number(value: float, like: torch.Tensor) -> torch.Tensor:
    """A `constant`, for the fused operations that take no plain number."""
    return constant(value, like.dtype, like.device)


def unrecorded(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Where gradients are off, inference mode, which makes a CPU's small calls a tenth cheaper.

    What is made inside may be read outside, but not changed there or saved for a backward pass.
    """
    is_free = device.type == "cpu" and not torch.is_grad_enabled()
    return torch.inference_mode() if is_free else contextlib.nullcontext()


def rounds_products(device: torch.device) -> bool:
    """Whether float32 matrices may be multiplied there with fewer digits, as TF32 does with ten bits."""
    backend: Any = torch.backends.cuda if device.type != "cpu" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)  # from torch 2.9
    return (setting or torch.get_float32_matmul_precision()) not in ("none", "ieee", "highest")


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
    return min([*limits, *_left_by_ulimit()], default=2**34)


def _left_by_ulimit() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave to this process. Only Linux enforces them."""
    if sys.platform == "linux":
        import resource

        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                pages = int(Path("/proc/self/statm").read_text().split()[column])
                yield max(0, limit - pages * resource.getpagesize())


def budget(device: torch.device, on_cpu: int, elsewhere: int, bytes_each: int) -> int:
    """How many elements to work on at once: enough for a CPU's cache, or what a GPU has room for.

    That is a power of two, so that a small change in the free memory does not change the rounding.
    """
    if device.type == "cpu":
        return on_cpu
    return min(elsewhere, 1 << max(0, (free_memory(device) // bytes_each).bit_length() - 1))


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
