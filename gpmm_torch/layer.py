"""Recovery as one differentiable step of a larger torch model."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from .devices import rounds_products
from .errors import InputError, ShapeError
from .inputs import as_tensor
from .links import link_module
from .means import Indicators
from .model import (
    GPMM,
    in_float64,
    prepared,
    process_of,
    require_batches,
    require_linkable,
    require_parts,
    warn_of_coarse_quadrature,
    with_later_parts,
)
from .noise import checked_variance, measurement_noise_module, require_discrete, variance_module
from .observations import Rows, checked_observations
from .pickling import PicklesPriors
from .posterior import Posterior, report_jitter
from .prediction import Prediction
from .process import Process
from .sensors import is_several, joined, response_of, stack
from .snapshot import map_tensors
from .solvers.choose import require_solver_name
from .weights import default_weights, fixed_weights, weights_module
from .windows import Windows, as_windows

if TYPE_CHECKING:
    from jaxtyping import Float


class RecoveryLayer(PicklesPriors, nn.Module):
    """Maps (*batch, N) observations to the `Prediction` of the latent signal at the points `at`.

    Choose this to train the sensor and the kernel together with a network. All the signals share the
    layer's parameters, and so one factorisation, unless a part has a batch shape of its own. Nothing is
    rescaled, and nothing is kept between calls.

    Args:
        windows: `Windows`, or the (N, M) locations. An `nn.Parameter` is learnt. Or a list of
            `Observations`, one for each of several sensors, whose y is not used.
        at: The (P,) or (P, D) points. An `nn.Parameter` is learnt. None is where the observations are dated.
        kernel, weights, noise, measurement_noise, mean, link, indicators, solver: As for `GPMM`. A learnt
            variance starts at 0.05 and a knee at one, which suits signals of about unit size.
        dtype: The precision of the parameters and the solve. Results have the precision of y.

    Example:
        >>> layer = gt.RecoveryLayer(gt.Windows.sliding(torch.arange(32.0), 5), at=torch.linspace(0, 31, 63))
        >>> y = torch.randn(16, 32)
        >>> round(layer.noise.item(), 2)
        0.05
    """

    at: nn.Parameter | None
    weights: Any
    noise_model: Any
    _points: Tensor | None
    _like: Tensor  # empty, on the layer's device and of its dtype

    def __init__(
        self,
        windows: Any,
        at: Any = None,
        kernel: Kernel | None = None,
        weights: Any = None,
        noise: Any = "learn",
        measurement_noise: Any = 0.0,
        mean: nn.Module | None = None,
        *,
        link: Any = None,
        indicators: Any = None,
        solver: str = "auto",
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        require_solver_name(solver)
        self.sensors = None
        if is_several(windows):
            given = {"weights": weights is not None, "noise": not isinstance(noise, str)}
            windows, _, self.sensors = stack(windows, False, **given)
        self.locations = windows if isinstance(windows, nn.Parameter) else None
        windows = as_windows(windows if self.locations is None else self.locations.detach())
        require_parts(kernel, mean, dtype, windows.dims)
        self.windows, self.solver = windows, solver
        points = None if at is None else windows.query(at)
        # Fixed points are no buffer, so that they stay in float64 as the locations do.
        self.at, self._points = (at, None) if isinstance(at, nn.Parameter) else (None, points)
        self.kernel = ScaleKernel(RBFKernel()) if kernel is None else kernel
        weights = default_weights(windows) if weights is None else weights
        self.weights, self.mean = None if self.sensors else weights_module(weights, windows), mean
        self._rule = weights if isinstance(weights, str) and weights in ("mean", "sum") else None
        one = torch.ones((), dtype=dtype)
        self.noise_model = None if self.sensors else variance_module(noise, "noise", windows.count, one)
        self.measurement_noise_model = measurement_noise_module(measurement_noise, one.clone())
        self.link = link_module(link, one)
        self.indicators = None if indicators is None else Indicators(indicators, windows)
        require_linkable(self)
        self.register_buffer("_like", torch.empty(0), persistent=False)
        self.to(windows.device, dtype)

    @classmethod
    def from_model(cls, model: GPMM, at: Any = None) -> RecoveryLayer:
        """A layer that starts from a copy of a model's parts, without its y.

        Example:
            >>> model = gt.GPMM(gt.Windows.sliding(torch.arange(32.0), 5), y[0], weights="mean")
            >>> gt.RecoveryLayer.from_model(model)(y)
            Prediction(shape=(16, 32))
        """
        if not isinstance(model, GPMM):
            raise InputError(f"from_model needs a GPMM, not a {type(model).__name__}. Use result.to_model().")
        layer = cls(model.windows, at, weights="mean", solver=model.solver, dtype=model.y.dtype)
        if model.sensors is not None:
            layer.weights = layer.noise_model = None
        for name, part in model.named_children():
            setattr(layer, name, copy.deepcopy(part))
        layer._rule = None
        return layer

    @property
    def noise(self) -> Tensor:
        """The variance of η."""
        return response_of(self).noise.squeeze(-1)

    @torch.compiler.disable  # the choice of solver depends on values, which a graph would freeze
    def forward(
        self,
        y: Any,
        at: Any = None,
        *,
        windows: Any = None,
        weights: Any = None,
        noise: Any = None,
        indicators: Any = None,
    ) -> Prediction:
        """Call the layer for the `Prediction` of the signals behind y.

        Any other argument replaces the layer's own for this call, and gets a gradient.

        Args:
            y: The (*batch, N) observations. NaN marks a missing one. For several sensors, a list of each
                one's, or all of them in turn.
            at: (P,) points, or (*batch, P) for each signal its own.
            windows: `Windows`, or (*batch, N, M) locations.
            weights: Values that broadcast against (*batch, N, M). So one row for each signal is (B, 1, M).
            noise: Variances that broadcast against (*batch, N). So one for each signal is (B, 1).
            indicators: (x, values), with values (K, J), or (*batch, K, J) for each signal its own.

        Example:
            >>> layer(y).mean.shape
            torch.Size([16, 63])
            >>> layer(y, at=[3.5], noise=0.01).mean.shape
            torch.Size([16, 1])
        """
        y = self._joined(y)
        present = partial(_cast, self._result_like(y))
        with _full_precision(self._like.device):
            process, rows = self._problem(y, windows, weights, noise, indicators)
            warn_of_coarse_quadrature(rows.windows, process.latent)
            at = self.at if at is None else at
            points = self._points if at is None else self.windows.query(at)
            points = rows.windows.positions if points is None else points.to(self._like.device)
            inner = Posterior(process, rows, self.solver).at(points)
        joint = _Joint(inner, self._like.device)
        return Prediction(inner._mean, inner._variance, joint, present, inner._quantile)

    @torch.compiler.disable
    def log_marginal_likelihood(
        self, y: Any, *, windows: Any = None, weights: Any = None, noise: Any = None, indicators: Any = None
    ) -> Float[Tensor, "*batch"]:
        """log p(y), in total over each signal's observations, and in the layer's own precision.

        Example:
            >>> layer.log_marginal_likelihood(y).shape
            torch.Size([16])
        """
        y = self._joined(y)
        with _full_precision(self._like.device):
            process, rows = self._problem(y, windows, weights, noise, indicators)
            value, jitter = process.log_likelihood(rows, self.solver)
        report_jitter(jitter)
        return value.to(self._result_like(y).device, self._like.dtype)

    @torch.compiler.disable
    def loss(
        self, y: Any, *, windows: Any = None, weights: Any = None, noise: Any = None, indicators: Any = None
    ) -> Tensor:
        """Minus the log of the marginal likelihood and of any GPyTorch priors, per observation.

        Example:
            >>> optimiser = torch.optim.Adam(layer.parameters(), 0.01)
            >>> (before := layer.loss(y)).backward()
            >>> optimiser.step()
            >>> bool(layer.loss(y) < before)
            True
        """
        y, given = self._joined(y), {"windows": windows, "weights": weights, "noise": noise}
        values = self.log_marginal_likelihood(y, indicators=indicators, **given)
        named = gpytorch.Module.named_priors(self)
        # A prior is looked up by its name, since a replica has a copy of it but lists the original.
        priors = [
            getattr(module, name.split(".")[-1]).log_prob(read(module)).sum()
            for name, module, _, read, _ in named
        ]
        seen = ~as_tensor(y, "y").isnan()
        count = seen.to(values.device).expand(*values.shape, -1).sum()
        return -(values.sum() + sum(prior.to(values.device) for prior in priors)) / count

    def _joined(self, y: Any) -> Any:
        if self.sensors is None or not isinstance(y, list | tuple):
            return y
        ys, counts = (
            [torch.atleast_1d(as_tensor(each, "y")) for each in y],
            [each.count for each in self.sensors],
        )
        if (given := [each.shape[-1] for each in ys]) != counts:
            raise ShapeError(f"The sensors have {counts} observations, but y has {given}. Give each its own.")
        return joined(ys)

    def _problem(
        self, y: Any, windows: Any, weights: Any, noise: Any, indicators: Any
    ) -> tuple[Process, Rows]:
        like, rows = self._like, self._rows(y, windows, weights, noise)
        indicators = (
            self.indicators
            if indicators is None
            else Indicators(indicators, rows.windows, self.windows.clock)
        )
        if indicators is not None:
            require_batches({"y": rows.y.shape[:-1], "indicators": indicators.signals})
        process = process_of(self, like.dtype, indicators)
        if rounds_products(
            like.device
        ):  # TF32 would spoil the bands, and no switch reaches the backward pass
            process, rows = in_float64(process, rows)
        return prepared(process, rows, self.solver)

    def _rows(self, y: Any, windows: Any, weights: Any, noise: Any) -> Rows:
        like, own = self._like, self.windows
        if own.device != like.device:  # in a replica under DataParallel, which moves only tensors
            own = own.to(like.device)
        windows = self.locations if windows is None else windows
        if windows is not None and self.sensors is not None:
            raise InputError("Several sensors keep their own windows. For others, build another layer.")
        if windows is not None:
            own = own.beside(windows if isinstance(windows, Windows) else Windows(windows, own.dims))
            weights = self._rule if weights is None else weights
        response = response_of(self)
        weights, noise = (
            response.weights if weights is None else weights,
            response.noise if noise is None else noise,
        )
        y = checked_observations(y, own).to(like) - response.offset
        extra = None if self.measurement_noise_model is None else self.measurement_noise_model().squeeze(-1)
        if extra is not None:
            require_discrete(own)
        missing = y.isnan()
        weights = torch.atleast_2d(fixed_weights(weights, own)).to(like)
        noise = checked_variance(noise, "noise", own.count).to(like)
        shapes = {"y": y.shape[:-1], "windows": own.batch_shape, "kernel": self.kernel.batch_shape}
        require_batches(shapes | {"weights": weights.shape[:-2], "noise": noise.shape[:-1]})
        return Rows(
            own, y.masked_fill(missing, 0.0), ~missing if missing.any() else None, weights, noise, extra
        )

    def _result_like(self, y: Any) -> Tensor:
        """Autocast's half precision is for matrix products. Like its own solvers, we answer in float32."""
        if not isinstance(y, Tensor):
            return self._like
        dtype = y.dtype if y.is_floating_point() else self._like.dtype
        if _has_autocast(y.device) and torch.is_autocast_enabled(y.device.type):
            dtype = torch.promote_types(dtype, torch.float32)
        return y.new_empty(0, dtype=dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        target = fn(self._like)
        if target.dtype not in (torch.float32, torch.float64):  # a parent's .half() cannot hold a factor
            return self._apply(lambda tensor: tensor.to(target.device), recurse)
        self.windows = map_tensors(self.windows, fn)
        self._points = None if self._points is None else self._points.to(target.device)
        return super()._apply(fn, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_later_parts(state))

    def extra_repr(self) -> str:
        return f"{self.windows!r}, solver={self.solver!r}"


@dataclass(frozen=True)
class _Joint:
    """Computed on request, which may be under autocast."""

    inner: Prediction
    device: torch.device

    @torch.compiler.disable
    def covariance(self) -> Tensor:
        with _full_precision(self.device):
            return self.inner._joint.covariance()

    @torch.compiler.disable
    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        with _full_precision(self.device):
            return self.inner._joint.deviations(count, generator)


def _cast(like: Tensor, values: Tensor, pointwise: bool) -> Tensor:
    return values.to(like)


def _has_autocast(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda", "xpu", "mps")


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if _has_autocast(device) else contextlib.nullcontext()
