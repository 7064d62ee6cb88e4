"""How wide a scene's brightest points are in themselves.

A positive prior gathers light into single pixels, which is right for a star and wrong for a small galaxy
or a bead. So the prior is put on a sharper scene, which a Gaussian spreads into the one that is wanted.
The narrowest peak limits that Gaussian, since nothing in the result can be narrower than it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize
from torch import Tensor

from . import blur
from .optics import Optics

if TYPE_CHECKING:
    from jaxtyping import Float

_PEAKS = 12  # the brightest, which make nearly all of the error
_JUDGED = 5  # of them, most of which must be points. A neighbour may spoil the others
_CORE = 0.2  # of a point's height, above which it must fit
_CLEAR = 10.0  # standard deviations of the noise, by which a peak must stand above its surroundings
_WIDEST = 4.0  # pixels²: the variance of a peak that is no longer a point, and that the prior can draw
_SCATTER = 1.6  # times the variance of the noise, which a point may leave unexplained
_UNEXPLAINED = 0.003  # and this share of its height, since no blur is known exactly
_SURE = 2.0  # standard errors by which a peak may be wider than it looks
_SHARE = 0.8  # of the variance that is seen. Too little costs little, and too much cannot be undone
_LEAST = 0.05  # pixels²: the variance below which a point is one pixel


class _Peak(NamedTuple):
    variance: float  # of the Gaussian that, with the blur, fits it best
    error: float
    sharing: float  # the variance that comes of sharing a point between the pixels either side of it
    is_point: bool


def softness_of_points(plane: Float[Tensor, "H W"], optics: Optics, noise: Float[Tensor, "H W"]) -> float:
    """In pixels² of the result, or zero unless the bright peaks are points. `noise` holds variances."""
    footprint, values, stddev = optics.footprint.numpy(), plane.numpy(), noise.sqrt().numpy()
    reach = math.ceil(2.5 * (max(blur.variances(optics.footprint)) + 1) ** 0.5 / optics.scale) + 1
    filled, side = np.nan_to_num(values), 2 * reach + 1
    heights = filled - ndimage.minimum_filter(filled, side)
    tops = (filled == ndimage.maximum_filter(filled, side)) & (heights > _CLEAR * stddev)
    places = np.argwhere(tops[reach:-reach, reach:-reach])
    places = places[np.argsort(-heights[tuple(places.T + reach)], kind="stable")[:_PEAKS]]
    boxes = [np.s_[row : row + side, column : column + side] for row, column in places]
    peaks = [
        _fitted(values[box], stddev[box], footprint, optics.scale)
        for box in boxes
        if np.isfinite(values[box]).all()
    ]
    points = [peak for peak in peaks[:_JUDGED] if peak.is_point]
    if 2 * len(points) <= len(peaks[:_JUDGED]):
        return 0.0
    room = min(peak.variance + _SURE * peak.error - peak.sharing for peak in peaks)
    softness = min(_SHARE * min(points, key=lambda peak: peak.error).variance, room)
    return softness if softness > _LEAST else 0.0


def _fitted(values: np.ndarray, stddev: np.ndarray, footprint: np.ndarray, scale: int) -> _Peak:
    """A level, and a Gaussian anywhere near the middle, seen through the footprint."""
    side = len(values)
    period = [fft.next_fast_len(scale * side + size + 8) for size in footprint.shape]
    down, across = math.tau * fft.fftfreq(period[0])[:, None], math.tau * fft.rfftfreq(period[1])
    seen, height = fft.rfft2(footprint, period).conj(), np.ptp(values)
    middle = (np.array(footprint.shape) - 1) / 2 + scale * (side // 2)
    basis = np.stack(np.broadcast_arrays(-1j * down, -1j * across, -(down**2 + across**2) / 2))
    units = height / stddev

    def shapes(at: np.ndarray) -> np.ndarray:
        """The point, and its slopes in its row, its column and its variance."""
        point = seen * np.exp(np.tensordot(at[2:] + np.append(middle, 0), basis, 1))
        both = fft.irfft2(np.concatenate([point[None], point * basis]), period)
        return both[:, : scale * side : scale, : scale * side : scale] / footprint.max()

    def residuals(at: np.ndarray) -> np.ndarray:
        return ((at[0] + at[1] * shapes(at)[0] - (values - values.min()) / height) * units).ravel()

    def slopes(at: np.ndarray) -> np.ndarray:
        point, *moved = shapes(at)
        return (np.stack([np.ones_like(point), point, *(at[1] * np.array(moved))]) * units).reshape(5, -1).T

    limits = [-np.inf, 0, -2 * scale, -2 * scale, -0.5], [np.inf, np.inf, 2 * scale, 2 * scale, 2 * _WIDEST]
    fit = optimize.least_squares(residuals, [0, 1, 0, 0, 0.3], slopes, limits, xtol=1e-4, loss="soft_l1")
    point = shapes(fit.x)[0].ravel()
    core, part = point >= _CORE * point.max(), (fit.x[2:4] + middle) % 1
    squares, variances = fit.fun[core] ** 2, stddev.ravel()[core] ** 2
    error = math.sqrt(max(1.0, squares.mean()) * np.linalg.pinv(fit.jac.T @ fit.jac)[-1, -1])
    fits = np.mean((squares - _SCATTER) * variances) < (_UNEXPLAINED * height) ** 2
    return _Peak(float(fit.x[-1]), error, float(max(part * (1 - part))), fits and fit.x[-1] < _WIDEST)
