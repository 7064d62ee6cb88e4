"""Some of the rows of a batch, as those that an optimiser is still working on. All of them cost nothing."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..devices import made_once

if TYPE_CHECKING:
    from jaxtyping import Int


@made_once
def every_row(count: int, device: torch.device) -> Int[Tensor, " R"]:
    """The same tensor each time, by which the host knows without looking that it lists them all."""
    return torch.arange(count, device=device)


def is_every(rows: Tensor | slice, count: int) -> bool:
    return isinstance(rows, Tensor) and len(rows) == count and rows is every_row(count, rows.device)


def where_true(condition: Tensor) -> Int[Tensor, " K"]:
    """The rows that meet it. A GPU is waited for."""
    rows = condition.nonzero()[:, 0]
    return every_row(len(rows), rows.device) if len(rows) == len(condition) else rows


def taken(whole: Tensor, rows: Int[Tensor, " K"]) -> Tensor:
    return whole if is_every(rows, len(whole)) else whole[rows]


def replaced(whole: Tensor, rows: Int[Tensor, " K"], part: Tensor) -> Tensor:
    """`whole` with `part` in these rows. Neither is changed."""
    return part if is_every(rows, len(whole)) else whole.index_copy(0, rows, part)
