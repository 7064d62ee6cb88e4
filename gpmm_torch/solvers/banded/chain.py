"""Eliminating a run of cells: first their interiors, then pair by pair, in log N batched steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.derivatives import retraced
from .steps import Joint, Pivot, apart, condense, pass_interior, together

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_ROUNDING = 4 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Chain:
    """The factor of a run of cells, up to the one `element` that is left of it."""

    joint: Joint
    interiors: Pivot
    levels: list[Pivot]  # the joints within pairs of cells, within pairs of those, and so on
    element: Float[Tensor, "*batch 1 sides sides"]

    @classmethod
    def of(cls, joint: Joint, interiors: Pivot, elements: Float[Tensor, "*batch C sides sides"]) -> Chain:
        levels = []
        while elements.shape[-3] > 1:
            first, second, odd = _pairs(elements)
            pivot, joined = joint.join(first, second)
            levels.append(pivot)
            elements = _followed(joined, odd)
        return cls(joint, interiors, levels, elements)

    @property
    def steps(self) -> list[Pivot]:
        return [self.interiors, *self.levels]

    def log_determinant(self) -> Float[Tensor, "*batch"]:
        return 2 * self._pivots().log().sum(-1)

    def failed(self, scale: Float[Tensor, "*batch C m"]) -> Bool[Tensor, "*batch"]:
        """Whether any pivot is missing, or is nothing but the rounding error of a variance of `scale`."""
        interior, ports = apart(scale.unsqueeze(-1), self.joint.port)
        scales, right = [interior], self.joint.from_first(ports[..., self.joint.port :, :])
        for _ in self.levels:
            first, second, odd = _pairs(right)
            scales.append(first)
            right = _followed(second, odd)
        floor = _ROUNDING * torch.cat([each.flatten(-3) for each in scales], -1)
        return ~(self._pivots().detach().square() > floor).all(-1)

    def _pivots(self) -> Tensor:
        return torch.cat([step.lower.diagonal(0, -2, -1).flatten(-2) for step in self.steps], -1)

    def whiten(
        self, rhs: Float[Tensor, "*batch C m R"]
    ) -> tuple[list[Tensor], Float[Tensor, "*batch 1 sides R"]]:
        """Forward substitution: the whitened rows of every step, and what is left at the outer ports."""
        joint, port = self.joint, self.joint.port
        white, rhs = pass_interior(self.interiors, rhs)
        whites = [white]
        for pivot in self.levels:
            first, second, odd = _pairs(rhs)
            white = pivot.whiten(
                joint.from_first(first[..., port:, :]) + joint.from_second(second[..., :port, :])
            )
            outer = torch.cat([first[..., :port, :], second[..., port:, :]], -2)
            whites.append(white)
            rhs = _followed(outer - pivot.explained(white), odd)
        return whites, rhs

    def quadratic(self, whites: list[Tensor]) -> Float[Tensor, "*batch R"]:
        steps = zip(self.steps, whites, strict=True)
        return torch.cat([pivot.quadratic(white) for pivot, white in steps], -2).sum(-2)

    def substitute(self, whites: list[Tensor], ports: Tensor) -> Float[Tensor, "*batch C m R"]:
        """Back substitution: every cell's unknowns, given those at the outer `ports`."""
        joint, port = self.joint, self.joint.port
        for pivot, white in zip(self.levels[::-1], whites[::-1], strict=False):
            outer, odd = _cut(ports, white.shape[-3])
            inner = pivot.substitute(white, outer)
            rows = outer[..., :port, :], joint.to_first(inner), joint.to_second(inner), outer[..., port:, :]
            ports = _followed(torch.cat(rows, -2).unflatten(-2, (2, 2 * port)).flatten(-4, -3), odd)
        return together(self.interiors.substitute(whites[0], ports), ports)

    def solve(self, rhs: Float[Tensor, "*batch C m R"]) -> Float[Tensor, "*batch C m R"]:
        """For a whole signal, beyond whose outer ports there is nothing."""
        whites, ports = self.whiten(rhs)
        return self.substitute(whites, torch.zeros_like(ports))

    def invert(self, ports: Tensor, weight: Tensor) -> Float[Tensor, "*batch C m m"]:
        """Each cell's block of `weight` times the inverse, given its block on the outer `ports`."""
        joint, port = self.joint, self.joint.port

        def quarters(to_port: Callable[[Tensor], Tensor], own: Tensor, cross: Tensor) -> tuple[Tensor, ...]:
            """A half's blocks: its far port with its near one, the reverse, and the near one with itself."""
            cross = to_port(cross)
            return cross.mT, cross, to_port(to_port(own).mT)

        for pivot in reversed(self.levels):
            outer, odd = _cut(ports, pivot.lower.shape[-3])
            own, cross = pivot.invert(outer, weight)
            first = outer[..., :port, :port], *quarters(joint.to_first, own, cross[..., :port])
            second = *quarters(joint.to_second, own, cross[..., port:])[::-1], outer[..., port:, port:]
            # Each lists its blocks row by row, so every other one is in the same column.
            rows = torch.cat([torch.cat([*first[i::2], *second[i::2]], -2) for i in (0, 1)], -1)
            ports = _followed(rows.unflatten(-2, (2, 2 * port)).flatten(-4, -3), odd)
        own, cross = self.interiors.invert(ports, weight)
        return together(together(own, cross, -1), together(cross.mT, ports, -1)).contiguous()


def _reduce(matrix: Tensor, rhs: Tensor, joint: Joint) -> tuple[Tensor, Tensor, Tensor, Chain, list[Tensor]]:
    chain = Chain.of(joint, *condense(matrix, joint.port))
    whites, ports = chain.whiten(rhs)
    value = (chain.quadratic(whites) + chain.log_determinant().unsqueeze(-1)) / -2
    return chain.element, ports, value, chain, whites


class Reduce(torch.autograd.Function):
    """Cells and their right-hand sides, to one element and one right-hand side on the outer ports.

    Also gives -½ (quadratic form + log determinant) of all that was eliminated, and whether that failed.
    The gradient is the dense solver's ½ (ααᵀ - K⁻¹), of which only the cells' blocks are needed.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rhs: Tensor, scale: Tensor, joint: Joint) -> tuple[Tensor, ...]:
        element, ports, value, chain, whites = _reduce(matrix, rhs, joint)
        ctx.joint, failed = joint, chain.failed(scale)
        factors = *(step.lower for step in chain.steps), *(step.coupling for step in chain.steps)
        ctx.save_for_backward(matrix, rhs, *whites, *factors)
        ctx.mark_non_differentiable(failed)
        return element, ports, value, failed

    @staticmethod
    def backward(
        ctx: Any, by_element: Tensor, by_ports: Tensor, by_value: Tensor, _: Tensor
    ) -> tuple[Any, ...]:
        (matrix, rhs, *saved), joint = ctx.saved_tensors, ctx.joint
        if torch.is_grad_enabled():  # made symmetric, as the formulas below need every gradient to be
            grads = by_element, by_ports, by_value
            return *retraced(lambda m, r: _reduce((m + m.mT) / 2, r, joint), (matrix, rhs), grads), None, None
        count = len(saved) // 3
        interiors, *levels = zip(saved[count:-count], saved[-count:], strict=True)
        chain = Chain(joint, Pivot(*interiors), [Pivot(*level, joint.state) for level in levels], by_element)
        # One back substitution gives α, and beside it the response to all that the gradient asks of it.
        weight = by_value[..., None, None, :] / -2
        whites = [torch.cat([white, weight * white], -1) for white in saved[:count]]
        alpha, adjoint = chain.substitute(whites, pad(by_ports, (by_ports.shape[-1], 0))).chunk(2, -1)
        by_matrix = chain.invert(by_element, weight.sum(-1))
        left, right = (torch.cat(pair, -1).flatten(0, -3) for pair in ((alpha, adjoint), (adjoint, alpha)))
        by_matrix.view(-1, *by_matrix.shape[-2:]).baddbmm_(left, right.mT, alpha=-0.5)
        return by_matrix, adjoint + weight * alpha, None, None


def surroundings(joint: Joint, elements: Float[Tensor, "*batch C sides sides"]) -> tuple[Tensor, Tensor]:
    """For each element, all that comes before it and all that comes after, reduced to the facing port."""
    if elements.shape[-3] == 1:
        nothing = torch.zeros_like(elements[..., : joint.port, : joint.port])
        # The first separator is empty and has no cell to own it, so it gets its unit variance here.
        return nothing + torch.diag_embed(pad(nothing.new_ones(joint.separator), (0, joint.state))), nothing
    first, second, odd = _pairs(elements)
    sides = surroundings(joint, _followed(joint.join(first, second)[1], odd))
    (before, last_before), (after, last_after) = (_cut(side, first.shape[-3]) for side in sides)
    befores = torch.stack([before, joint.join(before, first)[1]], -3).flatten(-4, -3)
    afters = torch.stack([joint.join(second, after)[1], after], -3).flatten(-4, -3)
    return _followed(befores, last_before), _followed(afters, last_after)


def _pairs(cells: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """The first of each pair of neighbours, the second, and the last cell if it has no partner."""
    even, odd = _cut(cells, cells.shape[-3] // 2 * 2)
    first, second = even.unflatten(-3, (-1, 2)).unbind(-3)
    return first, second, odd


def _followed(cells: Tensor, odd: Tensor | None) -> Tensor:
    return cells if odd is None else torch.cat([cells, odd], -3)


def _cut(cells: Tensor, count: int) -> tuple[Tensor, Tensor | None]:
    return (cells, None) if cells.shape[-3] == count else (cells[..., :count, :, :], cells[..., count:, :, :])
