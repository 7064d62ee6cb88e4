"""The whole fit: take out the units, search for the optima, and draw around them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import NumericalError
from ..transfers import sent
from ..windows import Windows
from .arguments import Settings, are_separate
from .averaging import averaged, best_only
from .candidates import catalogue
from .ensemble import Ensemble, completed
from .features import with_features
from .scaling import Scaling, standardise
from .search import search
from .sensors import sensors_for
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float


@torch.inference_mode(False)
@torch.no_grad()
def fit_ensemble(windows: Windows, y: Float[Tensor, "B S N"], settings: Settings) -> Ensemble:
    """On the device of `y`, for checked observations through unbatched windows.

    A problem that no model gives a finite likelihood gets no components. If all are such, that is an error.
    """
    signals, scaling = standardise(windows.on_host, y.cpu(), settings)
    return fit_signals(*sent((with_features(signals), scaling), y.device), settings)


@torch.inference_mode(False)
@torch.no_grad()
def fit_signals(signals: Signals, scaling: Scaling, settings: Settings) -> Ensemble:
    """The fit from standardised signals with their features."""
    sensors = settings.sensors
    if sensors is None and signals.weights is None:
        sensors = sensors_for(signals.windows, settings.weights or "symmetric")
    priors = catalogue(settings, signals, scaling)
    priors = priors if signals.y.shape[1] == 1 else priors.gaussian()
    found = search(signals, sensors, priors, settings.solver)
    if not any(modes.evidence.isfinite().any() for modes in found):
        raise NumericalError(
            "No model gives these observations a finite likelihood. Check that the kernel is positive "
            "definite and that the weights are not all zero."
        )
    components = (
        averaged(found, priors.cycles, settings.seed) if settings.uncertainty == "full" else best_only(found)
    )
    names = ("known",) if sensors is None else sensors.names
    ensemble = Ensemble(completed(signals), scaling, tuple(components), names, settings.solver)
    if not signals.partly_exact or signals.windows.dims > 1:
        return ensemble
    separate = signals.exact and signals.weights is not None and are_separate(signals.windows.on_host)
    return replace(ensemble, exact=signals.features["noisy"][0, 0] == 0, separate=separate)
