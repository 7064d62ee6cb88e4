"""Means, variances and draws at P points, in O(N + P).

A point lies between the cuts of one cell. Like an observation there, it meets that cell's slots through
the kernel and everything else through the state at the two cuts, so its covariance with the extended
unknowns is zero outside the cell.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from ...devices import chunks, recomputed
from ...kernels.assembly import Mixture, variances
from ...kernels.latent import Latent
from ...kernels.terms import broadcast
from ..base import Conditioned, Moments, System
from ..cholesky import shared
from .cells import Cells
from .chain import Chain, surroundings
from .layout import take
from .prior import observe_prior
from .steps import Pivot, condense, pass_interior
from .tiles import Tiles

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_MOST_CROSS_ENTRIES = 2**23


class BandedConditioned(Conditioned):
    def __init__(self, system: System, residual: Tensor) -> None:
        super().__init__(system, residual)
        self._cells, self._grad_enabled = Cells.of(system, for_queries=True), torch.is_grad_enabled()
        (self._chain, self._elements), jitter = self._cells.with_jitter(self._factorise)
        self.jitter = jitter.to(residual.dtype)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._cells.collect(self._extended(rhs)).to(rhs.dtype)

    def given(self, residual: Tensor) -> Self:
        other = super().given(residual)
        vars(other).pop("_solution", None)
        return other

    def inverse_diagonal(self) -> Float[Tensor, "*batch N"]:
        ports = torch.zeros_like(self._chain.element)
        diagonal = self._chain.invert(ports, ports.new_ones(())).diagonal(0, -2, -1).unsqueeze(-1)
        return self._cells.collect(diagonal).squeeze(-1).to(self.residual.dtype)

    def means(self, x: Tensor) -> Tensor:
        query, latent = Mixture.at(x, torch.float64), self._cells.system.latent
        return self._predict(latent, query, self._solution, 1, False)[0][..., 0].to(self.residual.dtype)

    def mixture_moments(self, query: Mixture, measured: bool = False) -> Moments:
        system, homes = self._cells.system, self._homes(query)
        span = 1 if query.windows.size == 1 else int((homes.amax(-1) - homes.amin(-1)).max()) + 1
        if span > query.windows.count:  # so few, and so wide, that a solve for each is cheaper
            return super().mixture_moments(query, measured)
        latent = system.measured if measured else system.latent
        query = replace(query, weights=query.weights.double())
        mean, explained = self._predict(latent, query, self._solution, span, with_variance=True)
        # The difference can round to just below zero where the data leave no doubt.
        variance = (_prior_variance(latent, query, homes, span) - explained.squeeze(-1)).clamp_min(0)
        return Moments(*(v.to(self.residual.dtype) for v in torch.broadcast_tensors(mean[..., 0], variance)))

    def sample(self, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """Matheron's rule: a draw from the prior, moved by how far its observations miss the real ones."""
        if x.shape[-2] <= min(count, _MOST_CROSS_ENTRIES // self.system.windows.count):
            return super().sample(x, count, generator)  # a solve for each point, rather than for each draw
        system, query = self._cells.system, Mixture.at(x, torch.float64)
        batch = broadcast(system.batch_shape, self.residual.shape[:-1], x.shape[:-2])

        def draws(count: int, seed: int) -> Tensor:
            latent, observations = observe_prior(system, x, (*batch, count), seed)
            solution = self._extended(self.residual.unsqueeze(-1) - observations)
            return latent + self._predict(system.latent, query, solution, 1, with_variance=False)[0]

        locations = system.windows.count * system.windows.size + x.shape[-2]
        counts = [len(range(count)[run]) for run in chunks(count, batch.numel() * locations // 2)]
        seeds = torch.randint(2**62, (len(counts),), generator=generator, device="cpu").tolist()
        parts = [recomputed(draws, *part) for part in zip(counts, seeds, strict=True)]
        return torch.cat(parts, -1).movedim(-1, 0).to(self.residual.dtype)

    def _factorise(self, least_noise: Tensor) -> tuple[tuple[Chain, Tensor], Tensor, Tensor]:
        cells = self._cells

        def condensed(run: Cells) -> tuple[Tensor, ...]:
            matrix, scale, jitter = run.blocks(least_noise)
            pivot, elements = condense(matrix, cells.joint.port)
            return pivot.lower, pivot.coupling, elements, scale, jitter

        runs = cells.split(cells.plan.run_length(self.system, 1, kept=8 if self._grad_enabled else 3))
        *matrices, scales, jitters = zip(*_in_pieces(condensed, [(run,) for run in runs]), strict=True)
        lower, coupling, elements = (torch.cat(parts, -3) for parts in matrices)
        chain = Chain.of(cells.joint, Pivot(lower, coupling), elements)
        return (chain, elements), torch.stack(jitters).amax(0), chain.failed(torch.cat(scales, -2))

    def _extended(self, rhs: Float[Tensor, "*batch N R"]) -> Float[Tensor, "*batch C m R"]:
        """K_y⁻¹ rhs in each cell, with what the rest of it adds up to at the cuts."""

        def solve(columns: Tensor) -> Tensor:
            return self._chain.solve(self._cells.deal(columns)).flatten(-3, -2)

        batch = broadcast(self.system.batch_shape, rhs.shape[:-2])
        solved = shared(solve, self.system.batch_shape, rhs.double().expand(*batch, -1, -1))
        return solved.unflatten(-2, (-1, self._cells.plan.unknowns))

    @cached_property
    def _solution(self) -> Tensor:
        with self._as_when_made():
            return self._extended(self.residual.unsqueeze(-1))

    @cached_property
    def _joints(self) -> tuple[Pivot, Pivot]:
        """The factors that join each cell to all before it, and then that to all after it."""
        with self._as_when_made():
            joint = self._cells.joint
            before, after = surroundings(joint, self._elements)
            left, joined = joint.join(before, self._elements)
            return left, joint.join(joined, after)[0]

    @contextlib.contextmanager
    def _as_when_made(self) -> Iterator[None]:
        """What is kept for later calls has gradients if the factor has, whatever the first call wants."""
        with torch.inference_mode(self._elements.is_inference()), torch.set_grad_enabled(self._grad_enabled):
            yield

    def _homes(self, query: Mixture) -> Int[Tensor, "*batch P M"]:
        """The cell that each measurement lies in."""
        points, cuts = query.windows.points[..., 0].detach(), self._cells.cuts[..., :-1, 1]
        batch = broadcast(points.shape[:-2], cuts.shape[:-1])
        flat = (points - self._cells.ordering.origin).flatten(-2)
        homes = torch.searchsorted(*(values.expand(*batch, -1).contiguous() for values in (cuts, flat)))
        return homes.unflatten(-1, points.shape[-2:])

    def _predict(
        self, latent: Latent, query: Mixture, solution: Tensor, span: int, with_variance: bool
    ) -> tuple[Float[Tensor, "*batch P R"], Float[Tensor, "*batch P 1"]]:
        """For mixtures within `span` cells each: K_*y times the `solution`, and any variance explained."""
        cells, plan, homes = self._cells, self._cells.plan, self._homes(query)
        tiles = Tiles.of(homes.amin(-1).clamp_max(plan.layout.cells - span), plan.layout.cells)
        points = query.windows.points[..., 0] - cells.ordering.origin
        weights = query.weights.expand(*query.weights.shape[:-2], *points.shape[-2:])
        joints = self._joints if with_variance else None

        def predict(first: Tensor, points: Tensor, weights: Tensor, homes: Tensor) -> tuple[Tensor, Tensor]:
            run = [first[..., 0, 0] + step for step in range(span)]
            parts = [
                cells.select(c).cross(latent, points, weights * (homes == c[..., None, None])) for c in run
            ]
            means = [cross.mT @ take(solution, cell, -3) for cell, cross in zip(run, parts, strict=True)]
            mean = sum(means[1:], means[0])
            return mean, 0 * mean[..., :1] if joints is None else self._quadratic(*joints, run, parts)

        dealt = tiles.cell[..., None, None], *(tiles.deal(rows) for rows in (points, weights, homes))
        # A tile holds its cell's factor and solution, and its kernel values or the cell's W.
        size = plan.unknowns * (plan.unknowns + solution.shape[-1])
        size += plan.locations * max(dealt[1].shape[-2:].numel(), plan.layout.slots * (plan.route != "pairs"))
        batch = broadcast(solution.shape[:-3], query.batch_shape).numel()
        length = chunks(1, 2 * span * batch * size)[0].stop
        pieces = list(zip(*(values.split(length, -3) for values in dealt), strict=True))
        mean, explained = (torch.cat(parts, -3) for parts in zip(*_in_pieces(predict, pieces), strict=True))
        return tiles.collect(mean), tiles.collect(explained)

    def _quadratic(self, left: Pivot, right: Pivot, run: list[Tensor], parts: list[Tensor]) -> Tensor:
        """The quadratic form of a vector with `parts` in a `run` of cells, by forward substitution along it.

        With the explicit inverse, a small variance would drown in the rounding of a large sum.
        """
        joint, total = self._cells.joint, []
        carried = torch.zeros_like(parts[0][..., : joint.port, :])
        for cell, cross in zip(run, parts, strict=True):
            interior, before = self._chain.interiors.select(cell), left.select(cell)
            inner, ports = pass_interior(interior, cross)
            white = before.whiten(joint.from_first(carried) + joint.from_second(ports[..., : joint.port, :]))
            carried = ports[..., joint.port :, :] - before.explained(white)
            total += [interior.quadratic(inner), before.quadratic(white)]
        after = right.select(run[-1])
        return sum(total, after.quadratic(after.whiten(joint.from_first(carried)))).unsqueeze(-1)


def _prior_variance(latent: Latent, query: Mixture, homes: Tensor, span: int) -> Float[Tensor, "*batch P"]:
    """Less the Markov covariance between a mixture's parts in different cells, which the chain supplies."""
    markov = Latent().plus(*(term for term in latent.terms if term.state_size))
    total = variances(latent, query)
    if span == 1 or not markov.terms:
        return total
    steps = homes - homes.amin(-1, keepdim=True)
    parts = (replace(query, weights=query.weights * (steps == step)) for step in range(span))
    return sum((variances(markov, part) for part in parts), total - variances(markov, query))


def _in_pieces(function: Callable[..., tuple[Tensor, ...]], pieces: list[tuple]) -> list[tuple[Tensor, ...]]:
    return [function(*pieces[0])] if len(pieces) == 1 else [recomputed(function, *piece) for piece in pieces]
