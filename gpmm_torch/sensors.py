"""Several sensors on one signal, as modules that give the weights and noise of all their rows in turn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .containers import aligned, as_pandas
from .errors import InputError, ShapeError
from .kernels.terms import broadcast
from .noise import signal_scale, variance_module
from .observations import Observations, checked_observations, stacked
from .weights import mixing_weights, weights_module
from .windows import Windows, as_windows

if TYPE_CHECKING:
    from jaxtyping import Float


class Response(NamedTuple):
    """What turns the signal into readings, row by row."""

    weights: Float[Tensor, "*batch #N M"]
    noise: Float[Tensor, "*batch #N"]
    offset: Float[Tensor, "*batch N"] | float = 0.0


class SensorModel(nn.Module):
    """One sensor of several. It reads `gain` times what its `weights` mix, plus `offset` and `noise`."""

    gain: Tensor
    raw_offset: Tensor
    unit: Tensor  # of the offset: the spread of the readings

    def __init__(self, given: Observations, windows: Windows, scale: Float[Tensor, "*batch"]) -> None:
        super().__init__()
        self.count, self.size, self.batch_shape = windows.count, windows.size, scale.shape
        self.weights = weights_module(given.weights, windows, scale.shape)
        learns = isinstance(given.variance, str) and given.variance == "auto"
        self.noise_model = variance_module(
            "learn" if learns else given.variance, "noise", windows.count, scale
        )
        self.register_buffer("unit", scale.sqrt())
        for name, value, start, unit in (
            ("gain", given.gain, 1.0, 1.0),
            ("raw_offset", given.offset, 0.0, self.unit),
        ):
            if isinstance(value, str):
                setattr(self, name, nn.Parameter(torch.full_like(scale, start)))
            else:
                self.register_buffer(name, torch.full_like(scale, value) / unit)

    @property
    def offset(self) -> Float[Tensor, "*batch"]:
        return self.unit * self.raw_offset

    @property
    def noise(self) -> Tensor:
        """The variance of η."""
        return self.noise_model().squeeze(-1)

    def forward(self) -> Response:
        weights = self.gain[..., None, None] * mixing_weights(self.weights)
        return Response(weights, self.noise_model(), self.offset.unsqueeze(-1))


class Sensors(nn.ModuleList):
    def forward(self: Any) -> Response:
        size, responses = max(sensor.size for sensor in self), [sensor() for sensor in self]
        batch = broadcast(*(shape for r in responses for shape in (r.weights.shape[:-2], r.noise.shape[:-1])))
        weights, noise, offsets = [], [], []
        for sensor, response in zip(self, responses, strict=True):
            rows = (*batch, sensor.count)
            weights.append(pad(response.weights.expand(*rows, sensor.size), (0, size - sensor.size)))
            noise.append(response.noise.expand(rows))
            offsets.append(response.offset.expand(rows))
        return Response(torch.cat(weights, -2), torch.cat(noise, -1), torch.cat(offsets, -1))


class Stack(NamedTuple):
    windows: Windows
    y: Float[Tensor, "*batch N"] | None
    sensors: Sensors


def is_several(windows: Any) -> bool:
    if isinstance(windows, list | tuple):
        return any(isinstance(each, Observations) for each in windows)
    return isinstance(windows, Observations)


def stack(given: Observations | Sequence[Observations], with_y: bool, **unused: bool) -> Stack:
    """The sensors' rows in turn. `unused` says which of the arguments for a single sensor were given."""
    listed = [given] if isinstance(given, Observations) else list(given)
    if not all(isinstance(each, Observations) for each in listed):
        raise InputError(
            "The list mixes Observations with other things. Give one Observations for each sensor."
        )
    if names := [name for name, was_given in unused.items() if was_given]:
        raise InputError(
            f"With several sensors, {names[0]} belongs in each one's Observations. Give it there."
        )
    if all(each.gain == "learn" for each in listed):
        raise InputError("If every sensor's gain is learnt, nothing sets the signal's scale. Fix one's gain.")
    own = [as_windows(each.windows) for each in listed]
    blocks, ys = [own[0].beside(windows) for windows in own], []
    if with_y:
        ys = [
            checked_observations(aligned(as_pandas(each.y), w), w)
            for each, w in zip(listed, own, strict=True)
        ]
    scales = [signal_scale(y) for y in ys] or [torch.ones((), dtype=torch.float64) for _ in listed]
    sensors = Sensors(SensorModel(*each) for each in zip(listed, blocks, scales, strict=True))
    return Stack(stacked(own), joined(ys) if with_y else None, sensors)


def joined(ys: Sequence[Tensor]) -> Float[Tensor, "*batch N"]:
    """Each sensor's readings in turn."""
    try:
        batch = broadcast(*(y.shape[:-1] for y in ys))
    except ValueError:
        shapes = ", ".join(str(tuple(y.shape)) for y in ys)
        raise ShapeError(f"The sensors' y have the shapes {shapes}. Give each the same signals.") from None
    return torch.cat([y.expand(*batch, -1) for y in ys], -1)


def response_of(module: Any) -> Response:
    """Of a model or a layer, at its present parameters."""
    if module.sensors is not None:
        return module.sensors()
    return Response(mixing_weights(module.weights), module.noise_model())
