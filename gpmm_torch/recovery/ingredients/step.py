"""A prior for one sharp change."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ...kernels.neural import neural_latent
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Values, only_if


@dataclass(frozen=True)
class Step(Ingredient):
    """One sharp change, by the neural-network kernel."""

    roles = frozenset({"trend", "variation", "cycle", "season", "grain"})  # it stands alone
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
        return replace(prior, latent=neural_latent(*step).plus(*prior.latent.terms))

    def log_prior(self, signals: Signals) -> Tensor | float:
        share = signals.features.get("jump.share")
        return -math.inf if share is None else only_if(share > 0.7, 0.0)
