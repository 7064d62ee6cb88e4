"""Cutting the sites into cells, and listing the windows that are open at each. Found once, on the CPU."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...structure import find_sites
from ...windows import Windows
from ..base import System

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_WIDTHS = (12, 16, 24, 32, 48, 56, 64, 96, 128)  # the sites in a cell
# Rough seconds on one core with the backward pass, on the dense solvers' scale. For a whole batch: a call,
# a term of the kernel and a step. For each signal: a step, an entry of a matrix and a multiplication.
_CALL, _TERM, _STEP = 3e-4, 5e-5, 1.1e-4
_CELL, _ENTRY, _FLOP = 6e-6, 3.5e-9, 6e-11
#: That scale makes too little of every solver's calls. Between widths, a step counts for this much more.
_MORE_STEP = 2e-4


class Plan(NamedTuple):
    width: int
    cost: float  # as `Solver.cost`
    query_cost: float
    row_cost: float  # of carrying a row of a root through half of the fronts
    values: int  # roughly, that one signal holds at once


class _Cut(NamedTuple):
    """What a plan's cost depends on, for cells of one width. Sums are over the cells."""

    width: int
    cells: int
    open: float  # windows
    squares: float  # of those
    eliminating: float  # multiplications


class Spans(NamedTuple):
    """The windows in the order of their last sites. A front is a run of them."""

    order: Int[Tensor, " N"]
    cuts: tuple[_Cut, ...]
    least_gap: float  # between sites

    @classmethod
    def of(cls, windows: Windows) -> Spans:
        return windows.structure("spans", cls._find)

    @classmethod
    def _find(cls, windows: Windows) -> Spans:
        assert windows.sites is not None
        x, (first, last) = windows.sites.points[:, 0], windows.sites.index.aminmax(dim=-1)
        last, order = last.sort(stable=True)
        cuts = []
        for width in {math.ceil(len(x) / math.ceil(len(x) / most)) for most in _WIDTHS}:
            low, high = _fronts(first[order], last, width, math.ceil(len(x) / width))
            size, ended = (high - low[:-1]).double(), low.diff().double()
            sums = size, size.square(), ended * (2 * size.square() - ended * size + 1.5 * ended.square())
            cuts.append(_Cut(width, len(size), *(float(each.sum()) for each in sums)))
        return cls(order, tuple(sorted(cuts)), float(x.diff().min()) if len(x) > 1 else math.inf)


def plan(system: System) -> Plan:
    terms, windows = system.latent.terms, system.windows
    state, varying = sum(term.state_size for term in terms), sum(not term.stationary for term in terms)
    sizes = len(terms), state, varying, windows.count * windows.size, system.batch_shape.numel()
    return _cheapest(Spans.of(windows).cuts, *sizes)


@functools.lru_cache(maxsize=256)
def _cheapest(
    cuts: tuple[_Cut, ...], terms: int, state: int, varying: int, measurements: int, batch: int
) -> Plan:
    """Wider cells cost more arithmetic, and fewer steps."""

    def planned(cut: _Cut) -> Plan:
        inner, rows = cut.width + state, cut.open + state * cut.cells
        squares = cut.squares + state * (cut.open + rows)
        entries = squares + rows * inner + cut.cells * inner**2 * (1 + varying) + measurements
        flops = (2 * inner + 5 * state) * squares + 3 * rows * inner**2 + cut.eliminating
        calls = _CALL + _TERM * terms + _STEP * cut.cells
        cost = calls / max(batch, 1) + _CELL * cut.cells + _ENTRY * entries + _FLOP * flops
        # A point meets the sites of its cell, and then that cell's root.
        query = 2 * _ENTRY * inner * (1 + varying) + _FLOP * inner * rows / cut.cells
        return Plan(cut.width, cost, query, _FLOP * (inner * rows / 2 + 3 * squares / inner), int(entries))

    return planned(min(cuts, key=lambda cut: planned(cut).cost + _MORE_STEP * cut.cells / max(batch, 1)))


class Layout(NamedTuple):
    """C cells of c sites. Each front lists its windows, those that end first, and then the d states."""

    order: Int[Tensor, " N"]  # in which the observations are eliminated
    places: Int[Tensor, " N"]  # of each observation in that order
    fronts: tuple[int, ...]  # their sizes, which add up to T
    ended: tuple[int, ...]  # how many windows end in each cell
    members: Int[Tensor, " T"]  # the place of each row of the fronts, or N for a state
    slots: Int[Tensor, " K"]  # in a (T, c+d) matrix: of each of the N M weights, and then of each state
    points: Float[Tensor, "C c+2"]  # the cut before a cell, its sites, and the cut after
    lags: Float[Tensor, "Q 1"]  # the distinct distances within cells
    pairs: Int[Tensor, "#C c c"]  # which of them each pair of sites has

    @classmethod
    def of(cls, system: System) -> Layout:
        windows, width = system.windows, plan(system).width
        state = sum(term.state_size for term in system.latent.terms)
        return windows.structure(f"sweep of {width} and {state}", lambda host: cls._find(host, width, state))

    @classmethod
    def _find(cls, windows: Windows, width: int, state: int) -> Layout:
        assert windows.sites is not None
        x, sites = windows.sites.points[:, 0], windows.sites.index
        order, cells = Spans.of(windows).order, math.ceil(len(x) / width)
        low, high = _fronts(*sites[order].aminmax(dim=-1), width, cells)
        sizes, places = high - low[:-1] + state, order.argsort()
        ends = sizes.cumsum(0)
        shifts, home = ends - sizes - low[:-1], sites // width  # from a place to its row of each front
        slots = (places.unsqueeze(-1) + shifts[home]) * (width + state) + sites - home * width
        states = torch.arange(state, device="cpu")
        state_rows = ends.unsqueeze(-1) - state + states
        slots = torch.cat([slots.flatten(), (state_rows * (width + state) + width + states).flatten()])
        members = torch.arange(int(ends[-1]), device="cpu") - shifts.repeat_interleave(sizes)
        members[state_rows] = windows.count
        fronts = tuple(sizes.tolist()), tuple(low.diff().tolist())
        return cls(order, places, *fronts, members, slots, *_cells(x, width, cells, windows.rounding))


def _fronts(first: Tensor, last: Tensor, width: int, cells: int) -> tuple[Tensor, Tensor]:
    """For windows sorted by their `last` site: how many end before each cut, and where each front ends."""
    cuts = width * torch.arange(cells + 1, device="cpu")
    earliest = first.flip(0).cummin(0).values.flip(0)  # of each window and of all after it
    return torch.searchsorted(last, cuts), torch.searchsorted(earliest, cuts[1:])


def _cells(x: Float[Tensor, " L"], width: int, cells: int, rounding: float) -> tuple[Tensor, Tensor, Tensor]:
    """A layout's `points`, `lags` and `pairs`. The last cell is filled up with sites that have no weight."""
    ranks = torch.arange(cells * width, device="cpu").view(cells, width)
    sites = x[ranks.clamp_max(len(x) - 1)]
    cuts = torch.cat([x[:1], (sites[:-1, -1] + sites[1:, 0]) / 2, x[-1:]]).unsqueeze(-1)
    relative = sites - sites[:, :1]
    if (((relative - relative[0]).abs() <= rounding) | (ranks >= len(x))).all():
        relative = relative[:1]
    lags = (relative.unsqueeze(-1) - relative.unsqueeze(-2)).abs().unsqueeze(-1)
    return torch.cat([cuts[:-1], sites, cuts[1:]], -1), *find_sites(lags, rounding)[:2]
