"""A module's parameters as one row of numbers for each problem, on scales where a step of one is large."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from gpytorch.means import LinearMean
from torch import Tensor, nn
from torch.nn.functional import softplus

if TYPE_CHECKING:
    from jaxtyping import Float


class Slot(NamedTuple):
    """A trainable parameter, and where it lives."""

    module: nn.Module
    name: str
    parameter: nn.Parameter

    @property
    def batch_shape(self) -> torch.Size:
        if isinstance(self.module, LinearMean):  # it does not keep its batch shape
            return self.module.weights.shape[:-2]
        batch = torch.Size(getattr(self.module, "batch_shape", ()))
        return batch if self.parameter.shape[: len(batch)] == batch else torch.Size()

    @property
    def is_softplus(self) -> bool:
        transform = getattr(getattr(self.module, f"{self.name}_constraint", None), "_transform", None)
        return transform is softplus or (isinstance(transform, nn.Softplus) and transform.beta == 1)


def trainable(model: nn.Module) -> list[Slot]:
    slots = (
        Slot(module, *named) for module in model.modules() for named in module.named_parameters(recurse=False)
    )
    return list({id(slot.parameter): slot for slot in slots if slot.parameter.requires_grad}.values())


def inverse_softplus(value: Tensor) -> Tensor:
    return value + torch.log(-torch.expm1(-value))


class Coordinates:
    """Maps parameters to a (G, P) matrix and back. Its G rows are problems that share no parameter.

    Signals with parameters of their own get a row each. GPyTorch's softplus is linear above one, so
    an amplitude of 1e6 would be 1e7 steps away: such parameters move by their logarithm instead.
    Others move in their `units`, which are one unless given.
    """

    def __init__(self, slots: list[Slot], batch: torch.Size, units: Mapping[Tensor, Tensor]) -> None:
        self.batch = self.groups = batch
        for own in (slot.batch_shape for slot in slots):
            own = torch.Size((1,) * (len(batch) - len(own)) + own)
            while own[: len(self.groups)] != self.groups:
                self.groups = self.groups[:-1]
        self.parameters = [slot.parameter for slot in slots]
        self._widths = [parameter.numel() // self.groups.numel() for parameter in self.parameters]
        self._logarithmic = self._pack([torch.full_like(s.parameter, s.is_softplus) for s in slots]) > 0
        self._units = self._pack([torch.ones_like(p) * units.get(p, 1.0) for p in self.parameters])

    def read(self, changes: Mapping[Tensor, Tensor]) -> Float[Tensor, "G P"]:
        """The coordinates of the present parameters, or of their raw values in `changes`."""
        raw = self._pack([changes.get(p, p).expand_as(p) for p in self.parameters])
        return torch.where(self._logarithmic, softplus(raw).clamp_min(1e-300).log(), raw / self._units)

    def write(self, point: Float[Tensor, "G P"]) -> None:
        raw = torch.where(self._logarithmic, inverse_softplus(point.exp()), point * self._units)
        with torch.no_grad():
            for parameter, values in zip(self.parameters, raw.split(self._widths, -1), strict=True):
                parameter.copy_(values.reshape(parameter.shape))

    def gradient(self, loss: Float[Tensor, "*batch"], point: Float[Tensor, "G P"]) -> Float[Tensor, "G P"]:
        """Of a `loss` that was computed after writing `point`."""
        by_raw = self._pack(list(torch.autograd.grad(loss.sum(), self.parameters, materialize_grads=True)))
        value = point.exp()
        return by_raw * torch.where(self._logarithmic, -value / torch.expm1(-value), self._units)

    def by_group(self, values: Float[Tensor, "*batch"]) -> Float[Tensor, "G signals"]:
        return values.detach().expand(self.batch).reshape(self.groups.numel(), -1)

    def by_signal(self, values: Tensor) -> Tensor:
        """(G,) or (G, signals) values in the shape of the batch."""
        signals = self.batch.numel() // self.groups.numel()
        return values.reshape(len(values), -1).expand(-1, signals).reshape(self.batch)

    def _pack(self, tensors: list[Tensor]) -> Float[Tensor, "G P"]:
        return torch.cat([t.detach().double().reshape(self.groups.numel(), -1) for t in tensors], -1)
