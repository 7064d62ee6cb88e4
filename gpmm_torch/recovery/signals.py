"""The caller's problem in standard units, so that no later step depends on theirs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ..devices import require_memory
from ..errors import InputError, NumericalError, ShapeError
from ..observations import Rows
from ..structure import find_lattice
from ..weights import LEARNT, default_weights, fixed_weights, weights_module
from ..windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

NOISE_FLOOR = 1e-11
_STRETCH, _STRETCHES = 256, 4


@dataclass(frozen=True)
class Signals(Rows):
    """B independent problems. Each has S members, which share all their parameters.

    The members are the stretches of a long signal, or signals known to have one prior. Observations
    are sorted by centre, x is counted in typical gaps between them, and y has unit variance.
    """

    learns_noise: bool = False  # beyond the known `noise`
    #: Statistics of the data that priors are built from: (B,), or (B, S, N) along the signal.
    features: dict[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def sparse(self) -> bool:
        """Whether each observation mixes measurements that hardly any other does."""
        return bool(self.features["gap"][0] < 0.6 and self.features["width"][0] < 1.5)

    def take(self, index: Tensor | slice, axis: int = 0) -> Self:
        where = (*[slice(None)] * axis, index)
        features = {name: v[where] if v.dim() > axis else v for name, v in self.features.items()}
        return replace(super().take(index, axis), features=features)

    def _cut(self, windows: Windows, cut: Callable[[Tensor], Tensor]) -> Signals:
        return replace(
            self,
            windows=windows,
            y=cut(self.y),
            observed=None if self.observed is None else cut(self.observed),
            weights=None if self.weights is None else cut(self.weights),
            noise=cut(self.noise),
            features={name: cut(value) for name, value in self.features.items()},
        )

    def stretches(self) -> Signals:
        """A few short runs of each long signal, which say enough to search on. Short signals stay whole."""
        problems, members, count = self.y.shape
        if count <= 1.5 * _STRETCH:
            return self
        runs = min(_STRETCHES, math.ceil(count / _STRETCH))
        length = min(_STRETCH, count // runs)
        seen = self.mask.sum(1).cumsum(-1)
        shares = (torch.arange(runs, dtype=seen.dtype, device=seen.device) + 0.5) / runs
        middles = torch.searchsorted(seen, seen[:, -1:] * shares)
        index = (middles - length // 2).clamp(0, count - length).unsqueeze(-1)
        index = index + torch.arange(length, device=seen.device)

        def cut(values: Tensor) -> Tensor:
            """(#B, #S, #N, ...) to (B, S * runs, length, ...), where the values vary at all."""
            if values.dim() < 3 or values.shape[1:3] == (1, 1):
                return values
            values = values.expand(problems, members, count, *values.shape[3:])
            rows = torch.arange(problems, device=seen.device)[:, None, None]
            return values[rows, :, index].movedim(3, 1).flatten(1, 2)

        lattice = self.windows.lattice
        alike = lattice is not None and lattice.even
        return self._cut(self.windows[:length] if alike else self.windows[index.repeat(1, members, 1)], cut)


@dataclass(frozen=True)
class Scaling:
    """x = origin + unit * x', f = level + scale * f', and w = gain * w'."""

    origin: Float[Tensor, " D"]
    unit: float
    level: Float[Tensor, "B S"]
    scale: Float[Tensor, "B S"]
    gain: float
    order: Int[Tensor, " N"]  # the caller's row for each sorted observation
    weights: Float[Tensor, "#rows M"] | None = None  # as the caller gave them

    def take(self, index: Any) -> Scaling:
        return replace(self, level=self.level[index], scale=self.scale[index])

    def unsorted(self, values: Float[Tensor, " N"], count: int) -> Float[Tensor, " count"]:
        """In the order of the caller's `count` rows."""
        return values.new_full((count,), torch.nan).index_copy(0, self.order, values)

    def observations(self, signals: Rows, count: int) -> Float[Tensor, " count"]:
        """For one signal: y as the caller gave it."""
        totals = 1.0 if signals.weights is None else signals.weights[0, 0].sum(-1)
        y = self.gain * (self.level[0] * totals + self.scale[0] * signals.y[0, 0])
        return self.unsorted(y.masked_fill(signals.mask[0, 0] == 0, torch.nan), count)


def middle(signals: Rows, count: int) -> slice:
    """The `count` observations around the middle one of those that were made."""
    seen = signals.mask.sum((0, 1)).cumsum(0)
    start = max(0, min(int(torch.searchsorted(seen, seen[-1] / 2)) - count // 2, len(seen) - count))
    return slice(start, start + count)


def standardise(
    windows: Windows, y: Float[Tensor, "B S N"], weights: Any, noise: str | Tensor
) -> tuple[Signals, Scaling]:
    """Check `weights`, sort the observations, and take out every unit. `noise` is from `checked_noise`."""
    what = f"Recovering {windows.count:,} observations of {windows.size:,} measurements"
    remedy = "Drop the measurements whose weights are negligible, or recover the signal in parts."
    require_memory(300 * windows.count * windows.size, y.device, what, remedy)
    centres = windows.middles
    order = centres[:, 0].argsort(stable=True)
    origin, unit = centres.amin(0), _typical_gap(windows)
    known = _known_weights(weights, windows)
    gain = 1.0 if known is None else float(known.abs().sum(-1).mean())
    totals = torch.ones_like(y[0, 0]) if known is None else known.sum(-1).expand(windows.count) / gain

    observed = ~y.isnan()
    seen, y = observed.double(), y.nan_to_num(0.0) / gain
    # Weights that sum to nothing cannot see the level, which is then taken as zero.
    level = (y * totals).sum(-1) / (seen * totals.square()).sum(-1).clamp_min(1e-12)
    level = level * (totals.abs().max() > 1e-9)
    centred = (y - level.unsqueeze(-1) * totals) * seen
    peak, size = centred.abs().amax(-1), y.abs().amax(-1)
    varies = peak > 8 * torch.finfo(y.dtype).eps * size
    scale = peak * ((centred / peak.unsqueeze(-1)).square().sum(-1) / seen.sum(-1)).sqrt()
    scale = torch.where(varies, scale, torch.where(size > 0, size, 1.0))

    if (scale.log10().abs() > 140).any():
        raise NumericalError(
            "y is so large or so small that float64 cannot hold its variance. Change its units."
        )

    variance = rounding_variance(y, observed).unsqueeze(-1)
    learns_noise = isinstance(noise, str)
    if isinstance(noise, Tensor):
        given = noise.to(y)
        given = given.reshape(*(scale.shape if given[..., 0].numel() > 1 else (1, 1)), -1)
        variance = torch.maximum(variance, _sorted(given, order, -1) / gain**2)
    signals = Signals(
        windows[order].rescaled(origin, unit),
        (centred / scale.unsqueeze(-1) * varies.unsqueeze(-1))[..., order],
        None if observed.all() else observed[..., order],
        None if known is None else _sorted(known / gain, order, -2)[None, None],
        variance / scale.unsqueeze(-1).square() + NOISE_FLOOR,
        learns_noise=learns_noise,
    )
    return signals, Scaling(origin, unit, level, scale, gain, order, known)


def rounding_variance(y: Float[Tensor, "B S N"], observed: Bool[Tensor, "B S N"]) -> Float[Tensor, "B S"]:
    """q²/12 for values that are all multiples of some q apart, and otherwise zero."""
    variances = []
    for values, seen in zip(y.flatten(0, 1).cpu(), observed.flatten(0, 1).cpu(), strict=True):
        levels = values[seen][:4096].unique()
        # A few levels are more likely a piecewise constant signal than a coarsely rounded one.
        rounding = 8 * torch.finfo(y.dtype).eps * float(levels.abs().max()) if len(levels) >= 16 else None
        lattice = None if rounding is None else find_lattice(levels, rounding)
        variances.append(0.0 if lattice is None or lattice.size == 1 else lattice.step**2 / 12)
    return torch.tensor(variances, dtype=y.dtype).view(y.shape[:2]).to(y.device)


def _known_weights(weights: Any, windows: Windows) -> Float[Tensor, "#N M"] | None:
    weights = default_weights(windows) if weights is None else weights
    if isinstance(weights, str) and weights in LEARNT:
        weights_module(weights, windows)  # refuses windows whose weights cannot be learnt
        if windows.size > 1 + (weights == "symmetric"):
            return None
        weights = "mean"
    values = torch.atleast_2d(fixed_weights(weights, windows)).detach().to(windows.device, torch.float64)
    if not values.any():
        raise InputError("The weights are all zero, so the observations say nothing of the signal.")
    if values.dim() > 2:
        raise ShapeError(f"weights has shape {tuple(values.shape)}. Give (M,) or (N, M).")
    return values[:1] if (values == values[:1]).all() else values


def _sorted(values: Tensor, order: Tensor, dim: int) -> Tensor:
    return values if values.shape[dim] == 1 else values.index_select(dim, order)


def _typical_gap(windows: Windows) -> float:
    centres = windows.centres
    extents = centres.amax(0) - centres.amin(0)
    extents = extents[extents > windows.rounding]
    if len(extents) == 0:
        return float((windows.points.amax(-2) - windows.points.amin(-2)).max()) or 1.0
    if windows.dims > 1:
        return float((extents.log().sum() - math.log(windows.count)).div(len(extents)).exp())
    gaps = centres[:, 0].sort().values.diff()
    gaps = gaps[gaps > windows.rounding]
    # A mean of the gaps near the median has no jump at ties, and averages rounding error away.
    return float(gaps[gaps < 3.3 * gaps.median()].mean())
