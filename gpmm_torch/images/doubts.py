"""What a user should be told of a blur that was learnt, in plain words."""

from __future__ import annotations

import torch
from torch import Tensor

from . import blur
from .fitting import OUTGROWN, Fit, Task
from .search import LearntBlur

_MOST_MISSING = 0.6  # of the pixels
_WIDER = 1.2  # times the length of the blur in the window, for one without it to be worth a word
_LOPSIDED = (0.55, 0.28)  # `Periodograms.lopsidedness`, above both of which few unshaken pictures come
_MISFIT = 0.5  # the variance of the log power about the best fit
_NOTICEABLE = 0.5  # pixels: the standard deviation of a blur that someone might want undone
_HELD_BACK = 0.85  # of the likeliest width. To undo less than this is to hedge
_UNSURE = 1.5  # the ratio of the widest plausible blur to the narrowest
_UNEVEN = 0.05  # the probability of uneven softness, above which few blurred photographs come
_GIVE = "Give the blur as weights= (--psf) if you know it."


def doubts_about(fit: Fit, task: Task, planes: list[Tensor]) -> tuple[str, ...]:
    """The first that applies, since each makes those after it moot."""
    if (learnt := fit.learnt) is None:
        return ()
    missing = max(float(plane.isnan().double().mean()) for plane in planes)
    if missing > _MOST_MISSING:
        return (f"With {missing:.0%} of the pixels missing, the blur that is learnt is unreliable. {_GIVE}",)
    undone = learnt.form not in (blur.NO_BLUR.name, "slight")
    lopsided = all(found > most for found, most in zip(learnt.lopsidedness, _LOPSIDED, strict=True))
    if lopsided or (undone and learnt.misfit > _MISFIT):
        return (
            "The blur may not be of a form that can be learnt: camera shake and slanting motion look like "
            f"this, and so do some regular patterns. If so, the result and its error bars are wrong. {_GIVE}",
        )
    if _fills_window(fit, learnt, task):
        remedy = "Give a larger window, or none." if task.window else _GIVE
        return (
            f"The blur fills its window of {fit.window[0]} x {fit.window[1]} pixels and may be wider, so "
            f"only part of it is undone. {remedy}",
        )
    likeliest, (narrowest, widest) = _width(learnt.likeliest), _range_of_widths(learnt)
    held_back = _width(learnt.weights) < _HELD_BACK * likeliest
    what = f"only {_width(learnt.weights):.1f} is undone" if undone else "it is left in"
    if learnt.finest is not None and (held_back or not undone):
        return (
            f"The image has no detail finer than about {learnt.finest:.0f} pixels from crest to crest. That "
            "may be a blur, but a scene that was enlarged or came through a small aperture looks the same, "
            f"so it is left in. {_GIVE}",
        )
    if learnt.uneven > _UNEVEN:
        return (
            "The image is softer in some places than in others, which a blur would not make it. Its sharpest "
            f"parts may be blurred, with a standard deviation near {likeliest:.1f} pixels, or soft in "
            f"themselves, so {what if held_back else 'the result may be too sharp'}. {_GIVE}",
        )
    if held_back and likeliest > _NOTICEABLE and (undone or task.scale == 1):
        remedy = _GIVE if task.window else f"State a window to have it undone more readily. {_GIVE}"
        return (
            f"There may be a slight blur, with a standard deviation near {likeliest:.1f} pixels. It cannot "
            f"be told from a soft scene, so {what}. {remedy}",
        )
    if undone and widest > _UNSURE * narrowest:
        return (
            f"The blur is doubtful: its standard deviation may be anything from {narrowest:.1f} to "
            f"{widest:.1f} pixels. The error bars allow for that. {_GIVE}",
        )
    if undone and not learnt.has_lobes and learnt.fits_poorly:
        return (
            "The blur is doubtful: the image is unlike a usual scene, as print or a lone object is. Some or "
            f"all of the {_width(learnt.weights):.1f} pixels (a standard deviation) that were undone may be "
            f"the scene's own softness, and then the result is too sharp. {_GIVE}",
        )
    return ()


def _fills_window(fit: Fit, learnt: LearntBlur, task: Task) -> bool:
    within = blur.lengths(learnt.likeliest)
    if task.window is None:
        return any(
            size > 1 and length > OUTGROWN * size for length, size in zip(within, fit.window, strict=True)
        )
    free = within if fit.without_window is None else blur.lengths(fit.without_window)
    return any(
        wanted > max(_WIDER * length, length + 1, OUTGROWN * size)
        for wanted, length, size in zip(free, within, fit.window, strict=True)
    )


def _width(weights: Tensor) -> float:
    """The standard deviation along the longer axis."""
    return ((max(blur.lengths(weights)) ** 2 - 1) / 12) ** 0.5


def _range_of_widths(learnt: LearntBlur) -> list[float]:
    """Which holds 80% of the probability."""
    widths, order = torch.tensor([_width(weights) for weights in learnt.rivals]).sort()
    below = learnt.probabilities[order].cumsum(0)
    return [float(widths[int((below < share).sum())]) for share in (0.1, 0.9)]
