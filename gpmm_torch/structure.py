"""Finding the regularities in locations that the fast paths rely on. All in float64, on the CPU."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Lattice(NamedTuple):
    """Values that lie at `min + step * index`."""

    step: float
    index: Int[Tensor, " N"]  # type: ignore[assignment]
    size: int  # the largest index, plus one
    even: bool  # every index once, in ascending or descending order


class Sites(NamedTuple):
    """The distinct points among many, sorted, and which of them each of the many is."""

    points: Float[Tensor, "L D"]
    index: Int[Tensor, "..."]  # type: ignore[assignment]
    are_runs: bool = False  # whether the index is known to rise by one all along its last axis


class Lags(NamedTuple):
    """The distinct differences between a window's offsets, and which of them each pair has."""

    points: Float[Tensor, "Q D"]
    pairs: (
        Int[Tensor, "M M"] | None
    )  # None for a long, evenly spaced window, whose lags are 1-M, ..., M-1 steps


def find_lags(offsets: Float[Tensor, "M D"], rounding: float) -> Lags:
    size = len(offsets)
    lattice = find_lattice(offsets[:, 0], rounding) if size > 64 and offsets.shape[1] == 1 else None
    if lattice is not None and lattice.even:
        return Lags(
            lattice.step * torch.arange(1 - size, size, dtype=offsets.dtype, device="cpu").unsqueeze(-1), None
        )
    return Lags(*find_sites(offsets.unsqueeze(-2) - offsets, rounding)[:2])


def shared_offsets(points: Float[Tensor, "*batch N M D"], rounding: float) -> Float[Tensor, "M D"] | None:
    """The offsets from each window's first location, if they are the same in every window."""
    relative = (points - points[..., :1, :]).flatten(0, -3)
    offsets = relative[0] + (relative - relative[0]).mean(0)
    return offsets if (relative - offsets).abs().max() <= rounding else None


def find_lattice(values: Float[Tensor, " N"], rounding: float) -> Lattice | None:
    """The coarsest lattice that holds `values`, if there is one that is much coarser than rounding."""
    ordered, order = values.sort()
    gaps = ordered.diff()
    wide = gaps[gaps > rounding]
    if len(wide) == 0:
        return Lattice(1.0, torch.zeros_like(order), 1, len(values) == 1)
    step, error = float(wide.min()), rounding
    while step > 100 * error:  # Euclid's algorithm, on all the gaps at once
        multiples = (wide / step).round()
        remainders, errors = (wide - multiples * step).abs(), rounding + multiples * error
        if (remainders <= errors).all():
            break
        smallest = torch.where(remainders > errors, remainders, torch.inf).argmin()
        step, error = float(remainders[smallest]), float(errors[smallest])
    else:
        return None
    ranks = torch.cat([gaps.new_zeros(1), (gaps / step).round().cumsum(0)])
    step = float((ordered[-1] - ordered[0]) / ranks[-1])
    if (ordered - ordered[0] - step * ranks).abs().max() > rounding:
        return None
    index = torch.empty_like(order).scatter_(0, order, ranks.long())
    moves = index.diff()
    return Lattice(step, index, int(ranks[-1]) + 1, bool((moves == 1).all() or (moves == -1).all()))


def find_sites(points: Float[Tensor, "... D"], rounding: float) -> Sites:
    """Merge the points that differ only by rounding."""
    flat = points.flatten(0, -2)
    labels = flat.new_zeros(len(flat), dtype=torch.long)
    for axis, values in enumerate(flat.T):
        ordered, order = values.sort()
        ranks = torch.cat([order.new_zeros(1), (ordered.diff() > rounding).cumsum(0)])
        labels = labels * (ranks[-1] + 1) + torch.empty_like(order).scatter_(0, order, ranks)
        if axis > 0:
            labels = labels.unique(return_inverse=True)[1]
    first = labels.new_zeros(int(labels.max()) + 1)
    first.scatter_reduce_(0, labels, torch.arange(len(flat), device="cpu"), "amin", include_self=False)
    index = labels.view(points.shape[:-1])
    return Sites(flat[first], index, bool((index.diff() == 1).all()))
