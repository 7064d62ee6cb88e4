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
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...structure import find_lattice
from ...windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Extents:
    """Where the sorted windows start, and the furthest that any has ended so far. Stays on the CPU."""

    starts: Float[Tensor, "*batch N"]
    ends: Float[Tensor, "*batch N"]
    _overlaps: dict[float, int] = field(default_factory=dict)
    _spans: dict[int, float] = field(default_factory=dict)

    def overlap(self, reach: float) -> int:
        """The most later windows that start within `reach` of where a window ends."""
        if reach not in self._overlaps:
            clear = torch.searchsorted(self.starts, self.ends + reach)
            self._overlaps[reach] = max(0, int((clear - torch.arange(clear.shape[-1])).max()) - 1)
        return self._overlaps[reach]

    def span(self, count: int) -> float:
        """The longest stretch that `count` consecutive windows cover."""
        if count not in self._spans:
            ends = self.ends[..., min(count, self.ends.shape[-1]) - 1 :]
            self._spans[count] = float((ends - self.starts[..., : ends.shape[-1]]).max())
        return self._spans[count]


class Ordering(NamedTuple):
    """The windows by their starts. Locations count from `origin`, so that timestamps keep their digits."""

    origin: float
    order: Int[Tensor, "*batch N"]
    ends: Float[Tensor, "*batch N"]  # those of `extents`, on the device
    extents: Extents
    step: float | None  # of a grid that holds every location

    @classmethod
    def of(cls, windows: Windows) -> Ordering:
        if windows.requires_grad:  # an optimiser may have moved them since
            return cls._find(windows)._to(windows.device)
        return windows._once("ordering", lambda: cls._find(windows))

    @classmethod
    def _find(cls, windows: Windows) -> Ordering:
        offsets = torch.zeros(1).double() if windows.offsets is None else windows.offsets[:, 0].cpu()
        bases = (windows.points[..., 0] if windows.offsets is None else windows.anchors).detach().cpu()
        origin = float(bases.min() + offsets.min())
        bases = bases - origin
        starts, order = (bases.amin(-1) + offsets.min()).sort(stable=True)
        ends = (bases.amax(-1) + offsets.max()).gather(-1, order).cummax(-1).values
        lattice = None
        if not windows.batch_shape and not windows.requires_grad:
            locations = torch.cat([bases.flatten() + offsets.min(), bases.min() + offsets])
            lattice = find_lattice(locations, windows.rounding)
        return cls(origin, order, ends, Extents(starts, ends), None if lattice is None else lattice.step)

    def _to(self, device: torch.device) -> Ordering:
        return self._replace(order=self.order.to(device), ends=self.ends.to(device))


@dataclass(frozen=True)
class Layout:
    ordering: Ordering
    margin: float  # what is left clear on either side of a cut
    separator: int
    interior: int
    cells: int

    @classmethod
    def of(cls, windows: Windows, reach: float, state_size: int) -> Layout:
        """Cells for a covariance that is Markov between windows more than `reach` apart."""
        ordering, count = Ordering.of(windows), windows.count
        if 0 < reach < 1e300:  # rounded up, so that a fit meets few different values
            reach = 2 ** (math.ceil(16 * math.log2(reach)) / 16)
        separator = max(ordering.extents.overlap(reach), int(state_size == 0))
        # A longer interior costs more to assemble and factorise, and leaves fewer cells to join.
        interior = max(separator + state_size, 12)
        cells = math.ceil((count + separator) / (interior + separator))
        interior = max(1, math.ceil((count + separator) / cells) - separator)
        return cls(ordering, reach / 2, separator, interior, cells)

    @property
    def stride(self) -> int:
        """The slots that a cell owns: its interior and the separator after it."""
        return self.interior + self.separator

    @property
    def slots(self) -> int:
        return self.stride + self.separator

    def members(self) -> tuple[Int[Tensor, "*batch C n"], Bool[Tensor, "C n"]]:
        """The observation in each slot, and whether there really is one."""
        order = self.ordering.order
        ranks = torch.arange(-self.separator, self.cells * self.stride, device=order.device)
        ranks = ranks.unfold(0, self.slots, self.stride)
        nearest = ranks.clamp(0, order.shape[-1] - 1)
        return order[..., nearest], ranks == nearest

    def cuts(self) -> Float[Tensor, "*batch C 2"]:
        """The cut before each cell and the cut after it."""
        ends = self.ordering.ends
        before = torch.arange(1, self.cells + 1, device=ends.device) * self.stride - self.separator - 1
        cuts = ends[..., before.clamp_max(ends.shape[-1] - 1)] + self.margin
        return torch.nn.functional.pad(cuts, (1, 0)).unfold(-1, 2, 1)


def take(values: Tensor, index: Int[Tensor, "*batch K"], dim: int) -> Tensor:
    """The entries `index` along the negative axis `dim`. The dimensions before it broadcast against the index's."""
    if index.dim() == 1:
        return values.index_select(dim, index)
    batch, rest = torch.broadcast_shapes(values.shape[:dim], index.shape[:-1]), values.shape[dim:][1:]
    index = index[(..., *[None] * len(rest))].expand(*batch, -1, *rest)
    return values.expand(*batch, *values.shape[dim:]).gather(dim, index)
