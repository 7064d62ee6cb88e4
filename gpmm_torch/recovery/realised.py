"""A candidate prior at given parameter values: the exact GPMM that the solvers take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..solvers.base import Conditioned, Moments, System
from ..solvers.choose import choose_solver
from .candidates import Candidate
from .ingredients import Prior, Values
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Realised:
    """R models, one for each row of `values`. Results have batch shape (R, S)."""

    prior: Prior
    level: Float[Tensor, "R 1 1"]
    system: System
    residual: Float[Tensor, "R S N"]
    signals: Signals
    weights: Tensor  # the sensor's own, without the amplitude
    solver: str
    queries: int = 0  # how many points will be predicted, which bears on the choice of solver

    @classmethod
    def of(
        cls, candidate: Candidate, values: Values, signals: Signals, solver: str = "auto", queries: int = 0
    ) -> Realised:
        """`signals` has a problem for each row. `values` holds the "weights" (R, M), if they are learnt."""
        prior = Prior()
        for ingredient in candidate:
            prior = ingredient.add(prior, values, signals)
        windows, level = signals.windows, values["level"].unsqueeze(-1)
        weights = sensor = values["weights"][:, None, None] if signals.weights is None else signals.weights
        residual = signals.y - level * weights.sum(-1)
        noise = signals.noise
        if signals.learns_noise:
            noise = noise + prior.noise_share * values["noise"].exp().unsqueeze(-1)
        if prior.amplitude is not None:
            sizes = prior.amplitude(windows.points.flatten(-3, -2))
            weights = weights * (
                sizes.unflatten(-1, (-1, windows.size)) if sizes.shape[-1] > 1 else sizes[..., None]
            )
        if prior.warp is not None:
            windows = windows.warped(prior.warp)
        if prior.axes is not None:
            windows = windows.rescaled(-prior.axes[0] / prior.axes[1], 1 / prior.axes[1])
        if signals.observed is not None:
            residual = residual * signals.observed
        system = System(windows, weights, prior.latent, noise, None, signals.observed)
        return cls(prior, level, system, residual, signals, sensor, solver, queries)

    def log_density(self) -> Float[Tensor, " R"]:
        value = choose_solver(self.system, self.solver).log_likelihood(self.system, self.residual).value
        return value.sum(-1) + self.prior.log_density

    @cached_property
    def conditioned(self) -> Conditioned:
        return choose_solver(self.system, self.solver, self.queries).condition(self.system, self.residual)

    def moments(self, x: Float[Tensor, "P D"]) -> Moments:
        mean, variance = self.conditioned.moments(self._read_at(x))
        size = self._size(x)
        unseen = self._unseen(x).square().sum(-1)
        return Moments(self.level + size * mean, (size * self.prior.widening).square() * variance + unseen)

    def covariance(self, x: Float[Tensor, "P D"]) -> Float[Tensor, "R #S P P"]:
        size, unseen = self._size(x) * self.prior.widening, self._unseen(x)
        seen = self.conditioned.covariance(self._read_at(x))
        return size.unsqueeze(-1) * seen * size.unsqueeze(-2) + unseen @ unseen.mT

    def sample(self, x: Float[Tensor, "P D"], count: int, generator: torch.Generator | None) -> Tensor:
        seen, unseen = self.conditioned.sample(self._read_at(x), count, generator), self._unseen(x)
        if isinstance(self.prior.widening, Tensor):
            seen = torch.lerp(self.conditioned.moments(self._read_at(x)).mean, seen, self.prior.widening)
        normal = torch.randn(*seen.shape[1:-1], unseen.shape[-1], count, dtype=x.dtype, generator=generator)
        return self.level + self._size(x) * seen + (unseen @ normal.to(x.device)).movedim(-1, 0)

    def _unseen(self, x: Tensor) -> Float[Tensor, "#R #S P waves"]:
        """Waves that the window averages away, each with a standard normal coefficient.

        Such a wave shows in y only through changes in its amplitude, so a constant can be added to that
        amplitude unnoticed. The constant's deviation is taken as half the smallest amplitude.
        """
        windows, waves = self.signals.windows, [x.new_zeros(1, 1, len(x), 0)]
        if self.prior.amplitude is None or windows.offsets is None:
            return waves[0]
        smallest = self.prior.amplitude(windows.centres).amin(-1) / 2
        for term in self.prior.latent.terms:
            if term.frequency is not None and self.prior.axes is None:
                phases = term.frequency[..., None, None] * windows.offsets[:, 0]
                real, imaginary = ((self.weights * wave).sum(-1) for wave in (phases.cos(), phases.sin()))
                gain = (real.square() + imaginary.square()).mean(-1)
                size = (smallest * term.variance.sqrt() * (-gain / 0.03**2).exp()).unsqueeze(-1)
                phases = term.frequency.unsqueeze(-1) * x[:, 0]
                waves.append(torch.stack([size * phases.cos(), size * phases.sin()], -1))
        return torch.cat(waves[1:] or waves, -1)

    def _read_at(self, x: Tensor) -> Tensor:
        x = x if self.prior.warp is None else self.prior.warp(x)
        return x if self.prior.axes is None else self.prior.axes[0] + self.prior.axes[1] * x

    def _size(self, x: Tensor) -> Tensor:
        return torch.ones_like(self.level) if self.prior.amplitude is None else self.prior.amplitude(x)


def rows_at_once(candidate: Candidate, signals: Signals) -> int:
    """How many models to solve in one call: enough to hide Python's overhead, in bounded memory."""
    if not all(ingredient.batched for ingredient in candidate):
        return 1
    _, members, count = signals.y.shape
    budget = 2**20 if signals.y.device.type == "cpu" else 2**26
    return max(1, budget // (count * (min(count, 512) + members + signals.windows.size**2 // 64)))
