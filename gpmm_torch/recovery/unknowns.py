"""A candidate's parameters as one vector z, whose prior is standard normal."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import moved
from ..transfers import sent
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
        host = signals.on_host
        self.parameters = [Parameter("level", 0.0, 2.0)]
        self.parameters += [noise_parameter(host)] if signals.learns_noise else []
        self.parameters += [p for ingredient in candidate for p in ingredient.parameters(host)]
        self.names = [p.name for p in self.parameters]
        self.size = len(self.names) + (0 if sensors is None else sensors.basis.shape[-1])
        self._runs = [(kind, len(list(run))) for kind, run in itertools.groupby(self.parameters, type)]
        zero = torch.zeros_like(host.features["change"])
        means = torch.stack([zero + p.mean for p in self.parameters], -1)
        self.sds = torch.stack([zero + p.sd for p in self.parameters], -1)  # on the host
        self._sensors, self._tables = sensors, sent(_tables(means, self.sds, sensors), signals.device)
        self._of_rows = latest(self._of)

    def values(
        self, signal: Int[Tensor, " R"], hypothesis: Int[Tensor, " R"], z: Float[Tensor, "R P"]
    ) -> dict[str, Tensor]:
        """By name, each as a column, and any "weights"."""
        table, as_weights = self._of_rows(signal, hypothesis)
        linear = torch.baddbmm(table[:, -1:], z.unsqueeze(1), table[:, :-1]).squeeze(1)
        sizes = [count for _, count in self._runs]
        *runs, sensor = linear.split_with_sizes([*sizes, linear.shape[-1] - len(self.names)], -1)
        columns: list[Tensor] = []
        for (kind, count), run in zip(self._runs, runs, strict=True):
            numbers = run.exp() if kind is Size else run
            columns += [numbers] if count == 1 else numbers.unsqueeze(-1).unbind(-2)
        values = dict(zip(self.names, columns, strict=True))
        return values if as_weights is None else values | {"weights": as_weights(sensor)}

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

    def _of(self, signal: Tensor, hypothesis: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor] | None]:
        table = self._tables[0][signal]
        if self._sensors is None:
            return table, None
        return table + self._tables[1][hypothesis], self._sensors.as_weights(hypothesis)


def _tables(
    means: Float[Tensor, "B n"], sds: Float[Tensor, "B n"], sensors: Sensors | None
) -> tuple[Tensor, ...]:
    """For each signal and each kind of window, two matrices. (z, 1) times their sum is all that is linear."""
    named, count = torch.diag_embed(sds), sds.shape[-1]
    if sensors is None:
        return (torch.cat([named, means.unsqueeze(1)], 1),)
    host, (size, directions) = sensors.on_host, sensors.basis.shape
    of_signal = torch.cat([pad(named, (0, 0, 0, directions)), means.unsqueeze(1)], 1)
    of_sensor = torch.cat([host.spreads.unsqueeze(-1) * host.basis.mT, host.offsets.unsqueeze(1)], 1)
    return pad(of_signal, (0, size)), pad(of_sensor, (count, 0, count, 0))
