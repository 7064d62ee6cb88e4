"""Learning the blur that all planes share, and then the prior and the noise of each."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from scipy import ndimage
from torch import Tensor

from ..errors import ApproximationWarning
from . import blur
from .optics import Optics
from .periodograms import Periodograms, patch_size, patches, power_of, unsaturated
from .posterior import PlanePosterior, Settings
from .prior import Prior
from .search import learn_blur
from .whittle import Whittle

if TYPE_CHECKING:
    from jaxtyping import Float

_PATCH_PIXELS = 2**22  # for all planes together; more would not change the fit


@dataclass(frozen=True)
class Task:
    window: tuple[int, int]
    weights: Float[Tensor, "m1 m2"] | None  # None to learn them
    scale: int
    noise_is_known: bool


def fit_planes(
    planes: list[Float[Tensor, "H W"]], least_noise: list[float], task: Task, settings: Settings
) -> tuple[Optics, list[Prior]]:
    """Missing pixels that leave too few whole patches are drawn, and the fit repeated (stochastic EM)."""
    if not planes:
        spikes = torch.outer(*map(blur.spike, task.window))
        return Optics(spikes if task.weights is None else task.weights, task.scale), []
    patch = patch_size(planes[0].shape, [size / task.scale for size in task.window])
    most = max(64, _PATCH_PIXELS // (patch[0] * patch[1] * len(planes)))
    powers, holed = [], {}
    for index, plane in enumerate(planes):
        tiles = patches(plane, patch, most)
        whole = tiles[~tiles.isnan().any((1, 2))]
        if len(whole) < min(100, len(tiles) / 4):
            holed[index] = _best_observed(plane, patch)
            whole = _mostly_observed(_roughly_filled(holed[index]), holed[index], patch)
        powers.append(power_of(unsaturated(whole)))
    generator = torch.Generator().manual_seed(settings.seed)
    optics, priors = _fit(powers, patch, least_noise, task)
    missing = max((float(part.isnan().double().mean()) for part in holed.values()), default=0)
    if missing > 0.6 and task.weights is None and task.window != (1, 1):
        warnings.warn(
            f"With {missing:.0%} of the pixels missing, the blur that is learnt is unreliable. Give it as "
            "weights=, or window=1 for none.",
            ApproximationWarning,
            stacklevel=3,
        )
    rough = replace(settings, tolerance=max(settings.tolerance, 1e-2))
    for _ in range(math.ceil(1 + 16 * missing) if holed else 0):
        for index, part in holed.items():
            filled = PlanePosterior(part, optics, priors[index], rough).completed(generator)
            powers[index] = power_of(unsaturated(_mostly_observed(filled, part, patch)))
        optics, priors = _fit(powers, patch, least_noise, task)
    return optics, priors


def _fit(
    powers: list[Tensor], patch: tuple[int, ...], least_noise: list[float], task: Task
) -> tuple[Optics, list[Prior]]:
    data = [Periodograms.of(power, patch) for power in powers]
    optics = Optics.sharp(task.scale)
    if task.weights is not None:
        optics = Optics(task.weights, task.scale)
    elif task.window != (1, 1):
        # In units of its own noise, the patches of every plane can be grouped with those of the others.
        units = [
            least if task.noise_is_known else max(d.floor, least)
            for d, least in zip(data, least_noise, strict=True)
        ]
        pooled = Periodograms.of(torch.cat([p / unit for p, unit in zip(powers, units, strict=True)]), patch)
        least = min(least / unit for least, unit in zip(least_noise, units, strict=True))
        optics = Optics(
            learn_blur(Whittle(pooled, optics, task.window, least, task.noise_is_known)), task.scale
        )
    priors = []
    for own, least in zip(data, least_noise, strict=True):
        estimate = Whittle(own, optics, task.window, least, task.noise_is_known).fit_scene()
        priors.append(Prior.of(estimate, own.counts / own.counts.sum(), optics))
    return optics, priors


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


def _roughly_filled(plane: Float[Tensor, "H W"]) -> Float[Tensor, "H W"]:
    values, missing = plane.numpy().copy(), plane.isnan().numpy()
    values = values[
        tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))
    ]
    for _ in range(8):
        values[missing] = ndimage.uniform_filter(values, 3)[missing]
    return torch.from_numpy(values)
