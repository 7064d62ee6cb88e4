"""Which blur to undo, when a soft scene would look the same.

An image shows only how soft the scene and the blur are together. So each fit is read in several ways: as
all blur, as all scene, and as some of each. Undoing a blur that is not there costs far more than leaving
one in, and the choice is the reading that loses the fewest decibels on average over them all.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from . import blur, spectrum
from .whittle import SceneFit, Whittle, with_stray

if TYPE_CHECKING:
    from jaxtyping import Float

_UNBLURRED = 0.4  # the prior probability of no blur
_UNBLURRED_IN_WINDOW = 0.1  # the same, where the caller has stated a window and so expects a blur
_BLUR_RANGE = math.log(30 / 0.1)  # the log of a blur's variance, in pixels², is as likely anywhere in this
#: Some scenes are softer than `spectrum.SOFTNESS` allows, as through a microscope: their share of all
#: scenes, the median of their variance in pixels², and the spread of its log.
_SOFT_SHARE, _SOFT = 0.15, (0.4, 0.4)
_SPLITS = (0.3, 0.5, 0.7)  # the shares of a bell's variance that may be blur, in such a scene
#: The shares of the variance that may be undone, where the blur may well not be there at all.
_PARTS = (0.003, 0.01, 0.02, 0.05, 0.1)


class Reading(NamedTuple):
    """One way to share the softness that a fit found between the blur and the scene."""

    fit: int
    form: str
    weights: Float[Tensor, "m1 m2"]
    probability: float


def readings_of(
    model: Whittle, rows: Tensor, fits: SceneFit, shares: Tensor, stated: bool, uneven: float
) -> list[Reading]:
    """`shares` are the fits' probabilities, the likeliest first. `stated` is whether a window was given.

    `uneven` is the probability that the scene has a softness of its own, which differs from place to place.
    Then a bell of any width is as much to be expected of the scene as of a blur.
    """
    unblurred = _UNBLURRED_IN_WINDOW if stated and model.optics.scale == 1 else _UNBLURRED
    found = []
    for fit, (row, parameters) in enumerate(zip(rows.tolist(), fits.blur, strict=True)):
        weights = model.forms.trimmed(row, parameters)
        form, spreads = model.forms.forms[row], blur.variances(weights)
        softness = _softness(weights)
        odds = _odds_of_shares(sum(softness) / 2, unblurred, form.name == "bell")
        if form.name == "bell":
            odds[0.0] += uneven * unblurred / _BLUR_RANGE
        odds |= dict.fromkeys(() if fit else _PARTS, 0.0)
        ways = [
            (form.name, weights, own)
            if share == 1
            else ("bell", blur.bell([share * v for v in spreads]), own)
            for share, own in odds.items()
        ]
        if not form.tied and min(weights.shape) > 1:  # the axis that is less blurred may be the scene's alone
            alone = _odds_of_shares(min(softness), unblurred, False)
            along = weights.sum(softness.index(min(softness)), keepdim=True)
            ways.append((form.name, along, odds[1.0] * alone[0.0] / alone[1.0]))
        scale = float(shares[fit]) / sum(own for *_, own in ways)
        found += [Reading(fit, name, part, scale * own) for name, part, own in ways]
    return found


def _softness(weights: Float[Tensor, "m1 m2"]) -> list[float]:
    """The variance along each axis, of the core alone: a scene that is soft in places gives long tails."""
    cores = (float(weights.sum(axis).square().sum()) ** -2 / (4 * math.pi) for axis in (1, 0))
    return list(map(min, blur.variances(weights), cores))


def _odds_of_shares(variance: float, unblurred: float, is_bell: bool) -> dict[float, float]:
    """For each share of this softness that may be blur, the prior density of the log of its variance."""

    def density(variance: float, median: float, spread: float) -> float:
        return NormalDist(math.log(median), spread).pdf(math.log(max(variance, 1e-9)))

    usual, blurred = density(max(variance, spectrum.SOFTNESS[0]), *spectrum.SOFTNESS), 1 - unblurred
    odds = {
        1.0: blurred / _BLUR_RANGE,
        0.0: unblurred * ((1 - _SOFT_SHARE) * usual + _SOFT_SHARE * density(variance, *_SOFT)),
    }
    for share in _SPLITS if is_bell else ():
        step = (_SPLITS[1] - _SPLITS[0]) / (share * (1 - share))  # from the share to the two logs
        odds[share] = blurred * _SOFT_SHARE / _BLUR_RANGE * density((1 - share) * variance, *_SOFT) * step
    return odds


class Choice(NamedTuple):
    reading: Reading
    excess: float  # the share by which the readings' own errors are larger, on average, than this one's


def choose(model: Whittle, rows: Tensor, fits: SceneFit, readings: list[Reading]) -> Choice:
    """Wiener's filter stands in for the solver.

    It judges well how much to undo, but not between widths that differ by a few percent, where it would
    always take the narrower. So the `fits` should be the modes, without points either side of them.
    """
    filters, seen, least = _filters(model, rows, fits, readings)
    probabilities = least.new_tensor([reading.probability for reading in readings])
    errors = least + torch.stack([((used - filters).square() * seen).mean(1) for used in filters])
    best = int((errors.log() @ probabilities).argmin())
    return Choice(readings[best], max(0.0, float(least @ probabilities / least[best]) - 1))


class _Filters(NamedTuple):
    """For each reading, at each frequency."""

    gains: Float[Tensor, "readings F"]  # Wiener's
    seen: Float[Tensor, "readings F"]  # the power of the image
    least: Float[Tensor, " readings"]  # the mean squared error, if the reading is true


def _filters(model: Whittle, rows: Tensor, fits: SceneFit, readings: list[Reading]) -> _Filters:
    scale, counts, fit = model.optics.scale, model.data.counts, [reading.fit for reading in readings]
    stray, pixel = fits.stray.view(-1, 1, 1), model.passed.sqrt() / scale
    blurred = (model.spectra(fits) * (counts / counts.sum()).view(-1, 1, 1)).sum(1)
    blurred *= with_stray(model.forms.passed(rows, fits.blur, model.frequencies), stray)
    seen = (spectrum.with_aliases(blurred * pixel**2, scale) + fits.noise.view(-1, 1, 1))[fit]
    transfer = torch.stack([blur.transfer(reading.weights, model.frequencies) for reading in readings])
    power = blurred[fit] / with_stray(transfer.square(), stray[fit]).clamp_min(1e-300)
    filters, seen = (power * transfer * pixel / seen).flatten(1), seen.flatten(1)
    return _Filters(filters, seen, power.mean((1, 2)) - (filters.square() * seen).mean(1))
