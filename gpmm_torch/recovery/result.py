"""What `recover` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import ShapeError
from ..prediction import Prediction
from ..windows import Windows
from .ensemble import Ensemble
from .kinds import Kind


class Recovery:
    """One recovered signal. Everything it gives is in the caller's units and kind of array."""

    def __init__(self, windows: Windows, ensemble: Ensemble, kind: Kind) -> None:
        self._windows, self._ensemble, self._kind = windows, ensemble, kind

    def predict(self, x: Any = None) -> Prediction:
        """The signal at the points x, (P,) or (P, D); by default where the observations are dated."""
        x = caller_locations(self._windows, self._windows.positions) if x is None else x
        points = self._windows.query(x).detach()
        if points.dim() > 2:
            raise ShapeError(
                f"x describes points of shape {tuple(points.shape[:-1])}. Flatten it to one list."
            )
        with torch.no_grad():
            mean, variance = (values[0, 0] for values in self._ensemble.moments(points))
        return Prediction(
            mean, variance, _Joint(self._ensemble, points, mean), partial(self._kind.present, x)
        )

    @property
    def weights(self) -> Any:
        """The posterior mean of the (M,) weights, or the weights as they were given."""
        ensemble = self._ensemble
        known = ensemble.signals.weights
        if known is None:
            return self._kind.array(
                sum(draws.probability @ draws.values["weights"] for draws in ensemble.draws)
            )
        weights = known[0, 0] * ensemble.scaling.gain
        return self._kind.array(
            weights[0] if len(weights) == 1 else weights[ensemble.scaling.order.argsort()]
        )


def caller_locations(windows: Windows, points: Tensor) -> Any:
    """(P, D) points as the numbers or times that the windows were given in."""
    values, zone = windows.clock.values(points.squeeze(-1)), windows.clock.zone
    if zone is None:
        return values
    import pandas as pd

    return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)


@dataclass(frozen=True)
class _Joint:
    ensemble: Ensemble
    points: Tensor
    mean: Tensor

    @torch.no_grad()
    def covariance(self) -> Tensor:
        return self.ensemble.covariance(self.points)[0, 0]

    @torch.no_grad()
    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.ensemble.sample(self.points, count, generator)[:, 0, 0] - self.mean
