"""Cheap statistics of the observations, from which priors take their scales and their hints."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float

_TINY = 1e-14


def with_features(signals: Signals) -> Signals:
    """`signals` with every feature that an ingredient may ask for."""
    windows, y, mask = signals.windows, signals.y, signals.mask
    points, each = windows.points, torch.ones_like(y[:, 0, 0])
    width = float((points.amax(-2) - points.amin(-2)).amax(-1).mean())
    pairs = mask[..., 1:] * mask[..., :-1]
    change = _mean(y.diff().square(), pairs)
    features = {
        "span": each * max(1.0, float((points.amax((0, 1)) - points.amin((0, 1))).max())),
        "width": each * width,
        "count": mask.sum((1, 2)),
        "change": torch.where(change > 0, change, 1.0),
    }
    if windows.dims == 1 and windows.count >= 24:
        features |= _variation(y, mask, width) | _jump(signals, width) | _season(signals)
    return replace(signals, features=features)


def interpolate(knots: Float[Tensor, "*batch N"], values: Tensor, x: Float[Tensor, "*batch P"]) -> Tensor:
    """Straight lines through the (..., N) values at sorted knots, level beyond the ends."""
    if knots.dim() > 1:
        x = x.expand(*knots.shape[:-1], -1)
    right = torch.searchsorted(knots.contiguous(), x.detach().contiguous()).clamp(1, knots.shape[-1] - 1)

    def at(table: Tensor, index: Tensor) -> Tensor:
        return (
            table[..., index] if index.dim() == 1 else table.gather(-1, index.expand(*table.shape[:-1], -1))
        )

    start, end = at(knots, right - 1), at(knots, right)
    share = ((x - start) / (end - start).clamp_min(_TINY)).clamp(0, 1)
    return torch.lerp(at(values, right - 1), at(values, right), share)


def filled(signals: Signals) -> Float[Tensor, "B S N"]:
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


def _box(values: Tensor, reach: int) -> Tensor:
    """Sums over the entries within `reach` of each."""
    totals = pad(values, (reach + 1, reach)).cumsum(-1)
    return totals[..., 2 * reach + 1 :] - totals[..., : -2 * reach - 1]


def _smooth(values: Tensor, mask: Tensor, reach: int, prior: Tensor) -> Tensor:
    """A triangular local mean, which falls back on `prior` in a gap."""
    total, weight = (_box(_box(v, reach), reach) for v in (values * mask, mask))
    return (total + 1e-4 * prior) / (weight + 1e-4)


def _mean(values: Tensor, mask: Tensor) -> Float[Tensor, " B"]:
    return (values * mask).sum((1, 2)) / mask.sum((1, 2)).clamp_min(1)


def _variation(y: Tensor, mask: Tensor, width: float) -> dict[str, Tensor]:
    """Two profiles that the signal's amplitude may follow, and the nats that each promises.

    "activity" is the local size of the second differences, and "height" the local level above the
    lowest. Each is scored on how well it predicts differences that had no part in making it.
    """
    seen = pad(mask[..., 2:] * mask[..., 1:-1] * mask[..., :-2], (1, 1))
    power = pad(y.diff(n=2).square(), (1, 1)) * seen
    overall = _mean(power, seen)[:, None, None] + _TINY
    power = power / overall

    def gain(variance: Tensor) -> Tensor:
        """Log likelihood per difference under `variance`, over that under a constant."""
        return -(_mean(variance.log(), seen) + (_mean(power / variance, seen) + _TINY).log()) / 2

    # Through a window, activity cannot be placed more finely than the window's own width.
    gains, profiles, reaches = [], [], [max(3, round(width / 2)) * 2**k for k in range(5)]
    for reach in reaches:
        total, weight = (_box(v, 2 * reach) - _box(v, 2) for v in (power, seen))
        gains.append(gain((total.clamp_min(0) + 0.02) / (weight + 0.02) + 0.01))
        profiles.append((_smooth(power, seen, reach, torch.ones_like(overall)).clamp_min(0) + 1e-3).sqrt())
    best_gain, best = torch.stack(gains).max(0)
    rows, count = torch.arange(len(y), device=y.device), seen.sum((1, 2))

    height = _smooth(y, mask, max(1, round(width / 2)), torch.zeros_like(overall))
    height = height - height.amin(-1, keepdim=True)
    height = height / (height.amax(-1, keepdim=True) + _TINY)
    height_gains = [
        gain((height + offset) ** exponent) for offset in (0.003, 0.03, 0.3) for exponent in (1, 2)
    ]
    return {
        "activity": torch.stack(profiles)[best, rows],
        "activity.gain": best_gain,
        # A profile that follows the data this closely flatters the evidence by about so much an observation.
        "activity.cost": 0.5 / torch.tensor(reaches, dtype=y.dtype).to(y.device)[best] * (count > 0),
        "height": height,
        "height.gain": torch.stack(height_gains).amax(0),
    }


def _jump(signals: Signals, width: float) -> dict[str, Tensor]:
    """Where the largest change across one window is, and its share of all such change."""
    lag = min(math.ceil(width) + 1, signals.windows.count // 3)
    y, centres = filled(signals).mean(1), signals.windows.centres[:, 0]
    changes = (y[:, lag:] - y[:, :-lag]).square()
    largest, index = changes.max(-1)
    return {
        "jump.origin": (centres[index] + centres[index + lag]) / 2,
        "jump.share": largest * lag / (changes.sum(-1) + _TINY),
    }


def _season(signals: Signals) -> dict[str, Tensor]:
    """The period of the sharpest spectral line, and how far that line stands above chance."""
    centres = signals.windows.centres[:, 0]
    count = min(len(centres), 8192)
    grid = torch.linspace(0, 1, count, dtype=centres.dtype, device=centres.device) * centres[count - 1]
    power = difference_periodogram(interpolate(centres, filled(signals), grid + centres[0]), 4 * count)
    reach = min(40, count // 2)
    mirrored = torch.cat([power[:, 1 : reach + 1].flip(-1), power, power[:, -reach - 1 : -1].flip(-1)], -1)
    neighbours = mirrored.unfold(-1, 2 * reach + 1, 1)[..., ::4]
    # The louder side sets the background, so that the edge of a passband is no line.
    sides = (side.median(-1).values for side in neighbours.chunk(2, -1))
    ratios = power / (torch.maximum(next(sides), next(sides)) + _TINY) / (4 * math.log(count))
    ratios[:, :12] = 0  # fewer than three cycles
    strength, peak = ratios.max(-1)
    frequency = peak.to(power.dtype)
    for divisor in (2, 3, 4):  # the line may be a harmonic
        below = ratios.gather(-1, (peak.to(power.dtype) / divisor).round().long().unsqueeze(-1))[:, 0]
        frequency = torch.where(below > 1, peak.to(power.dtype) / divisor, frequency)
    return {"season.period": 4 * count * grid[1] / frequency.clamp_min(1), "season.strength": strength}
