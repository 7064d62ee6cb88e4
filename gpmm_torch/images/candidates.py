"""The blurs worth fitting to an image. Zeros make deep local optima, so the starts come from a scan."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from . import spectrum
from .blur import CUTOFF, NO_BLUR, POWER_SPREAD, SPIKE, WIDTH_STEP, Falloff, Form, Forms
from .optics import Optics
from .periodograms import Periodograms, frequencies, informative
from .whittle import Whittle

if TYPE_CHECKING:
    from jaxtyping import Float

_NARROWEST = 0.35  # standard deviation of a Gaussian; one that is narrower hardly leaves its pixel
_REACH = 4.0  # standard deviations, beyond which a Gaussian is nothing
_CUTS = (1.7, 2.3, 3.0)  # standard deviations at which a bell may be cut off, which gives it side lobes
_CUT_SHARE = 0.05  # for each. Only a program cuts a bell off, and its side lobes pass easily for a scene's
_RADIUS_STEP = 0.15  # pixels; close enough for one radius to have its zeros in the right places
_CUTOFFS = [2 / 1.2**step for step in range(12)]  # in radians for each pixel of the image
_CUTOFF_SHARE = 0.2
_SCATTER = 1.0  # of the log power at one frequency; large, since neighbours share their errors
_SCAN_STEPS = 4


def candidate_forms(data: Periodograms, scale: int, window: tuple[int, ...]) -> list[Form]:
    """No blur comes first. Each of the others fits in `window`."""
    scan = _Scan(data, scale)
    flats, boxes, bells = (
        [scan.along(axis, list(falloffs(size, scale))) for axis, size in enumerate(window)]
        for falloffs in (_flats, _boxes, _gaussians)
    )
    forms = [Form("bell", _any_bell(bells[0]), _any_bell(bells[1]))]
    for rows, columns in (flats, boxes):
        forms += [Form("flat", rows, columns), Form("flat", rows, SPIKE), Form("flat", SPIKE, columns)]
    forms += [Form("flat and bell", flats[0], bells[1]), Form("flat and bell", bells[0], flats[1])]
    forms += [Form("bell", bells[0], SPIKE), Form("bell", SPIKE, bells[1])]
    forms += _alike_on_both_axes(scan, min(window), scale)
    blurs = (form for form in forms if max(form.rows.size, form.columns.size) > 1)
    cutoffs = (Falloff.cutoff(frequency / scale) for frequency in _CUTOFFS)
    cutoff = scan.best([Form(CUTOFF, each, each, True, share=_CUTOFF_SHARE) for each in cutoffs])
    return [NO_BLUR, cutoff, *dict.fromkeys(blurs)]


def _alike_on_both_axes(scan: _Scan, size: int, scale: int) -> Iterator[Form]:
    def best(name: str, share: float, falloffs: Iterator[Falloff]) -> Form:
        return scan.best([Form(name, each, each, True, name == "disc", share) for each in falloffs])

    yield from (best("flat", 1 / 2, falloffs(size, scale)) for falloffs in (_flats, _boxes))
    yield from (best("disc", 1 / 2, _flats(size, scale, pixelated)) for pixelated in (False, True))
    for reach in _CUTS:
        sizes = range(size, min(size - 1, 2), -2)
        yield best("bell", _CUT_SHARE, (Falloff.gaussian(cut / 2 / reach, cut) for cut in sizes))
    bell = best("bell", 1, _gaussians(size, scale)).rows
    steps = math.ceil(math.log(bell.width / math.sqrt(2) / _NARROWEST, WIDTH_STEP)) + 1
    ladder = [_gaussian(_NARROWEST * WIDTH_STEP**step, size) for step in range(steps)]
    yield from (Form("bell", each, each, True) for each in (*ladder, _any_bell(bell)))


def _any_bell(gaussian: Falloff) -> Falloff:
    return gaussian._replace(power_spread=POWER_SPREAD)


def _gaussian(stddev: float, size: int) -> Falloff:
    return Falloff.gaussian(stddev, _fitting(_REACH * stddev + 1, size))


def _fitting(reach: float, size: int) -> int:
    """Enough pixels for `reach` either side, within a window of `size` and with the same centre."""
    return min(size, 2 * math.ceil(reach) + size % 2)


def _gaussians(size: int, scale: int) -> Iterator[Falloff]:
    stddev = _NARROWEST
    while stddev <= max(size / 3, _NARROWEST):
        yield _gaussian(stddev, size)
        stddev *= 1.1


def _boxes(size: int, scale: int) -> Iterator[Falloff]:
    """A box of even length has its centre between two pixels, and would shift a finer grid."""
    lengths = [length for length in range(2, size + 1) if length % 2 or scale == 1]
    return map(Falloff.box, lengths or [1])


def _flats(size: int, scale: int, pixelated: bool = False) -> Iterator[Falloff]:
    for radius in torch.arange(1.05, max(size / 2, 1) + 0.3, _RADIUS_STEP).tolist():
        yield Falloff.flat(radius, _fitting(radius + 1, size), pixelated)


class _Scan:
    """How well each of many blurs explains the busiest patches, by a rough and quick fit."""

    def __init__(self, data: Periodograms, scale: int) -> None:
        self.data, self.model = data, Whittle(data, Optics.sharp(scale), [NO_BLUR])

    def along(self, axis: int, falloffs: list[Falloff]) -> Falloff:
        """Judged by the frequencies near one axis, which the blur along the other leaves alone."""
        forms = [Form("", SPIKE, each) if axis else Form("", each, SPIKE) for each in falloffs]
        bins = (slice(2), slice(None)) if axis else (slice(None), slice(2))
        return falloffs[int(self._losses(forms, bins).argmin())]

    def best(self, forms: list[Form]) -> Form:
        return forms[int(self._losses(forms, (slice(None),) * 2).argmin())]

    def _losses(self, forms: list[Form], bins: tuple[slice, ...]) -> Float[Tensor, "R"]:
        """Least squares on the logs of the power, with the scene's spectrum taken out of the leakage."""
        model, scanned, floor = self.model, Forms.of(forms), self.data.floor * self.data.noisiness[-1, 0]
        passed = scanned.passed(torch.arange(len(forms)), scanned.centre, model.frequencies)
        usual, root = spectrum.coefficient_prior(1, self.data.light.positive)
        through = torch.tensordot(usual, model.features, 1).exp() * model.passed * passed
        used = informative(self.data.patch)[bins]
        shapes = (model.leaks[0][bins[0]] @ through @ model.leaks[1][bins[1]].T)[:, used]
        seen = self.data.power[-1][bins][used]
        shapes = shapes * (seen.sum() / shapes.sum(-1, keepdim=True)).nan_to_num(1.0)
        at = spectrum.features(*(frequencies(size) / model.optics.scale for size in self.data.patch))
        features = at[:, bins[0], bins[1]][:, used].T @ root
        z, ridge = shapes.new_zeros(len(forms), len(usual)), _SCATTER**2 * torch.eye(len(usual))
        for _ in range(_SCAN_STEPS):
            signal = shapes * (z @ features.T).clamp(-30, 30).exp()
            errors, slopes = (
                (seen / (signal + floor)).log(),
                (signal / (signal + floor))[..., None] * features,
            )
            losses = errors.square().sum(-1) + _SCATTER**2 * z.square().sum(-1)
            pull = (errors[:, None] @ slopes)[:, 0] - _SCATTER**2 * z
            z = z + torch.linalg.solve(slopes.mT @ slopes + ridge, pull)
        return losses
