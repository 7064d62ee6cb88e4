"""The cheapest way to cut a system into cells and to assemble them.

| route   | needs                                       | kernel values for a cell of n slots |
|---------|---------------------------------------------|-------------------------------------|
| lattice | locations on a lattice                      | none, but L² for a term that varies |
| sites   | L distinct locations in a cell              | L²                                  |
| pairs   | nothing                                     | n · overlap · M², or · lags         |
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ...devices import budget, require_memory
from ...kernels.assembly import has_stencil
from ...windows import Windows
from ..base import System
from .layout import Extents, Layout, Ordering
from .reach import reach

# Rough seconds on one core with the backward pass, on the dense solvers' scale: for a call, a term of
# the kernel, a level of joints and a cell; for a kernel value, an entry of a block and a multiplication.
_CALL, _TERM, _LEVEL, _CELL = 1e-3, 4e-4, 3e-4, 2e-6
_VALUE, _ENTRY, _FLOP = 6e-9, 3e-8, 8e-11


class Plan(NamedTuple):
    layout: Layout
    route: str
    locations: int  # the most that the route visits in a cell
    unknowns: int  # in a cell: its slots, and the state at both cuts
    values: int  # roughly the largest array that assembles a cell
    cost: float  # as `Solver.cost`

    def run_length(self, system: System, columns: int, kept: float = 0) -> int:
        """How many cells to work on at a time. Refuses if those, and `kept` copies of all, will not fit."""
        layout, device, batch = self.layout, system.windows.device, system.batch_shape.numel()
        entries = batch * self.unknowns * (self.unknowns + columns)
        # A run takes 256 bytes for each entry, as below, and half of the memory is left for the rest.
        at_once = budget(device, 2**19, 2**25, 512)
        # However large a cell, runs must be long enough that what is left of them all is small too.
        length = max(1, at_once // max(entries, batch * self.values // 2), math.isqrt(layout.cells // 3))
        require_memory(
            8 * entries * (8 * min(4 * length, layout.cells) + (kept + 4 / length) * layout.cells),
            device,
            f"Solving {batch:,} signal(s) in which a window overlaps or reaches {layout.separator:,} others",
            f"Use {'fewer at a time, ' * (batch > 1)}narrower windows or a Matérn kernel, whose lengthscale "
            "costs nothing.",
        )
        return length


class Arrangement(NamedTuple):
    ordering: Ordering
    margin: float  # what is left clear on either side of a cut
    plan: Plan


def arrange(system: System, for_queries: bool = False) -> Arrangement:
    """Sort and plan. Queries double the band: one at a cut must not reach past the separator either way."""
    windows, distance = system.windows, reach(system.latent) * (1 + for_queries)
    # Windows that merely touch must count as overlapping where the location that they share has
    # white noise, or where a gradient would otherwise take one side of a Matérn-1/2's kink.
    distance += max(2 * windows.resolution, 1e-300)
    if distance < 1e300:  # rounded up, so that a fit meets few different values
        distance = 2 ** (math.ceil(16 * math.log2(distance)) / 16)
    ordering = Ordering.of(windows)
    needs = _Needs.of(system, ordering, ordering.extents.overlap(distance))
    plan = ordering.extents.remember(
        needs, lambda: min(needs.plans(ordering, windows), key=lambda plan: plan.cost)
    )
    return Arrangement(ordering, distance / 2, plan)


class _Needs(NamedTuple):
    """All that a plan depends on, besides the windows."""

    separator: int
    state: int
    terms: int
    lags: int | None  # between shared offsets, if the weights are shared too
    step: float | None
    batch: int
    # Windows that 0.1.0 pickled hold the plans that were made for them, so later fields need defaults.
    parts: int = 1  # that the lattice route multiplies by one at a time
    warped: int = 0  # terms

    @classmethod
    def of(cls, system: System, ordering: Ordering, overlap: int) -> _Needs:
        latent, state = system.latent, sum(term.state_size for term in system.latent.terms)
        lags = system.windows.lags if has_stencil(latent, system.mixture) else None
        return cls(
            max(overlap, int(state == 0)),
            state,
            len(latent.terms) + 4 * (latent.kernel is not None),
            None if lags is None else len(lags.points),
            ordering.step if latent.stationary or latent.kernel is None else None,
            system.batch_shape.numel(),
            sum(not part.white for part in latent.parts() or ()),
            sum(term.warp is not None for term in latent.terms),
        )

    def plans(self, ordering: Ordering, windows: Windows) -> Iterator[Plan]:
        """A longer interior costs more to assemble and to factorise, and leaves fewer cells to join."""
        sites, port, size = self._site_extents(ordering, windows), self.separator + self.state, windows.size
        for interior in {1, 2, 4, 8, 16, 32, 64, port // 2 + 1, port + 1, 2 * port + 1}:
            layout = Layout.even(windows.count, self.separator, interior)
            rows, slots = layout.stride, layout.slots
            near = rows * (self.separator + 1) * (self.lags or size**2)
            far = self.state * (rows**2 + 4 * slots * size)
            yield self._plan(layout, "pairs", slots * size, max(near, far), near * self.terms + 2 * far, 0)
            if self.step is not None:
                length = round(ordering.extents.span(slots) / self.step) + 1
                values = length * (
                    length * (self.parts / layout.cells + 2 * self.warped) + 4 * self.state + slots / 2
                )
                largest = max(slots, length * bool(self.warped)) * length
                yield self._plan(layout, "lattice", length, largest, values, self.parts * rows * length)
            if sites is not None:
                length = round(sites.span(slots)) + 1
                values = length * (length * self.terms + 4 * self.state + slots / 2)
                yield self._plan(layout, "sites", length, max(slots, length) * length, values, rows * length)

    def _plan(
        self, layout: Layout, route: str, locations: int, largest: int, values: float, mixing: int
    ) -> Plan:
        """From a cell's `largest` array, the kernel `values` that it costs, and the size of its W."""
        unknowns = layout.slots + 2 * self.state
        flops = unknowns**3 + mixing * (locations + layout.slots)
        cell = _CELL + _VALUE * values + _ENTRY * unknowns**2 + _FLOP * flops
        calls = (_CALL + _TERM * self.terms) * (2 if route == "pairs" else 1)  # a band, and then a tail
        overhead = calls + _LEVEL * math.ceil(math.log2(layout.cells))
        return Plan(layout, route, locations, unknowns, largest, layout.cells * cell + overhead / self.batch)

    def _site_extents(self, ordering: Ordering, windows: Windows) -> Extents | None:
        """The extents, counted in distinct locations. Finding those is a long sort, so only if it may pay."""
        lattice = windows.lattice
        if self.step is None and self.lags is not None:
            return None
        if self.step is not None and lattice is not None and lattice.even and lattice.step <= 2 * self.step:
            return None
        if (sites := windows.sites) is None:
            return None
        ranks = sites.index[ordering.order].cpu()
        return Extents(ranks.amin(-1), ranks.amax(-1).cummax(-1).values)
