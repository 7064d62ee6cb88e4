"""Responses of a known form, which have one width: a time constant, or a standard deviation."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float


class Form(NamedTuple):
    """Weights in proportion to exp(-(distance / width)**power / power)."""

    power: int
    usual: float  # the width that a window is usually made for, as a share of its furthest distance
    #: How far a fit may stray from its rung of the ladder, in rungs. It does so by the evidence untempered.
    stray: float
    doubt: float  # of that evidence, as a multiple of the policy's


#: A lag has the spectrum of a Markov signal, so the two can trade places. The evidence leans to short ones.
FORMS = {"exponential": Form(1, 0.22, 0.08, 2.0), "gaussian": Form(2, 0.3, 0.2, 1.0)}
#: Whoever sets a window knows the response roughly, and makes it long enough. The log of the width is this
#: far from the usual one: with normal tails above, and Cauchy's below.
_SPREAD = 0.33
_RATIO, _WIDER = 1.45, 3  # between the widths that are tried, and how many are wider than the usual
STRAY = 0.2  # in rungs, where the evidence for a width can be trusted
_NARROWEST = 0.3  # in steps
_CUT_SHORT = 0.05  # of a response's peak, left at the end of its window: three time constants


def distances(windows: Windows, form: str) -> Float[Tensor, " M"]:
    """From the centre, or for a lag from the latest measurement, unless readings are dated by their start."""
    if windows.offsets is None or (windows.dims > 1 and form == "exponential"):
        raise InputError(f"weights={form!r} needs windows that are all alike, such as Windows.sliding gives.")
    offsets = windows.offsets
    if form == "gaussian":
        return (offsets - (offsets.amin(0) + offsets.amax(0)) / 2).norm(dim=-1)
    return offsets[:, 0] - offsets.min() if windows.align == "start" else offsets.max() - offsets[:, 0]


def of_width(windows: Windows, form: str, width: Tensor | float) -> Float[Tensor, "... M"]:
    power = FORMS[form].power
    return (-((distances(windows, form) / width) ** power) / power).softmax(-1)


def of_score(windows: Windows, form: str, score: Float[Tensor, "R 1"]) -> Float[Tensor, "R M"]:
    """For a standard normal score of the width, on a prior that is broad enough to do without tails."""
    return of_width(windows, form, FORMS[form].usual * distances(windows, form).max() * (1.2 * score).exp())


def width_of(windows: Windows, form: str, weights: Float[Tensor, "R M"]) -> Float[Tensor, " R"]:
    """The inverse of `of_width`, from the largest weight and the next."""
    power, spans = FORMS[form].power, distances(windows, form)
    near = spans.argmin()
    far = torch.where(spans > spans[near] + 1e-6 * spans.max(), spans, torch.inf).argmin()
    fall = (weights[:, near] / weights[:, far]).log().clamp(1e-12, 700)
    return ((spans[far] ** power - spans[near] ** power) / (power * fall)) ** (1 / power)


def is_cut_short(weights: Float[Tensor, "... M"]) -> Tensor:
    return weights.amin(-1) > _CUT_SHORT * weights.amax(-1)


def widths_of(
    windows: Windows, form: str
) -> tuple[Float[Tensor, "H M"], Float[Tensor, "H 1"], Float[Tensor, " H"]]:
    """A ladder of widths: their logits, how far the log of their scale may stray, and their log priors."""
    (power, usual, stray, _), spans = FORMS[form], distances(windows, form)
    reach = float(spans.max())
    step = float(spans.unique().diff().max())
    lowest = math.ceil(math.log(_NARROWEST * step / (usual * reach), _RATIO))
    ladder = [rung for rung in range(min(lowest, 0), _WIDER + 1) if rung >= -1 or rung % 2 == 0]
    rungs = torch.tensor(ladder, dtype=spans.dtype).to(spans.device) * math.log(_RATIO)
    rates = (usual * rungs.exp()) ** -power / power
    odds = -torch.where(rungs > 0, (scores := (rungs / _SPREAD).square()) / 2, scores.log1p())
    spreads = torch.full_like(rungs, power * stray * math.log(_RATIO)).unsqueeze(-1)
    return -rates.unsqueeze(-1) * (spans / reach) ** power, spreads, odds.log_softmax(0)
