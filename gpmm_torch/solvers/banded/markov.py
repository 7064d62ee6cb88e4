"""Matérn terms as a Markov process z(x): all that the past says about the future, in d numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...kernels.profile import Profile
from ...kernels.terms import ORDERS, RATES, Term

if TYPE_CHECKING:
    from jaxtyping import Float


class State:
    """The state of the Matérn terms among `terms`, with Cov(z(x + τ), z(x)) = Σ_m basis_m(τ) matrices_m.

    Its coordinates are the Laguerre functions', in which z(x) has the identity for covariance. Every
    number derived from it is then a correlation, of order one at any lengthscale and any spacing.
    Locations count from `origin`.
    """

    def __init__(self, terms: Iterable[Term], device: torch.device, origin: float = 0.0) -> None:
        self.terms, self.origin = [term for term in terms if term.state_size], origin
        self.size = sum(term.state_size for term in self.terms)
        if not self.terms:
            return
        kinds = tuple((ORDERS[term.shape], term.frequency is not None) for term in self.terms)
        self.matrices, self.output, owner = _constants(kinds, device)
        variance = torch.stack(torch.broadcast_tensors(*(term.variance for term in self.terms)), -1) @ owner
        # Any two factors of the variance will do. These have a gradient where it is zero.
        scale = variance.detach().sqrt().clamp_min(1e-150)
        self._ahead = (variance / scale).unsqueeze(-1) * (self.output @ self.matrices)
        self._behind = scale.unsqueeze(-1) * (self.matrices @ self.output)
        self._rates = [RATES[term.shape] / term.lengthscale for term in self.terms]

    def transition(
        self, start: Float[Tensor, "*batch K"], end: Float[Tensor, "*batch K"]
    ) -> Float[Tensor, "*batch K d d"]:
        """Cov(z(end), z(start))."""
        return (self._basis(start, end, 1).mT @ self.matrices.flatten(1)).unflatten(
            -1, (self.size, self.size)
        )

    def with_ends(
        self, mix: Callable[[Callable[[Tensor], Tensor]], Tensor], before: Tensor, after: Tensor
    ) -> tuple[Float[Tensor, "*batch C n d"], Float[Tensor, "*batch C n d"]]:
        """The covariances of mixtures with the state at a point `before` them, and at a point `after`.

        `mix` is a `Route.mix`, and the two points broadcast against the (..., C, K) locations that it visits.
        """

        def both_bases(locations: Tensor) -> Tensor:
            start, here, end = torch.broadcast_tensors(before, locations, after)
            ends = torch.stack([start, here], -3), torch.stack([here, end], -3)
            return self._basis(*ends, 3, here.unsqueeze(-3)).flatten(-4, -3)

        bases = mix(both_bases)
        ahead, behind = bases.flatten(-3, -2).unflatten(-1, (-1, 2)).unbind(-1)
        shape = bases.shape[-3:-1]
        return (ahead @ self._ahead).unflatten(-2, shape), (behind @ self._behind).unflatten(-2, shape)

    def across(
        self,
        ahead: Float[Tensor, "*batch C a d"],
        starts: Float[Tensor, "*batch C a 1"],
        ends: Float[Tensor, "*batch C 1 b"],
        behind: Float[Tensor, "*batch C b d"],
    ) -> Float[Tensor, "*batch C a b"]:
        """The covariance of later mixtures with earlier ones, through the state at `starts` and `ends`."""
        sizes = [term.state_size for term in self.terms]
        parts, start = [], 0
        for size, later, earlier in zip(sizes, ahead.split(sizes, -1), behind.split(sizes, -1), strict=True):
            own, start = slice(start, start + size), start + size
            moved = later.flatten(-3, -2).unsqueeze(-3) @ self.matrices[own, own, own]
            parts.append(moved.unflatten(-2, later.shape[-3:-1]) @ earlier.mT.unsqueeze(-4))
        return (self._basis(ends, starts, 3) * torch.cat(parts, -4)).sum(-4)

    def _basis(self, start: Tensor, end: Tensor, dims: int, scaled_at: Tensor | None = None) -> Tensor:
        """uᵏ exp(-u), times a cosine and a sine if the term oscillates, on an axis before the last `dims`.

        A negative lag belongs to an entry that is not used, and is only kept finite.
        """

        def along(profile: Profile, x: Tensor) -> Tensor:
            return profile(x.flatten(-dims) + self.origin).unflatten(-1, x.shape[-dims:])

        lags = end - start
        shape, plain, functions = lags.shape[-dims:], lags.flatten(-dims), []
        scales: dict[Profile, Tensor] = {}
        for term, rate in zip(self.terms, self._rates, strict=True):
            flat = (
                plain
                if term.warp is None
                else (along(term.warp, end) - along(term.warp, start)).flatten(-dims)
            )
            u = (flat * rate).clamp(-1, 200)
            waves = [(-u).exp()]
            if term.scale is not None and scaled_at is not None:
                if term.scale not in scales:
                    scales[term.scale] = along(term.scale, scaled_at)
                waves = [(waves[0].unflatten(-1, shape) * scales[term.scale]).flatten(-dims)]
            if term.frequency is not None:
                phase = flat * term.frequency.unsqueeze(-1)
                waves = [waves[0] * phase.cos(), waves[0] * phase.sin()]
            functions += waves
            for _ in range(ORDERS[term.shape] - 1):
                waves = [wave * u for wave in waves]
                functions += waves
        return torch.stack(torch.broadcast_tensors(*functions), -2).unflatten(-1, shape)


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _constants(kinds: tuple[tuple[int, bool], ...], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The (d, d, d) matrices, the h of f = σ h·z, and which term owns which coordinate."""
    size = sum(order * (1 + oscillates) for order, oscillates in kinds)
    matrices, output, owner = (
        torch.zeros(shape, dtype=torch.float64) for shape in ((size,) * 3, (size,), (len(kinds), size))
    )
    rotation = torch.tensor([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], dtype=torch.float64)
    start = 0
    for index, (order, oscillates) in enumerate(kinds):
        turns = rotation if oscillates else rotation[:1, :1, :1]
        own = slice(start, start + order * len(turns))
        drift = torch.full((order, order), -2.0, dtype=torch.float64).tril(-1)
        powers = torch.stack([drift.matrix_power(k) / math.factorial(k) for k in range(order)])
        binomials = torch.tensor([(-1) ** k * math.comb(order - 1, k) for k in range(order)]).double()
        matrices[own, own, own] = torch.kron(powers, turns.contiguous())
        output[own][:: len(turns)] = binomials / binomials.norm()
        owner[index, own], start = 1, own.stop
    return matrices.to(device), output.to(device), owner.to(device)
