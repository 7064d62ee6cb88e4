"""The pixels around each pixel of a torus, and the blocks that the prior learns its covariances from.

A *neighbourhood* is 3 × 3 pixels, and its *detail* is the eight numbers that are left without its mean.
A *block* is 5 × 5 pixels, and holds nine neighbourhoods. There is one at every second row and column, so
a torus of G1 × G2 pixels has g1 × g2 blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

if TYPE_CHECKING:
    from jaxtyping import Float

Offset = tuple[int, int]

_CHUNK = 2**12  # places at a time on a CPU, so that their matrices stay in the cache

NEIGHBOURS = [(i, j) for i in range(-1, 2) for j in range(-1, 2)]
_BLOCK = [(i, j) for i in range(-2, 3) for j in range(-2, 3)]
#: How far apart two pixels of a neighbourhood can be, but for the sign. The steps along the axes come first.
LAGS = sorted((at for at in _BLOCK if at > (0, 0)), key=lambda at: abs(at[0]) + abs(at[1]))


def _matrix(rows: list[Any]) -> Tensor:
    return torch.tensor(rows, dtype=torch.float64, device="cpu")  # whatever the default is at import


_ALONG = torch.nn.functional.normalize(_matrix([[1, 1, 1], [-1, 0, 1], [1, -2, 1]]))
#: From the nine pixels to their detail. Its rows are orthonormal.
DETAIL = torch.kron(_ALONG, _ALONG)[1:]
#: Of each neighbourhood in a block. They sum to one.
WEIGHTS = _matrix([(2 - abs(i)) * (2 - abs(j)) / 16 for i, j in NEIGHBOURS])
_BLOCK_DETAILS = DETAIL @ _matrix(
    [[[at == (i + k, j + m) for at in _BLOCK] for k, m in NEIGHBOURS] for i, j in NEIGHBOURS]
)
_APART = _matrix(
    [
        [[lag in ((i - k, j - m), (k - i, m - j)) for k, m in NEIGHBOURS] for i, j in NEIGHBOURS]
        for lag in LAGS
    ]
)
#: The covariance of the detail is this times the semivariogram: half the mean square difference at each lag.
FROM_LAGS = -(DETAIL @ _APART @ DETAIL.T).flatten(1).T


def block_details(image: Float[Tensor, "G1 G2"]) -> Float[Tensor, "9 8 g1 g2"]:
    around = Shifts(image)
    blocks = torch.stack([around[at][::2, ::2] for at in _BLOCK])
    return torch.tensordot(_BLOCK_DETAILS.to(image), blocks, 1)


def from_block_details(details: Float[Tensor, "9 8 g1 g2"]) -> Float[Tensor, "G1 G2"]:
    """The adjoint of `block_details`."""
    blocks = torch.tensordot(_BLOCK_DETAILS.to(details), details, ([0, 1], [0, 1]))
    image = details.new_zeros(2 * blocks.shape[1], 2 * blocks.shape[2])
    for at, values in zip(_BLOCK, blocks, strict=True):
        add_at(image, at, values)
    return image


def add_at(image: Float[Tensor, "G1 G2"], at: Offset, values: Float[Tensor, "g1 g2"]) -> None:
    """Adds each block's value to the pixel that lies `at` this offset from its centre."""
    image[at[0] % 2 :: 2, at[1] % 2 :: 2].add_(values.roll((at[0] // 2, at[1] // 2), (0, 1)))


def on_blocks(values: Float[Tensor, "*n G1 G2"]) -> Float[Tensor, "*n g1 g2"]:
    """Averaged by the `WEIGHTS`."""
    for _ in range(2):
        even, odd = values[..., ::2, :], values[..., 1::2, :]
        values = odd.roll(1, -2).add_(odd).add_(even, alpha=2).div_(4).mT
    return values


def on_pixels(values: Float[Tensor, "*n g1 g2"]) -> Float[Tensor, "*n G1 G2"]:
    """Interpolated linearly between the centres of the blocks."""
    for axis in (-1, -2):
        between = values.roll(-1, axis).add_(values).div_(2)
        values = torch.stack([values, between], axis).flatten(axis - 1, axis)
    return values


def smoothed(values: Float[Tensor, "*n G1 G2"], passes: int) -> Float[Tensor, "*n G1 G2"]:
    """By 1-2-1 along each axis of the torus."""
    for axis in (-1, -2) * passes:
        values = values.roll(1, axis).add_(values.roll(-1, axis)).add_(values, alpha=2).div_(4)
    return values


def by_chunks(function: Callable[..., Tensor], *values: Tensor) -> Tensor:
    """A `function` of each place alone. The rows and columns of the `values` reach it as one last axis."""
    places, found = values[0].shape[-2:], None
    size = _CHUNK if values[0].device.type == "cpu" else 256 * _CHUNK
    flat = [each.flatten(-2) for each in values]
    for start in range(0, places.numel(), size):
        part = function(*(each[..., start : start + size] for each in flat))
        if found is None:
            found = part.new_empty(*part.shape[:-1], places.numel())
        found[..., start : start + size] = part
    assert found is not None
    return found.unflatten(-1, places)


class Shifts:
    """shifts[i, j][x] is image[x + (i, j)] on the torus, for offsets of up to two pixels, without a copy."""

    def __init__(self, image: Float[Tensor, "G1 G2"]) -> None:
        padded = pad(image[None], (2, 2, 2, 2), mode="circular")[0]
        self._views = [
            row.unbind() for row in padded.unfold(0, len(image), 1).unfold(1, image.shape[1], 1).unbind()
        ]

    def __getitem__(self, at: Offset) -> Float[Tensor, "G1 G2"]:
        return self._views[2 + at[0]][2 + at[1]]
