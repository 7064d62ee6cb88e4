"""Jitter for a factorisation in many pieces, by the rules of `cholesky.factorise`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from ..base import System
from ..cholesky import smallest_jitter

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

T = TypeVar("T")

_LARGEST = 1e-6


def with_jitter(
    system: System, attempt: Callable[[Tensor], tuple[T, Float[Tensor, "*batch"], Bool[Tensor, "*batch"]]]
) -> tuple[T, Float[Tensor, "*batch"]]:
    """The result with no more jitter than it needs, and that jitter: NaN where none was enough.

    `attempt` takes the least noise, as a share of the diagonal, and gives its result, the jitter that
    took, and where it failed. Only the CPU looks and tries again; elsewhere there is one attempt, with
    the noise topped up to the level of rounding.
    """
    device, level = system.windows.device, smallest_jitter(system.windows.count, torch.float64)
    on_cpu = device.type == "cpu"
    least = torch.full(system.batch_shape, 0.0 if on_cpu else level, dtype=torch.float64, device=device)
    result, jitter, failed = attempt(least)
    while on_cpu and level <= _LARGEST and (retry := failed & jitter.isfinite()).any():
        least, level = least.masked_fill(retry, level), 10 * level
        result, jitter, failed = attempt(least)
    return result, jitter.masked_fill(failed, torch.nan)
