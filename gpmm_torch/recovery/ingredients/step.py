"""A prior for one sharp change."""

from __future__ import annotations

from dataclasses import dataclass

from ...kernels.neural import neural_latent
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Values


@dataclass(frozen=True)
class Step(Ingredient):
    """One sharp change, by the neural-network kernel."""

    label = "nn"

    def parameters(self, signals: Signals) -> list[Parameter]:
        span = signals.features["span"]
        origin = signals.features.get("jump.origin", span / 2)
        return [
            Parameter("step.variance", 0.0, 2.0),
            Parameter("step.length", -1.0, 2.5, (-1.0, 0.0, 1.0, 2.0)),
            Parameter(
                "step.origin", origin, 1 + signals.features["width"] / 2, tuple(k / 6 for k in range(-4, 5))
            ),
            Parameter("step.bias", 0.0, 1.5),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        step = (values[f"step.{name}"] for name in ("variance", "length", "origin", "bias"))
        return prior.with_latent(neural_latent(*step).plus(*prior.process.latent.terms))
