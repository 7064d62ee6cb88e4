"""Related series at the fine resolution, as parts of the signal's mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from .containers import as_pandas
from .errors import InputError, ShapeError
from .inputs import Clock, as_tensor, require_finite
from .kernels.profile import Profile
from .snapshot import map_tensors
from .windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Regressors:
    """Indicators, and a constant if there is an `intercept`. Each is divided by its `spread`."""

    series: Profile  # with values (*batch, J, K)
    spread: Float[Tensor, "*batch J"]
    intercept: bool

    @classmethod
    def of(
        cls, knots: Float[Tensor, " K"], values: Float[Tensor, "*batch J K"], intercept: bool
    ) -> Regressors:
        """Centred too, beside a constant. One that is constant to rounding is then left with nothing."""
        values = values.double()
        size = values.square().mean(-1)
        values = values - values.mean(-1, keepdim=True) if intercept else values
        varies = (variance := values.square().mean(-1)) > 1e-28 * size
        spread = torch.where(varies, variance, 1.0).sqrt()
        return cls(Profile(knots, values * (varies / spread).unsqueeze(-1)), spread, intercept)

    def __call__(self, points: Float[Tensor, "*batch P 1"]) -> Float[Tensor, "*batch J P"]:
        require_covered(self.series.knots, points)
        values = self.series(points.mT)
        return nn.functional.pad(values, (0, 0, 0, int(self.intercept)), value=1.0)


class Indicators(nn.Module):
    """The `indicators=` of a model or a layer. `values` is (*batch, K, J). A Parameter is learnt."""

    values: Tensor

    def __init__(self, given: Any, windows: Windows, clock: Clock | None = None) -> None:
        """`clock` is the one that the windows were moved to, if it is not their own."""
        super().__init__()
        x, values = listed_series(as_pandas(given))
        if windows.dims > 1:
            raise InputError("indicators= is for one dimension. For a field, give a mean module.")
        x = (clock or windows.clock).numbers(x, "The indicators' x").detach().double()
        if x.dim() != 1 or len(x) < 2 or values.dim() == 0 or len(x) != values.shape[-min(values.dim(), 2)]:
            raise ShapeError(
                f"The indicators have values of shape {tuple(values.shape)} for x of shape {tuple(x.shape)}. "
                "Give a row for each of two or more x, and a column for each indicator."
            )
        require_finite(values, "indicators", "Fill its gaps, or use recover, which counts them in the band.")
        # No buffers, so that they stay in float64 as the locations do.
        self.knots, self.order = x.to(windows.device).sort()
        if (self.knots.diff() == 0).any():
            raise InputError("The indicators have two rows for one x. Give one value of each at each x.")
        require_covered(self.knots, windows.points)
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values.to(windows.device))

    @property
    def signals(self) -> torch.Size:
        return self.values.shape[:-2]

    def forward(self, intercept: bool) -> Regressors:
        values, device = (
            self.values.unsqueeze(-1) if self.values.dim() == 1 else self.values,
            self.values.device,
        )
        return Regressors.of(self.knots.to(device), values.mT[..., self.order.to(device)], intercept)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self.knots[:0]).device
        self.knots, self.order = self.knots.to(device), self.order.to(device)
        return super()._apply(fn, recurse)


class IndicatorMean(nn.Module):
    """constant + Σ coefficients[k] * profiles[k](x), as a `mean` whose numbers are plain parameters.

    If it is `bounded`, it refuses points beyond the profiles' knots.
    """

    def __init__(
        self, profiles: Sequence[Profile], coefficients: Any = None, constant: Any = 0.0, bounded: bool = True
    ) -> None:
        super().__init__()
        self.profiles, self.bounded = tuple(profiles), bounded
        coefficients = [0.0] * len(profiles) if coefficients is None else coefficients
        self.coefficients = nn.Parameter(as_tensor(coefficients, "coefficients").detach().double().clone())
        self.constant = nn.Parameter(as_tensor(constant, "constant").detach().double().clone())

    def forward(self, points: Float[Tensor, "... P 1"]) -> Float[Tensor, "... P"]:
        total = self.constant.expand(points.shape[:-1])
        for profile, coefficient in zip(self.profiles, self.coefficients, strict=True):
            if self.bounded:
                require_covered(profile.knots, points)
            total = total + coefficient * profile(points[..., 0]).to(total.dtype)
        return total

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The profiles follow the device, and stay in float64 as locations do."""
        self.profiles = map_tensors(self.profiles, lambda t: t.to(fn(t[..., :0]).device))
        return super()._apply(fn, recurse)


def require_covered(knots: Float[Tensor, " K"], points: Tensor) -> None:
    """A series stands for less than a step beyond either end. Reads one number back."""
    first, last = knots[0] - 0.999 * (knots[1] - knots[0]), knots[-1] + 0.999 * (knots[-1] - knots[-2])
    if ((points < first) | (points > last)).any():
        raise InputError(
            "A measurement or a point to predict at lies beyond the ends of the indicators. Give them over "
            "the whole of the windows, and as far as the signal is wanted."
        )


def listed_series(given: Any) -> tuple[Any, Tensor]:
    if isinstance(given, tuple) and len(given) == 2:
        return given[0], as_tensor(given[1], "indicators")
    if not hasattr(given, "loc"):
        raise InputError(
            f"indicators= is a {type(given).__name__}, which does not say where its values are. Give a "
            "Series or DataFrame indexed by time or position, or a pair (x, values)."
        )
    return given.index, as_tensor(given, "indicators")
