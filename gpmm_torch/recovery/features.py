"""Cheap statistics of the observations, from which priors take their scales and their hints."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.profile import interpolate
from ..observations import Rows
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
        "gap": each * (min(1.0, width / max(windows.size - 1, 1)) or 1.0),  # between measurements
        "count": mask.sum((1, 2)),
        "change": torch.where(change > 0, change, 1.0),
    }
    if windows.dims == 1 and windows.count >= 24:
        features |= _variation(signals, width) | _jump(signals, width) | _season(signals, width)
    return replace(signals, features=features)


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


def _surprises(signals: Signals, width: float) -> tuple[Tensor, Tensor]:
    """The squared error in predicting each change in y, scaled to a mean of one; and where it is known.

    The prediction is an autoregression, from the past and from the future, which takes out the
    correlation that the window and the signal put between neighbouring changes.
    """
    order = min(2 * round(width) + 2, 32, signals.windows.count // 12)
    runs = filled(signals).diff().unfold(-1, order + 1, 1)
    sample = runs[:, :, :: math.ceil(runs.shape[2] / 8192)].flatten(1, 2)
    gram = sample.mT @ sample
    gram = gram + gram.flip(-1, -2)
    ridge = (1e-9 * gram[:, :1, :1] + _TINY) * torch.eye(order, dtype=gram.dtype, device=gram.device)
    taps = pad(-torch.linalg.solve(gram[:, 1:, 1:] + ridge, gram[:, 1:, :1])[..., 0], (1, 0), value=1.0)
    backward, forward = torch.zeros(2, *runs.shape[:-1], dtype=runs.dtype, device=runs.device)
    for k in range(order + 1):  # a matrix product would copy every run
        backward.addcmul_(runs[..., k], taps[:, k, None, None])
        forward.addcmul_(runs[..., k], taps[:, order - k, None, None])
    known = pad(signals.mask[..., 1:] * signals.mask[..., :-1], (1, 0))
    ones = torch.ones_like(forward)
    counts = pad(ones, (1, order)) + pad(ones, (order + 1, 0))
    power = (pad(backward.square(), (1, order)) + pad(forward.square(), (order + 1, 0))) / counts.clamp_min(1)
    return power * known / (_mean(power, known)[:, None, None] + _TINY), known


def _variation(signals: Signals, width: float) -> dict[str, Tensor]:
    """Two profiles that the signal's amplitude may follow: its local "activity", and its local "height".

    A profile's gain is how much better, in nats an observation, it predicts surprises that had no
    part in making it. Its cost is how much it flatters the evidence by being made from y.
    """
    power, seen = _surprises(signals, width)
    one = torch.ones_like(power[:, :1, :1])

    def gain(variance: Tensor) -> Tensor:
        return -(_mean(variance.log(), seen) + (_mean(power / variance, seen) + _TINY).log()) / 2

    # Through a window, nothing can be placed more finely than the window's own width.
    finest = max(3, round(width / 2))
    options = []
    for reach in (finest * 2**k for k in range(5)):
        total, weight = (_box(v, 3 * reach // 2) - _box(v, 1) for v in (power, seen))
        honest = gain(((total.clamp_min(0) + 0.02) / (weight + 0.02) + 0.01) ** 0.8)
        variance = _smooth(power, seen, reach, one).clamp_min(0) + 1e-3
        # Where it is quiet the surprises are mostly noise, whose ups and downs the signal must not follow.
        quiet = variance.flatten(1).kthvalue(math.ceil(0.35 * variance[0].numel())).values
        variance = (variance**3 + quiet[:, None, None] ** 3) ** (1 / 3)
        options.append((honest, (gain(variance**0.8) - honest).clamp_min(0), variance.sqrt()))
    gains, costs, profiles = (torch.stack(each) for each in zip(*options, strict=True))
    best = (gains.argmax(0), torch.arange(len(power), device=power.device))

    height, brightness = (
        _from_lowest(_smooth(filled(signals), torch.ones_like(seen), reach, one)) for reach in (finest, 3)
    )
    # Under heavy noise the surprises say little, but a signal that mostly lies low is a hint too.
    in_waves = (height.flatten(1).median(-1).values < 0.2).double()
    by_height = [
        gain((brightness + offset) ** exponent) for offset in (0.003, 0.03, 0.3) for exponent in (1, 2)
    ]
    return {
        "activity": profiles[best],
        "activity.gain": gains[best],
        "activity.cost": costs[best],
        "brightness": brightness,  # the height of the observations themselves, for their noise
        "height": height,
        "height.gain": torch.maximum(torch.stack(by_height).amax(0) - 0.06, 0.1 * in_waves),
        # A smoothed y times a constant explains much of y. The cost is that map's Jacobian.
        "height.cost": one[:, 0, 0] * 2.9 / (2 * finest + 1),
    }


def _from_lowest(values: Tensor) -> Tensor:
    values = values - values.amin(-1, keepdim=True)
    return values / (values.amax(-1, keepdim=True) + _TINY)


def _jump(signals: Signals, width: float) -> dict[str, Tensor]:
    """Where the largest change across a window is, and the share of variance that a step there explains."""
    lag = min(math.ceil(width) + 1, signals.windows.count // 3)
    y, centres = filled(signals).mean(1), signals.windows.centres[:, 0]
    index = (y[:, lag:] - y[:, :-lag]).abs().argmax(-1)
    origin = (centres[index] + centres[index + lag]) / 2
    ramp = ((centres - origin.unsqueeze(-1)) / (width + 1)).clamp(-0.5, 0.5)
    ramp, y = ramp - ramp.mean(-1, keepdim=True), y - y.mean(-1, keepdim=True)
    share = (ramp * y).sum(-1).square() / (ramp.square().sum(-1) * y.square().sum(-1) + _TINY)
    return {"jump.origin": origin, "jump.share": share}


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
    sides = (side.median(-1).values for side in neighbours.chunk(2, -1))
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
