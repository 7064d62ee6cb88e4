"""Stationary terms, from the slowest to the finest."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ...kernels.terms import Shape, Term
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Size, Values, finest_scale

_OVER_A_WINDOW = 0.7


@dataclass(frozen=True)
class _Scale(Ingredient):
    """One term. Its length is along the first axis, and is stretched along each other one."""

    shape: Shape
    name: ClassVar[str]

    @property
    def label(self) -> str:
        return f"{self.shape} {self.name}".removesuffix(" main")

    @abstractmethod
    def variance(self, signals: Signals) -> Size: ...

    @abstractmethod
    def length(self, signals: Signals) -> Size: ...

    def parameters(self, signals: Signals) -> list[Parameter]:
        stretches = (Size(f"{self.name}.stretch{axis}", 0.0, 1.0) for axis in range(1, signals.windows.dims))
        return [self.variance(signals), self.length(signals), *stretches]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        first = values[f"{self.name}.length"]
        others = [first * values[f"{self.name}.stretch{axis}"] for axis in range(1, signals.windows.dims)]
        lengthscale = torch.stack([first, *others], -1) if others else first.unsqueeze(-1)
        if signals.separate and not isinstance(self, Grain):  # what varies within one window is grain
            lengthscale = lengthscale + _OVER_A_WINDOW
        return prior.plus(Term(self.shape, values[f"{self.name}.variance"], lengthscale, name=self.name))


@dataclass(frozen=True)
class Main(_Scale):
    """The bulk of the signal, on any scale between the window's and the record's."""

    name = "main"

    def variance(self, signals: Signals) -> Size:
        return Size("main.variance", 1.0, 2.5)

    def length(self, signals: Signals) -> Size:
        finest, span = finest_scale(signals), signals.features["span"].log()
        spread = 1 + (span - finest).abs() / 8
        return Size("main.length", 0.6 * finest + 0.4 * span + 0.5, spread, (-0.9, -0.3, 0.3, 1.1))


@dataclass(frozen=True)
class Detail(_Scale):
    """A second scale, of a few observations."""

    name = "detail"

    def variance(self, signals: Signals) -> Size:
        return Size("detail.variance", signals.features["change"].log(), 2.0)

    def length(self, signals: Signals) -> Size:
        return Size("detail.length", finest_scale(signals) + 0.3, 1.0)


@dataclass(frozen=True)
class Grain(_Scale):
    """Scatter that hardly carries over from one measurement to the next."""

    shape: Shape = "matern12"
    name = "grain"
    roles = frozenset({"grain"})

    def variance(self, signals: Signals) -> Size:
        # The window averages most of it away, so the data often give no more than an upper limit.
        seen = signals.features["bend"] if signals.separate else 0.6 * signals.features["change"]
        return Size("grain.variance", (seen * _measurements(signals)).log() - 2.0, 2.5, (-1.0, 0.0, 0.8))

    def length(self, signals: Signals) -> Size:
        return Size("grain.length", signals.features["gap"].log() - 0.7, 1.0)


@dataclass(frozen=True)
class Unresolved(Ingredient):
    """A share of the learnt noise that is really grain in the signal, averaged by the window.

    Where windows do not overlap, the data cannot tell the two apart. The share is then set by its
    prior alone, and the band allows for either.
    """

    roles = frozenset({"grain"})
    label = ""

    def parameters(self, signals: Signals) -> list[Parameter]:
        # Detail a few measurements long, and more than a few in a continuous interval.
        length = (signals.features["gap"] * signals.features["width"]).log() / 2 - 0.9
        return [Parameter("unresolved.share", 0.5, 1.5), Size("unresolved.length", length, 0.5)]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        share, length = values["unresolved.share"].sigmoid(), values["unresolved.length"]
        gap = signals.features["gap"].unsqueeze(-1)
        # Averaging M measurements leaves about 1 / (M tanh(gap / 2 length)) of this term's variance.
        size = _measurements(signals).unsqueeze(-1)
        variance = share * values["noise"] * size * (gap / (2 * length)).tanh()
        grain = Term("matern12", variance, length.unsqueeze(-1), name="grain")
        return prior.plus(grain).plus_noise(-(share * values["noise"]).unsqueeze(-1))


def _measurements(signals: Signals) -> Tensor:
    return signals.features["width"] / signals.features["gap"] + 1
