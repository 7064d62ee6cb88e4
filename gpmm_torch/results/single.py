"""What `recover` returns for one signal."""

from __future__ import annotations

import html
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..containers import Kind, caller_locations, index_of
from ..devices import ignoring_default_device
from ..errors import ShapeError
from ..files import PathLike
from ..model import GPMM
from ..noise import checked_variance
from ..prediction import Prediction
from ..recovery.ensemble import Ensemble
from ..recovery.parts import Part
from ..storage import Saved, save
from ..weights import fixed_weights
from ..windows import Windows, as_windows
from .figures import plot_recovery
from .predictive import Predictive
from .summarising import summarise
from .summary import Summary
from .to_model import likeliest_model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Recovery:
    """One recovered signal, from `recover`. All that it gives is in the caller's units and kind of array.

    Attributes:
        metadata: A dict for anything of yours that JSON can hold. It is saved with the result.

    Example:
        >>> t = np.arange(30)
        >>> y = np.sin(t / 3) + np.random.default_rng(0).normal(0, 0.02, 30)
        >>> result = gt.recover(gt.Windows.sliding(t, 3), y, [0.25, 0.5, 0.25], "matern52")
        >>> result.weights.tolist()
        [0.25, 0.5, 0.25]
    """

    def __init__(self, windows: Windows, ensemble: Ensemble, kind: Kind) -> None:
        self._windows, self._ensemble, self._kind = windows, ensemble, kind
        self._summary: Summary | None = None
        self._last: Predictive | None = None
        #: Anything of yours that JSON can hold. It is saved with the result.
        self.metadata: dict[str, Any] = {}

    @ignoring_default_device()
    def predict(self, x: Any = None) -> Prediction:
        """The signal at the points x, (P,) or (P, D); by default where the observations are dated.

        Example:
            >>> result.predict(np.linspace(0, 29, 100)).mean.shape
            (100,)
        """
        x = caller_locations(self._windows, self._windows.positions) if x is None else x
        return self._at(x).prediction(partial(self._kind.present, x))

    @ignoring_default_device()
    def observe(self, windows: Any, weights: Any = "sum", noise: Any = 0.0) -> Prediction:
        """Other totals or means of the signal: one for each of `windows`, labelled by where it is dated.

        `weights` is "sum", "mean" or an array. Give the variance `noise` to predict a noisy reading.

        Example:
            >>> thirds = gt.Windows.intervals([0, 10, 20], [10, 20, 30], step=1)
            >>> result.observe(thirds, "mean").stddev.shape
            (3,)
        """
        given = as_windows(windows)
        if given.batch_shape:
            raise ShapeError(f"The windows have batch shape {tuple(given.batch_shape)}. Give one set.")
        new = self._windows.beside(given)
        values = torch.atleast_2d(fixed_weights(weights, new)).detach().to(new.device, torch.float64)
        variance = checked_variance(noise, "noise", new.count).detach().to(values).expand(new.count)
        joint = _Joint(Predictive.through(self._ensemble, new, values), variance)
        dates = given.positions if given.labels is None else given.labels.unsqueeze(-1)
        return joint.prediction(partial(self._kind.present, caller_locations(given, dates)))

    @ignoring_default_device()
    def to_frame(self, x: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A table indexed by x, of mean, stddev, lower and upper.

        Without `x` it has every step of windows that are periods, and else a row for each observation.

        Example:
            >>> list(result.to_frame(level=0.8))
            ['mean', 'stddev', 'lower', 'upper']
        """
        import pandas as pd

        x = caller_locations(self._windows, steps_of(self._windows)) if x is None else x
        prediction = self._at(x).prediction(Kind().plain)
        columns = {
            "mean": prediction.mean,
            "stddev": prediction.stddev,
            **prediction.interval(level)._asdict(),
        }
        return pd.DataFrame(columns, index_of(x, len(prediction.mean)))

    @ignoring_default_device()
    def to_model(self) -> GPMM:
        """The likeliest component as a `GPMM` in the caller's units, to train further or to embed.

        It predicts as a result with `uncertainty="fixed"` does.

        Example:
            >>> layer = gt.RecoveryLayer.from_model(result.to_model())
        """
        return likeliest_model(self._windows, self._ensemble)

    @property
    def weights(self) -> Any:
        """The posterior mean of the (M,) weights, or the weights as they were given."""
        return self._kind.array(self._ensemble.mean_weights()[0])

    @ignoring_default_device()
    def summary(self) -> Summary:
        """The weights, noise and kernels found, checks on the fit, and warnings. Print it.

        docs/tutorial.md explains each line, and docs/recover.md lists the fields.

        Example:
            >>> result.summary().observations
            30
            >>> print(result.summary())
            observations   30
            weights        as given
            ...
        """
        if self._summary is None:
            self._summary = summarise(self._windows, self._ensemble)
        return self._summary

    @ignoring_default_device()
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

        Example:
            >>> figure = result.plot("recovery.png", xlabel="seconds")
        """
        ylabel = None if (name := self._kind.name if ylabel is None else ylabel) is None else str(name)
        fit = Part(self._windows, self._ensemble, (0,))
        labels = {"xlabel": xlabel, "ylabel": ylabel, "title": title}
        return plot_recovery(fit, self.predict, self.summary, path, at, labels)

    def save(self, path: PathLike, metadata: dict[str, Any] | None = None) -> None:
        """Write everything to one file, for `load`. `metadata` defaults to the result's own.

        Example:
            >>> result.save("fit.gpmm", metadata={"unit": "mV"})
        """
        save(replace(self._saved(), metadata=self.metadata if metadata is None else metadata), path)

    def _at(self, x: Any) -> _Joint:
        """The last one is kept, as the same points are often asked for again."""
        predictive = Predictive.at(self._ensemble, self._windows.query(x))
        if self._last is None or not torch.equal(self._last.points, predictive.points):
            self._last = predictive
        return _Joint(self._last)

    def _saved(self) -> Saved:
        return Saved("recovery", self._kind, self._windows, (Part(self._windows, self._ensemble, (0,)),))

    def __repr__(self) -> str:
        ensemble, windows = self._ensemble, self._windows
        weights = "given" if all(each.weights is None for each in ensemble.components) else "learnt"
        return (
            f"Recovery({int(ensemble.signals.mask.sum()):,} observations of {windows.size:,} measurements, "
            f"weights {weights}, likeliest prior {ensemble.likeliest().label!r})"
        )

    def _repr_html_(self) -> str:
        return f"<strong>Recovery</strong><pre>{html.escape(str(self.summary()))}</pre>"


def steps_of(windows: Windows) -> Tensor:
    """Every step of windows that are periods, and otherwise where the observations are dated."""
    are_periods = windows.measure is not None and not windows.continuous and windows.dims == 1
    return windows.sites.points if are_periods and windows.sites is not None else windows.positions


@dataclass(frozen=True)
class _Joint:
    """A predictive of one signal, with any independent `noise`."""

    predictive: Predictive
    noise: Tensor | None = None

    def prediction(self, present: Any) -> Prediction:
        mean, variance = (values[0, 0] for values in self.predictive.moments)
        if self.noise is not None and self.noise.any():
            return Prediction(mean, variance + self.noise, self, present)
        return Prediction(mean, variance, self, present, lambda share: self.predictive.quantile(share)[0, 0])

    def covariance(self) -> Tensor:
        covariance = self.predictive.covariance()[0, 0]
        return covariance if self.noise is None else covariance + self.noise.diag()

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        deviations = (self.predictive.sample(count, generator) - self.predictive.moments.mean)[:, 0, 0]
        if self.noise is None:
            return deviations
        normal = torch.randn(deviations.shape, dtype=deviations.dtype, generator=generator)
        return deviations + self.noise.sqrt() * normal.to(deviations.device)
