"""The fitted state of a recovery, and the mixture of Gaussian processes that it predicts with."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..devices import require_memory
from ..errors import NumericalError
from ..solvers.base import Moments
from .averaging import Draws, averaged, best_only
from .candidates import catalogue
from .features import with_features
from .realised import Realised, rows_at_once
from .search import search
from .sensors import Sensors, sensors_for
from .signals import Scaling, Signals, standardise

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..windows import Windows


@dataclass(frozen=True)
class Settings:
    """The arguments of `recover` that shape the fit. `period` is in the units of the windows."""

    weights: Any = None
    kernel: Any = "auto"
    uncertainty: str = "full"
    noise: Any = "learn"
    period: float | None = None
    solver: str = "auto"
    seed: int = 0
    sensors: Sensors | None = None  # in place of the usual prior over learnt weights


@dataclass(frozen=True)
class Ensemble:
    """Weighted draws for B problems of S members each. Points and results are in the caller's units."""

    signals: Signals
    scaling: Scaling
    draws: tuple[Draws, ...]
    hypotheses: tuple[str, ...]  # the names that `Draws.hypothesis` indexes
    solver: str = "auto"

    def models(self, queries: int = 0) -> Iterator[tuple[Draws, Realised]]:
        """The draws, a few at a time, with their models."""
        for draws in self.draws:
            length = rows_at_once(draws.candidate, self.signals)
            for start in range(0, len(draws), length):
                part = draws[start : start + length]
                yield (
                    part,
                    Realised.of(
                        part.candidate, part.values, self.signals.take(part.signal), self.solver, queries
                    ),
                )

    def moments(self, x: Float[Tensor, "P D"]) -> Moments:
        """(B, S, P) mean and variance, the latter with the disagreement between the draws."""
        x = self._standard(x)
        first, second = x.new_zeros(2, *self.signals.y.shape[:2], len(x))
        for draws, model in self.models(len(x)):
            mean, variance = model.moments(x)
            share = draws.probability[:, None, None]
            first.index_add_(0, draws.signal, share * mean)
            second.index_add_(0, draws.signal, share * (variance + mean.square()))
        level, scale = self.scaling.level.unsqueeze(-1), self.scaling.scale.unsqueeze(-1)
        return Moments(level + scale * first, scale.square() * (second - first.square()).clamp_min(0))

    def covariance(self, x: Float[Tensor, "P D"]) -> Float[Tensor, "B S P P"]:
        centre = self._standard_values(self.moments(x).mean)
        x, total = self._standard(x), None
        for draws, model in self.models(len(x)):
            offset = model.moments(x).mean - centre[draws.signal]
            part = model.covariance(x) + offset.unsqueeze(-1) * offset.unsqueeze(-2)
            total = part.new_zeros(len(centre), *part.shape[1:]) if total is None else total
            total.index_add_(0, draws.signal, draws.probability[:, None, None, None] * part)
        assert total is not None
        return self.scaling.scale[..., None, None].square() * total

    def sample(self, x: Float[Tensor, "P D"], count: int, generator: torch.Generator | None) -> Tensor:
        """(count, B, S, P) joint draws, each from a component picked by its probability."""
        x, problems = self._standard(x), len(self.signals)
        tickets = torch.rand(problems, count, dtype=x.dtype, generator=generator).to(x.device)
        passed, samples = x.new_zeros(problems), x.new_zeros(problems, count, self.signals.y.shape[1], len(x))
        for draws, model in self.models(len(x)):
            earlier = (draws.signal.unsqueeze(-1) == draws.signal).tril(-1).double() @ draws.probability
            low = (passed[draws.signal] + earlier).unsqueeze(-1)
            passed.index_add_(0, draws.signal, draws.probability)
            picked = (tickets[draws.signal] >= low) & (
                tickets[draws.signal] < low + draws.probability[:, None] + 1e-12
            )
            if most := int(picked.sum(-1).max()):
                row, column = picked.nonzero().unbind(-1)
                drawn = model.sample(x, most, generator)
                samples[draws.signal[row], column] = drawn[picked.cumsum(-1)[row, column] - 1, row]
        return self.scaling.level.unsqueeze(-1) + self.scaling.scale.unsqueeze(-1) * samples.movedim(1, 0)

    def mean_weights(self) -> Float[Tensor, "#N M"]:
        """For one signal: the posterior mean of its weights, or those given, as the caller ordered them."""
        if self.signals.weights is None:
            return torch.stack([draws.probability @ draws.values["weights"] for draws in self.draws]).sum(0)
        weights = self.signals.weights[0, 0] * self.scaling.gain
        return weights[0] if len(weights) == 1 else weights[self.scaling.order.argsort()]

    def observations(self) -> Float[Tensor, " N"]:
        """For one signal: y over the sum of its weights, and so on the scale of f, in the caller's order."""
        signals = self.signals
        totals = 1.0 if signals.weights is None else signals.weights[0, 0].sum(-1)
        y = (signals.y[0, 0] / totals).nan_to_num(torch.nan, torch.nan, torch.nan)
        y = y.masked_fill(signals.mask[0, 0] == 0, torch.nan)
        return (self.scaling.level[0] + self.scaling.scale[0] * y)[self.scaling.order.argsort()]

    def _standard(self, x: Tensor) -> Tensor:
        return (x - self.scaling.origin) / self.scaling.unit

    def _standard_values(self, f: Tensor) -> Tensor:
        return (f - self.scaling.level.unsqueeze(-1)) / self.scaling.scale.unsqueeze(-1)


def fit_ensemble(windows: Windows, y: Float[Tensor, "B S N"], settings: Settings) -> Ensemble:
    """The whole fit, on the device of `y`, for checked observations through unbatched windows.

    A problem that no model gives a finite likelihood gets no draws. If all are such, that is an error.
    """
    with torch.inference_mode(False), torch.no_grad():
        what = f"Recovering {windows.count:,} observations of {windows.size:,} measurements"
        remedy = "Drop the measurements whose weights are negligible, or recover the signal in parts."
        require_memory(300 * windows.count * windows.size, y.device, what, remedy)
        signals, scaling = standardise(windows, y, settings.weights, settings.noise)
        return fit_signals(with_features(signals), scaling, settings)


def fit_signals(signals: Signals, scaling: Scaling, settings: Settings) -> Ensemble:
    """The fit from standardised signals with their features."""
    with torch.inference_mode(False), torch.no_grad():
        sensors = settings.sensors
        if sensors is None and signals.weights is None:
            sensors = sensors_for(signals.windows, settings.weights or "symmetric")
        found = search(
            signals, sensors, catalogue(settings.kernel, settings.period, signals, scaling), settings.solver
        )
        if not any(modes.evidence.isfinite().any() for modes in found):
            raise NumericalError(
                "No model gives these observations a finite likelihood. Check that the kernel is positive "
                "definite and that the weights are not all zero."
            )
        draws = averaged(found, settings.seed) if settings.uncertainty == "full" else best_only(found)
    return Ensemble(
        signals, scaling, tuple(draws), ("known",) if sensors is None else sensors.names, settings.solver
    )
