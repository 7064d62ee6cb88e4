"""Matérn terms as a Markov process z(x): all that the past says about the future, in d numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import ignoring_default_device
from ..repeatable import picked
from .profile import Profile
from .terms import ORDERS, RATES, Term, alike, broadcast, stacked

if TYPE_CHECKING:
    from jaxtyping import Float


class State:
    """The state of the Matérn terms among `terms`, with Cov(z(x + τ), z(x)) = Σ_m basis_m(τ) matrices_m.

    Its coordinates are the Laguerre functions', in which z(x) has the identity for covariance. Every
    number derived from it is then a correlation, of order one at any lengthscale and any spacing.
    Locations count from `origin`.
    """

    def __init__(self, terms: Iterable[Term], device: torch.device, origin: float = 0.0) -> None:
        groups = alike(term for term in terms if term.state_size)
        self.terms, self.origin = [term for group in groups for term in group], origin
        self.size = sum(term.state_size for term in self.terms)
        if not self.terms:
            return
        kinds = tuple((ORDERS[term.shape], term.frequency is not None) for term in self.terms)
        self.matrices, self.output, owner = _constants(kinds, device)
        variance = torch.stack(torch.broadcast_tensors(*(term.variance for term in self.terms)), -1) @ owner
        # Any two factors of the variance will do. These have a gradient where it is zero.
        scale = variance.detach().sqrt().clamp_min(1e-150)
        self._readout = variance.unsqueeze(-1) * (self.output @ self.matrices)
        self._ahead = self._readout / scale.unsqueeze(-1)
        self._behind = scale.unsqueeze(-1) * (self.matrices @ self.output)
        self._kinds = [stacked(group) for group in groups]

    def transition(
        self, start: Float[Tensor, "*batch K"], end: Float[Tensor, "*batch K"]
    ) -> Float[Tensor, "*batch K d d"]:
        """Cov(z(end), z(start))."""
        basis = self._basis(lambda warp: torch.sub(*self._along(warp, 1, end, start)), 1)
        return (basis.mT @ self.matrices.flatten(1)).unflatten(-1, (self.size, self.size))

    def with_ends(
        self, mix: Callable[[Callable[[Tensor], Tensor]], Tensor], before: Tensor, after: Tensor
    ) -> tuple[Float[Tensor, "*batch C n d"], Float[Tensor, "*batch C n d"]]:
        """The covariances of mixtures with the state at a point `before` them, and at a point `after`.

        `mix` is a `Route.mix`, and the two points broadcast against the (..., C, K) locations that it visits.
        """

        def both_bases(locations: Tensor) -> Tensor:
            def lags(warp: Profile | None) -> Tensor:
                start, here, end = self._along(warp, 2, before, locations, after)
                return torch.stack(torch.broadcast_tensors(here - start, end - here), -3)

            def scales(scale: Profile) -> Tensor:
                return self._along(scale, 3, locations.unsqueeze(-3))[0]

            return self._basis(lags, 3, scales).flatten(-4, -3)

        bases = mix(both_bases)
        ahead, behind = bases.flatten(-3, -2).unflatten(-1, (-1, 2)).unbind(-1)
        shape = bases.shape[-3:-1]
        return (ahead @ self._ahead).unflatten(-2, shape), (behind @ self._behind).unflatten(-2, shape)

    def within(self, along: Callable[[Profile | None], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """For C cells of n points: (C, n, d) covariances with the state at each cut, and the transitions.

        `along` gives a profile, or else the identity, at (..., C, n + 2): a cut, the points and the next cut.
        """

        def lags(warp: Profile | None) -> Tensor:
            start, here, end = along(warp).tensor_split([1, -1], -1)
            return torch.cat([here - start, end - here, end - start], -1)

        def scales(scale: Profile) -> Tensor:
            here = along(scale)[..., 1:-1]
            return torch.cat([here, here, torch.ones_like(here[..., :1])], -1)

        basis, count = self._basis(lags, 2, scales).movedim(-3, -1), along(None).shape[-1] - 2
        ahead, behind, across = basis.split_with_sizes([count, count, 1], -2)
        transition = (across.squeeze(-2) @ self.matrices.flatten(1)).unflatten(-1, (self.size, self.size))
        return ahead @ self._ahead.unsqueeze(-3), behind @ self._behind.unsqueeze(-3), transition

    def with_cuts(
        self, at_points: Callable[[Profile | None], Tensor], at_cuts: Callable[[Profile | None], Tensor]
    ) -> tuple[Float[Tensor, "*batch P d"], Float[Tensor, "*batch P d"]]:
        """The covariances of points with the state at a cut before each, and at a cut after it.

        The arguments give a profile, or else the identity, at (..., P, 1) points and at (..., P, 2) cuts.
        """

        def lags(warp: Profile | None) -> Tensor:
            here, (start, end) = at_points(warp)[..., 0], at_cuts(warp).unbind(-1)
            return torch.stack([here - start, end - here], -2)

        ahead, behind = self._basis(lags, 2, lambda scale: at_points(scale).mT).unbind(-2)
        return ahead.mT @ self._ahead, behind.mT @ self._behind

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
        basis = self._basis(lambda warp: torch.sub(*self._along(warp, 3, starts, ends)), 3)
        return (basis * torch.cat(parts, -4)).sum(-4)

    def times(
        self,
        sources: Float[Tensor, "*batch K"],
        values: Float[Tensor, "*batch K"],
        x: Float[Tensor, "*batch P"],
    ) -> Float[Tensor, "*batch P"]:
        """The covariance of the points `x` with sorted `sources`, times `values`. For stationary terms.

        One sweep each way carries the values from source to source, and a point reads its two neighbours.
        """
        batch = broadcast(*(t.shape[:-1] for t in (sources, values, x)), *(t.batch_shape for t in self.terms))
        sources, values, x = (each.expand(*batch, -1).contiguous() for each in (sources, values, x))
        passed = torch.searchsorted(sources.detach(), x.detach(), right=True)
        last = torch.stack([passed, sources.shape[-1] - passed]) - 1
        sources, values = torch.stack([sources, -sources.flip(-1)]), torch.stack([values, values.flip(-1)])
        steps = pad(self.transition(sources[..., :-1], sources[..., 1:]), (0, 0, 0, 0, 1, 0))
        states = recur(steps, (values.unsqueeze(-1) * self.output).unsqueeze(-1)).squeeze(-1)
        readings = picked(self._readout @ states.mT, last.clamp_min(0).unsqueeze(-2))
        lags = torch.stack([x, -x]) - picked(sources, last.clamp_min(0))
        return ((self._basis(lambda _: lags, 1) * readings).sum(-2) * (last >= 0)).sum(0)

    def _along(self, profile: Profile | None, dims: int, *places: Tensor) -> tuple[Tensor, ...]:
        """A profile, or else the identity, at several sets of locations that fill the last `dims` axes."""
        if profile is None:
            return places
        batch, sizes = (
            broadcast(*(x.shape[:-dims] for x in places)),
            [x.shape[-dims:].numel() for x in places],
        )
        values = profile(torch.cat([x.flatten(-dims).expand(*batch, -1) for x in places], -1) + self.origin)
        return tuple(
            v.unflatten(-1, x.shape[-dims:]) for v, x in zip(values.split(sizes, -1), places, strict=True)
        )

    def _basis(
        self,
        lags: Callable[[Profile | None], Tensor],
        dims: int,
        scales: Callable[[Profile], Tensor] | None = None,
    ) -> Tensor:
        """uᵏ exp(-u), times a cosine and a sine if the term oscillates, on an axis before the last `dims`.

        `lags` gives them under a warp. A negative one belongs to an entry that is not used, and is only
        kept finite.
        """
        lags, parts = functools.cache(lags), []
        scales = scales and functools.cache(scales)
        for kind in self._kinds:
            shape, flat = lags(kind.warp).shape[-dims:], lags(kind.warp).flatten(-dims).unsqueeze(-2)
            u = (flat * (RATES[kind.shape] / kind.lengthscale)).clamp(-1, 200)
            waves = [(-u).exp()]
            if kind.scale is not None and scales is not None:
                sizes = scales(kind.scale).unsqueeze(-1 - dims)
                waves = [(waves[0].unflatten(-1, shape) * sizes).flatten(-dims)]
            if kind.frequency is not None:
                phase = flat * kind.frequency.unsqueeze(-1)
                waves = [waves[0] * phase.cos(), waves[0] * phase.sin()]
            functions = waves
            for _ in range(ORDERS[kind.shape] - 1):
                waves = [wave * u for wave in waves]
                functions = functions + waves
            parts.append(functions[0] if len(functions) == 1 else torch.stack(functions, -2).flatten(-3, -2))
        batch = broadcast(*(part.shape[:-2] for part in parts))
        return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2).unflatten(-1, shape)


def recur(steps: Float[Tensor, "*batch K d d"], shocks: Float[Tensor, "*batch K d count"]) -> Tensor:
    """z_k = steps_k z_(k-1) + shocks_k, by solving for every second one first."""
    count = shocks.shape[-3]
    if count == 1:
        return shocks
    (first_step, second_step), (first, second) = (
        pad(values, (0, 0, 0, 0, 0, count % 2)).unflatten(-3, (-1, 2)).unbind(-3)
        for values in (steps, shocks)
    )
    second = recur(second_step @ first_step, second + second_step @ first)
    first = first + first_step @ pad(second[..., :-1, :, :], (0, 0, 0, 0, 1, 0))
    return torch.stack([first, second], -3).flatten(-4, -3)[..., :count, :, :]


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
@ignoring_default_device()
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
