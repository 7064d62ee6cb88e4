"""A system's observations dealt into cells, and each cell's block of the extended matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.latent import Latent
from ...kernels.markov import State
from ...kernels.terms import broadcast
from ..base import System
from ..cholesky import with_jitter
from .layout import Ordering, take
from .plan import Plan, arrange
from .routes import ROUTES, Functions, between, mixed
from .steps import Joint

if TYPE_CHECKING:
    from jaxtyping import Float, Int

T = TypeVar("T")

#: The axis along which each field of `Cells` lists the cells.
_CELL_AXES = {"places": -3, "weights": -3, "noise": -2, "present": -2, "cuts": -2}


class Blocks(NamedTuple):
    """On each cell's m unknowns: the state at the cut before it, its slots, the state at the cut after."""

    matrix: Float[Tensor, "*batch C m m"]
    scale: Float[Tensor, "*batch C m"]  # the prior variance of each unknown, to judge its pivot by
    jitter: Float[Tensor, "*batch"]


@dataclass(frozen=True)
class Cells:
    """C cells of n slots. In float64: float32 cannot tell what long data leave of a trend from nothing."""

    system: System
    ordering: Ordering
    plan: Plan
    state: State
    places: Tensor  # (*batch, C, n, #M): ranks of sites for that route, else anchors or else locations
    weights: Float[Tensor, "*batch #C #n M"]
    noise: Float[Tensor, "*batch #C #n"]
    present: Float[Tensor, "*batch C n"]  # zero in an empty slot and for a missing observation
    cuts: Float[Tensor, "*batch C 2"]

    @classmethod
    def of(cls, system: System, for_queries: bool = False) -> Cells:
        system, windows = system.in_float64(), system.windows
        ordering, margin, plan = arrange(system, for_queries)
        members, filled = plan.layout.members(ordering)

        def deal(values: Tensor, dim: int) -> Tensor:
            if values.shape[dim] == 1 and windows.count > 1:
                return values.unsqueeze(dim)
            return take(values, members.flatten(-2), dim).unflatten(dim, filled.shape)

        if plan.route == "sites" and windows.sites is not None:
            places = windows.sites.index
        else:
            places = (
                windows.points[..., 0] if windows.offsets is None else windows.anchors
            ) - ordering.origin
        present = filled if system.observed is None else filled & deal(system.observed, -1)
        fields = deal(places, -2), deal(system.weights, -2), deal(system.noise, -1), present.double()
        state = State(system.latent.terms, windows.device, ordering.origin)
        return cls(system, ordering, plan, state, *fields, plan.layout.cuts(ordering, margin))

    @property
    def joint(self) -> Joint:
        return Joint(self.state.size, self.plan.layout.separator)

    def deal(self, rhs: Float[Tensor, "*batch N R"]) -> Float[Tensor, "*batch C m R"]:
        """A right-hand side of the extended system: each observation's row, in the cell that owns it."""
        layout = self.plan.layout
        rows = pad(take(rhs, self.ordering.order, -2), (0, 0, 0, layout.cells * layout.stride - layout.count))
        return pad(
            rows.unflatten(-2, (layout.cells, layout.stride)), (0, 0, self.joint.port, self.state.size)
        )

    def collect(self, values: Float[Tensor, "*batch C m R"]) -> Float[Tensor, "*batch N R"]:
        """The reverse of `deal`."""
        rows = values.narrow(-2, self.joint.port, self.plan.layout.stride).flatten(-3, -2)
        return take(rows, self.ordering.order.argsort(-1), -2)

    def split(self, sizes: int | list[int]) -> list[Cells]:
        """Runs of so many cells."""
        parts = {name: values.split(sizes, axis) for name, values, axis in self._varying()}
        runs = zip(*parts.values(), strict=True)
        return [replace(self, **dict(zip(parts, run, strict=True))) for run in runs]

    def first(self, count: int) -> Cells:
        parts: dict[str, Any] = {
            name: values.narrow(axis, 0, count) for name, values, axis in self._varying()
        }
        return replace(self, **parts)

    def select(self, index: Int[Tensor, "*batch K"]) -> Cells:
        parts: dict[str, Any] = {name: take(values, index, axis) for name, values, axis in self._varying()}
        return replace(self, **parts)

    def _varying(self) -> list[tuple[str, Tensor, int]]:
        fields = ((name, getattr(self, name), axis) for name, axis in _CELL_AXES.items())
        return [(name, v, axis) for name, v, axis in fields if v.shape[axis] == self.cuts.shape[-2]]

    def with_jitter(self, attempt: Callable[[Tensor], tuple[T, Tensor, Tensor]]) -> tuple[T, Tensor]:
        return with_jitter(
            self.system.windows.count, self.present.new_empty(self.system.batch_shape), attempt
        )

    def blocks(self, least_noise: Float[Tensor, "*batch"]) -> Blocks:
        """With the noise topped up to the share `least_noise` of the diagonal."""
        separator, stride = self.plan.layout.separator, self.plan.layout.stride
        route, owned = ROUTES[self.plan.route](self), self.present[..., separator:]
        lower = route.lower(self.system.measured)
        noise = self.noise if self.noise.shape[-1] == 1 else self.noise[..., separator:]
        noise = torch.where(owned > 0, noise, 1.0)
        scale = (lower.diagonal(separator, -2, -1) * owned + noise).detach()
        added = (least_noise[..., None, None] * scale - noise.detach()).clamp_min(0)
        with_state: tuple[Tensor, ...] = ()
        if self.state.size:
            ahead, behind = self._with_cuts(route.mix)
            transition = self.state.transition(*self.cuts.unbind(-1))
            with_state = ahead[..., separator:, :], behind[..., :stride, :].mT, transition
        matrix = _Symmetric.apply(self.present, noise + added, lower, *with_state)
        scales = pad(scale, (self.joint.port, self.state.size), value=1.0)
        return Blocks(matrix, scales, (added / scale).amax((-2, -1)))

    def cross(
        self, latent: Latent, points: Float[Tensor, "*batch C P M"], weights: Float[Tensor, "*batch #C #P M"]
    ) -> Float[Tensor, "*batch C m P"]:
        """The covariance of each cell's unknowns with new mixtures that lie between its cuts."""

        def with_mixtures(locations: Tensor) -> Tensor:
            values = between(latent, points.flatten(-2), locations, self.ordering.origin)
            return (values.unflatten(-2, points.shape[-2:]) * weights.unsqueeze(-1)).sum(-2).transpose(-3, -2)

        slots = ROUTES[self.plan.route](self).mix(with_mixtures) * self.present.unsqueeze(-1)
        if not self.state.size:
            return slots
        ahead, behind = self._with_cuts(lambda functions: mixed(functions, points, weights))
        batch = broadcast(ahead.shape[:-2], slots.shape[:-2])
        return torch.cat([part.expand(*batch, -1, -1) for part in (ahead.mT, slots, behind.mT)], -2)

    def _with_cuts(self, mix: Callable[[Functions], Tensor]) -> tuple[Tensor, Tensor]:
        return self.state.with_ends(mix, *self.cuts.split(1, -1))


class _Symmetric(torch.autograd.Function):
    """The blocks from their parts below the diagonal, without autograd's copy of the whole for each.

    The parts are the slots with each other, and then, if there is a state: the slots with it at the cut
    before, it at the cut after with the slots, and it at the two cuts. A cell leaves out what the one
    before it holds, or the one after: its first separator with itself, and each separator with its own cut.
    """

    @staticmethod
    def forward(ctx: Any, present: Tensor, noise: Tensor, lower: Tensor, *with_state: Tensor) -> Tensor:
        size, (owned, slots) = with_state[0].shape[-1] if with_state else 0, lower.shape[-2:]
        rows, columns = slice(size + slots - owned, size + slots), slice(size, size + slots)
        places = [(rows, columns), (rows, slice(size)), (slice(-size, None), slice(size, size + owned))]
        ctx.places, ctx.parts = [*places, (slice(-size, None), slice(size))], 1 + len(with_state)
        present = pad(present, (size, size), value=1.0)
        matrix = noise.new_zeros(*noise.shape[:-1], slots + 2 * size, slots + 2 * size)
        for index, (part, (down, across)) in enumerate(zip((lower, *with_state), ctx.places, strict=False)):
            part = part * present[..., down, None] * present[..., None, across]
            if index == 0:
                part.tril_(slots - owned)
            matrix[..., down, across] = part
            matrix[..., across, down] += part.mT
        matrix.diagonal(0, -2, -1)[..., rows].mul_(0.5).add_(noise)
        ctx.save_for_backward(present)
        return matrix

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """It is linear, so this serves for higher derivatives too."""
        (present,) = ctx.saved_tensors
        by_lower, *by_state = (
            (grad[..., down, across] + grad[..., across, down].mT)
            .mul_(present[..., down, None])
            .mul_(present[..., None, across])
            for down, across in ctx.places[: ctx.parts]
        )
        separator = by_lower.shape[-1] - by_lower.shape[-2]
        by_lower.tril_(separator).diagonal(separator, -2, -1).mul_(0.5)
        return None, grad.diagonal(0, -2, -1)[..., ctx.places[0][0]], by_lower, *by_state
