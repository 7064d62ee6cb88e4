"""The two noise variances: learnt, or fixed and checked."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gpytorch
import torch
from torch import Tensor, nn

from .errors import InputError, ShapeError
from .inputs import as_tensor, require_finite
from .windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float

_START = 0.05
_FLOOR = 1e-10


class LearntVariance(gpytorch.Module):
    """A variance learnt on a log scale relative to the signal's own, so that units do not matter."""

    scale: Tensor

    def __init__(self, scale: Float[Tensor, "*batch"]) -> None:
        super().__init__()
        self.register_buffer("scale", scale.unsqueeze(-1))
        self.log_share = nn.Parameter(torch.full_like(self.scale, _START).log())

    @property
    def batch_shape(self) -> torch.Size:
        return self.scale.shape[:-1]

    def forward(self) -> Float[Tensor, "*batch 1"]:
        return self.scale * (self.log_share.exp() + _FLOOR)

    def set(self, value: Any) -> None:
        share = checked_variance(value, "The variance", 1).to(self.scale) / self.scale
        if (share <= _FLOOR).any():
            raise InputError(f"A learnt variance stays above {_FLOOR} of the signal's. To go lower, fix it.")
        with torch.no_grad():
            self.log_share.copy_((share - _FLOOR).log())


class FixedVariance(nn.Module):
    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values)

    def forward(self) -> Float[Tensor, "*batch #N"]:
        return torch.atleast_1d(self.values)

    def set(self, value: Any) -> None:
        self.values.data = checked_variance(value, "The variance", self().shape[-1]).to(self.values)


def variance_module(value: Any, name: str, count: int, scale: Tensor) -> LearntVariance | FixedVariance:
    """The module for "learn", a number, or an array that broadcasts against (*batch, count)."""
    if isinstance(value, str):
        if value != "learn":
            raise InputError(f"{name}={value!r} is unknown. Use 'learn', or give the variance.")
        return LearntVariance(scale)
    checked = checked_variance(value, name, count)
    return FixedVariance(value if isinstance(value, nn.Parameter) else checked)


def measurement_noise_module(value: Any, scale: Tensor) -> LearntVariance | FixedVariance | None:
    """The module for the variance of ε, or None for a plain zero, which spares the solvers a term."""
    if isinstance(value, int | float) and value == 0:
        return None
    return variance_module(value, "measurement_noise", 1, scale)


def require_discrete(windows: Windows) -> None:
    """For a model with measurement noise."""
    if windows.continuous:
        raise InputError("White noise averages to nothing over a continuous interval. Use noise= instead.")


def checked_variance(value: Any, name: str, count: int) -> Float[Tensor, "*batch #N"]:
    values = torch.atleast_1d(as_tensor(value, name))
    require_finite(values, name, "Give a finite variance, and mark a missing observation with NaN in y.")
    if (values < 0).any():
        raise InputError(
            f"{name} is a variance, but has the negative value {float(values.detach().min()):g}."
        )
    if values.shape[-1] not in (1, count):
        wanted = f"one for each of the {count} observations, " if count > 1 else ""
        raise ShapeError(
            f"{name} has shape {tuple(values.shape)}. Give one variance, {wanted}or (*batch, 1) for "
            "one for each signal."
        )
    return values


def signal_scale(y: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch"]:
    """The variance of each signal; failing that its mean square, and failing that one."""
    y = y.detach().double()
    variance = (y - y.nanmean(-1, keepdim=True)).square().nanmean(-1)
    power = y.square().nanmean(-1)
    return torch.where(variance > 1e-24 * power, variance, torch.where(power > 0, power, 1.0))


def variance_of(stddev: Any) -> Any:
    """`noise_stddev` squared, in whatever container it came. A word, such as "learn", stays as it is."""
    if isinstance(stddev, str):
        return stddev
    if isinstance(stddev, dict):
        return {name: variance_of(each) for name, each in stddev.items()}
    if isinstance(stddev, list | tuple):
        return [each if each is None else variance_of(each) for each in stddev]
    if (as_tensor(stddev, "noise_stddev") < 0).any():
        raise InputError("noise_stddev is negative. Give a standard deviation, which is zero or more.")
    return stddev * (stddev * 1.0)
