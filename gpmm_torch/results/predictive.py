"""An ensemble's mixture at some points, or through some windows, in the caller's units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import ShapeError
from ..kernels.assembly import Mixture
from ..process import Conditional
from ..recovery.ensemble import Components, Ensemble
from ..solvers.base import Moments
from ..windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Predictive:
    """At the standard `points`, or of the `mixture` of them. Results have batch shape (B, S)."""

    ensemble: Ensemble
    points: Float[Tensor, "Q D"]
    mixture: Mixture | None = None

    @classmethod
    def at(cls, ensemble: Ensemble, points: Tensor) -> Predictive:
        if points.dim() > 2:
            raise ShapeError(
                f"x describes points of shape {tuple(points.shape[:-1])}. Flatten it to one list; for "
                "several signals, predict each at its own points with result[i].predict(x)."
            )
        return cls(ensemble, (points.detach() - ensemble.scaling.origin) / ensemble.scaling.unit)

    @classmethod
    def through(cls, ensemble: Ensemble, windows: Windows, weights: Float[Tensor, "#P M"]) -> Predictive:
        windows = windows.detach().rescaled(ensemble.scaling.origin, ensemble.scaling.unit)
        return cls(ensemble, windows.points.flatten(0, 1), Mixture(windows, weights))

    @cached_property
    @torch.no_grad()
    def moments(self) -> Moments:
        """The variance includes the disagreement between the components."""
        first, second = self._zeros(), self._zeros()
        for part, conditional in self._conditionals():
            mean, variance = self._moments(part, conditional)
            share = part.probability[:, None, None]
            first.index_add_(0, part.signal, share * mean)
            second.index_add_(0, part.signal, share * (variance + mean.square()))
        scale = self.ensemble.scaling.scale.unsqueeze(-1)
        return Moments(self._restored(first), scale.square() * (second - first.square()).clamp_min(0))

    @torch.no_grad()
    def covariance(self) -> Float[Tensor, "B S P P"]:
        scale = self.ensemble.scaling.scale.unsqueeze(-1)
        centre, total = (self.moments.mean - self._restored(self._zeros())) / scale, None
        for part, conditional in self._conditionals():
            offset, waves = self._moments(part, conditional).mean - centre[part.signal], self._waves(part)
            if self.mixture is None:
                seen = conditional.covariance(self.points)
            else:
                seen = conditional.mixture_covariance(self.mixture)
            seen = seen if part.widening is None else seen * part.widening.unsqueeze(-1).square()
            whole = seen + waves @ waves.mT + offset.unsqueeze(-1) * offset.unsqueeze(-2)
            total = whole.new_zeros(len(centre), *whole.shape[1:]) if total is None else total
            total.index_add_(0, part.signal, part.probability[:, None, None, None] * whole)
        assert total is not None
        return scale.unsqueeze(-1).square() * total

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None) -> Float[Tensor, "count B S P"]:
        """Joint draws, each from a component picked by its probability."""
        samples = self._zeros().unsqueeze(1).repeat(1, count, 1, 1)
        tickets = torch.rand(len(samples), count, dtype=samples.dtype, generator=generator).to(samples.device)
        passed = samples.new_zeros(len(samples))
        for part, conditional in self._conditionals():
            earlier = (part.signal.unsqueeze(-1) == part.signal).tril(-1).double() @ part.probability
            low, own = (passed[part.signal] + earlier).unsqueeze(-1), tickets[part.signal]
            passed.index_add_(0, part.signal, part.probability)
            picked = (own >= low) & (own < low + part.probability[:, None] + 1e-12)
            if most := int(picked.sum(-1).max()):
                row, column = picked.nonzero().unbind(-1)
                drawn = self._sample(part, conditional, most, generator)
                samples[part.signal[row], column] = drawn[picked.cumsum(-1)[row, column] - 1, row]
        return self._restored(samples.movedim(1, 0))

    def _moments(self, part: Components, conditional: Conditional) -> Moments:
        if self.mixture is None:
            mean, variance = conditional.moments(self.points)
        else:
            mean, variance = conditional.mixture_moments(self.mixture)
        variance = variance if part.widening is None else variance * part.widening.square()
        return Moments(mean, variance + self._waves(part).square().sum(-1))

    def _sample(
        self, part: Components, conditional: Conditional, count: int, generator: torch.Generator | None
    ) -> Float[Tensor, "count R S P"]:
        seen, waves = conditional.sample(self.points, count, generator), self._waves(part)
        if part.widening is not None:
            seen = torch.lerp(conditional.moments(self.points).mean, seen, part.widening)
        normal = torch.randn(*seen.shape[1:-1], waves.shape[-1], count, dtype=seen.dtype, generator=generator)
        return self._mixed(seen) + (waves @ normal.to(seen.device)).movedim(-1, 0)

    def _waves(self, part: Components) -> Float[Tensor, "*batch P waves"]:
        basis = (
            self.points.new_zeros(len(self.points), 0)
            if part.unseen is None
            else part.unseen.basis(self.points)
        )
        return self._mixed(basis.mT).mT

    def _mixed(self, values: Float[Tensor, "... Q"]) -> Float[Tensor, "... P"]:
        if (mixture := self.mixture) is None:
            return values
        return (values.unflatten(-1, (mixture.windows.count, mixture.windows.size)) * mixture.weights).sum(-1)

    def _conditionals(self) -> Iterator[tuple[Components, Conditional]]:
        return self.ensemble.conditionals(len(self.points))

    def _zeros(self) -> Float[Tensor, "B S P"]:
        count = len(self.points) if self.mixture is None else self.mixture.windows.count
        return self.points.new_zeros(*self.ensemble.signals.y.shape[:2], count)

    def _restored(self, values: Tensor) -> Tensor:
        scaling, gain = self.ensemble.scaling, 1.0 if self.mixture is None else self.mixture.weights.sum(-1)
        return scaling.level.unsqueeze(-1) * gain + scaling.scale.unsqueeze(-1) * values
