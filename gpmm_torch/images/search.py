"""The blurs that explain an image, and how likely each is, by its spectrum and by its edges."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from . import blur
from .candidates import candidate_forms
from .choice import choose, readings_of
from .edges import Edges
from .evenness import unevenness
from .optics import Optics
from .periodograms import Periodograms
from .whittle import Modes, SceneFit, Whittle

if TYPE_CHECKING:
    from jaxtyping import Float

_ALIKE = 0.9  # the prior probability that both axes have the same blur, as they do behind a lens
_TRUST = 0.4  # in the spectrum's likelihood, much of which only says how a scene departs from our spectra
_EDGES = 3.0  # how many independent witnesses the edges along an axis count for
_RULED_OUT = 2.0  # nats by which a typical edge prefers no blur. No spectrum makes up for that
_IMPLAUSIBLE = 1e-2  # a probability too small to matter
_CONCEIVABLE = 10.0  # nats behind the best. A form that is cramped by its window may trail so far
_SLIGHT = 0.8  # the central weight of a blur too slight to have a form
_RIMMED = ("flat", "disc")
_WORTH_A_WORD = 0.1  # the probability of a cutoff
_UNLIKELY = 1e-3  # the probability under which a reading is left out of the error bars
_EDGE_SPREAD = 0.05  # of the log of the width that edges show, on the scale of what Laplace gives a spectrum
_USUAL_MISFIT = 0.06  # of a photograph. A spectrum that fits worse says that much less of the blur's width
_POOR_MISFIT = 0.14  # above which few photographs come, and most print and lone objects
_RESOLVED = 0.8  # pixels²: the variance of a bell, below which an edge has too few pixels to show its width
#: Standard deviations from each mode at which the blur's width is tried, with Gauss and Hermite's weights.
_SIGMA_POINTS = {0.0: 2 / 3, -(3**0.5): 1 / 6, 3**0.5: 1 / 6}


@dataclass(frozen=True)
class LearntBlur:
    form: str
    weights: Float[Tensor, "m1 m2"]
    rivals: tuple[Tensor, ...]  # the weights of every plausible blur, and of none
    probabilities: Float[Tensor, "rivals"]
    excess: float  # the share by which their own errors are larger, on average, than those of this blur
    likeliest: Float[Tensor, "k1 k2"]  # which may be wider than the blur that is undone
    longest: tuple[float, ...]  # for each axis, of all the blurs that are conceivable
    misfit: float  # of the likeliest to the spectrum
    lopsidedness: tuple[float, ...]  # of the spectrum, which no blur that we learn can explain
    has_lobes: bool  # every plausible form has, which a soft scene would not
    finest: float | None  # the wavelength in pixels at which the scene's detail ends, if that is plausible
    uneven: float  # the probability that the quiet parts are softer than the busiest

    @property
    def fits_poorly(self) -> bool:
        return self.misfit > _POOR_MISFIT


def learn_blur(data: Periodograms, scale: int, window: tuple[int, ...], stated: bool) -> LearntBlur:
    """`stated` is whether the caller gave the window."""
    model = Whittle(data, Optics.sharp(scale), candidate_forms(data, scale, window), _TRUST)
    edges = Edges(data, scale)
    modes = model.fit(model.start(), partial(_odds, model, edges))
    return _chosen(model, edges, _with_hidden_lobes(model, modes), stated)


def _with_hidden_lobes(model: Whittle, modes: Modes) -> Modes:
    """A flat window or a disc is proved by its side lobes. If the noise hides them, it looks like a cutoff.

    Edges prefer any blur with a hard rim where they are faint, so this is left to the spectrum alone.
    """
    forms, cutoff = model.forms.forms, int(model.forms.cut_off.nonzero())
    rimmed = torch.tensor([form.name in _RIMMED for form in forms]) & (
        modes.evidence.softmax(0) > _IMPLAUSIBLE
    )
    evidence = modes.evidence.clone()
    alike = (evidence - modes.spectral)[rimmed] + modes.spectral[cutoff] + math.log(forms[cutoff].share)
    evidence[cutoff] = torch.cat([alike, evidence[cutoff, None]]).max()
    return modes._replace(evidence=evidence)


def _chosen(model: Whittle, edges: Edges, modes: Modes, stated: bool) -> LearntBlur:
    ranked, shares = modes.evidence.argsort(descending=True), modes.evidence.softmax(0)
    rows = ranked[shares[ranked] > _IMPLAUSIBLE]
    shares, (z, step) = shares[rows] / shares[rows].sum(), _widths(model, edges, modes, rows)
    fits, misfit = model.unpack(rows, z), model.misfit(rows[0], modes.z[rows[0]])
    step *= max(1.0, misfit / _USUAL_MISFIT) ** 0.5
    uneven = _unevenness(model, rows, fits)
    readings = readings_of(model, rows, fits, shares, stated, uneven)
    used, excess = choose(model, rows, fits, readings)
    form = used.form if used.weights.max() < _SLIGHT else "slight"
    rivals = [
        reading
        for point, weight in _SIGMA_POINTS.items()
        for reading in readings_of(
            model, rows, model.unpack(rows, z + point * step), weight * shares, stated, uneven
        )
        if reading.probability > _UNLIKELY
    ]
    cut = model.forms.cut_off[rows] & (shares > _WORTH_A_WORD)
    return LearntBlur(
        form if used.weights.numel() > 1 else blur.NO_BLUR.name,
        used.weights,
        tuple(reading.weights for reading in rivals),
        shares.new_tensor([reading.probability for reading in rivals]),
        excess,
        readings[0].weights,
        _longest(model, modes),
        misfit,
        model.data.lopsidedness(),
        all(model.forms.forms[row].name not in ("bell", blur.CUTOFF) for row in rows),
        math.tau * float(fits.blur[cut][0, 0].exp()) if cut.any() else None,
        uneven,
    )


def _unevenness(model: Whittle, rows: Tensor, fits: SceneFit) -> float:
    """It bears only on a bell, and only on one too wide for a usual scene to be as soft."""
    for fit, row in enumerate(rows.tolist()):
        if model.forms.forms[row].name == "bell":
            weights = model.forms.trimmed(row, fits.blur[fit])
            if max(blur.variances(weights)) > _RESOLVED * model.optics.scale**2:
                return unevenness(model, weights, float(fits.noise[fit]))
    return 0.0


def _longest(model: Whittle, modes: Modes) -> tuple[float, ...]:
    rows = model.rows[modes.evidence >= modes.evidence.max() - _CONCEIVABLE]
    return tuple(map(max, zip(*map(blur.lengths, _weights(model, rows, modes.z[rows])), strict=True)))


def _odds(model: Whittle, edges: Edges, rows: Tensor, z: Float[Tensor, "r P"]) -> Float[Tensor, "r"]:
    """What the prior and the edges say for each form, in nats."""
    alike = torch.tensor([form.tied or form is blur.NO_BLUR for form in model.forms.forms])
    shares = torch.tensor([form.share for form in model.forms.forms])
    prior = (
        shares * torch.where(alike, _ALIKE / shares[alike].sum(), (1 - _ALIKE) / shares[~alike].sum())
    ).log()
    lines = map(model.forms.spread, rows.tolist(), model.unpack(rows, z).blur)
    support = torch.stack([edges.support(each) for each in lines])
    odds = prior[rows] + _EDGES * support.sum(1)
    return odds.where(support.amin(1) > -_RULED_OUT, -math.inf)


def _weights(model: Whittle, rows: Tensor, z: Float[Tensor, "r P"]) -> list[Tensor]:
    return list(map(model.forms.trimmed, rows.tolist(), model.unpack(rows, z).blur))


def _widths(model: Whittle, edges: Edges, modes: Modes, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each mode's z, and a step of one standard deviation in a bell's width, with the scene to match.

    A bell has no zeros to fix its width, and a scene's own spectrum can put it out by a fifth. So it moves
    towards the width that the edges show, whose errors have other causes.
    """
    loose = torch.tensor([[axis.power == 2 for axis in model.forms.forms[row][1:3]] for row in rows])
    widths = (model.root[rows, -blur.PARAMETERS :: 2] * loose[..., None]).mean(1)  # z to the mean log width
    along = (modes.covariance[rows] @ widths[..., None])[..., 0]
    variance, z = (along * widths).sum(1, keepdim=True), modes.z[rows]
    spreads = z.new_tensor([blur.variances(weights) for weights in _weights(model, rows, z)])
    bells = torch.tensor([model.forms.forms[row].name == "bell" for row in rows])
    if (bells := bells & (spreads.amin(1) > _RESOLVED * model.optics.scale**2)).any():
        first = int(bells.nonzero()[0])
        powers = model.unpack(rows, z).blur[first, 1::2].exp()
        shown = edges.stretch(spreads[first], powers) ** 2 * spreads[first]
        gaps = (shown / spreads[bells]).log().mean(1, keepdim=True) / 2
        z[bells] += along[bells] * gaps / (variance[bells] + _EDGE_SPREAD**2)
    return z, along / variance.sqrt().clamp_min(1e-9)
