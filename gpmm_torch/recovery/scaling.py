"""From the caller's problem to standard units and back, so that no step between depends on theirs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..devices import require_memory
from ..errors import NumericalError
from ..observations import Rows
from ..structure import find_lattice
from ..windows import Windows
from .arguments import Settings, known_weights, shared_row, totals_are_exact
from .contradictions import RowNames, reconciled_noise, require_positive
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float, Int

NOISE_FLOOR = 1e-11
_LEAST_HEIGHT = 0.05  # of a link's reference point, in standard deviations of y


@dataclass(frozen=True)
class Scaling:
    """x = origin + unit * x', f = level + scale * f', and w = gain * w'."""

    origin: Float[Tensor, " D"]
    unit: float
    level: Float[Tensor, "B S"]
    scale: Float[Tensor, "B S"]
    gain: float | Float[Tensor, " N"]  # each sensor has its own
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


def standardise(windows: Windows, y: Float[Tensor, "B S N"], settings: Settings) -> tuple[Signals, Scaling]:
    """Drop the rows that are blank in every signal, sort the others, and take out every unit."""
    what = f"Recovering {windows.count:,} observations of {windows.size:,} measurements"
    remedy = "Drop the measurements whose weights are negligible, or recover the signal in parts."
    require_memory(300 * windows.count * windows.size, y.device, what, remedy)
    given, noise, blocks = known_weights(settings.weights, windows), settings.noise, settings.blocks
    if isinstance(noise, str) and noise == "auto":
        noise = (
            y.new_zeros(1, 1)
            if totals_are_exact(windows, given, ~y.isnan().flatten(0, 1).all(0))
            else "learn"
        )
    order = windows.middles[:, 0].argsort(stable=True)
    order = order[~y.isnan().flatten(0, 1).all(0)[order]]
    sensor = torch.tensor([index for index, b in enumerate(blocks) for _ in range(b.count)] or [0]).to(order)
    windows, raw, sensor = windows[order], y[..., order], _sorted(sensor, order, 0).expand(len(order))
    known = None if given is None else shared_row(_sorted(given, order, -2))
    gain: Any = 1.0 if known is None else float(known.abs().sum(-1).mean())
    learns = torch.tensor([block.learns_noise for block in blocks] or [isinstance(noise, str)]).to(y.device)[
        sensor
    ]
    stated = y.new_zeros(1, 1) if isinstance(noise, str) else _sorted(noise.to(y), order, -1)
    names = RowNames(order, [block.count for block in blocks])
    if settings.positive is True or settings.counts is True:
        require_positive(raw, known, torch.where(learns, torch.inf, stated), names)
    stated = stated.reshape(*(y.shape[:2] if stated[..., 0].numel() > 1 else (1, 1)), -1)
    exact = ~learns & ~stated.any(0).any(0)

    y, calibration = raw, dict[str, Tensor]()
    if blocks:
        gain = torch.tensor([block.gain for block in blocks], dtype=y.dtype).to(y.device)[sensor]
        y, factor, calibration = _roughly_calibrated(raw, gain, sensor, settings)
        stated = stated / factor.square()
    weights = None if known is None else known / torch.as_tensor(gain).to(y).reshape(-1, 1)
    totals = torch.ones_like(y[0, 0]) if weights is None else weights.sum(-1).expand(windows.count)
    y, observed = y / gain, ~y.isnan()
    level, scale, standard = _standard(y, totals)
    rounding = torch.stack([_rounding_variance(y[..., sensor == k]) for k in range(max(1, len(blocks)))], -1)
    rounding = rounding[..., sensor] if blocks else rounding
    origin, unit = windows.middles.amin(0), _typical_gap(windows)
    features = _unit_features(
        raw, torch.where(totals.abs() < 1e-9, torch.nan, y / totals), level, scale, settings
    )
    along = {"zero": (raw == 0) & exact, "noisy": ~exact, "block": sensor}
    signals = Signals(
        windows.rescaled(origin, unit),
        standard,
        None if observed.all() else observed,
        None if weights is None else weights[None, None],
        torch.maximum(rounding, stated / gain**2) / scale.unsqueeze(-1).square() + NOISE_FLOOR,
        learns_noise=isinstance(noise, str),
        exact=bool(exact.all()),
        partly_exact=bool(exact.any()),
        policy=settings.policy,
        features=features
        | calibration
        | {name: values.to(y.dtype).expand_as(y) for name, values in along.items()}
        | {
            "reading": 1 / (scale.unsqueeze(-1) * gain).expand_as(y),
            "rounded": rounding[:, 0].any(-1).to(y.dtype),
        },
    )
    if blocks:
        signals = replace(signals, noise=reconciled_noise(signals, exact, names))
    return signals, Scaling(origin, unit, level, scale, gain, order, given)


def _standard(y: Tensor, totals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The level and the scale, and y without them. It is zero where it is missing."""
    seen, y = (~y.isnan()).double(), y.nan_to_num(0.0)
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
    return level, scale, centred / scale.unsqueeze(-1) * varies.unsqueeze(-1)


def _roughly_calibrated(
    y: Tensor, gain: Tensor, sensor: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Sensors with a gain or offset to learn, brought to the mean and spread of the others as a first guess.

    It gives y, what each row was divided by, and the guesses as features.
    """

    def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
        levels = (y / gain)[..., rows]
        return (mean := levels.nanmean(-1, keepdim=True)), (levels - mean).square().nanmean(
            -1, keepdim=True
        ).sqrt()

    trusted = torch.tensor([not (b.learns_gain or b.learns_offset) for b in settings.blocks]).to(y.device)[
        sensor
    ]
    (level, spread), factors, guesses = moments(trusted), torch.ones_like(y), dict[str, Tensor]()
    for index, block in enumerate(settings.blocks):
        own_level, own_spread = moments(own := sensor == index)
        factor = own_spread / spread if block.learns_offset else own_level / level
        factor = torch.where((factor > 0) & factor.isfinite() & block.learns_gain, factor, 1.0)
        offset = ((own_level - factor * level) * block.gain * block.learns_offset).nan_to_num(0.0)
        y, factors = torch.where(own, (y - offset) / factor, y), torch.where(own, factor, factors)
        guesses |= {f"sensor {index}.gain": factor[:, 0, 0], f"sensor {index}.offset": offset[:, 0, 0]}
    return y, factors, guesses


def _unit_features(
    raw: Tensor, levels: Tensor, level: Tensor, scale: Tensor, settings: Settings
) -> dict[str, Tensor]:
    """What only the caller's units can tell. Members share their parameters, so the first stands for all."""
    low, high = levels[:, 0].nan_to_num(torch.inf).amin(-1), levels[:, 0].nan_to_num(-torch.inf).amax(-1)
    may_be_positive = settings.positive is not False and raw.shape[1] == 1
    may_count = settings.counts is not False
    counts = raw[:, 0].nan_to_num(0.0)
    return {
        "floor": -(level / scale)[:, 0],  # zero
        "height": (level / scale)[:, 0].clamp_min(_LEAST_HEIGHT),  # the level above it
        "event": 1 / scale[:, 0],  # one
        "lowest": (low / (high - low).clamp_min(1e-300)).nan_to_num(-1.0, 1e300, -1.0),  # in ranges
        "relative": (
            ((low >= 0) & may_be_positive) | (settings.positive is True or settings.counts is True)
        ).double(),
        "whole": (((counts >= 0) & (counts == counts.round())).all(-1) & may_count).double(),
    }


def _rounding_variance(y: Float[Tensor, "B S n"]) -> Float[Tensor, "B S"]:
    """q²/12 for values that are all multiples of some q apart, and otherwise zero."""
    variances = []
    for values in y.flatten(0, 1).cpu():
        levels = values[~values.isnan()][:4096].unique()
        # A few levels are more likely a piecewise constant signal than a coarsely rounded one.
        rounding = 8 * torch.finfo(y.dtype).eps * float(levels.abs().max()) if len(levels) >= 16 else None
        lattice = None if rounding is None else find_lattice(levels, rounding)
        variances.append(0.0 if lattice is None or lattice.size == 1 else lattice.step**2 / 12)
    return torch.tensor(variances, dtype=y.dtype).view(y.shape[:2]).to(y.device)


def _sorted(values: Tensor, order: Tensor, dim: int) -> Tensor:
    return values if values.shape[dim] == 1 else values.index_select(dim, order)


def _typical_gap(windows: Windows) -> float:
    centres = windows.middles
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
