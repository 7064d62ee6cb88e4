"""Windows that tile a plane in rows and columns, as the pixels of an image do."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..inputs import Clock
from ..kernels.latent import Latent
from ..windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float


class Axis(NamedTuple):
    anchors: Float[Tensor, "n"]  # evenly spaced
    offsets: Float[Tensor, "m"]


class Grid(NamedTuple):
    rows: Axis
    columns: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.anchors), len(self.columns.anchors)

    @property
    def stencil(self) -> tuple[int, int]:
        return len(self.rows.offsets), len(self.columns.offsets)


class Pixels(Windows):
    """Observation (i, j) mixes the latent pixels from (stride i, stride j) onwards, a `stencil` of them."""

    def __init__(
        self, shape: tuple[int, ...], stencil: tuple[int, ...], stride: int, device: torch.device
    ) -> None:
        anchors, offsets = (
            torch.cartesian_prod(*(torch.arange(n, dtype=torch.float64) for n in sizes)).to(device)
            for sizes in (shape, stencil)
        )
        self._set(stride * anchors.unsqueeze(-2), offsets, Clock())
        self.stride = stride


@dataclass(frozen=True, kw_only=True)
class PixelLatent(Latent):
    """A stationary covariance between whole pixels, given by its Fourier transform over one `period`."""

    spectrum: Float[Tensor, "G1 half"]
    period: tuple[int, int]
    is_product: bool = False  # of a spectrum for the rows and one for the columns

    @cached_property
    def _by_lag(self) -> Float[Tensor, "G1 G2"]:
        return torch.fft.irfft2(self.spectrum, self.period)

    def at(self, lags: Float[Tensor, "*batch n 2"]) -> Float[Tensor, "*batch n"]:
        down, across = lags.round().long().unbind(-1)
        return self._by_lag[down % self.period[0], across % self.period[1]]

    def diagonal(self, x: Float[Tensor, "*batch n 2"]) -> Float[Tensor, "*batch n"]:
        return self.at(torch.zeros_like(x))


_FOUND: WeakKeyDictionary[Windows, Grid | None] = WeakKeyDictionary()


def find_grid(windows: Windows) -> Grid | None:
    """The two axes of evenly spaced windows, if they and their offsets are both listed row by row."""
    if windows.dims != 2 or windows.offsets is None or windows.batch_shape or windows.requires_grad:
        return None
    if windows not in _FOUND:
        anchors, offsets = (
            _factors(points.cpu(), windows.rounding) for points in (windows.anchors, windows.offsets)
        )
        _FOUND[windows] = None
        if anchors and offsets and all(_is_even(axis, windows.rounding) for axis in anchors):
            axes = (
                Axis(a.to(windows.device), o.to(windows.device))
                for a, o in zip(anchors, offsets, strict=True)
            )
            _FOUND[windows] = Grid(*axes)
    return _FOUND[windows]


def _factors(points: Float[Tensor, "n 2"], rounding: float) -> tuple[Tensor, Tensor] | None:
    """The two lists whose Cartesian product is `points`."""
    width = int(((points[:, 0] - points[0, 0]).abs() <= rounding).sum())
    if len(points) % width:
        return None
    down, across = points.view(-1, width, 2).unbind(-1)
    if (down - down[:, :1]).abs().max() > rounding or (across - across[:1]).abs().max() > rounding:
        return None
    return down[:, 0].clone(), across[0].clone()


def _is_even(values: Tensor, rounding: float) -> bool:
    line = torch.linspace(float(values[0]), float(values[-1]), len(values), dtype=values.dtype, device="cpu")
    return bool((values - line).abs().max() <= rounding)
