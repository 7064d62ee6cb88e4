"""What a fit leaves: a weighted mixture of processes, with every term evaluated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from ..observations import Rows
from ..process import Conditional, Process
from ..snapshot import Snapshot, map_tensors
from .signals import Scaling

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Unseen:
    """Waves that the window averages away, each with independent normal coefficients."""

    frequency: Float[Tensor, "#R 1 H"]  # in radians per unit
    stddev: Float[Tensor, "#R #S H"]

    def basis(self, x: Float[Tensor, "P 1"]) -> Float[Tensor, "#R #S P 2*H"]:
        phases, stddev = self.frequency.unsqueeze(-2) * x, self.stddev.unsqueeze(-2)
        return torch.cat([stddev * phases.cos(), stddev * phases.sin()], -1)


@dataclass(frozen=True)
class Components:
    """R draws of one prior, each a component of some signal's mixture. Their batch shape is (R, #S)."""

    label: str
    signal: Int[Tensor, " R"]
    probability: Float[Tensor, " R"]  # sums to one over all of a signal's components
    hypothesis: Int[Tensor, " R"]
    converged: Bool[Tensor, " R"]
    process: Process
    weights: Float[Tensor, "#R 1 1 M"] | None = None  # if they were learnt
    noise: Float[Tensor, "#R #S #N"] | None = None  # what was learnt, beyond what is known
    unseen: Unseen | None = None
    widening: Float[Tensor, "R 1 1"] | None = None  # of the band

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        each = {
            name: getattr(self, name)[rows] for name in ("signal", "probability", "hypothesis", "converged")
        }
        if len(self) == 1:  # its tensors broadcast, and those of a caller's kernel have no such axis
            return replace(self, **each)
        return replace(map_tensors(self, lambda t: t[rows] if t.dim() > 1 and len(t) > 1 else t), **each)

    def rows(self, signals: Rows) -> Rows:
        """Each component's observations, with its weights and noise."""
        return completed(signals.take(self.signal), self.weights, self.noise)


def completed(rows: Rows, weights: Tensor | None, noise: Tensor | None) -> Rows:
    """`rows` with the weights and the noise that were learnt, if any were."""
    weights = rows.weights if weights is None else weights
    return Rows(
        rows.windows, rows.y, rows.observed, weights, rows.noise if noise is None else rows.noise + noise
    )


@dataclass(frozen=True)
class Ensemble:
    """The fit of B problems in standard units. Each has S members, which share all their parameters."""

    signals: Rows  # of batch shape (B, S)
    scaling: Scaling
    components: tuple[Components, ...]
    hypotheses: tuple[str, ...]  # the names that `Components.hypothesis` indexes
    solver: str = "auto"

    def __len__(self) -> int:
        return len(self.signals.y)

    def conditionals(self, queries: int = 0) -> Iterator[tuple[Components, Conditional]]:
        """The components, a few at a time, given their observations."""
        length = rows_at_once(self.signals)
        for components in self.components:
            for start in range(0, len(components), length):
                part = components[start : start + length]
                yield part, Conditional(part.process, part.rows(self.signals), self.solver, queries)

    def by_label(self) -> dict[str, Float[Tensor, " B"]]:
        """The probability of each prior."""
        shares: dict[str, Tensor] = {}
        for each in self.components:
            total = shares.setdefault(each.label, each.probability.new_zeros(len(self)))
            total.index_add_(0, each.signal, each.probability)
        return shares

    def likeliest(self) -> Components:
        """For one problem: the most probable component of the most probable prior."""
        shares = self.by_label()
        label = max(shares, key=lambda name: float(shares[name]))
        best = max((c for c in self.components if c.label == label), key=lambda c: float(c.probability.max()))
        return best[best.probability.argmax().unsqueeze(0)]

    def mean_weights(self) -> Float[Tensor, "B ... M"]:
        """The posterior mean of each problem's weights, or those given, as the caller ordered them."""
        if (given := self.scaling.weights) is not None:
            return given.squeeze(0).expand(len(self), *given.squeeze(0).shape)
        means = self.signals.y.new_zeros(len(self), self.signals.windows.size)
        for each in self.components:
            assert each.weights is not None
            means.index_add_(0, each.signal, each.probability.unsqueeze(-1) * each.weights[:, 0, 0])
        return means

    def problems(self, rows: Tensor | slice) -> Ensemble:
        """Some of the problems, each once."""
        signals = self.signals.take(rows)
        renumbered = torch.full((len(self),), -1, device=signals.y.device)
        renumbered[rows] = torch.arange(len(signals.y), device=renumbered.device)
        moved = (replace(each, signal=renumbered[each.signal]) for each in self.components)
        kept = tuple(some for each in moved if len(some := each[each.signal >= 0]))
        return replace(self, signals=signals, scaling=self.scaling.take(rows), components=kept)

    def members(self, columns: Tensor | slice) -> Ensemble:
        """Some of the members of every problem."""
        signals = self.signals.take(columns, 1)
        if signals.observed is not None and signals.observed.all():
            signals = replace(signals, observed=None)
        return replace(self, signals=signals, scaling=self.scaling.take((slice(None), columns)))

    def to(self, device: torch.device) -> Ensemble:
        """Its copy of a caller's kernel moves with it."""
        for each in self.components:
            if isinstance(kernel := each.process.latent.kernel, Snapshot):
                kernel.module.to(device)
        return map_tensors(self, lambda tensor: tensor.to(device))


def rows_at_once(signals: Rows) -> int:
    """How many models to solve in one call: enough to hide Python's overhead, in bounded memory."""
    _, members, count = signals.y.shape
    budget = 2**20 if signals.y.device.type == "cpu" else 2**26
    return max(1, budget // (count * (min(count, 512) + members + signals.windows.size**2 // 64)))
