"""Related series at the fine resolution: reading them, and how little they say where they have a gap."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..containers import as_pandas
from ..errors import ApproximationWarning, InputError, ShapeError
from ..kernels.profile import interpolate
from ..means import listed_series
from ..windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float

_GAP = 1.6  # steps between two values, from which something is missing between them
_DOUBLINGS = 12  # of the distance from the last value, over which its doubt is followed


@dataclass(frozen=True, eq=False)
class RelatedSeries:
    """J series on shared knots, with straight lines across their gaps and level beyond their ends."""

    names: tuple[str, ...]
    knots: Float[Tensor, " K"]
    values: Float[Tensor, "J K"]
    doubt: Float[Tensor, "J K"]  # the standard deviation of each value: zero where it was given
    step: float

    def standard(self, origin: Tensor, unit: float) -> RelatedSeries:
        knots, values, doubt = (tensor.to(origin.device) for tensor in (self.knots, self.values, self.doubt))
        return replace(self, knots=(knots - origin) / unit, values=values, doubt=doubt, step=self.step / unit)

    @property
    def ends(self) -> tuple[float, float]:
        """Of the values that were given."""
        return float(self.knots[_DOUBLINGS]), float(self.knots[-1 - _DOUBLINGS])


def read_indicators(given: Any, windows: Windows) -> RelatedSeries:
    """From a Series or DataFrame by time or position, or a pair (x, values)."""
    if windows.dims > 1:
        raise InputError("indicators= is for one dimension. For a field, give GPMM a mean module.")
    (x, values), names = listed_series(given := as_pandas(given)), _names(given)
    x, values = (
        windows.clock.numbers(x, "The indicators' index").cpu().double(),
        values.detach().cpu().double(),
    )
    if x.shape != values.shape[:1] or values.dim() > 2:
        raise ShapeError(
            f"The indicators have {tuple(values.shape)} values for x of shape {tuple(x.shape)}. Give one "
            "row for each x, and a column for each indicator."
        )
    x, order = x.sort()
    values = values.reshape(len(x), -1)[order].T
    names = names or tuple(f"indicator {index + 1}" for index in range(len(values)))
    if (x.diff() == 0).any():
        raise InputError(
            f"The indicators have two rows for one x, at position {int(order[1:][x.diff() == 0][0])}."
        )
    low, high = (float(bound) for bound in windows.points.aminmax())
    for name, row in zip(names, values, strict=True):
        if row.isinf().any():
            raise InputError(f"The indicator {name!r} is infinite somewhere. Mark a missing value with NaN.")
        if (~row.isnan() & (x >= low) & (x <= high)).sum() < 2:
            raise InputError(
                f"The indicator {name!r} has fewer than two values within the windows. Index it by the "
                "same times or positions as the signal's steps."
            )
    step = float(x.diff().median())
    _warn_if_between(x, step, windows)
    wide, reach = x.diff() > _GAP * step, step * 2.0 ** torch.arange(_DOUBLINGS)
    inside = [x[:-1][wide] + step / 2, (x[:-1] + x[1:])[wide] / 2, x[1:][wide] - step / 2]
    knots = torch.cat([x[0] - reach, x, x[-1] + reach, *inside]).unique()
    filled, doubt = zip(
        *(_filled(x[~row.isnan()], row[~row.isnan()], knots, step) for row in values), strict=True
    )
    return RelatedSeries(names, knots, torch.stack(filled), torch.stack(doubt), step)


def _names(given: Any) -> tuple[str, ...]:
    table = given[1] if isinstance(given, tuple) else given
    name = getattr(table, "name", None)
    return tuple(map(str, getattr(table, "columns", () if name is None else (name,))))


def _filled(x: Tensor, values: Tensor, knots: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """A missing value is in as much doubt as the series changes over the distance to the nearest known."""
    after = torch.searchsorted(x, knots).clamp_max(len(x) - 1)
    steps = torch.minimum((x[after] - knots).abs(), (knots - x[(after - 1).clamp_min(0)]).abs()) / step
    lags = [lag for power in range(_DOUBLINGS) if (lag := 2**power) == 1 or 2 * lag < len(x)]
    changes = [values.new_zeros(()), *((values[lag:] - values[:-lag]).square().mean().sqrt() for lag in lags)]
    doubt = interpolate(x.new_tensor([0, *lags]), torch.stack(changes).cummax(0).values, steps)
    return interpolate(x, values, knots), doubt


def _warn_if_between(x: Tensor, step: float, windows: Windows) -> None:
    sites = windows.sites
    if windows.continuous or sites is None or len(sites.points) < 2:
        return
    steps = sites.points[:, 0].cpu()
    steps = steps[(steps >= x[0]) & (steps <= x[-1])]
    nearest = torch.searchsorted(x, steps - 1e-3 * step).clamp_max(len(x) - 1)
    if len(steps) and ((x[nearest] - steps).abs() > 1e-3 * step).all():
        warnings.warn(
            "No value of the indicators is dated at one of the signal's steps, so they were interpolated. "
            "If they are dated by the ends of their periods, date them by the starts.",
            ApproximationWarning,
            stacklevel=5,
        )
