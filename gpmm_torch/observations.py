"""What is observed: a block of rows, each with its window, weights and noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from .errors import InputError, ShapeError
from .inputs import as_tensor
from .windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


@dataclass(frozen=True)
class Rows:
    """Checked observations, as tensors. Batch dimensions lead, and broadcast between the fields."""

    windows: Windows
    y: Float[Tensor, "... N"]  # zero where missing
    observed: Bool[Tensor, "... N"] | None  # None when nothing is missing
    weights: Float[Tensor, "... #N M"] | None  # None while they are still to be learnt
    noise: Float[Tensor, "... #N"]  # the variance of η
    measurement_noise: Float[Tensor, "..."] | None = None  # the variance of ε

    @property
    def mask(self) -> Float[Tensor, "... N"]:
        return torch.ones_like(self.y) if self.observed is None else self.observed.to(self.y.dtype)

    def take(self, index: Tensor | slice, axis: int = 0) -> Self:
        """Some entries along one of y's axes. A field that is the same all along it stays so."""
        windows, where = self.windows, (*[slice(None)] * axis, index)
        if axis == self.y.dim() - 1:
            windows = windows[index]
        elif axis == 0 and windows.batch_shape[:-1] > (1,):
            windows = windows.select(index)

        def cut(values: Tensor | None) -> Any:
            return values if values is None or values.shape[axis] == 1 else values[where]

        observed = None if self.observed is None else self.observed[where]
        shared = {"weights": cut(self.weights), "noise": cut(self.noise)}
        return replace(self, windows=windows, y=self.y[where], observed=observed, **shared)


def checked_observations(y: Any, windows: Windows) -> Float[Tensor, "*batch N"]:
    y = torch.atleast_1d(as_tensor(y, "y"))
    if y.shape[-1] != windows.count:
        transposed = y.dim() > 1 and y.shape[-2] == windows.count
        remedy = (
            "Observations go along the last axis: transpose y."
            if transposed
            else "Mark a missing observation with NaN rather than removing it."
        )
        raise ShapeError(
            f"y has {y.shape[-1]} observations but the windows describe {windows.count}. {remedy}"
        )
    if y.isinf().any():
        index = y.isinf().nonzero()[0].tolist()
        raise InputError(f"y is infinite at index {index}. Mark a missing observation with NaN.")
    if y.isnan().all():
        raise InputError("There are no observations: y is empty or all NaN. Give at least one value.")
    return y
