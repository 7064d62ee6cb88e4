"""What `recover` returns for one signal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import ShapeError
from ..files import PathLike
from ..prediction import Prediction
from ..windows import Windows
from .ensemble import Ensemble
from .kinds import Kind
from .summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Recovery:
    """One recovered signal. Everything it gives is in the caller's units and kind of array."""

    def __init__(self, windows: Windows, ensemble: Ensemble, kind: Kind) -> None:
        self._windows, self._ensemble, self._kind = windows, ensemble, kind
        self._summary: Summary | None = None
        #: Anything of yours that JSON can hold. It is saved with the result.
        self.metadata: dict[str, Any] = {}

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
        return self._kind.array(self._ensemble.mean_weights())

    def summary(self) -> Summary:
        """The weights, noise and kernels found, checks on the fit, and warnings. Print it."""
        if self._summary is None:
            with torch.no_grad():
                self._summary = summarise(self._ensemble, self._windows.clock.origin is not None)
        return self._summary

    def plot(
        self,
        path: PathLike | None = None,
        *,
        at: Any = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        title: str | None = None,
    ) -> Figure:
        """The observations, the recovery at the points `at` with its band, the weights and the spectra.

        With a `path` the figure is saved there. Without, it is a pyplot figure, for `show` or a notebook.
        """
        from ..analysis.overview import plot_recovery

        ylabel = None if (name := self._kind.name if ylabel is None else ylabel) is None else str(name)
        return plot_recovery(self, path, at, xlabel, ylabel, title)

    def save(self, path: PathLike, metadata: dict[str, Any] | None = None) -> None:
        """Write everything to one file, for `load`. `metadata` defaults to the result's own."""
        from .storage import save

        save(self, path, metadata)

    def __repr__(self) -> str:
        return f"Recovery({self._windows!r})"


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
