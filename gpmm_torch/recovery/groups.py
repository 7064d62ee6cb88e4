"""Reductions within groups of rows, such as the modes that belong to one signal."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from ..repeatable import summed

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

T = TypeVar("T")


def latest(take: Callable[..., T]) -> Callable[..., T]:
    """`take`, which is not repeated for the very same rows. An optimiser asks for those step after step."""
    kept: list[tuple[tuple[Tensor, ...], T]] = []

    def taken(*rows: Tensor) -> T:
        if not kept or any(map(operator.is_not, kept[0][0], rows)):
            kept[:] = [(rows, take(*rows))]
        return kept[0][1]

    return taken


def listed(rows: Tensor | slice) -> Tensor | slice:
    """A mask as the rows that it picks. Each use of a mask would have to list them again."""
    if not isinstance(rows, Tensor) or rows.dtype != torch.bool:
        return rows
    return rows.nonzero()[:, 0] if len(rows) else slice(0)


def largest(values: Float[Tensor, " R"], groups: Int[Tensor, " R"], count: int) -> Float[Tensor, " G"]:
    return values.new_full((count,), -torch.inf).scatter_reduce(0, groups, values, "amax")


def log_shares(scores: Float[Tensor, " R"], groups: Int[Tensor, " R"]) -> Float[Tensor, " R"]:
    """The log softmax of the scores within each group."""
    return scores - log_totals(scores, groups)


def log_totals(scores: Float[Tensor, " R"], groups: Int[Tensor, " R"]) -> Float[Tensor, " R"]:
    """For each row, the log of the sum of exp(scores) over its group."""
    count, groups = len(groups), torch.searchsorted(groups.sort().values, groups.contiguous())
    peaks = largest(scores, groups, count).nan_to_num(neginf=0)[groups]
    return peaks + summed((scores - peaks).exp(), groups, count).log()[groups]


def ranks(scores: Float[Tensor, " R"], groups: Int[Tensor, " R"]) -> Int[Tensor, " R"]:
    """Each row's place in its group: zero for the highest score."""
    order = _ordered(scores, groups)
    places = torch.arange(len(order), device=order.device) - torch.searchsorted(groups[order], groups[order])
    return torch.empty_like(order).scatter(0, order, places)


def repeats(scores: Float[Tensor, " R"], groups: Int[Tensor, " R"], within: float) -> Bool[Tensor, " R"]:
    """Rows that trail a better row of their group so closely that they must be the same optimum."""
    order = _ordered(scores, groups)
    same = (groups[order].diff() == 0) & (scores[order].diff() > -within)
    return torch.zeros_like(groups, dtype=torch.bool).scatter(0, order[1:], same)


def _ordered(scores: Tensor, groups: Tensor) -> Tensor:
    order = scores.argsort(descending=True, stable=True)
    return order[groups[order].argsort(stable=True)]
