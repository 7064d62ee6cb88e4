"""What is observed: a block of rows, each with its window, weights and noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .devices import require_memory
from .errors import InputError, ShapeError
from .inputs import as_tensor
from .noise import variance_of
from .windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


@dataclass(frozen=True, eq=False)
class Observations:
    """One sensor's view of a signal. A list of them is several sensors on the same signal.

    Args:
        windows, y, weights, noise_stddev: As for `recover`, and this sensor's alone.
        noise: `noise_stddev` as a variance.
        gain, offset: The sensor reads gain * (what its windows see) + offset. Each is a number, or "learn".

    Example:
        >>> weeks = gt.Windows.intervals([0, 7, 14], [7, 14, 21], step=1)
        >>> totals = gt.Observations(weeks, [70, 84, 77], "sum")
        >>> spot_checks = gt.Observations(gt.Windows.sliding([3, 9], 1), [9, 15], noise_stddev=0)
        >>> result = gt.recover([totals, spot_checks], kernel="matern32")
        >>> result.predict([3, 9]).mean.round(1).tolist()
        [9.0, 15.0]
    """

    windows: Any
    y: Any
    weights: Any = None
    noise: Any = "auto"
    _: KW_ONLY
    noise_stddev: Any = None
    gain: float | str = 1.0
    offset: float | str = 0.0

    def __post_init__(self) -> None:
        if self.noise_stddev is not None and not (isinstance(self.noise, str) and self.noise == "auto"):
            raise InputError("noise_stddev= and noise= say the same thing. Give only noise_stddev=.")
        for name, value in (("gain", self.gain), ("offset", self.offset)):
            if not (
                value == "learn"
                if isinstance(value, str)
                else isinstance(value, Real) and math.isfinite(value)
            ):
                raise InputError(f"{name}={value!r} is unknown. Give a number, or 'learn'.")
        if self.gain == 0:
            raise InputError("With gain=0 the sensor says nothing of the signal. Leave it out.")

    @property
    def variance(self) -> Any:
        """The noise under either of its names: "auto", "learn", or variances."""
        return self.noise if self.noise_stddev is None else variance_of(self.noise_stddev)


def stacked(blocks: Sequence[Windows]) -> Windows:
    """The rows of all the blocks in turn, on the first one's clock. Short windows are padded at their end."""
    blocks = [blocks[0].beside(block) for block in blocks]
    size = max(block.size for block in blocks)
    count = sum(block.count for block in blocks)
    what = f"Padding {count:,} windows to the {size:,} measurements of the longest"
    require_memory(
        64 * count * size, blocks[0].device, what, "Give the longest in parts, or use a larger step."
    )
    points, measures = [], []
    for block in blocks:
        ranks = torch.arange(size, device=block.device)
        points.append(block.points[..., ranks.clamp_max(block.size - 1), :])
        own = torch.ones_like(block.points[..., 0]) if block.measure is None else block.measure
        measures.append(pad(own, (0, size - block.size)))
    continuous = any(block.continuous for block in blocks)
    return Windows._from(torch.cat(points, -3), None, blocks[0].clock, torch.cat(measures, -2), continuous)


@dataclass(frozen=True)
class Rows:
    """Checked observations, as tensors. Batch dimensions lead, and broadcast between the fields."""

    windows: Windows
    y: Float[Tensor, "... N"]  # zero where missing
    observed: Bool[Tensor, "... N"] | None  # None when nothing is missing
    weights: Float[Tensor, "... #N M"] | None  # None while they are still to be learnt
    noise: Float[Tensor, "... #N"]  # the variance of η
    measurement_noise: Float[Tensor, "..."] | None = None  # the variance of ε
    normalised: bool = False  # whether each row's weights are known to sum to one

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
