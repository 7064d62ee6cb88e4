"""What is learnt of each of several sensors: its noise, weights, gain and offset."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import Block
from ..forms import FORMS, of_score, width_of
from ..sensors import Sensors
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Size, Values


@dataclass(frozen=True, eq=False)
class Instrument(Ingredient):
    """Learnt weights have only the first, most general hypothesis, as the other sensors settle them."""

    index: int
    block: Block
    sensors: Sensors | None
    label = ""

    def parameters(self, signals: Signals) -> list[Parameter]:
        block, parameters = self.block, list[Parameter]()
        if block.learns_noise:
            parameters.append(
                Size(self._key("noise"), (0.1 * signals.features["change"]).log(), 3.2, (-1.5, 0.0))
            )
        if block.learns_gain:
            parameters.append(Size(self._key("gain"), 0.0, 1.0))
        if block.learns_offset:
            parameters.append(Parameter(self._key("offset"), 0.0, 2.0))
        if self.sensors is not None:
            starts = (-1.5, 0.0, 1.5) if self.block.learns_weights in FORMS else (0.0,)
            parameters += [
                Parameter(self._key(f"weights{k}"), 0.0, 1.0, starts)
                for k in range(self.sensors.basis.shape[-1])
            ]
        return parameters

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        block, own = self.block, (signals.features["block"] == self.index).double()
        weights = signals.weights if prior.weights is None else prior.weights
        assert weights is not None
        first_gain, first_offset = (
            signals.features[self._key(key)].unsqueeze(-1) for key in ("gain", "offset")
        )
        unit, notes = (
            first_gain * block.gain / signals.each("event")[..., 0],
            {"rows": torch.full_like(first_gain, block.count)},
        )
        if self.sensors is not None:
            z = torch.cat([values[self._key(f"weights{k}")] for k in range(self.sensors.basis.shape[-1])], -1)
            notes["weights"] = learnt = self._weights(z)
            if block.learns_weights in FORMS:
                notes["width"] = width_of(block.windows.to(z.device), block.learns_weights, learnt).unsqueeze(
                    -1
                )
            padded = pad(learnt, (0, weights.shape[-1] - learnt.shape[-1]))[:, None, None]
            weights = torch.where(own.unsqueeze(-1) > 0, padded, weights)
        # A gain turns about zero. Beside an offset it turns about the level, which keeps the two apart.
        gain = values[self._key("gain")] if block.learns_gain else torch.ones_like(unit)
        tilt, offset = (1 - gain) * signals.each("floor")[..., 0], torch.zeros_like(unit)
        if block.learns_gain:
            notes["gain"] = gain * first_gain
        if block.learns_offset:
            offset = values[self._key("offset")] - tilt
            notes["offset"] = first_offset + offset * unit
        if block.learns_gain or block.learns_offset:
            shift = own * (tilt.unsqueeze(-1) * weights.sum(-1) + offset.unsqueeze(-1))
            prior = replace(prior, shift=shift if prior.shift is None else prior.shift + shift)
            weights = weights * (1 + own * (gain.unsqueeze(-1) - 1)).unsqueeze(-1)
        if block.learns_noise:
            variance = values[self._key("noise")]
            prior, notes["noise"] = prior.plus_noise(own * variance.unsqueeze(-1)), variance.sqrt() * unit
        if block.learns_gain or self.sensors is not None:
            prior = replace(prior, weights=weights)
        return prior.noting(**{self._key(name): value for name, value in notes.items()})

    def _weights(self, z: Tensor) -> Tensor:
        assert self.sensors is not None and self.block.learns_weights is not None
        if self.block.learns_weights in FORMS:
            return of_score(self.block.windows.to(z.device), self.block.learns_weights, z)
        return self.sensors.weights(torch.zeros_like(z[:, 0], dtype=torch.long), z)

    def _key(self, name: str) -> str:
        return f"sensor {self.index}.{name}"
