"""What the likelihood and the posterior both settle first: precision, layout, memory and jitter."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from ...devices import require_memory
from ...snapshot import map_tensors
from ..base import System
from ..cholesky import smallest_jitter
from .cells import Cells
from .layout import Layout
from .markov import state_size
from .reach import reach

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

T = TypeVar("T")

_LARGEST_JITTER = 1e-6


def in_float64(system: System) -> System:
    """A long run of observations pins a slow trend down to far less than float32 can tell from nothing."""
    if system.latent.dtype == torch.float64:
        return system
    parts = {name: part for name, part in vars(system).items() if name != "windows"}
    parts = map_tensors(parts, lambda t: t.double() if t.is_floating_point() else t)
    return System(system.windows, **parts).in_dtype(torch.float64)


def layout_of(system: System, query_width: float | None = None) -> Layout:
    """Cells for the likelihood or, with room at the cuts, for new windows up to `query_width` wide."""
    windows, distance = system.windows, reach(system.latent)
    # Locations that coincide share their white noise, and sit on the kink of a Matérn-1/2.
    has_white = system.measurement_noise is not None or any(t.shape == "white" for t in system.latent.terms)
    if has_white or windows.requires_grad or query_width is not None:
        distance += 2 * windows.resolution
    if query_width is not None:
        distance = 2 * distance + query_width
    return Layout.of(windows, distance, state_size(system.latent.terms))


def run_length(cells: Cells, columns: int, kept: float = 0) -> int:
    """How many cells to work on at a time. Refuses if that, and `kept` matrices for every cell, will not fit."""
    layout, device, batch = cells.layout, cells.cuts.device, cells.system.batch_shape.numel()
    size = layout.slots + 2 * cells.state.size
    budget = 2**20 if device.type == "cpu" else 2**25
    length = max(1, budget // (batch * max(size * (size + columns), cells.route.values // 2)))
    matrices = 12 * min(length, layout.cells) + (kept + 4 / length) * layout.cells
    require_memory(
        8 * batch * size * (size + columns) * matrices,
        device,
        f"Solving {batch:,} signal(s) in which an observation overlaps or reaches {layout.separator:,} others",
        "Use fewer at a time, narrower windows, or a Matérn kernel, whose lengthscale costs nothing.",
    )
    return length


def with_jitter(
    system: System, attempt: Callable[[Tensor], tuple[T, Float[Tensor, "*batch"], Bool[Tensor, "*batch"]]]
) -> tuple[T, Float[Tensor, "*batch"]]:
    """The result with no more jitter than it needs, and that jitter: NaN where none was enough.

    `attempt` takes the least noise, as a share of the diagonal, and gives its result, the jitter that
    took, and where it failed. As in `cholesky.factorise`, only the CPU looks and tries again.
    """
    device, level = system.windows.device, smallest_jitter(system.windows.count, torch.float64)
    on_cpu = device.type == "cpu"
    least = torch.full(system.batch_shape, 0.0 if on_cpu else level, dtype=torch.float64, device=device)
    result, jitter, failed = attempt(least)
    while on_cpu and level <= _LARGEST_JITTER and (retry := failed & jitter.isfinite()).any():
        least, level = least.masked_fill(retry, level), 10 * level
        result, jitter, failed = attempt(least)
    return result, jitter.masked_fill(failed, torch.nan)
