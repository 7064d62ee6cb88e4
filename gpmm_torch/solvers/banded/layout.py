"""Sorting the windows, and cutting them into cells.

    ... | separator | interior | separator | interior | separator | ...
        '------------ cell c --------------'
                               '----------- cell c + 1 -----------'

A separator is just long enough that nothing before it overlaps or reaches anything after it. The
*cut* is a location between those two sides, where the Markov state is taken. Empty slots fill the
first separator and the end of the last cell.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...kernels.terms import broadcast
from ...structure import find_lattice
from ...windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

T = TypeVar("T")


@dataclass(frozen=True)
class Extents:
    """Where the sorted windows start, and the furthest that any has ended so far. Stays on the CPU."""

    starts: Float[Tensor, "*batch N"]
    ends: Float[Tensor, "*batch N"]
    _answers: dict[Hashable, Any] = field(default_factory=dict)

    def remember(self, question: Hashable, answer: Callable[[], T]) -> T:
        if question not in self._answers:
            self._answers[question] = answer()
        return self._answers[question]

    def overlap(self, reach: float) -> int:
        """The most later windows that start less than `reach` after a window's end."""

        def count() -> int:
            clear = torch.searchsorted(self.starts, self.ends + reach)
            return max(0, int((clear - torch.arange(clear.shape[-1], device="cpu")).max()) - 1)

        return self.remember(("overlap", reach), count)

    def span(self, count: int) -> float:
        """The longest stretch that `count` consecutive windows cover."""
        ends = self.ends[..., min(count, self.ends.shape[-1]) - 1 :]
        return float((ends - self.starts[..., : ends.shape[-1]]).max())


class Ordering(NamedTuple):
    """The windows by their starts. Locations count from `origin`, so that timestamps keep their digits."""

    origin: float
    order: Int[Tensor, "*batch N"]
    marks: Float[Tensor, "*batch N+1"]  # the first start, and then the ends of `extents`
    extents: Extents
    step: float | None  # of a lattice that holds every location, counted from its signal's first

    @classmethod
    def of(cls, windows: Windows) -> Ordering:
        if not windows.requires_grad:
            return windows.structure("ordering", cls._find)
        found = cls._find(windows)  # an optimiser may have moved them since the last time
        return found._replace(order=found.order.to(windows.device), marks=found.marks.to(windows.device))

    @classmethod
    def _find(cls, windows: Windows) -> Ordering:
        offsets = (
            torch.zeros(1, device="cpu").double() if windows.offsets is None else windows.offsets[:, 0].cpu()
        )
        bases = (windows.points[..., 0] if windows.offsets is None else windows.anchors).detach().cpu()
        # A signal whose locations are NaN fails, and must not change the cells of the others.
        origin = float(bases.nan_to_num(math.inf).min() + offsets.min())
        bases = bases - origin
        starts, order = (bases.amin(-1) + offsets.min()).nan_to_num(math.inf).sort(stable=True)
        ends = (bases.amax(-1) + offsets.max()).nan_to_num(-math.inf).gather(-1, order).cummax(-1).values
        lattice = None
        if not windows.requires_grad and windows.rounding > 0:  # unexamined windows have none
            firsts = bases - bases.amin((-2, -1), keepdim=True)
            lattice = find_lattice(torch.cat([firsts.flatten(), offsets - offsets.min()]), windows.rounding)
        marks = torch.cat([starts[..., :1], ends], -1)
        step = lattice.step if lattice is not None and lattice.step > 2 * windows.resolution else None
        return cls(origin, order, marks, Extents(starts, ends), step)


@dataclass(frozen=True)
class Layout:
    count: int
    separator: int
    interior: int
    cells: int

    @classmethod
    def even(cls, count: int, separator: int, interior: int) -> Layout:
        """Interiors of at most `interior` slots, shortened until few are left empty."""
        cells = math.ceil((count + separator) / (interior + separator))
        return cls(count, separator, max(1, math.ceil((count + separator) / cells) - separator), cells)

    @property
    def stride(self) -> int:
        """The slots that a cell owns: its interior and the separator after it."""
        return self.interior + self.separator

    @property
    def slots(self) -> int:
        return self.stride + self.separator

    def members(self, ordering: Ordering) -> tuple[Int[Tensor, "*batch C n"], Bool[Tensor, "C n"]]:
        """The observation in each slot, and whether there really is one."""
        ranks = torch.arange(-self.separator, self.cells * self.stride, device=ordering.order.device)
        ranks = ranks.unfold(0, self.slots, self.stride)
        nearest = ranks.clamp(0, self.count - 1)
        return ordering.order[..., nearest], ranks == nearest

    def cuts(self, ordering: Ordering, margin: float) -> Float[Tensor, "*batch C 2"]:
        """The cut before each cell and after it: `margin` past the end of all before the separator."""
        ranks = torch.arange(self.cells + 1, device=ordering.order.device) * self.stride - self.separator
        marks = ordering.marks[..., ranks.clamp(0, self.count)]
        return torch.where(ranks > 0, marks + margin, marks).unfold(-1, 2, 1)


def take(values: Tensor, index: Int[Tensor, "*batch K"], dim: int) -> Tensor:
    """The entries `index` along the negative axis `dim`. Earlier axes broadcast against the index's."""
    if index.dim() == 1:
        return values.index_select(dim, index)
    batch, rest = broadcast(values.shape[:dim], index.shape[:-1]), values.shape[dim:][1:]
    index = index[(..., *[None] * len(rest))].expand(*batch, -1, *rest)
    return values.expand(*batch, *values.shape[dim:]).gather(dim, index)
