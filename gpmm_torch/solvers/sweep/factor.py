"""The sweep that factorises K_y, and the sweeps that solve with it and invert it.

A front of m rows is F times what the last cell left of its own, plus the cell's news. F keeps each open
window's sum, and adds to every row what the state at the near cut foretells of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot
from torch.nn.functional import pad

from ...repeatable import summed
from ..cholesky import with_jitter
from .cells import Cells

if TYPE_CHECKING:
    from jaxtyping import Float

_ROUNDING = 4 * torch.finfo(torch.float64).eps


class Step(NamedTuple):
    """One cell, where k windows end."""

    columns: Float[Tensor, "B m c+3*d"]  # the cell's weights, `known` and `foretold`, side by side
    foretold: Float[Tensor, "B m d"]  # F's columns for the state
    known: Float[Tensor, "B m d"]  # what the earlier observations change of the front's covariance with it
    doubt: Float[Tensor, "B d d"]  # and of its own
    lower: Float[Tensor, "B k k"]
    coupling: Float[Tensor, "B k m-k"]  # of the whitened observations with the rest of the front

    def eliminated(self, front: Float[Tensor, "B m R"]) -> tuple[Tensor, Tensor]:
        """The whitened rows of the windows that end, and what is left of the others."""
        ending, rest = front.split_with_sizes(self.coupling.shape[1:], 1)
        white = solve_triangular(self.lower, ending, upper=False)
        return white, torch.baddbmm(rest, self.coupling.mT, white, alpha=-1)


def advanced(foretold: Float[Tensor, "B m d"], left: Float[Tensor, "B p+d R"]) -> Float[Tensor, "B m R"]:
    """F times `left`."""
    kept = left.shape[1] - foretold.shape[2]
    sums, state = left.split_with_sizes([kept, foretold.shape[2]], 1)
    front = torch.bmm(foretold, state)
    front.narrow(1, 0, kept).add_(sums)
    return front


class Whitened(NamedTuple):
    """A right-hand side after forward substitution, cell by cell."""

    whites: list[Float[Tensor, "B k R"]]
    states: list[Float[Tensor, "B d R"]]  # minus the mean at the near cut, given the earlier observations


class Solution(NamedTuple):
    fronts: list[Float[Tensor, "B m R"]]  # for the windows that end in each, it is K_y⁻¹ rhs
    states: list[Float[Tensor, "B d R"]]  # as in `Whitened`


class Inverse(NamedTuple):
    """What is needed of the inverse on one front."""

    diagonal: Float[Tensor, "B k"]  # for the windows that end
    product: Float[Tensor, "B m c+3*d"]  # with the step's `columns`


class Factor(NamedTuple):
    steps: list[Step]
    log_determinant: Float[Tensor, " B"]
    jitter: Float[Tensor, " B"]

    @classmethod
    def of(cls, cells: Cells) -> Factor:
        layout, size = cells.layout, cells.weights.shape[-1]
        weights = cells.weights.split_with_sizes(layout.fronts, 1)
        mixed = [torch.bmm(*pair) for pair in zip(weights, cells.prior.unbind(1), strict=True)]
        # The standard deviations of a window's parts add up to a bound on its own, which sets the rounding.
        with torch.no_grad():
            pairs = zip(mixed, weights, strict=True)
            parts = torch.cat([vecdot(each.narrow(2, 0, size), own) for each, own in pairs], 1).abs().sqrt()
        noise = cells.noise.detach()
        scale = summed(parts, layout.members, noise.shape[1] + 1, -1)[:, :-1].square() + noise

        def attempt(least: Tensor) -> tuple[tuple[list[Step], Tensor], Tensor, Tensor]:
            added = (least.unsqueeze(-1) * scale - noise).clamp_min(0)
            noises = (cells.noise + added).split_with_sizes(layout.ended, 1)
            steps, infos = zip(*_swept(weights, mixed, noises), strict=True)
            pivots = torch.cat([step.lower.diagonal(0, 1, 2) for step in steps], 1).square()
            failed = torch.stack(infos).any(0) | ~(pivots.detach() > _ROUNDING * scale).all(-1)
            return (list(steps), pivots.log().sum(-1)), (added / scale).amax(-1), failed

        found, jitter = with_jitter(noise.shape[1], noise[:, 0], attempt)
        return cls(*found, jitter)

    def whiten(self, rhs: Float[Tensor, "B N R"]) -> Whitened:
        """For rows in the layout's order."""
        state, found = self.steps[0].foretold.shape[2], Whitened([], [])
        left = rhs.new_zeros(len(rhs), state, rhs.shape[2])
        parts = rhs.split_with_sizes([step.lower.shape[1] for step in self.steps], 1)
        for step, own in zip(self.steps, parts, strict=True):
            found.states.append(left.narrow(1, left.shape[1] - state, state))
            front = advanced(step.foretold, left)
            front.narrow(1, 0, own.shape[1]).add_(own)
            white, left = step.eliminated(front)
            found.whites.append(white)
        return found

    def substitute(self, whitened: Whitened) -> Solution:
        state, whites, fronts = self.steps[0].foretold.shape[2], whitened.whites, []
        later = whites[0].new_zeros(len(whites[0]), state, whites[0].shape[2])
        for index in reversed(range(len(whites))):
            step = self.steps[index]
            own = torch.baddbmm(whites[index], step.coupling, later, alpha=-1)
            fronts.append(torch.cat([solve_triangular(step.lower.mT, own, upper=True), later], 1))
            later = self._retreated(index, fronts[-1])
        return Solution(fronts[::-1], whitened.states)

    def inverses(self) -> Iterator[Inverse]:
        """From the last front to the first."""
        state, most = self.steps[0].doubt.shape[1], max(step.lower.shape[1] for step in self.steps)
        later = torch.zeros_like(self.steps[0].doubt)
        identity = torch.eye(most, dtype=later.dtype, device=later.device)
        for index, step in reversed(list(enumerate(self.steps))):
            ended, kept = step.lower.shape[1], self._kept(index)
            root = solve_triangular(step.lower.mT, identity[:ended, :ended], upper=True)
            gain = torch.bmm(root, step.coupling).neg_()
            cross = torch.bmm(gain, later)
            own = torch.bmm(root, root.mT).baddbmm_(cross, gain.mT)
            inverse = _bordered(_symmetric(own), cross, later)
            product = torch.bmm(inverse, step.columns)
            yield Inverse(own.diagonal(0, 1, 2), product)
            by_state = product.narrow(2, product.shape[2] - state, state)
            of_state = _symmetric(torch.bmm(step.foretold.mT, by_state))
            later = _bordered(inverse[:, :kept, :kept], by_state.narrow(1, 0, kept), of_state)

    def roots(self) -> Iterator[Float[Tensor, "B rows c+2*d"]]:
        """From the last front to the first: roots of what the inverse makes of its weights and `known`.

        A variance from them is a sum of squares. From the inverse itself, a small one would drown. Their rows
        are rotated into as few as they have columns, unless there is a gradient, which that would spoil.
        """
        last = self.steps[-1]
        state, most = last.doubt.shape[1], max(step.columns.shape[1] for step in self.steps)
        identity = torch.eye(most, dtype=last.doubt.dtype, device=last.doubt.device)
        later = last.doubt[:, :0]
        for index, step in reversed(list(enumerate(self.steps))):
            (count, rows, size), kept = step.columns.shape, self._kept(index)
            own, foretold = step.columns.split_with_sizes([size - state, state], 2)
            sums = identity[:rows, :kept].expand(count, -1, -1)
            white, left = step.eliminated(torch.cat([own, sums, foretold], 2))
            root, later = torch.cat([white, torch.bmm(later, left)], 1).tensor_split([size - state], 2)
            yield root.contiguous()
            if not later.requires_grad and later.shape[1] > 1.5 * later.shape[2]:
                later = torch.linalg.qr(later, mode="r").R

    def _retreated(self, index: int, front: Float[Tensor, "B m R"]) -> Float[Tensor, "B p+d R"]:
        """Fᵀ times `front`."""
        state = torch.bmm(self.steps[index].foretold.mT, front)
        return torch.cat([front.narrow(1, 0, self._kept(index)), state], 1)

    def _kept(self, index: int) -> int:
        """The windows that are open at a cell's near cut."""
        return self.steps[index - 1].coupling.shape[2] - self.steps[0].foretold.shape[2] if index else 0


def _symmetric(matrix: Tensor) -> Tensor:
    """An error that is not symmetric would grow from cell to cell."""
    return torch.lerp(matrix, matrix.mT, 0.5)


def _bordered(first: Tensor, cross: Tensor, last: Tensor) -> Tensor:
    """The symmetric matrix of these blocks. `cat` would copy each twice, and slowly."""
    count, size, rest = cross.shape
    matrix = cross.new_empty(count, size + rest, size + rest)
    top, bottom = matrix.narrow(1, 0, size), matrix.narrow(1, size, rest)
    top.narrow(2, 0, size).copy_(first)
    top.narrow(2, size, rest).copy_(cross)
    bottom.narrow(2, 0, size).copy_(cross.mT)
    bottom.narrow(2, size, rest).copy_(last)
    return matrix


def _swept(
    weights: tuple[Tensor, ...], mixed: list[Tensor], noises: tuple[Tensor, ...]
) -> Iterator[tuple[Step, Tensor]]:
    """Each step, and LAPACK's word on it. `left` is the covariance of what the last one did not eliminate."""
    size = weights[0].shape[2]
    state = mixed[0].shape[2] - size
    left = mixed[0].new_zeros(len(mixed[0]), state, state)
    for own, with_prior, noise in zip(weights, mixed, noises, strict=True):
        kept, ended, rows = left.shape[1] - state, noise.shape[1], own.shape[1]
        foretold, doubt = with_prior.narrow(2, size, state).contiguous(), left[:, kept:, kept:].contiguous()
        carried = pad(left[:, :kept, kept:], (0, 0, 0, rows - kept))
        known = torch.baddbmm(carried, foretold, doubt)
        # The news and F left Fᵀ in one product, but for the sums' own covariance.
        columns = torch.cat([own, known, foretold], 2)
        front = torch.bmm(torch.cat([with_prior, carried], 2), columns.mT)
        front[:, :kept, :kept].add_(left[:, :kept, :kept])
        front.diagonal(0, 1, 2).narrow(1, 0, ended).add_(noise)
        pivot, below = front.narrow(2, 0, ended).split_with_sizes([ended, rows - ended], 1)
        lower, info = torch.linalg.cholesky_ex(pivot)
        coupling = solve_triangular(lower, below.mT, upper=False)
        yield Step(columns, foretold, known, doubt, lower, coupling), info
        left = torch.baddbmm(front[:, ended:, ended:], coupling.mT, coupling, alpha=-1)
