"""Cheap statistics of the observations, from which priors take their scales and their hints."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..kernels.profile import interpolate
from ..observations import Rows
from ..repeatable import median
from .arguments import are_separate
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float

_TINY = 1e-14
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_NEIGHBOURS = 4  # typical gaps, beyond which two observations have a break between them


def with_features(signals: Signals) -> Signals:
    """`signals` with every feature that an ingredient may ask for."""
    windows, y, mask = signals.windows, signals.y, signals.mask
    points, each = windows.points, torch.ones_like(y[:, 0, 0])
    width = float((points.amax(-2) - points.amin(-2)).amax(-1).mean())
    near = windows.centres[:, 0].diff() < _NEIGHBOURS
    change = _mean(y.diff().square(), mask[..., 1:] * mask[..., :-1] * near)
    gap = min(1.0, width / max(windows.size - 1, 1)) or 1.0
    if windows.measure is not None and not windows.continuous and windows.size > 1:  # they may differ in size
        steps = points[:, 1:, 0] - points[:, :-1, 0]
        gap = min(1.0, float(steps[steps > 0].median())) if windows.dims == 1 and (steps > 0).any() else gap
    lag = max(1, min(round(width + gap), windows.count // 3))
    stride = _mean((y[..., lag:] - y[..., :-lag]).square(), mask[..., lag:] * mask[..., :-lag])
    features = {
        "span": each * max(1.0, float((points.amax((0, 1)) - points.amin((0, 1))).max())),
        "width": each * width,
        "gap": each * gap,  # between measurements
        "count": mask.sum((1, 2)),
        "change": torch.where(change > 0, change, 1.0),  # squared, between neighbouring observations
        "bend": _bend(signals, change),
        "stride": stride.sqrt().clamp_min(1e-6),  # the change over the length of a window
    }
    if windows.dims == 1 and windows.count >= 24:
        features |= _jump(signals, width) | _season(signals, width)
    separate = gap < 0.6 and (width < 1.5 or are_separate(windows))  # a wide last group raises the mean
    return replace(signals, separate=separate, features=signals.features | features)


def filled(signals: Rows) -> Float[Tensor, "B S N"]:
    """y with straight lines across its gaps."""
    y, observed = signals.y, signals.observed
    if observed is None:
        return y
    count = y.shape[-1]
    ranks = torch.arange(count, device=y.device)
    before = torch.where(observed, ranks, -1).cummax(-1).values
    after = torch.where(observed, ranks, count).flip(-1).cummin(-1).values.flip(-1)
    before, after = torch.where(before < 0, after, before), torch.where(after == count, before, after)
    share = (ranks - before).to(y.dtype) / (after - before).clamp_min(1)
    ends = (y.gather(-1, index.clamp(0, count - 1)) for index in (before, after))
    return torch.lerp(next(ends), next(ends), share)


def taper(count: int, like: Tensor) -> Float[Tensor, " N"]:
    """A Hann taper of unit energy."""
    values = (
        torch.sin(math.pi * (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count) ** 2
    )
    return values / values.square().sum().sqrt()


def difference_periodogram(values: Float[Tensor, "B S N"], size: int) -> Float[Tensor, "B F"]:
    """The members' mean power at k/size cycles a step. Differencing keeps slow power from leaking."""
    differences = values.diff()
    differences = (differences - differences.mean(-1, keepdim=True)) * taper(differences.shape[-1], values)
    return torch.view_as_real(torch.fft.rfft(differences, size)).square().sum(-1).mean(1)


def _mean(values: Tensor, mask: Tensor) -> Float[Tensor, " B"]:
    return (values * mask).sum((1, 2)) / mask.sum((1, 2)).clamp_min(1)


def _bend(signals: Signals, change: Tensor) -> Float[Tensor, " B"]:
    """The variance of independent scatter that would give y its median second difference.

    Unlike the mean change, it owes nothing to a trend or to a few steep stretches.
    """
    change = torch.where(change > 0, change, 1.0)
    if signals.windows.count < 5:
        return change / 2
    squares = filled(signals).diff(n=2).square().flatten(1)
    return torch.maximum(median(squares) / (6 * _MEDIAN_SQUARE), 1e-3 * change)


def _jump(signals: Signals, width: float) -> dict[str, Tensor]:
    """Where the largest change across a window is."""
    lag = min(math.ceil(width) + 1, signals.windows.count // 3)
    y, centres = filled(signals).mean(1), signals.windows.centres[:, 0]
    index = (y[:, lag:] - y[:, :-lag]).abs().argmax(-1)
    return {"jump.origin": (centres[index] + centres[index + lag]) / 2}


def _season(signals: Signals, width: float) -> dict[str, Tensor]:
    """The period of the sharpest spectral line, and how far that line stands above chance."""
    centres = signals.windows.centres[:, 0]
    count = min(len(centres), 8192)
    grid = torch.linspace(0, 1, count, dtype=centres.dtype, device=centres.device) * centres[count - 1]
    power = difference_periodogram(interpolate(centres, filled(signals), grid + centres[0]), 4 * count)
    reach = min(40, count // 2)
    mirrored = torch.cat([power[:, 1 : reach + 1].flip(-1), power, power[:, -reach - 1 : -1].flip(-1)], -1)
    neighbours = mirrored.unfold(-1, 2 * reach + 1, 1)[..., ::4]
    # The louder side sets the background, so that the edge of a passband is no line.
    sides = (median(side) for side in neighbours.chunk(2, -1))
    ratios = power / (torch.maximum(next(sides), next(sides)) + _TINY) / (4 * math.log(count))
    ratios[:, :12] = 0  # fewer than three cycles
    if 0 < width < 1.5:  # little overlap: near Nyquist, a line is as likely the alias of a shorter period
        ratios[:, round(4 * count / 2.7) :] = 0
    strength, peak = ratios.max(-1)
    frequency = peak.to(power.dtype)
    for divisor in (2, 3, 4):  # the line may be a harmonic
        below = ratios.gather(-1, (peak.to(power.dtype) / divisor).round().long().unsqueeze(-1))[:, 0]
        frequency = torch.where(below > 1, peak.to(power.dtype) / divisor, frequency)
    return {"season.period": 4 * count * grid[1] / frequency.clamp_min(1), "season.strength": strength}
