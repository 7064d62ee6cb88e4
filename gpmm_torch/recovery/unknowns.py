"""A candidate's parameters as one vector z, whose prior is standard normal."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..devices import moved
from .candidates import Candidate
from .groups import latest
from .ingredients import Parameter, Size
from .ingredients.noise import noise_parameter
from .sensors import Sensors
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_MOST_STARTS = 200


class Unknowns:
    """z lists the named parameters and then the sensor's."""

    def __init__(self, candidate: Candidate, signals: Signals, sensors: Sensors | None) -> None:
        self.parameters = [Parameter("level", 0.0, 2.0)]
        self.parameters += [noise_parameter(signals)] if signals.learns_noise else []
        self.parameters += [p for ingredient in candidate for p in ingredient.parameters(signals)]
        self.names = [p.name for p in self.parameters]
        self.size = len(self.names) + (0 if sensors is None else sensors.basis.shape[-1])
        zero = torch.zeros_like(signals.features["change"])
        self.means = torch.stack([zero + p.mean for p in self.parameters], -1)
        self.sds = torch.stack([zero + p.sd for p in self.parameters], -1)
        self._runs = [(kind, len(list(run))) for kind, run in itertools.groupby(self.parameters, type)]
        self._priors_of = latest(lambda signal: (self.means[signal], self.sds[signal]))
        self._weights_under = None if sensors is None else latest(sensors.under)

    def values(
        self, signal: Int[Tensor, " R"], hypothesis: Int[Tensor, " R"], z: Float[Tensor, "R P"]
    ) -> dict[str, Tensor]:
        """By name, each as a column, and any "weights"."""
        named, sensor = z.split_with_sizes([len(self.names), self.size - len(self.names)], -1)
        runs = torch.addcmul(*self._priors_of(signal), named).split_with_sizes([n for _, n in self._runs], -1)
        columns: list[Tensor] = []
        for (kind, count), run in zip(self._runs, runs, strict=True):
            numbers = run.exp() if kind is Size else run
            columns += [numbers] if count == 1 else numbers.unsqueeze(-1).unbind(-2)
        values = dict(zip(self.names, columns, strict=True))
        if self._weights_under is not None:
            values["weights"] = self._weights_under(hypothesis)(sensor)
        return values

    def columns(self, names: list[str]) -> list[int]:
        """Where these parameters are in z, followed by the sensor's."""
        return [*map(self.names.index, names), *range(len(self.names), self.size)]

    def grid(self, known: dict[str, Tensor], sensor: Float[Tensor, "R K"]) -> Float[Tensor, "R tries P"]:
        """The `known` values of z by name, with each combination of the other parameters' starts."""
        grid = itertools.product(*((0.0,) if p.name in known else p.starts for p in self.parameters))
        tries = torch.tensor(list(itertools.islice(grid, _MOST_STARTS)), dtype=sensor.dtype)
        zero = sensor.new_zeros(len(sensor))
        z = torch.stack([known.get(name, zero) for name in self.names], -1).unsqueeze(-2)
        z = z + moved(tries, sensor.device)
        return torch.cat([z, sensor.unsqueeze(-2).expand(-1, len(tries), -1)], -1)
