"""The Gaussian process mixture of measurements, in the caller's units."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from .devices import require_float64
from .errors import ApproximationWarning, ConvergenceWarning, InputError, ShapeError
from .inputs import as_tensor
from .kernels.latent import Latent
from .kernels.mixture import MixtureKernel
from .linearisation import at_mode
from .links import link_module
from .means import Indicators
from .noise import measurement_noise_module, require_discrete, signal_scale, variance_module
from .observations import Rows, checked_observations
from .pickling import PicklesPriors
from .posterior import Posterior, report_jitter
from .prediction import Prediction
from .process import Process
from .sensors import is_several, response_of, stack
from .snapshot import Snapshot, map_tensors
from .solvers.base import Likelihood
from .solvers.choose import require_solver_name
from .weights import weights_module
from .windows import Windows, as_windows

if TYPE_CHECKING:
    from jaxtyping import Float


class GPMM(PicklesPriors, gpytorch.Module):
    """The Gaussian process mixture of measurements, as a torch module.

    It is y_i = Σ_j w_ij (f(x_ij) + ε(x_ij)) + η_i, with f ~ GP(mean, kernel); see docs/model.md.

    Choose this to set the model yourself: nothing is rescaled, and nothing is chosen for you. For an
    answer without tuning, use `recover`.

    Args:
        windows: `Windows`, or the (..., N, M) locations. Or a list of `Observations`, one for each of
            several sensors, which then bring their own y, weights and noise.
        y: The (*batch, N) observations. NaN marks a missing one.
        kernel: Any GPyTorch kernel for f. By default, a scaled RBF kernel for each signal.
        weights: A module, an array, "symmetric", "free", "mean" or "sum".
        noise: The variance of η: "learn", a number, or one for each observation.
        measurement_noise: The variance of ε: "learn" or a number.
        mean: A module from (..., P, D) points to (..., P), such as a GPyTorch mean. None is zero.
        link: "softplus", "exp" or a `SoftplusLink` keeps f positive. The kernel and the mean are then
            those of g, with f = link(g), and the likelihood and the posterior are Laplace's approximation.
        indicators: Related series, added to the mean with coefficients that are integrated out: a Series
            or DataFrame by time or position, or (x, values). Without a `mean`, a constant joins them.
        solver: "auto" takes the fastest exact solver; a name forces one.
        dtype: The precision of the parameters and the solve. Locations stay in float64.

    Attributes:
        windows, y: The data, as `Windows` and a tensor.
        kernel, mean, link: The parts of the prior, as modules. The last two may be None.
        weights: A module. Call it for the (*batch, M) values.
        sensors: For several sensors, a module for each, with its `gain` and `offset`. Otherwise None.

    Example:
        >>> windows = gt.Windows.sliding(np.arange(40), 5)
        >>> y = (windows.locations / 2).sin().mean(-1) + 0.01 * torch.randn(40)
        >>> model = gt.GPMM(windows, y, weights="mean", noise=1e-4)
        >>> report = gt.fit(model, optimizer="lbfgs")
        >>> model.batch_shape, model.noise.item(), model.measurement_noise.item()
        (torch.Size([]), 0.0001, 0.0)
    """

    y: Tensor
    observed: Tensor | None
    weights: Any
    noise_model: Any

    def __init__(
        self,
        windows: Any,
        y: Any = None,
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
            given = {"y": y is not None, "weights": weights is not None, "noise": not isinstance(noise, str)}
            windows, y, self.sensors = stack(windows, True, **given)
        elif y is None:
            raise InputError("y is missing. Give the observations, or a list of Observations as windows.")
        windows = as_windows(windows)
        y = checked_observations(y, windows)
        batch, scale = y.shape[:-1], signal_scale(y)
        device = windows.device if y.device.type == "cpu" else y.device
        require_float64(device)
        require_parts(kernel, mean, dtype, windows.dims)
        self.windows, self.solver = windows.to(device), solver
        self.kernel = (
            ScaleKernel(RBFKernel(batch_shape=batch), batch_shape=batch) if kernel is None else kernel
        )
        self.weights = None if self.sensors else weights_module(weights, windows, batch)
        self.mean = mean
        self.noise_model = None if self.sensors else variance_module(noise, "noise", windows.count, scale)
        self.measurement_noise_model = measurement_noise_module(measurement_noise, scale)
        if self.measurement_noise_model is not None:
            require_discrete(windows)
        self.indicators = None if indicators is None else Indicators(indicators, windows)
        self.link = None
        self.register_buffer("y", y.clone())
        self.register_buffer("observed", ~y.isnan() if y.isnan().any() else None)
        self.to(device, dtype)
        require_batches(self._batch_shapes())
        if link is not None:
            self.link = link_module(link, self.levels().abs().nanmean(-1))
            require_linkable(self.to(device, dtype))
            require_batches(self._batch_shapes())

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the batch of signals. Empty for one."""
        return torch.broadcast_shapes(*self._batch_shapes().values())

    @property
    def noise(self) -> Tensor:
        """The variance of η, (*batch,), or (*batch, N) if it was given for each observation. Can be set."""
        return response_of(self).noise.squeeze(-1)

    @noise.setter
    def noise(self, value: Any) -> None:
        if self.sensors is not None:
            raise InputError(
                "Each sensor has a noise of its own. Use model.sensors[i].noise_model.set(value)."
            )
        value = as_tensor(value, "noise")
        self.noise_model.set(value.unsqueeze(-1) if self.noise_model().shape[-1] == 1 else value)

    @property
    def measurement_noise(self) -> Float[Tensor, "*batch"]:
        """The variance of ε."""
        module = self.measurement_noise_model
        return self.y.new_zeros(()) if module is None else module().squeeze(-1)

    def log_marginal_likelihood(self) -> Float[Tensor, "*batch"]:
        """log p(y), exact, in total over each signal's observations and without the priors.

        On the CPU it warns of jitter and raises if K_y cannot be factorised. On a GPU that check
        would stall every step, so it is left to `fit` and `posterior`, and a failure here is NaN.

        Example:
            >>> (-model.log_marginal_likelihood()).backward()  # for an optimiser of your own
        """
        process, rows = prepared(process_of(self, self.y.dtype), self._rows(), self.solver)
        value, jitter = process.log_likelihood(rows, self.solver)
        if jitter.device.type == "cpu":
            report_jitter(jitter)
        return value.to(self.y.dtype)

    def forward(self) -> Float[Tensor, "*batch"]:
        return self.log_marginal_likelihood()

    def evaluate(self) -> Likelihood:
        """The log marginal likelihood and the jitter it needed, for optimisers that check them later."""
        process, rows = process_of(self, self.y.dtype), self._rows()
        if process.link is None:
            return process.log_likelihood(rows, self.solver)
        process, rows, found = at_mode(*in_float64(process, rows), self.solver)
        value, jitter = process.log_likelihood(rows, self.solver)
        return Likelihood(value.masked_fill(~found, torch.nan).to(self.y.dtype), jitter)

    def log_prior(self) -> Float[Tensor, "*batch"]:
        """The GPyTorch priors on the parameters. Signals that share a parameter share its prior equally.

        Example:
            >>> model.log_prior().item()  # it has none
            0.0
        """
        total = self.y.new_zeros(self.batch_shape)
        for _, module, prior, closure, _ in self.named_priors():
            density = prior.log_prob(closure(module))
            batch = getattr(module, "batch_shape", ())
            batch = batch if density.shape[: len(batch)] == batch else ()
            density = density.reshape(*batch, -1).sum(-1)
            total = total + density * (density.numel() / total.numel())
        return total

    def posterior(self) -> Posterior:
        """The posterior at the present parameters. Keep it to predict many times from one factorisation.

        Example:
            >>> posterior = model.posterior()
            >>> posterior([10.0, 10.5]), posterior(np.arange(40))
            (Prediction(shape=(2,)), Prediction(shape=(40,)))
        """
        process, rows = map_tensors((process_of(self, self.y.dtype), self._rows()), Tensor.clone)
        warn_of_coarse_quadrature(rows.windows, process.latent)
        return Posterior(*prepared(process, rows, self.solver), self.solver)

    def predict(self, x: Any) -> Prediction:
        """The `Prediction` of the signal at the points x, (P,) or (P, D). It factorises anew at each call.

        Example:
            >>> with torch.no_grad():
            ...     peak = model.predict([np.pi]).mean  # the observations reach only 0.77
            >>> round(peak.item(), 1)
            1.0
        """
        return self.posterior()(x)

    def levels(self) -> Float[Tensor, "*batch N"]:
        """Each observation in the units of f, without a gradient: y over the sum of its sensor's weights."""
        weights, _, offset = response_of(self)
        gain = weights.double().sum(-1).abs()
        gain = gain if self.sensors else gain.mean(-1, keepdim=True)
        return ((self.y.double() - offset) / torch.where(gain > 1e-8, gain, 1.0)).detach()

    def _rows(self) -> Rows:
        weights, noise, offset = response_of(self)
        y = self.y if self.sensors is None else self.y - offset
        y = y if self.observed is None else torch.where(self.observed, y, 0.0)
        extra = None if self.measurement_noise_model is None else self.measurement_noise
        return Rows(self.windows, y, self.observed, weights, noise, extra)

    def _batch_shapes(self) -> dict[str, torch.Size]:
        weights, noise, _ = response_of(self)
        return {
            "y": self.y.shape[:-1],
            "windows": self.windows.batch_shape,
            "kernel": self.kernel.batch_shape,
            "weights": weights.shape[:-2],
            "noise": noise.shape[:-1],
            "link": getattr(self.link, "batch_shape", torch.Size()),
            "indicators": getattr(self.indicators, "signals", torch.Size()),
            "measurement_noise": self.measurement_noise.shape,
            "mean": getattr(self.mean, "batch_shape", torch.Size()),
        }

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.windows = map_tensors(self.windows, fn)
        return super()._apply(fn, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_later_parts(state))


def with_later_parts(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a model or a layer, with the parts that a pickle from 0.1.0 lacks."""
    return {name: None for name in ("link", "indicators", "sensors") if name not in state["_modules"]} | state


def process_of(module: Any, dtype: torch.dtype, indicators: Indicators | None = None) -> Process:
    """The latent signal of a model or a layer, at its present parameters."""
    indicators = module.indicators if indicators is None else indicators
    return Process(
        Latent.of(module.kernel, dtype),
        None if module.mean is None else Snapshot.of(module.mean),
        None if module.link is None else module.link(),
        regressors=None if indicators is None else indicators(intercept=module.mean is None),
    )


def in_float64(process: Process, rows: Rows) -> tuple[Process, Rows]:
    if process.latent.dtype == torch.float64:
        return process, rows
    process, rows = map_tensors((process, rows), lambda t: t.double() if t.is_floating_point() else t)
    return replace(process, latent=replace(process.latent, dtype=torch.float64)), rows


def prepared(process: Process, rows: Rows, solver: str) -> tuple[Process, Rows]:
    """With any link linearised about the mode of g, which takes float64 to find."""
    if process.link is None:
        return process, rows
    process, rows, found = at_mode(*in_float64(process, rows), solver)
    if not found.all():
        warnings.warn(
            f"The mode under the link was not found for {int((~found).sum())} of {found.numel()} signal(s), "
            "so their results are rough. Raise noise, or fit the kernel first.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return process, rows


def require_linkable(module: Any) -> None:
    if module.link is not None and module.measurement_noise_model is not None:
        raise InputError("A link does not combine with measurement_noise. Use noise= instead.")


def warn_of_coarse_quadrature(windows: Windows, latent: Latent, unit: float = 1.0) -> None:
    """`unit` is the length that the lengthscales count in, if the windows have been rescaled by it."""
    lengthscales = [term.lengthscale.detach().min() for term in latent.terms if term.shape != "white"]
    if windows.continuous and windows.measure is not None and lengthscales:
        measure = windows.measure.detach()
        # Among several sensors, some rows may be plain lists of measurements, which count one each.
        widths, nodes = (
            measure.sum(-1) * (measure * (measure - 1) != 0).any(-1),
            (measure != 0).sum(-1).flatten(),
        )
        ratios = widths.flatten() / (unit * torch.stack(lengthscales).min())
        worst = (ratios / nodes).argmax()
        if (ratio := float(ratios[worst])) > (size := int(nodes[worst])) / 2:
            warnings.warn(
                f"An interval is {ratio:.0f} lengthscales wide, too wide for its {size} quadrature "
                f"nodes. Use Windows.intervals(..., nodes={2 * int(ratio) + 2}).",
                ApproximationWarning,
                stacklevel=3,
            )


def require_batches(shapes: dict[str, torch.Size]) -> None:
    try:
        torch.broadcast_shapes(*shapes.values())
    except (RuntimeError, ValueError):
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ShapeError(f"The batch shapes disagree: {listed}. Give each the batch of y, or none.") from None


def require_parts(kernel: Any, mean: Any, dtype: torch.dtype, dims: int) -> None:
    if isinstance(kernel, MixtureKernel):
        raise InputError("kernel is the latent signal's, and GPMM does the mixing. Pass its base_kernel.")
    if kernel is not None and not isinstance(kernel, Kernel):
        raise InputError(f"kernel={kernel!r} is no GPyTorch kernel. Pass one, or give the name to recover.")
    if mean is not None and not isinstance(mean, nn.Module):
        raise InputError(f"mean={mean!r} is no module. Pass one such as gpytorch.means.ConstantMean().")
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype={dtype} cannot hold a Cholesky factor. Use torch.float64 or torch.float32.")
    for part in () if kernel is None else kernel.modules():
        if getattr(part, "ard_num_dims", None) not in (None, dims) and part.active_dims is None:
            raise ShapeError(
                f"The kernel has {part.ard_num_dims} lengthscales, but the windows have dims={dims}. Give "
                "it one for each dimension, or one for all."
            )
