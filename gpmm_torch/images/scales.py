"""A prior whose scales follow the picture.

The detail in each block has a covariance of its own, which says in what direction an edge or a stripe runs
there. Each pixel's two slopes also have variances of their own, which keep an edge one pixel thin. Given
these the prior is Gaussian, with a sparse precision Q. They are learnt from the posterior.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from . import neighbourhoods as near
from .neighbourhoods import DETAIL, FROM_LAGS, LAGS, NEIGHBOURS, WEIGHTS, Offset, Shifts

if TYPE_CHECKING:
    from jaxtyping import Float

# These were set on the benchmark's design pictures.
#: Of the precision. Neighbourhoods and slopes overlap, so each may claim only a part.
_BLOCK_SHARE, _SLOPE_SHARE = 0.095, 0.07
_SLOPE_DOUBT = 0.07  # how much of a slope's posterior variance is added to the square of its mean
_LEVELLING = 0.25  # a neighbourhood counts by its energy to minus this power, or one edge would fill a block
_START = 0.25  # the share of each slope, before anything is learnt

_TIE = 1e-3  # of the slopes' variance, added in every direction so that single precision can invert the rest

_PAIRS = list(itertools.combinations(range(len(NEIGHBOURS)), 2))
#: From a block's precision matrix to what ties each pair of a neighbourhood's pixels.
_PAIR_TIES = 4 * torch.stack([torch.kron(DETAIL[:, a], DETAIL[:, b]) for a, b in _PAIRS])


class Scales:
    """fᵀ Q f = Σ `slopes` × (step along an axis)² / 2 + Σ 4 × weight × |`roots` × detail|², over blocks."""

    def __init__(self, slopes: Float[Tensor, "2 G1 G2"], roots: Float[Tensor, "8 8 g1 g2"]) -> None:
        self.slopes, self.roots = slopes, roots

    @classmethod
    def level(cls, image: Float[Tensor, "G1 G2"], least: float) -> Scales:
        """The same everywhere, to start from."""
        precision = _START / (_slope_squares(image).mean() + least)
        blocks = (side // 2 for side in image.shape)
        return cls(precision.expand(2, *image.shape), image.new_zeros(()).expand(8, 8, *blocks))

    @classmethod
    def learnt(
        cls,
        mean: Float[Tensor, "G1 G2"],
        semivariograms: Float[Tensor, "lags g1 g2"],
        grain: Float[Tensor, "G1 G2"],
        unseen: Float[Tensor, "G1 G2"],
        *,
        doubt: float,
        local: bool = True,
    ) -> Scales:
        """From the posterior's mean, and the `semivariograms` of its errors. No variance is under `grain`.

        A block's covariance is that of the mean's detail, and `doubt` times that of the errors'.
        Where the image is `unseen`, the mean is smooth for want of data, so it gets at least the average.
        If not `local` they are the same everywhere.
        """
        squares = _slope_squares(mean)
        least = grain + _TIE * squares.mean(0)
        variances = squares.add_(near.on_pixels(semivariograms[:2]), alpha=_SLOPE_DOUBT).add_(least)
        covariances = near.by_chunks(
            _covariances, near.block_details(mean), doubt * semivariograms, near.on_blocks(least)
        )
        _raise_to_average(variances, variances, unseen, local)
        _raise_to_average(covariances, covariances.diagonal().sum(-1), unseen[::2, ::2], local)
        return cls(
            _SLOPE_SHARE / variances, near.by_chunks(_inverse_roots, covariances).mul_(_BLOCK_SHARE**0.5)
        )

    @cached_property
    def by_lag(self) -> Float[Tensor, "lags g1 g2"]:
        """If the whole plane were like a block, Q would have the spectrum Σ by_lag × (1 - cos(lag · ω))."""
        found = self._of_precisions(FROM_LAGS.T)
        found[:2] += 1 / near.on_blocks(1 / self.slopes)
        return found

    @property
    def diagonal(self) -> Float[Tensor, "G1 G2"]:
        return self._stencil[0, 0]

    def times(self, image: Float[Tensor, "G1 G2"]) -> Float[Tensor, "G1 G2"]:
        """Q f."""
        around, product = Shifts(image), torch.zeros_like(image)
        for at, weights in self._stencil.items():
            product.addcmul_(weights, around[at])
        return product

    def root_times(self, white: Callable[[Tensor], Tensor], gain: Float[Tensor, "G1 G2"]) -> Tensor:
        """Noise with the covariance Q, or `gain`² times that. `white` draws the like of a tensor."""
        details = self.roots.new_zeros(len(WEIGHTS), *self.roots.shape[1:])
        for detail, weight in zip(details, WEIGHTS.tolist(), strict=True):
            for row, noise in zip(self.roots, white(detail) * gain[::2, ::2], strict=True):
                detail.addcmul_(row, noise, value=2 * weight**0.5)
        total = near.from_block_details(details)
        for lag, pull in zip(LAGS, white(self.slopes) * gain * (self.slopes / 2).sqrt(), strict=False):
            total += pull.roll(lag, (0, 1)) - pull
        return total

    def _of_precisions(self, mixing: Float[Tensor, "k 64"]) -> Float[Tensor, "k g1 g2"]:
        """Sums over each block's precision matrix."""
        mixing = mixing.to(self.roots)
        return near.by_chunks(lambda roots: mixing @ _gram(roots).flatten(0, 1), self.roots)

    @cached_property
    def _stencil(self) -> dict[Offset, Tensor]:
        """What ties x to x + d, for each d. Q is symmetric, so d and -d share their memory."""
        halves = {lag: torch.zeros_like(self.slopes[0]) for lag in LAGS}
        for (a, b), ties in zip(_PAIRS, self._of_precisions(_PAIR_TIES), strict=True):
            (i, j), (k, m) = NEIGHBOURS[a], NEIGHBOURS[b]
            near.add_at(halves[k - i, m - j], (i, j), ties)
        stencil: dict[Offset, Tensor] = {}
        for index, (i, j) in enumerate(LAGS):
            weights = near.smoothed(halves.pop((i, j)), 1)  # from a block's centre to its neighbourhoods
            around = Shifts(weights.sub_(self.slopes[index], alpha=0.5) if index < 2 else weights)
            stencil |= {(i, j): around[0, 0], (-i, -j): around[-i, -j]}
        return stencil | {(0, 0): -sum(stencil.values(), torch.zeros_like(self.slopes[0]))}  # a level is free


def _slope_squares(image: Float[Tensor, "G1 G2"]) -> Float[Tensor, "2 G1 G2"]:
    around = Shifts(image)
    return torch.stack([around[lag] - image for lag in LAGS[:2]]).square_().div_(2)


def _raise_to_average(values: Tensor, sizes: Tensor, where: Tensor, local: bool) -> None:
    """In place. If not `local`, every value becomes the average."""
    average = values.mean((-2, -1), keepdim=True)
    if local:
        values.addcmul_(average, where * (1 - sizes / sizes.mean((-2, -1), keepdim=True)).clamp_min(0))
    else:
        values.copy_(average)


def _covariances(
    details: Float[Tensor, "9 8 n"], semivariograms: Float[Tensor, "lags n"], least: Float[Tensor, " n"]
) -> Float[Tensor, "8 8 n"]:
    weights = WEIGHTS.to(least)[:, None] * (details.square().sum(1) + 8 * least) ** -_LEVELLING
    found = _gram(details * (weights / weights.sum(0)).sqrt()[:, None])
    found.flatten(0, 1).addmm_(FROM_LAGS.to(least), semivariograms)[::9] += least
    return found


def _gram(rows: Float[Tensor, "k 8 n"]) -> Float[Tensor, "8 8 n"]:
    total = rows[0, :, None] * rows[0]
    for row in rows[1:]:
        total.addcmul_(row[:, None], row)
    return total


def _inverse_roots(covariances: Float[Tensor, "8 8 n"]) -> Float[Tensor, "8 8 n"]:
    """L⁻¹ for each Cholesky factor L, by elimination. A call of LAPACK for each would be far slower."""
    left, roots = covariances.clone(), covariances.new_zeros(covariances.shape)
    for k in range(len(left)):
        roots[k, k] = scale = left[k, k].rsqrt()
        roots[k, :k] *= scale
        column = left[k + 1 :, k] * scale
        left[k + 1 :, k + 1 :].addcmul_(column[:, None], column, value=-1)
        roots[k + 1 :, : k + 1].addcmul_(column[:, None], roots[k, : k + 1], value=-1)
    return roots
