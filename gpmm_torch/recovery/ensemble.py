"""What a fit leaves: a weighted mixture of processes, with every term evaluated."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from ..devices import budget
from ..observations import Rows
from ..process import Process
from ..repeatable import summed
from ..snapshot import Snapshot, map_tensors
from .scaling import Scaling

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Unseen:
    """Waves that the windows hide, with independent normal coefficients, and K sizes that they may have."""

    frequency: Float[Tensor, "#R 1 H"]  # in radians per unit
    stddev: Float[Tensor, "#R #S K H"]
    odds: Float[Tensor, " K"]
    #: Unless the floor is NaN, the sizes are those at this `height` above it, and grow with the signal.
    floor: Float[Tensor, "R 1 1"] | None = None
    height: Float[Tensor, "R 1 1"] | None = None

    def waves(self, x: Float[Tensor, "P 1"], which: slice) -> Float[Tensor, "#R 1 waves P"]:
        """Some of the cosines and then the sines."""
        shifts = torch.cat(
            [torch.zeros_like(self.frequency), torch.full_like(self.frequency, math.pi / 2)], -1
        )
        return (self.frequency.repeat(1, 1, 2)[..., which, None] * x[:, 0] - shifts[..., which, None]).cos()

    def envelope(self, mean: Float[Tensor, "R S P"]) -> Float[Tensor, "R S P"]:
        if self.floor is None or self.height is None:
            return torch.ones_like(mean)
        return ((mean - self.floor).abs() / self.height).nan_to_num(1.0)


@dataclass(frozen=True)
class Components:
    """R draws of one prior, each a component of some signal's mixture. Their batch shape is (R, #S)."""

    label: str
    signal: Int[Tensor, " R"]
    probability: Float[Tensor, " R"]  # sums to one over all of a signal's components
    hypothesis: Int[Tensor, " R"]
    converged: Bool[Tensor, " R"]
    process: Process
    weights: Float[Tensor, "#R 1 #N M"] | None = None  # if they were learnt
    noise: Float[Tensor, "#R #S #N"] | None = None  # what was learnt, beyond what is known
    unseen: Unseen | None = None
    widening: Float[Tensor, "R 1 1"] | None = None  # of the band, in results of 0.1.0
    shift: Float[Tensor, "R 1 N"] | None = None  # what sensors add to their readings
    notes: dict[str, Tensor] = field(default_factory=dict)  # what else was inferred, for the summary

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
        return completed(signals.take(self.signal), self.weights, self.noise, self.shift)


def completed(
    rows: Rows,
    weights: Tensor | None = None,
    noise: Tensor | None = None,
    shift: Tensor | None = None,
    normalised: bool = False,
) -> Rows:
    """`rows` with the weights, the noise and the offsets that were learnt, if any were."""
    return Rows(
        rows.windows,
        rows.y if shift is None else rows.y - shift,
        rows.observed,
        rows.weights if weights is None else weights,
        rows.noise if noise is None else rows.noise + noise,
        normalised=normalised,
    )


@dataclass(frozen=True)
class Ensemble:
    """The fit of B problems in standard units. Each has S members, which share all their parameters."""

    signals: Rows  # of batch shape (B, S)
    scaling: Scaling
    components: tuple[Components, ...]
    hypotheses: tuple[str, ...]  # the names that `Components.hypothesis` indexes
    solver: str = "auto"
    normal: bool = False  # whether bands are those of a normal distribution, as they were in 0.1.0
    exact: Bool[Tensor, " N"] | None = None  # the rows that predictions add up to, in one dimension
    separate: bool = False  # whether those are all the rows, with known weights, and do not overlap

    def __len__(self) -> int:
        return len(self.signals.y)

    def parts(self) -> Iterator[Components]:
        """The components, as many at a time as are solved together."""
        length = rows_at_once(self.signals)
        for components in self.components:
            for start in range(0, len(components), length):
                yield components if len(components) <= length else components[start : start + length]

    def by_label(self) -> dict[str, Float[Tensor, " B"]]:
        """The probability of each prior."""
        shares: dict[str, Tensor] = {}
        for each in self.components:
            shares[each.label] = shares.get(each.label, 0) + summed(each.probability, each.signal, len(self))
        return shares

    def likeliest(self) -> Components:
        """For one problem: the most probable component of the most probable prior."""
        shares = self.by_label()
        label = max(shares, key=lambda name: float(shares[name]))
        best = max((c for c in self.components if c.label == label), key=lambda c: float(c.probability.max()))
        return best[best.probability.argmax().unsqueeze(0)]

    def mean_weights(self) -> Float[Tensor, "B ... M"]:
        """The posterior mean of each problem's weights, or those given, as the caller ordered them."""
        given, scaling = self.scaling.weights, self.scaling
        learnt = [(each, each.weights[:, 0]) for each in self.components if each.weights is not None]
        if given is not None and not learnt:
            return given.squeeze(0).expand(len(self), *given.squeeze(0).shape)
        shares = torch.cat([each.probability[:, None, None] * weights for each, weights in learnt])
        means = summed(shares, torch.cat([each.signal for each, _ in learnt]), len(self))
        if given is None:
            return means[:, 0]
        sized = means * torch.as_tensor(scaling.gain).to(means).reshape(-1, 1)
        return given.expand(len(self), -1, -1).index_copy(1, scaling.order, sized)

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
    values = budget(signals.y.device, 2**22, 2**26, bytes_each=128)
    return max(1, values // (count * (min(count, 512) + members + signals.windows.size**2 // 64)))
