"""The whole fit: take out the units, search for the optima, and draw around them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import NumericalError
from ..windows import Windows
from .arguments import Settings
from .averaging import averaged, best_only
from .candidates import catalogue
from .ensemble import Ensemble, completed
from .features import with_features
from .search import search
from .sensors import sensors_for
from .signals import Scaling, Signals, standardise

if TYPE_CHECKING:
    from jaxtyping import Float


@torch.inference_mode(False)
@torch.no_grad()
def fit_ensemble(windows: Windows, y: Float[Tensor, "B S N"], settings: Settings) -> Ensemble:
    """On the device of `y`, for checked observations through unbatched windows.

    A problem that no model gives a finite likelihood gets no components. If all are such, that is an error.
    """
    signals, scaling = standardise(windows, y, settings.weights, settings.noise)
    return fit_signals(with_features(signals), scaling, settings)


@torch.inference_mode(False)
@torch.no_grad()
def fit_signals(signals: Signals, scaling: Scaling, settings: Settings) -> Ensemble:
    """The fit from standardised signals with their features."""
    sensors = settings.sensors
    if sensors is None and signals.weights is None:
        sensors = sensors_for(signals.windows, settings.weights or "symmetric")
    priors = catalogue(settings.kernel, settings.period, signals, scaling)
    found = search(signals, sensors, priors, settings.solver)
    if not any(modes.evidence.isfinite().any() for modes in found):
        raise NumericalError(
            "No model gives these observations a finite likelihood. Check that the kernel is positive "
            "definite and that the weights are not all zero."
        )
    components = averaged(found, settings.seed) if settings.uncertainty == "full" else best_only(found)
    names = ("known",) if sensors is None else sensors.names
    return Ensemble(completed(signals, None, None), scaling, tuple(components), names, settings.solver)
