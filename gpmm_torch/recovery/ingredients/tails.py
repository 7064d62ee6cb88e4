"""Heavy tails: a variance for each reading or each step of the signal, which training/scales.py infers."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ...devices import number
from ...kernels.profile import Profile
from ...kernels.terms import Term
from ...observations import Rows
from ...process import sites_of
from ...repeatable import summed
from ...training.scales import Inferred
from ..policy import Policy
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Size, State, Values
from .kicks import explained_by_kicks, kicked

if TYPE_CHECKING:
    from jaxtyping import Float

_ORDINARY = 0.95  # the share of the variances that start as the least
_UNLIKELY = 0.05


class Tails(Ingredient):
    """Its state is the variances, under its `name`, their distribution, and which of them are large."""

    label: ClassVar[str]
    name: ClassVar[str]
    #: How many neighbours may share one size.
    runs: ClassVar[tuple[int, ...]] = (1,)
    #: How far the scales move in one update. They all move at once, and neighbours claim the same feature.
    step: ClassVar[float] = 0.7
    #: The sizes that a variance may have, in its `unit`.
    sizes: ClassVar[tuple[float, ...]]

    @abstractmethod
    def leverage(self, rows: Rows) -> Float[Tensor, "#R L"]:
        """How much of an observation each of its variances stands for."""

    @abstractmethod
    def unit(self, values: Values, signals: Signals) -> Float[Tensor, "R 1"]: ...

    @abstractmethod
    def explained(self, values: Values, signals: Signals, alpha: Tensor, pulls: Tensor) -> Tensor:
        """αᵀ (∂K / ∂variance) α for each of its variances, with α = ±K⁻¹r and its `pulls` Wᵀα."""

    def state(self, signals: Signals) -> State:
        y, runs, count = signals.y, len(self.runs), len(self.sizes)
        shares = y.new_full((len(y), 1, runs, count), (1 - _ORDINARY) / (count - 1))
        shares[..., 0] = _ORDINARY
        nothing = y.new_zeros(len(y), 1, self.leverage(signals).shape[-1])
        return {self.name: nothing + 1e-12, f"{self.label}.shares": shares, f"{self.label}.large": nothing}

    def most_large(self, policy: Policy) -> float:
        """The largest share of its variances that are expected not to be the least."""
        return 1.0

    def aimed_at(self, found: Inferred) -> Tensor:
        return found.variances

    def log_prior(self, signals: Signals) -> float:
        return signals.policy.tail_odds


@dataclass(frozen=True)
class Outliers(Tails):
    """Readings with far more noise than the others."""

    label = name = "outliers"
    roles = frozenset({"outliers"})
    sizes = (1e-6, *(4.0**power for power in range(2, 16)))

    def parameters(self, signals: Signals) -> list[Parameter]:
        return []

    def leverage(self, rows: Rows) -> Tensor:
        return torch.ones_like(rows.y[:1, 0])

    def unit(self, values: Values, signals: Signals) -> Tensor:
        return signals.noise.mean(-1) + sum(value for name, value in values.items() if name.endswith("noise"))

    def explained(self, values: Values, signals: Signals, alpha: Tensor, pulls: Tensor) -> Tensor:
        return signals.features["noisy"] * alpha.square()

    def most_large(self, policy: Policy) -> float:
        return policy.outlier_share

    def aimed_at(self, found: Inferred) -> Tensor:
        """Ordinary readings get nothing. What each has by its small chance would add up to a second noise."""
        return found.variances * found.large.square() / (found.large.square() + _UNLIKELY**2)

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        noisy = signals.features["noisy"]
        return prior.plus_noise(noisy * values[self.name]).noting(
            outliers=noisy * values[f"{self.label}.large"]
        )


@dataclass(frozen=True)
class Jumps(Tails):
    """A process that fades at one rate and is kicked at every step, mostly by next to nothing.

    Fading slowly it makes steps, and fading fast spikes.
    """

    label = name = "jumps"
    roles = frozenset({"jumps"})
    sizes = tuple(4.0**power for power in range(-13, 5))

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [Size("jumps.length", (signals.features["width"] + signals.features["gap"]).log() + 0.5, 3.0)]

    def leverage(self, rows: Rows) -> Tensor:
        """The far tail of a lag has next to none. Before the record, its kicks all look alike."""
        sites = sites_of(rows.windows)
        power = rows.y.new_ones(1, 1, 1) if rows.weights is None else rows.weights[:, 0].square()
        power = power.expand(-1, *sites.index.shape)
        shares = power / power.sum(-1, keepdim=True).clamp_min(1e-300)
        return summed(shares.flatten(1), sites.index.flatten(), len(sites.points), -1)

    def unit(self, values: Values, signals: Signals) -> Tensor:
        return number(1.0, signals.y).expand(len(signals), 1)

    def explained(self, values: Values, signals: Signals, alpha: Tensor, pulls: Tensor) -> Tensor:
        return explained_by_kicks(signals, values["jumps.length"].unsqueeze(-1), pulls)

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        return prior.plus(
            kicked(signals, values[self.name], values["jumps.length"].unsqueeze(-1), self.label)
        )


@dataclass(frozen=True)
class Bursts(Jumps):
    """Kicks whose size lasts a while, which is changing volatility."""

    label = "bursts"
    runs = (16, 48)
    replaces = Jumps
    step = 0.3

    def log_prior(self, signals: Signals) -> float:
        return signals.policy.burst_odds


@dataclass(frozen=True)
class Swells(Ingredient):
    """A smooth process in place of bursts, whose size follows the kicks that they were found to have.

    It suits the peaks of a spectrum, whose logarithms are far smoother than kicks can make them.
    """

    label = "swells"
    roles = frozenset({"jumps"})
    replaces = Bursts

    def parameters(self, signals: Signals) -> list[Parameter]:
        steps = signals.features["gap"].log()
        return [
            Size("swells.variance", 2.0, 2.0),
            Size("swells.length", steps + 2, 1.0, (-1.0, 0.0, 1.0)),
        ]

    def state(self, signals: Signals) -> State:
        return Bursts().state(signals)

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        run = Bursts.runs[0] + 1
        smoothed = partial(avg_pool1d, kernel_size=run, stride=1, padding=run // 2, count_include_pad=False)
        logs = smoothed(smoothed(smoothed(values[Bursts.name]).log())) / 2  # a kink in the size is one in f
        scale = Profile(signals.places, logs, logarithmic=True)
        variance, length = values["swells.variance"], values["swells.length"].unsqueeze(-1)
        return prior.plus(Term("rbf", variance, length, scale=scale, name=self.label))

    def log_prior(self, signals: Signals) -> float:
        return signals.policy.burst_odds
