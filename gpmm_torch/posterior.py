"""The latent signal given the observations: factorise once, predict many times."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from . import gamma
from .errors import InputError, JitterWarning, NumericalError, ShapeError
from .kernels.assembly import Mixture, variances
from .noise import checked_variance
from .observations import Rows
from .prediction import Prediction
from .process import Conditional, Process
from .snapshot import map_tensors
from .solvers.base import Moments
from .solvers.cholesky import draw, inverse
from .solvers.regression import Regressed
from .weights import fixed_weights
from .windows import as_windows

if TYPE_CHECKING:
    from jaxtyping import Float


class Posterior(nn.Module):
    """A model's posterior with its factorisation, from `GPMM.posterior()`.

    It keeps the parameter values it was made with, so later training leaves it as it is. Gradients
    flow through it to the model; make it under `torch.no_grad()` when none are needed.

    Example:
        >>> month, sales = np.arange(12), np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8])
        >>> quarters = gt.Windows.intervals(month[::3], month[::3] + 3, step=1)
        >>> totals = 2 * sales.reshape(4, 3).sum(1)
        >>> model = gt.GPMM(quarters, totals, weights="sum", noise=1e-6, indicators=(month, sales))
        >>> with torch.no_grad():
        ...     posterior = model.posterior()
        >>> posterior.jitter.item(), round(posterior.coefficients.mean.item(), 2)
        (0.0, 2.0)
    """

    def __init__(self, process: Process, rows: Rows, solver: str = "auto") -> None:
        super().__init__()
        self._process, self._rows, self._solver = process, rows, solver
        self._condition()
        report_jitter(self.jitter)

    def _condition(self) -> None:
        self._conditional = Conditional(self._process, self._rows, self._solver)

    @property
    def jitter(self) -> Float[Tensor, "*batch"]:
        """What was added to the diagonal of K_y, as a share of it. Zero when none was needed."""
        return self._conditional.conditioned.jitter

    @property
    def coefficients(self) -> Moments:
        """The `mean` and `variance` of each indicator's coefficient, (*batch, J), in the caller's units."""
        fitted, regressors = self._conditional.conditioned, self._process.regressors
        if not isinstance(fitted, Regressed) or regressors is None:
            raise InputError("This model has no indicators. Give it indicators=.")
        spread = regressors.spread
        mean, variance = fitted.coefficients[..., 0], inverse(fitted.lower).diagonal(0, -2, -1)
        count = spread.shape[-1]
        return Moments(
            *torch.broadcast_tensors(mean[..., :count] / spread, variance[..., :count] / spread**2)
        )

    def forward(self, x: Any) -> Prediction:
        """Call the posterior for f at the points x: (P,) or (P, D), after any batch dimensions.

        Example:
            >>> posterior([0, 5]).mean.round().tolist()
            [6.0, 18.0]
        """
        return self.at(self._rows.windows.query(x))

    def at(self, points: Float[Tensor, "*batch P D"]) -> Prediction:
        """`forward` for float64 points that are known to be good: it checks and reads back nothing."""
        self._require_batch(points.shape[:-2])
        mean, variance = self._conditional.moments(points)
        link, joint = self._process.link, _AtPoints(self._conditional, points, mean)
        quantile = None if link is None else partial(_above_floor, link.floor, mean, variance)
        return Prediction(mean, variance, joint, quantile=quantile)

    def observe(self, windows: Any, weights: Any = None, noise: Any = None) -> Prediction:
        """New observations through `windows`, with both kinds of noise.

        `weights` and the variance `noise` default to the model's, if its observations share them.

        Example:
            >>> first_half = gt.Windows.intervals([0], [6], step=1)
            >>> posterior.observe(first_half, "sum").mean.round().tolist()
            [46.0]
        """
        rows, dtype = self._rows, self._rows.y.dtype
        assert rows.weights is not None
        new = rows.windows.beside(as_windows(windows))
        if weights is not None or new.measure is not None:
            weights = torch.atleast_2d(fixed_weights("mean" if weights is None else weights, new))
        elif rows.weights.shape[-2:] == (1, new.size):
            weights = rows.weights
        else:
            raise InputError("The model's weights do not carry over to these windows. Give weights=.")
        if noise is None and rows.noise.shape[-1] > 1:
            raise InputError("The model's noise differs between observations. Give noise= for the new ones.")
        noise = rows.noise if noise is None else checked_variance(noise, "noise", new.count)
        query, noise = Mixture(new, weights.to(new.device, dtype)), noise.to(new.device, dtype)
        self._require_batch(query.batch_shape)
        mean, variance = self._conditional.mixture_moments(query, measured=True)
        joint = _Observed(self._conditional, query, noise, mean.shape)
        return Prediction(mean, (variance + noise).expand_as(mean), joint)

    def _require_batch(self, shape: torch.Size) -> None:
        batch = torch.broadcast_shapes(
            self._conditional.system.batch_shape, self._conditional.residual.shape[:-1]
        )
        if any(a != b and 1 not in (a, b) for a, b in zip(shape[::-1], batch[::-1], strict=False)):
            raise ShapeError(
                f"The points have batch shape {tuple(shape)}, but the signals have {tuple(batch)}. "
                "Give one set of points for all, or one for each signal."
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._rows.y
        self._process, self._rows = map_tensors((self._process, self._rows), fn)
        if self._rows.y is not before:
            self._process = replace(
                self._process, latent=replace(self._process.latent, dtype=self._rows.y.dtype)
            )
            self._condition()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles hold the values, without the graph or the factor."""
        state = {key: value for key, value in self.__dict__.items() if key != "_conditional"}
        return state | {key: map_tensors(state[key], Tensor.detach) for key in ("_process", "_rows")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (system := state.pop("_system", None)) is not None:  # as 0.1.0 pickled it
            state["_process"] = process = Process(system.latent, state.pop("_mean"))
            y = state.pop("_residual") + process.mean_through(system.mixture)
            noises = system.noise, system.measurement_noise
            state["_rows"] = Rows(system.windows, y, system.observed, system.weights, *noises)
        super().__setstate__(state)
        self._condition()


@dataclass(frozen=True)
class _AtPoints:
    conditional: Conditional
    points: Tensor
    mean: Tensor

    def covariance(self) -> Tensor:
        return self.conditional.covariance(self.points)

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.conditional.sample(self.points, count, generator) - self.mean


@dataclass(frozen=True)
class _Observed:
    conditional: Conditional
    query: Mixture
    noise: Tensor
    shape: torch.Size

    def covariance(self) -> Tensor:
        noise = self.noise.expand(*self.noise.shape[:-1], self.shape[-1])
        return self.conditional.mixture_covariance(self.query, measured=True) + torch.diag_embed(noise)

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        prior = variances(self.conditional.system.measured, self.query) + self.noise
        return draw(self.covariance(), prior, (count, *self.shape), generator)


def _above_floor(floor: Tensor | float, mean: Tensor, variance: Tensor, probability: float) -> Tensor:
    return floor + gamma.quantile(
        mean - floor, variance, torch.full_like(mean, NormalDist().inv_cdf(probability))
    )


def report_jitter(jitter: Tensor) -> None:
    """Raise where a factorisation failed, and warn where it needed jitter. Reads one number back."""
    largest = float(jitter.max())
    if math.isnan(largest):
        raise NumericalError(
            "The covariance of the observations is not positive definite, even with jitter. Check that the "
            "kernel's parameters are finite and that no window has only zero weights; raise noise, or use "
            "float64."
        )
    if largest > 0:
        warnings.warn(
            f"The covariance of the observations is singular to rounding, so {largest:.0e} of its diagonal "
            "was added to it. A larger noise avoids this.",
            JitterWarning,
            stacklevel=3,
        )
