"""A prior whose scales follow the picture.

Each pixel has ten differences with its neighbours, and each of those has a variance of its own. Given the
variances the prior is Gaussian, with the sparse precision Q = Σ Dₖᵀ diag(λₖ) Dₖ. They are learnt from the
posterior: small where it is flat, and large across an edge but not along it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

if TYPE_CHECKING:
    from jaxtyping import Float

Offset = tuple[int, int]


class _Kind(NamedTuple):
    """How one kind of difference gets its precision, as set on the benchmark's design pictures."""

    pooling: int  # passes of smoothing over which its square is averaged; slopes keep edges one pixel thin
    doubt: float  # how much of its posterior variance is added to that square
    share: float = 0.12  # of the precision. The differences overlap, so each may claim only a part


_SLOPE, _BEND, _TWIST = _Kind(0, 0.15), _Kind(2, 0.5), _Kind(1, 0.5)
_TIE = 0.02  # of the local slopes' variance, added to each: a blur hides fine detail, but not where it lies
_EVERYWHERE = 0.2  # of the whole image's, added to the local one, since even a flat area has its texture
_DIAGONAL = 0.35  # the share of a diagonal difference, against one along an axis
_ROUGH_START = 2.5  # times the precision that the blurred image's own slopes would give


def _differences() -> list[tuple[_Kind, dict[Offset, float]]]:
    directions = [((0, 1), 1.0), ((1, 0), 1.0), ((1, 1), _DIAGONAL), ((1, -1), _DIAGONAL)]
    found: list[tuple[_Kind, dict[Offset, float]]] = []
    for kind, taps in ((_SLOPE, {0: -1, 1: 1}), (_BEND, {-1: 1, 0: -2, 1: 1})):
        for (down, across), part in directions:
            placed = {(step * down, step * across): float(tap) for step, tap in taps.items()}
            found.append((kind._replace(share=part * kind.share), placed))
    for taps in ({0: -1, 1: 1}, {-1: 1, 0: -2, 1: 1}):
        found.append((_TWIST, {(i, j): float(a * b) for i, a in taps.items() for j, b in taps.items()}))
    return [
        (kind, {at: tap / math.hypot(*taps.values()) for at, tap in taps.items()}) for kind, taps in found
    ]


_KINDS, _TAPS = zip(*_differences(), strict=True)
_SLOPES = 4  # the first differences come first


def differences(image: Float[Tensor, "G1 G2"]) -> Float[Tensor, "K G1 G2"]:
    """D f, on the torus."""
    around, found = _Shifts(image), image.new_zeros(len(_TAPS), *image.shape)
    for total, taps in zip(found, _TAPS, strict=True):
        for at, tap in taps.items():
            total.add_(around[at], alpha=tap)
    return found


def responses(rows: Tensor, columns: Tensor) -> Float[Tensor, "K *F"]:
    """The share of the power that each difference passes, at frequencies that broadcast together."""
    found = rows.new_empty(len(_TAPS), *torch.broadcast_shapes(rows.shape, columns.shape))
    for response, taps in zip(found, _TAPS, strict=True):
        waves = (tap * (1j * i * rows).exp() * (1j * j * columns).exp() for (i, j), tap in taps.items())
        response.copy_(torch.view_as_real(sum(waves, next(waves))).square().sum(-1))
    return found


def smoothed(values: Float[Tensor, "*n G1 G2"], passes: int) -> Float[Tensor, "*n G1 G2"]:
    """By 1-2-1 along each axis of the torus."""
    for axis in (-1, -2) * passes:
        values = values.roll(1, axis).add_(values.roll(-1, axis)).add_(values, alpha=2).div_(4)
    return values


class Scales:
    """The precisions λ of every difference at every pixel."""

    def __init__(self, precisions: Float[Tensor, "K G1 G2"]) -> None:
        self.precisions = precisions
        # Q is symmetric, so what ties x to x + d also ties x + d to x, and half of the offsets are kept.
        halves: dict[Offset, Tensor] = {}
        for precision, taps in zip(precisions, _TAPS, strict=True):
            around = _Shifts(precision)
            for ((i, j), first), ((k, m), second) in itertools.product(taps.items(), repeat=2):
                if (apart := (k - i, m - j)) >= (0, 0):
                    if apart not in halves:
                        halves[apart] = torch.zeros_like(precision)
                    halves[apart].add_(around[-i, -j], alpha=first * second)
        self._stencil = {(0, 0): halves.pop((0, 0))}
        while halves:
            (i, j), weights = halves.popitem()
            around = _Shifts(weights)
            self._stencil |= {(i, j): around[0, 0], (-i, -j): around[-i, -j]}

    @classmethod
    def level(cls, image: Float[Tensor, "G1 G2"], least: float) -> Scales:
        """The same everywhere, to start from."""
        variance = differences(image)[:2].square().mean() + least
        shares = image.new_tensor([_ROUGH_START * kind.share for kind in _KINDS]).view(-1, 1, 1)
        return cls((shares / variance).expand(-1, *image.shape))

    @classmethod
    def learnt(
        cls,
        mean: Float[Tensor, "G1 G2"],
        variances: Float[Tensor, "K G1 G2"],
        grain: Tensor | float,
        unseen: Float[Tensor, "G1 G2"],
        *,
        local: bool = True,
        points: bool = False,
    ) -> Scales:
        """From the posterior's mean, and its variance of each difference.

        Where the image is `unseen`, the mean is smooth for want of data, so it gets at least the average.
        If not `local` they are the same everywhere. With `points` nothing is pooled, for a star is one pixel.
        """
        squares = differences(mean).square_()
        for square, variance, kind in zip(squares, variances, _KINDS, strict=True):
            square.copy_(smoothed(square, 0 if points else kind.pooling).add_(variance, alpha=kind.doubt))
        slopes = squares[:_SLOPES].mean(0)
        slopes += _EVERYWHERE * slopes.mean()
        for square, kind in zip(squares, _KINDS, strict=True):
            square.add_(slopes, alpha=_TIE).add_(grain)
            average = square.mean()
            variance = square.lerp_(square.maximum(average), unseen) if local else square.fill_(average)
            variance.reciprocal_().mul_(kind.share)
        return cls(squares)

    @property
    def diagonal(self) -> Float[Tensor, "G1 G2"]:
        return self._stencil[0, 0]

    def times(self, image: Float[Tensor, "G1 G2"]) -> Float[Tensor, "G1 G2"]:
        """Q f."""
        around, product = _Shifts(image), torch.zeros_like(image)
        for at, weights in self._stencil.items():
            product.addcmul_(weights, around[at])
        return product

    def root_times(self, white: Iterable[Tensor]) -> Float[Tensor, "G1 G2"]:
        """Σ Dₖᵀ √λₖ εₖ, whose covariance is Q. `white` gives each εₖ in turn."""
        total = torch.zeros_like(self.diagonal)
        for noise, precision, taps in zip(white, self.precisions, _TAPS, strict=True):
            around = _Shifts(noise * precision.sqrt())
            for (i, j), tap in taps.items():
                total.add_(around[-i, -j], alpha=tap)
        return total


class _Shifts:
    """shifts[i, j][x] is image[x + (i, j)] on the torus, for offsets of up to two pixels, without a copy."""

    def __init__(self, image: Float[Tensor, "G1 G2"]) -> None:
        self.shape, self.padded = image.shape, pad(image[None], (2, 2, 2, 2), mode="circular")[0]

    def __getitem__(self, at: Offset) -> Float[Tensor, "G1 G2"]:
        return self.padded[2 + at[0] : 2 + at[0] + self.shape[0], 2 + at[1] : 2 + at[1] + self.shape[1]]
