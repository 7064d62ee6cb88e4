"""The Gaussian process mixture of measurements, in the caller's units."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from .devices import require_float64
from .errors import ApproximationWarning, InputError, ShapeError
from .inputs import as_tensor
from .kernels.latent import Latent
from .kernels.mixture import MixtureKernel
from .noise import measurement_noise_module, require_discrete, signal_scale, variance_module
from .observations import Rows, checked_observations
from .pickling import PicklesPriors
from .posterior import Posterior, report_jitter
from .prediction import Prediction
from .process import Process
from .snapshot import Snapshot, map_tensors
from .solvers.base import Likelihood
from .solvers.choose import require_solver_name
from .weights import mixing_weights, weights_module
from .windows import Windows, as_windows

if TYPE_CHECKING:
    from jaxtyping import Float


class GPMM(PicklesPriors, gpytorch.Module):
    """y_i = Σ_j w_ij (f(x_ij) + ε(x_ij)) + η_i, with f ~ GP(mean, kernel).

    Choose this to set the model yourself: nothing is rescaled, and nothing is chosen for you. For an
    answer without tuning, use `recover`.

    Args:
        windows: `Windows`, or the (..., N, M) locations.
        y: The (*batch, N) observations. NaN marks a missing one.
        kernel: Any GPyTorch kernel for f. By default, a scaled RBF kernel for each signal.
        weights: A module, an array, "symmetric", "free", "mean" or "sum".
        noise: The variance of η: "learn", a number, or one for each observation.
        measurement_noise: The variance of ε: "learn" or a number.
        mean: A module from (..., P, D) points to (..., P), such as a GPyTorch mean. None is zero.
        solver: "auto" takes the fastest exact solver; a name forces one.
        dtype: The precision of the parameters and the solve. Locations stay in float64.
    """

    y: Tensor
    observed: Tensor | None

    def __init__(
        self,
        windows: Any,
        y: Any,
        kernel: Kernel | None = None,
        weights: Any = None,
        noise: Any = "learn",
        measurement_noise: Any = 0.0,
        mean: nn.Module | None = None,
        *,
        solver: str = "auto",
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        require_solver_name(solver)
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
        self.weights = weights_module(weights, windows, batch)
        self.mean = mean
        self.noise_model = variance_module(noise, "noise", windows.count, scale)
        self.measurement_noise_model = measurement_noise_module(measurement_noise, scale)
        if self.measurement_noise_model is not None:
            require_discrete(windows)
        self.register_buffer("y", y.clone())
        self.register_buffer("observed", ~y.isnan() if y.isnan().any() else None)
        self.to(device, dtype)
        require_batches(self._batch_shapes())

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*self._batch_shapes().values())

    @property
    def noise(self) -> Tensor:
        """The variance of η, (*batch,), or (*batch, N) if it was given for each observation. Can be set."""
        return self.noise_model().squeeze(-1)

    @noise.setter
    def noise(self, value: Any) -> None:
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
        """
        value, jitter = self.evaluate()
        if jitter.device.type == "cpu":
            report_jitter(jitter)
        return value

    def forward(self) -> Float[Tensor, "*batch"]:
        return self.log_marginal_likelihood()

    def evaluate(self) -> Likelihood:
        """The log marginal likelihood and the jitter it needed, for optimisers that check them later."""
        return process_of(self, self.y.dtype).log_likelihood(self._rows(), self.solver)

    def log_prior(self) -> Float[Tensor, "*batch"]:
        """The GPyTorch priors on the parameters. Signals that share a parameter share its prior equally."""
        total = self.y.new_zeros(self.batch_shape)
        for _, module, prior, closure, _ in self.named_priors():
            density = prior.log_prob(closure(module))
            batch = getattr(module, "batch_shape", ())
            batch = batch if density.shape[: len(batch)] == batch else ()
            density = density.reshape(*batch, -1).sum(-1)
            total = total + density * (density.numel() / total.numel())
        return total

    def posterior(self) -> Posterior:
        """The posterior at the present parameters. Keep it to predict many times from one factorisation."""
        process, rows = map_tensors((process_of(self, self.y.dtype), self._rows()), Tensor.clone)
        warn_of_coarse_quadrature(rows.windows, process.latent)
        return Posterior(process, rows, self.solver)

    def predict(self, x: Any) -> Prediction:
        """The posterior of f at the points x."""
        return self.posterior()(x)

    def _rows(self) -> Rows:
        y = self.y if self.observed is None else torch.where(self.observed, self.y, 0.0)
        extra = None if self.measurement_noise_model is None else self.measurement_noise
        return Rows(self.windows, y, self.observed, mixing_weights(self.weights), self.noise_model(), extra)

    def _batch_shapes(self) -> dict[str, torch.Size]:
        return {
            "y": self.y.shape[:-1],
            "windows": self.windows.batch_shape,
            "kernel": self.kernel.batch_shape,
            "weights": mixing_weights(self.weights).shape[:-2],
            "noise": self.noise_model().shape[:-1],
            "measurement_noise": self.measurement_noise.shape,
            "mean": getattr(self.mean, "batch_shape", torch.Size()),
        }

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.windows = map_tensors(self.windows, fn)
        return super()._apply(fn, recurse)


def process_of(module: Any, dtype: torch.dtype) -> Process:
    """The latent signal of a model or a layer, at its present parameters."""
    return Process(Latent.of(module.kernel, dtype), None if module.mean is None else Snapshot.of(module.mean))


def warn_of_coarse_quadrature(windows: Windows, latent: Latent, unit: float = 1.0) -> None:
    """`unit` is the length that the lengthscales count in, if the windows have been rescaled by it."""
    lengthscales = [term.lengthscale.detach().min() for term in latent.terms if term.shape != "white"]
    if windows.continuous and windows.measure is not None and lengthscales:
        ratio = float(windows.measure.detach().sum(-1).max() / torch.stack(lengthscales).min()) / unit
        if ratio > windows.size / 2:
            warnings.warn(
                f"An interval is {ratio:.0f} lengthscales wide, too wide for its {windows.size} quadrature "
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
