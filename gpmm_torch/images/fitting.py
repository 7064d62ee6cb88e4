"""Learning the blur that all planes share, and then the prior and the noise of each."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .light import Light
from .optics import Optics
from .periodograms import Periodograms, patch_size, patches, unsaturated
from .planes import roughly_filled
from .prior import Prior
from .search import LearntBlur, learn_blur
from .settings import Settings
from .stationary import StationaryPosterior
from .whittle import Whittle

if TYPE_CHECKING:
    from jaxtyping import Float

_PATCH_PIXELS = 2**22  # for all planes together; more would not change the fit
#: Where no window is given, the search starts in the first of these, and moves on if the blur outgrows it.
_WINDOWS = (21, 45, 91)
OUTGROWN = 0.65  # a blur as long as this share of its window may be longer than it looks
_LENGTH_PER_WINDOW = 0.25  # how long a blur in such a window is expected to be, which sets the patches' size


@dataclass(frozen=True)
class Task:
    window: tuple[int, ...] | None  # None to find it
    weights: Float[Tensor, "m1 m2"] | None  # None to learn them
    scale: int
    noise_is_known: bool
    light: Light


@dataclass(frozen=True)
class Fit:
    optics: Optics
    priors: list[Prior]
    learnt: LearntBlur | None = None
    window: tuple[int, ...] = (1, 1)  # in which it was looked for
    without_window: Float[Tensor, "m1 m2"] | None = None  # what is learnt if the caller's window is ignored


def fit_planes(
    planes: list[Float[Tensor, "H W"]], least_noise: list[float], task: Task, settings: Settings
) -> Fit:
    if not planes:
        return Fit(Optics.sharp(task.scale) if task.weights is None else Optics(task.weights, task.scale), [])
    shape = planes[0].shape
    widest = [task.scale * side // 2 | 1 for side in shape]
    if task.window is not None:
        patch = patch_size(shape, [size / task.scale for size in task.window])
        fit = _fit_with_holes(planes, least_noise, task, settings, task.window, patch)
        if not _may_be_cramped(fit, widest) or any(plane.isnan().any() for plane in planes):
            return fit
        free = fit_planes(planes[:1], least_noise[:1], replace(task, window=None), settings)
        return replace(fit, without_window=free.optics.weights)
    window = tuple(min(_WINDOWS[0], most) for most in widest)
    for larger in (*_WINDOWS[1:], 0):
        patch = patch_size(shape, [_LENGTH_PER_WINDOW * size / task.scale for size in window])
        fit = _fit_with_holes(planes, least_noise, task, settings, window, patch)
        lengths = (1.0, 1.0) if fit.learnt is None else fit.learnt.longest
        wanted = [larger * (length > OUTGROWN * size) for length, size in zip(lengths, window, strict=True)]
        window = tuple(
            max(now, min(new, most)) for now, new, most in zip(window, wanted, widest, strict=True)
        )
        if window == fit.window:
            break
    return fit


def _may_be_cramped(fit: Fit, widest: list[int]) -> bool:
    """Whether a search without the caller's window is worth its time."""
    learnt, window = fit.learnt, fit.window
    if learnt is None or max(window) >= _WINDOWS[0] or all(map(operator.ge, window, widest)):
        return False
    if learnt.fits_poorly or learnt.finest is not None:
        return True
    fills = any(length > OUTGROWN * size for length, size in zip(learnt.longest, window, strict=True))
    return fills and not learnt.has_lobes  # a wider blur would have more zeros, and fit poorly


def _fit_with_holes(
    planes: list[Tensor],
    least_noise: list[float],
    task: Task,
    settings: Settings,
    window: tuple[int, ...],
    patch: tuple[int, ...],
) -> Fit:
    """Missing pixels that leave too few whole patches are drawn, and the fit repeated (stochastic EM)."""
    most = max(64, _PATCH_PIXELS // (patch[0] * patch[1] * len(planes)))
    tiles, holed = [], {}
    for index, plane in enumerate(planes):
        some = patches(plane, patch, most)
        whole = some[~some.isnan().any((1, 2))]
        if len(whole) < min(100, len(some) / 4):
            holed[index] = _best_observed(plane, patch)
            whole = _mostly_observed(roughly_filled(holed[index]), holed[index], patch)
        tiles.append(unsaturated(whole))
    generator = torch.Generator().manual_seed(settings.seed)
    fit = _fit(tiles, least_noise, task, window)
    missing = max((float(part.isnan().double().mean()) for part in holed.values()), default=0)
    rough = replace(settings, tolerance=max(settings.tolerance, 1e-2))
    for _ in range(math.ceil(1 + 16 * missing) if holed else 0):
        for index, part in holed.items():
            filled = StationaryPosterior(part, fit.optics, fit.priors[index], rough).completed(generator)
            tiles[index] = unsaturated(_mostly_observed(filled, part, patch))
        fit = _fit(tiles, least_noise, task, window)
    return fit


def _fit(tiles: list[Tensor], least_noise: list[float], task: Task, window: tuple[int, ...]) -> Fit:
    known = task.noise_is_known and not task.light.counts
    data = [Periodograms.of(*each, known, task.light) for each in zip(tiles, least_noise, strict=True)]
    optics, learnt = Optics.sharp(task.scale), None
    if task.weights is not None:
        optics = Optics(task.weights, task.scale)
    elif window != (1, 1):
        # In units of its own noise, the patches of every plane can be grouped with those of the others.
        least = min(own.least_noise / own.floor for own in data)
        pooled = Periodograms.of(
            torch.cat([own.tiles / own.floor**0.5 for own in data]), least, known, task.light
        )
        learnt = learn_blur(pooled, task.scale, window, task.window is not None)
        optics = Optics(learnt.weights, task.scale)
    priors = [Prior.of(Whittle.scene(own, optics), own, optics) for own in data]
    if learnt is not None:
        priors = [prior.doubting(learnt, task.scale) for prior in priors]
    return Fit(optics, priors, learnt, window)


def _best_observed(plane: Float[Tensor, "H W"], patch: tuple[int, ...]) -> Float[Tensor, "h w"]:
    """A part of the plane that is small enough to solve many times, with much observed contrast."""
    size = tuple(min(length, max(192, 2 * side)) for length, side in zip(plane.shape, patch, strict=True))
    parts = patches(plane, size, 64)
    counts = parts.isfinite().sum((1, 2))
    if counts.max() < 2:
        return plane
    contrast = (parts - parts.nanmean((1, 2), keepdim=True)).abs().nansum((1, 2))
    return parts[(contrast * (counts >= 0.8 * counts.max())).argmax()]


def _mostly_observed(filled: Tensor, plane: Tensor, patch: tuple[int, ...]) -> Float[Tensor, "n P1 P2"]:
    shares = patches(plane, patch, 256).isfinite().double().mean((1, 2))
    return patches(filled, patch, 256)[shares >= 0.7 * shares.max()]
