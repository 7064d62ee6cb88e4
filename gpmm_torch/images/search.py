"""Which blur to undo, when several explain the image.

Undoing a blur that is not there costs far more than leaving a slight one in. So the choice is not the
likeliest blur, but the one that loses the fewest decibels on average over all that are plausible.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from . import blur, spectrum
from .candidates import candidate_forms
from .edges import Edges
from .optics import Optics
from .periodograms import Periodograms
from .whittle import Modes, SceneFit, Whittle, with_stray

if TYPE_CHECKING:
    from jaxtyping import Float

_UNBLURRED = 0.4  # the prior probability of no blur
_UNBLURRED_IN_WINDOW = 0.1  # the same, where the caller has stated a window and so expects a blur
_BLUR_RANGE = math.log(30 / 0.1)  # the log of a blur's variance, in pixels², is as likely anywhere in this
_ALIKE = 0.9  # the prior probability that both axes have the same blur, as they do behind a lens
_TRUST = 0.4  # in the spectrum's likelihood, much of which only says how a scene departs from our spectra
_EDGES = 3.0  # how many independent witnesses the edges along an axis count for
_RULED_OUT = 2.0  # nats by which a typical edge prefers no blur. No spectrum makes up for that
_PARTS = (0.01, 0.02, 0.05, 0.1)  # of a blur that may be undone, where it is as likely not to be there
_IMPLAUSIBLE = 1e-2  # a probability too small to matter
_CONCEIVABLE = 10.0  # nats behind the best. A form that is cramped by its window may trail so far
_SLIGHT = 0.8  # the central weight of a blur too slight to have a form
_NEGLIGIBLE = 1e-5  # the share of a blur's weight that may be cut from its rim
#: Standard deviations from each mode, at which the blur's width is tried. They lean to the narrow side, since
#: a scene can be far softer than usual but hardly sharper, which a normal distribution does not know.
_SIGMA_POINTS = (0.0, -0.9, 0.9, -2.2)


@dataclass(frozen=True)
class LearntBlur:
    form: str
    weights: Float[Tensor, "m1 m2"]
    rivals: tuple[Tensor, ...]  # the weights of every plausible blur. The last is none
    probabilities: Float[Tensor, "rivals"]
    excess: float  # the share by which their own errors are larger, on average, than those of this blur
    likeliest: Float[Tensor, "k1 k2"]  # which may be wider than the blur that is undone
    longest: tuple[float, ...]  # for each axis, of all the blurs that are conceivable
    misfit: float  # of the likeliest to the spectrum
    lopsidedness: tuple[float, ...]  # of the spectrum, which no blur that we learn can explain


def learn_blur(data: Periodograms, scale: int, window: tuple[int, ...], stated: bool) -> LearntBlur:
    """`stated` is whether the caller gave the window."""
    model = Whittle(data, Optics.sharp(scale), candidate_forms(data, scale, window), _TRUST)
    edges = Edges(data, scale)
    return _chosen(model, model.fit(model.start(), partial(_odds, model, edges)), stated)


def _chosen(model: Whittle, modes: Modes, stated: bool) -> LearntBlur:
    ranked, shares = modes.evidence.argsort(descending=True), modes.evidence.softmax(0)
    plausible = ranked[shares[ranked] > _IMPLAUSIBLE]
    rows = plausible.repeat_interleave(len(_SIGMA_POINTS))
    fits = model.unpack(rows, _narrower_and_wider(modes, plausible))
    rivals = [_weights(model, row, at) for row, at in zip(rows, fits.blur, strict=True)]
    own = shares.new_tensor([_scenes_own(weights, model.optics.scale, stated) for weights in rivals])
    shares = shares[rows] / shares[rows].sum()
    shares, truths = torch.cat([shares * (1 - own), shares * own]), _Truths(model, rows, fits)
    options = [(index, 1.0) for index in range(len(rows))] + [(0, 0.0)]
    centred = [index for index, weights in enumerate(rivals) if weights.numel() % 2]
    options += [(index, part) for index in centred[: len(_SIGMA_POINTS)] for part in _PARTS]
    index, part = min(options, key=lambda option: float(truths.errors(*option).log() @ shares))
    spike = torch.ones(1, 1, dtype=torch.float64)
    weights = part * rivals[index] + (1 - part) * blur.padded(spike, rivals[index].shape) if part else spike
    form = model.forms.forms[rows[index]].name if part == 1 and weights.max() < _SLIGHT else "slight"
    return LearntBlur(
        form if weights.numel() > 1 else blur.NO_BLUR.name,
        weights,
        (*rivals, spike),
        torch.cat([shares[: len(rows)], shares[len(rows) :].sum(0, keepdim=True)]),
        max(0.0, float(truths.least @ shares / truths.least[index + len(rows) * (part < 1)]) - 1),
        rivals[0],
        _longest(model, modes),
        model.misfit(ranked[0], modes.z[ranked[0]]),
        model.data.lopsidedness(),
    )


def _longest(model: Whittle, modes: Modes) -> tuple[float, ...]:
    rows = model.rows[modes.evidence >= modes.evidence.max() - _CONCEIVABLE]
    fits = zip(rows, model.unpack(rows, modes.z[rows]).blur, strict=True)
    return tuple(map(max, zip(*(blur.lengths(_weights(model, *fit)) for fit in fits), strict=True)))


def _odds(model: Whittle, edges: Edges, rows: Tensor, fits: SceneFit) -> Float[Tensor, "r"]:
    """What the prior and the edges say for each form, in nats."""
    alike = torch.tensor([form.tied or form is blur.NO_BLUR for form in model.forms.forms])
    shares = torch.tensor([form.share for form in model.forms.forms])
    prior = (
        shares * torch.where(alike, _ALIKE / shares[alike].sum(), (1 - _ALIKE) / shares[~alike].sum())
    ).log()
    support = torch.stack([edges.support(_weights(model, *fit)) for fit in zip(rows, fits.blur, strict=True)])
    odds = prior[rows] + _EDGES * support.sum(1)
    return odds.where(support.amin(1) > -_RULED_OUT, -math.inf)


def _weights(model: Whittle, row: Tensor, parameters: Float[Tensor, "4"]) -> Float[Tensor, "m1 m2"]:
    return blur.trimmed(model.forms.weights(int(row), parameters), _NEGLIGIBLE)


def _scenes_own(weights: Tensor, scale: int, stated: bool) -> float:
    """The probability that a blur like this is the softness of a sharp scene, which can have any form."""
    median, spread = spectrum.SOFTNESS
    variance = sum(length**2 - 1 for length in blur.lengths(weights)) / 24
    density = NormalDist(math.log(median), spread).pdf(math.log(max(variance, median)))
    unblurred = _UNBLURRED_IN_WINDOW if stated and scale == 1 else _UNBLURRED
    return unblurred * density / (unblurred * density + (1 - unblurred) / _BLUR_RANGE)


def _narrower_and_wider(modes: Modes, rows: Tensor) -> Float[Tensor, "points P"]:
    """Each mode, and points either side of it in the blur's width, with the scene that would go with that."""
    widths = torch.zeros_like(modes.z[0])
    widths[-blur.PARAMETERS :: 2] = 1
    along = modes.covariance[rows] @ widths
    step = along / (along @ widths).sqrt()[:, None]
    return torch.stack([modes.z[rows] + point * step for point in _SIGMA_POINTS], 1).flatten(0, 1)


class _Truths:
    """What each fit says of the scene with its blur, and then each with that blur as the scene's own."""

    def __init__(self, model: Whittle, rows: Tensor, fits: SceneFit) -> None:
        scale, counts = model.optics.scale, model.data.counts
        power = (model.spectra(fits) * (counts / counts.sum()).view(-1, 1, 1)).sum(1)
        self.transfer, pixel = (
            model.forms.transfer(rows, fits.blur, model.frequencies),
            model.passed.sqrt() / scale,
        )
        own = power * with_stray(self.transfer.square(), fits.stray.view(-1, 1, 1))
        self.seen = (spectrum.with_aliases(own * pixel**2, scale) + fits.noise.view(-1, 1, 1)).repeat(2, 1, 1)
        self.filters = torch.cat([power * self.transfer, own]) * pixel / self.seen  # Wiener's
        self.least = (torch.cat([power, own]) - self.filters.square() * self.seen).mean((1, 2))

    def errors(self, index: int, part: float) -> Float[Tensor, "truths"]:
        """The mean squared error under each truth, if this `part` of one fit's blur is undone."""
        used = self.filters[index]
        if part < 1:
            used = self.filters[len(self.transfer) + index] / (1 - part + part * self.transfer[index])
        return self.least + ((used - self.filters).square() * self.seen).mean((1, 2))
