"""One step of the elimination: of a cell's interior, or of the joint between two runs of cells.

K_y α = y is extended by two unknowns at every cut. `f` carries all earlier observations forwards
through the Markov state, and `g` all later ones backwards. The extended matrix is a sum of one block
for each cell, on (f, separator, interior, separator, g), and of -2 f·g at each cut. Its Schur
complement on the observations is K_y, and the two have the same determinant up to sign.

What is left of a run of cells is an *element*: a matrix on its two *ports*, (f, separator) and
(separator, g). Its entries are covariances less what the run explains, never precisions. That keeps
the rounding error at that of a dense Cholesky factor, however small the noise or long the lengthscale.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from .layout import take

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Pivot(NamedTuple):
    """The unknowns that one step eliminates. Their matrix is L S Lᵀ, with S = -1 on the first `negative`."""

    lower: Float[Tensor, "*batch C p p"]
    coupling: Float[Tensor, "*batch C p o"]  # L⁻¹ times their entries with the unknowns that remain
    negative: int = 0

    @classmethod
    def of(cls, matrix: Tensor, coupling: Tensor, negative: int = 0) -> Pivot:
        lower = _signed_cholesky(matrix, negative)
        return cls(lower, solve_triangular(lower, coupling, upper=False), negative)

    def select(self, cells: Int[Tensor, "*batch K"]) -> Pivot:
        return Pivot(take(self.lower, cells, -3), take(self.coupling, cells, -3), self.negative)

    def signed(self, white: Tensor) -> Tensor:
        return white * _signs(white.shape[-2], self.negative, white.device) if self.negative else white

    def whiten(self, rhs: Tensor) -> Tensor:
        return solve_triangular(self.lower, rhs, upper=False)

    def explained(self, white: Tensor) -> Tensor:
        """What eliminating these takes from the rows that remain."""
        return self.coupling.mT @ self.signed(white)

    def quadratic(self, white: Tensor) -> Float[Tensor, "*batch C R"]:
        return (white * self.signed(white)).sum(-2)

    def substitute(self, white: Tensor, outer: Tensor) -> Tensor:
        """These unknowns, once those that remained are known."""
        return self._back(self.signed(white - self.coupling @ outer))

    def invert(self, outer: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Their rows of `weight` times the inverse, given its `outer` block: own columns, then outer.

        The sum is taken between the two solves, and made symmetric. Otherwise its rounding error, of the
        order of 1/noise, shows in the gradient wherever a lengthscale is far longer than the data.
        """
        signed = self.signed(self.coupling)
        cross = signed @ outer
        own = cross @ signed.mT
        own.diagonal(0, -2, -1).add_(weight * _signs(own.shape[-1], self.negative, own.device).mT)
        own = self._back(self._back(own).mT)
        return (own + own.mT).mul_(0.5), -self._back(cross)

    def _back(self, white: Tensor) -> Tensor:
        return solve_triangular(self.lower.mT, white, upper=True)


@dataclass(frozen=True)
class Joint:
    """Where two elements meet: the right port of the first, and the left port of the second.

    Its unknowns are (f, separator, g - f). In these the matrix is negative definite on f and positive
    definite on the rest, so Cholesky factorises it without pivoting.
    """

    state: int
    separator: int

    @property
    def port(self) -> int:
        return self.state + self.separator

    def from_first(self, rows: Tensor) -> Tensor:
        return torch.cat([rows[..., self.separator :, :], rows], -2) if self.state else rows

    def from_second(self, rows: Tensor) -> Tensor:
        return pad(rows, (0, 0, 0, self.state)) if self.state else rows

    def to_first(self, rows: Tensor) -> Tensor:
        if not self.state:
            return rows
        return rows[..., self.state :, :] + pad(rows[..., : self.state, :], (0, 0, self.separator, 0))

    def to_second(self, rows: Tensor) -> Tensor:
        return rows[..., : self.port, :]

    def join(self, first: Tensor, second: Tensor) -> tuple[Pivot, Tensor]:
        """One element from two. The port of either that faces away may be empty."""
        port, left = self.port, first.shape[-1] - self.port
        before, after = self.from_first(first[..., left:, :]), self.from_second(second[..., :port, :])
        matrix = self.from_first(before[..., left:].mT) + self.from_second(after[..., :port].mT)
        if self.state:
            matrix += _link(self.state, self.separator, matrix.device)
        pivot = Pivot.of(matrix, torch.cat([before[..., :left], after[..., port:]], -1), self.state)
        element = pivot.explained(pivot.coupling).neg_()
        element[..., :left, :left] += first[..., :left, :left]
        element[..., left:, left:] += second[..., port:, port:]
        return pivot, element


def condense(matrix: Float[Tensor, "*batch C m m"], port: int) -> tuple[Pivot, Tensor]:
    """The elements of cells, whose interiors are eliminated."""
    interior, ports = apart(matrix, port)
    own, coupling = apart(interior.mT, port)
    pivot = Pivot.of(own.mT, coupling.mT)
    return pivot, apart(ports.mT, port)[1] - pivot.explained(pivot.coupling)


def pass_interior(pivot: Pivot, rhs: Float[Tensor, "*batch C m R"]) -> tuple[Tensor, Tensor]:
    """The whitened rows of the interiors, and what is left of `rhs` at the ports."""
    interior, ports = apart(rhs, pivot.coupling.shape[-1] // 2)
    white = pivot.whiten(interior)
    return white, ports - pivot.explained(white)


def apart(rows: Tensor, port: int) -> tuple[Tensor, Tensor]:
    """A cell's rows for its interior, and for its two ports."""
    left, interior, right = rows.split([port, rows.shape[-2] - 2 * port, port], -2)
    return interior, torch.cat([left, right], -2)


def together(interior: Tensor, ports: Tensor, dim: int = -2) -> Tensor:
    """The reverse of `apart`."""
    left, right = ports.chunk(2, dim)
    return torch.cat([left, interior, right], dim)


def _signed_cholesky(matrix: Tensor, negative: int) -> Tensor:
    """The factor L of `Pivot`, NaN where there is none."""
    if not negative:
        lower, info = cholesky_ex(matrix)
        return lower.masked_fill((info != 0)[..., None, None], torch.nan)
    corner = cholesky_ex(-matrix[..., :negative, :negative])[0]
    below = solve_triangular(corner, matrix[..., :negative, negative:], upper=False)
    rest = _signed_cholesky(matrix[..., negative:, negative:] + below.mT @ below, 0)
    return torch.cat([pad(corner, (0, rest.shape[-1])), torch.cat([-below.mT, rest], -1)], -2)


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _signs(size: int, negative: int, device: torch.device) -> Float[Tensor, "p 1"]:
    return 1 - 2 * (torch.arange(size, device=device) < negative).double().unsqueeze(-1)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _link(state: int, separator: int, device: torch.device) -> Float[Tensor, "p p"]:
    """-2 f·g in a joint's unknowns."""
    f = torch.eye(state, 2 * state + separator, dtype=torch.float64, device="cpu")
    product = f.mT @ (f + f.roll(state + separator, -1))
    return -(product + product.mT).to(device)
