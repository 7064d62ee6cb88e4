"""A caller's GPyTorch kernel without pickle: its values, and a recipe where it is made of stock parts."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch import constraints, kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from ..errors import InputError
from ..kernels.neural import NeuralNetworkKernel

#: The kernels that a file may name, with the arguments that their state does not hold.
_STOCK: dict[type[Kernel], tuple[str, ...]] = {
    kernels.AdditiveKernel: (),
    kernels.ConstantKernel: (),
    kernels.CosineKernel: (),
    kernels.LinearKernel: (),
    kernels.MaternKernel: ("nu",),
    kernels.PeriodicKernel: (),
    kernels.PiecewisePolynomialKernel: ("q",),
    kernels.PolynomialKernel: ("power",),
    kernels.ProductKernel: (),
    kernels.RBFKernel: (),
    kernels.RQKernel: (),
    kernels.ScaleKernel: (),
    kernels.SpectralMixtureKernel: ("num_mixtures",),
    NeuralNetworkKernel: (),
}
_BY_NAME = {kind.__name__: kind for kind in _STOCK}
#: With any bounds, since the saved ones are in the state.
_CONSTRAINTS = {
    "Positive": constraints.Positive,
    "GreaterThan": partial(constraints.GreaterThan, 0.0),
    "LessThan": partial(constraints.LessThan, 1.0),
    "Interval": partial(constraints.Interval, 0.0, 1.0),
}
_PROBES = (0.0, 0.3, 1.0, 3.7, 14.0, 60.0)  # in gaps between observations


@dataclass(frozen=True)
class KernelRecord:
    """`covariance` at `points` proves that a kernel built later computes what the saved one did."""

    name: str
    recipe: dict[str, Any] | None
    state: dict[str, Tensor]
    learnt: tuple[str, ...]
    points: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, kernel: Kernel, origin: Tensor, unit: float) -> KernelRecord:
        kernel = copy.deepcopy(kernel).to("cpu", torch.float64)
        points = origin.cpu() + unit * torch.tensor(_PROBES, dtype=torch.float64).unsqueeze(-1)
        learnt = tuple(name for name, raw in kernel.named_parameters() if raw.requires_grad)
        recipe = _recipe(kernel)
        record = cls(
            type(kernel).__name__, recipe, _state(kernel), learnt, points, _covariance(kernel, points)
        )
        # Stock parts can still be changed beyond the recipe, as by a constraint's own transform.
        return record if recipe is None or record._fills(_built(recipe)) else replace(record, recipe=None)

    def restored(self, given: Kernel | None) -> Kernel:
        """From the recipe, or else from a copy of `given`, which has the saved kernel's structure."""
        if self.recipe is not None:
            kernel = _built(self.recipe)
        elif isinstance(given, Kernel):
            kernel = copy.deepcopy(given).to("cpu", torch.float64)
        else:
            raise InputError(
                f"The fit used a {self.name} with code of your own, which a file does not hold. Build that "
                "kernel again and pass it as load(path, kernel=...); its values come from the file."
            )
        if not self._fills(kernel):
            raise InputError(
                f"With the saved values, this {type(kernel).__name__} is not the {self.name} that was "
                "fitted. Build kernel= with the same class, parts and arguments."
            )
        return kernel

    def _fills(self, kernel: Kernel) -> bool:
        """Give `kernel` the saved values, and say whether it then is the saved kernel."""
        own = _state(kernel)
        if {name: value.shape for name, value in own.items()} != {n: v.shape for n, v in self.state.items()}:
            return False
        for name, value in own.items():
            value.copy_(self.state[name])
        for name, raw in kernel.named_parameters():
            raw.requires_grad_(name in self.learnt)
        tolerance = 1e-6 * float(self.covariance.nan_to_num().abs().max())
        return torch.allclose(_covariance(kernel, self.points), self.covariance, 0, tolerance, equal_nan=True)


def _state(kernel: Kernel) -> dict[str, Tensor]:
    """Without the priors, which have no part in a prediction."""
    priors = tuple(
        f"{name}." for name, module in kernel.named_modules() if isinstance(module, gpytorch.priors.Prior)
    )
    return {name: value for name, value in kernel.state_dict().items() if not name.startswith(priors)}


def _covariance(kernel: Kernel, points: Tensor) -> Tensor:
    with torch.no_grad():
        return kernel(points).to_dense()


def _recipe(kernel: Kernel) -> dict[str, Any] | None:
    kind = type(kernel)
    if kind not in _STOCK:
        return None
    inner = [kernel.base_kernel] if kind is kernels.ScaleKernel else getattr(kernel, "kernels", [])
    parts = [_recipe(part) for part in inner]
    options = {name: getattr(kernel, name) for name in _STOCK[kind]}
    if not parts:
        options["ard_num_dims"] = kernel.ard_num_dims
        options["active_dims"] = None if kernel.active_dims is None else kernel.active_dims.tolist()
    bounds = {
        name.removesuffix("_constraint"): type(module).__name__
        for name, module in kernel.named_children()
        if type(module).__name__ in _CONSTRAINTS
    }
    options = {name: value for name, value in options.items() if value is not None}
    recipe = {"kind": kind.__name__, "options": options, "parts": parts, "constraints": bounds}
    return None if None in parts else recipe


def _built(recipe: dict[str, Any]) -> Kernel:
    with torch.inference_mode(False), torch.random.fork_rng([]):
        kernel = _BY_NAME[recipe["kind"]](*map(_built, recipe["parts"]), **recipe["options"])
        for name, kind in recipe["constraints"].items():
            kernel.register_constraint(name, _CONSTRAINTS[kind]())
        return kernel.double()
