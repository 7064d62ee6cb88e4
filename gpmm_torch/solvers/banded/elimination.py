"""Eliminating a chain of cells: first their interiors, then pair by pair, in log N batched steps.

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
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from .layout import take

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_ROUNDING = 4 * torch.finfo(torch.float64).eps


class Pivot(NamedTuple):
    """The unknowns that one step eliminates. Their matrix is L S Lᵀ, with S = -1 on the first `negative`."""

    lower: Float[Tensor, "*batch C p p"]
    coupling: Float[Tensor, "*batch C p o"]  # L⁻¹ times their entries with the unknowns that remain
    negative: int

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
        """Their rows of `weight` times the inverse, given its `outer` block: their own columns, and the outer.

        The sum is taken between the two solves, and made symmetric. Otherwise its rounding error, of the
        order of 1/noise, shows in the gradient wherever a lengthscale is far longer than the data.
        """
        signed = self.signed(self.coupling)
        cross = signed @ outer
        own = cross @ signed.mT
        own.diagonal(0, -2, -1).add_(weight * _signs(own.shape[-1], self.negative, own.device).mT)
        own = self._back(self._back(own).mT)
        return (own + own.mT).mul_(0.5), self._back(cross).neg_()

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
    interior, ports = _apart(matrix, port)
    pivot = Pivot.of(*(part.mT for part in _apart(interior.mT, port)))
    return pivot, _apart(ports.mT, port)[1] - pivot.explained(pivot.coupling)


def pass_interior(pivot: Pivot, rhs: Float[Tensor, "*batch C m R"]) -> tuple[Tensor, Tensor]:
    """The whitened rows of the interiors, and what is left of `rhs` at the ports."""
    interior, ports = _apart(rhs, pivot.coupling.shape[-1] // 2)
    white = pivot.whiten(interior)
    return white, ports - pivot.explained(white)


class Chain:
    """The factor of a run of condensed cells, up to the one `element` that is left of it."""

    def __init__(self, joint: Joint, interiors: Pivot, elements: Float[Tensor, "*batch C 2r 2r"]) -> None:
        self.joint, self.interiors = joint, interiors
        self.levels: list[Pivot] = []
        while elements.shape[-3] > 1:
            first, second, odd = pairs(elements)
            pivot, joined = joint.join(first, second)
            self.levels.append(pivot)
            elements = followed(joined, odd)
        self.element = elements

    def log_determinant(self) -> Float[Tensor, "*batch"]:
        return 2 * self._pivots().log().sum(-1)

    def failed(self, scale: Float[Tensor, "*batch C m"]) -> Bool[Tensor, "*batch"]:
        """Whether any pivot is missing, or is nothing but the rounding error of a variance of `scale`."""
        interior, ports = _apart(scale.unsqueeze(-1), self.joint.port)
        scales, right = [interior], self.joint.from_first(ports[..., self.joint.port :, :])
        for _ in self.levels:
            first, second, odd = pairs(right)
            scales.append(first)
            right = followed(second, odd)
        floor = _ROUNDING * torch.cat([each.flatten(-3) for each in scales], -1)
        return ~(self._pivots().detach().square() > floor).all(-1)

    def _pivots(self) -> Tensor:
        pivots = (self.interiors, *self.levels)
        return torch.cat([pivot.lower.diagonal(0, -2, -1).flatten(-2) for pivot in pivots], -1)

    def whiten(
        self, rhs: Float[Tensor, "*batch C m R"]
    ) -> tuple[list[Tensor], Float[Tensor, "*batch 1 2r R"]]:
        """Forward substitution: the whitened rows of every step, and what is left at the outer ports."""
        joint, port = self.joint, self.joint.port
        white, rhs = pass_interior(self.interiors, rhs)
        whites = [white]
        for pivot in self.levels:
            first, second, odd = pairs(rhs)
            white = pivot.whiten(
                joint.from_first(first[..., port:, :]) + joint.from_second(second[..., :port, :])
            )
            outer = torch.cat([first[..., :port, :], second[..., port:, :]], -2)
            whites.append(white)
            rhs = followed(outer - pivot.explained(white), odd)
        return whites, rhs

    def quadratic(self, whites: list[Tensor]) -> Float[Tensor, "*batch R"]:
        steps = zip((self.interiors, *self.levels), whites, strict=True)
        return torch.cat([pivot.quadratic(white) for pivot, white in steps], -2).sum(-2)

    def substitute(self, whites: list[Tensor], ports: Tensor) -> Float[Tensor, "*batch C m R"]:
        """Back substitution: every cell's unknowns, given those at the outer `ports`."""
        joint, port = self.joint, self.joint.port
        for pivot, white in zip(self.levels[::-1], whites[::-1], strict=False):
            outer, odd = _cut(ports, white.shape[-3])
            inner = pivot.substitute(white, outer)
            rows = outer[..., :port, :], joint.to_first(inner), joint.to_second(inner), outer[..., port:, :]
            ports = followed(torch.cat(rows, -2).unflatten(-2, (2, 2 * port)).flatten(-4, -3), odd)
        return _together(self.interiors.substitute(whites[0], ports), ports)

    def solve(self, rhs: Float[Tensor, "*batch C m R"]) -> Float[Tensor, "*batch C m R"]:
        """For a whole signal, beyond whose outer ports there is nothing."""
        whites, ports = self.whiten(rhs)
        return self.substitute(whites, torch.zeros_like(ports))

    def invert(self, ports: Tensor, weight: Tensor) -> Float[Tensor, "*batch C m m"]:
        """Each cell's block of `weight` times the inverse, given its block on the outer `ports`."""
        joint, port = self.joint, self.joint.port

        def half(
            to_port: Callable[[Tensor], Tensor], own: Tensor, cross: Tensor, far: Tensor
        ) -> list[Tensor]:
            cross = to_port(cross)
            return [far, cross.mT, cross, to_port(to_port(own).mT)]

        for pivot in reversed(self.levels):
            outer, odd = _cut(ports, pivot.lower.shape[-3])
            own, cross = pivot.invert(outer, weight)
            first = half(joint.to_first, own, cross[..., :port], outer[..., :port, :port])
            second = half(joint.to_second, own, cross[..., port:], outer[..., port:, port:])[::-1]
            rows = torch.cat([torch.cat([*first[i::2], *second[i::2]], -2) for i in (0, 1)], -1)
            ports = followed(rows.unflatten(-2, (2, 2 * port)).flatten(-4, -3), odd)
        own, cross = self.interiors.invert(ports, weight)
        return _together(_together(own, cross.mT).mT, _together(cross, ports).mT)


class Reduce(torch.autograd.Function):
    """Cells and their right-hand sides, to one element and one right-hand side on the outer ports.

    Also gives -½ (quadratic form + log determinant) of all that was eliminated, and whether that failed.
    The gradient is the dense solver's ½ (ααᵀ - K⁻¹), of which only the cells' blocks are needed.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rhs: Tensor, scale: Tensor, joint: Joint) -> tuple[Tensor, ...]:
        chain = Chain(joint, *condense(matrix, joint.port))
        whites, ports = chain.whiten(rhs)
        value, failed = (
            (chain.quadratic(whites) + chain.log_determinant().unsqueeze(-1)) / -2,
            chain.failed(scale),
        )
        pivots = (chain.interiors, *chain.levels)
        ctx.joint = joint
        ctx.save_for_backward(*(p.lower for p in pivots), *(p.coupling for p in pivots), *whites)
        ctx.mark_non_differentiable(failed)
        return chain.element, ports, value, failed

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, by_element: Tensor, by_ports: Tensor, by_value: Tensor, _: Tensor
    ) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        steps = len(saved) // 3
        chain = Chain(ctx.joint, Pivot(saved[0], saved[steps], 0), by_element)
        chain.levels = [Pivot(saved[i], saved[steps + i], ctx.joint.state) for i in range(1, steps)]
        weight = by_value[..., None, None, :] / -2
        whites = [torch.cat([white, weight * white], -1) for white in saved[2 * steps :]]
        alpha, adjoint = chain.substitute(whites, pad(by_ports, (by_ports.shape[-1], 0))).chunk(2, -1)
        by_matrix = chain.invert(by_element, weight.sum(-1))
        by_matrix -= torch.cat([alpha, adjoint], -1) @ (torch.cat([adjoint, alpha], -1).mT / 2)
        return by_matrix, adjoint + weight * alpha, None, None


def surroundings(joint: Joint, elements: Float[Tensor, "*batch C 2r 2r"]) -> tuple[Tensor, Tensor]:
    """For each element, all that comes before it and all that comes after, reduced to the facing port."""
    if elements.shape[-3] == 1:
        nothing = torch.zeros_like(elements[..., : joint.port, : joint.port])
        # The first separator is empty and has no cell to own it, so it gets its unit variance here.
        return nothing + torch.diag_embed(pad(nothing.new_ones(joint.separator), (0, joint.state))), nothing
    first, second, odd = pairs(elements)
    sides = surroundings(joint, followed(joint.join(first, second)[1], odd))
    (before, last_before), (after, last_after) = (_cut(side, first.shape[-3]) for side in sides)
    befores = torch.stack([before, joint.join(before, first)[1]], -3).flatten(-4, -3)
    afters = torch.stack([joint.join(second, after)[1], after], -3).flatten(-4, -3)
    return followed(befores, last_before), followed(afters, last_after)


def pairs(cells: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """The first of each pair of neighbours, the second, and the last cell if it has no partner."""
    even, odd = _cut(cells, cells.shape[-3] // 2 * 2)
    first, second = even.unflatten(-3, (-1, 2)).unbind(-3)
    return first, second, odd


def followed(cells: Tensor, odd: Tensor | None) -> Tensor:
    return cells if odd is None else torch.cat([cells, odd], -3)


def _cut(cells: Tensor, count: int) -> tuple[Tensor, Tensor | None]:
    return (cells, None) if cells.shape[-3] == count else (cells[..., :count, :, :], cells[..., count:, :, :])


def _apart(rows: Tensor, port: int) -> tuple[Tensor, Tensor]:
    """A cell's rows for its interior, and for its two ports."""
    left, interior, right = rows.split([port, rows.shape[-2] - 2 * port, port], -2)
    return interior, torch.cat([left, right], -2)


def _together(interior: Tensor, ports: Tensor) -> Tensor:
    left, right = ports.chunk(2, -2)
    return torch.cat([left, interior, right], -2)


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
    f = torch.eye(state, 2 * state + separator, dtype=torch.float64)
    product = f.mT @ (f + f.roll(state + separator, -1))
    return -(product + product.mT).to(device)
