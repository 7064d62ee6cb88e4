"""The caller's own GPyTorch kernel as an ingredient."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..errors import InputError, ShapeError
from ..kernels.latent import Latent, Units
from .ingredients import Ingredient, Main, Parameter, Prior, Values
from .scaling import Scaling
from .signals import Signals

_MOST_PARAMETERS = 100


@dataclass(frozen=True, eq=False)
class Custom(Ingredient):
    """It sees x in the caller's units and y standardised. Its parameters are learnt around their values.

    A positive parameter is learnt on a log scale. One that needs no gradient stays fixed, and a
    lengthscale that was never set starts from the data. The caller's object is left as it is.
    """

    kernel: Kernel
    origin: Tensor
    unit: float
    batched = False

    @classmethod
    def of(cls, kernel: Kernel, scaling: Scaling) -> Custom:
        if kernel.batch_shape:
            raise ShapeError("The kernel has a batch shape. Pass one without: each signal gets its own copy.")
        custom = cls(copy.deepcopy(kernel).to(scaling.origin), scaling.origin, scaling.unit)
        if (count := sum(raw.numel() for _, raw, _ in custom._learnt())) > _MOST_PARAMETERS:
            raise InputError(
                f"The kernel has {count} parameters, too many to average over. Freeze some with "
                "requires_grad_(False), or train it with GPMM and fit."
            )
        return custom

    @property
    def label(self) -> str:
        return type(self.kernel).__name__

    def parameters(self, signals: Signals) -> list[Parameter]:
        length = Main("rbf").length(signals)
        # A periodic kernel's lengthscale is a pure number, whatever the units of x.
        periodic = {
            id(m.raw_lengthscale)
            for m in self.kernel.modules()
            if hasattr(m, "period_length") and m.has_lengthscale
        }
        parameters = [Parameter("custom.variance", 0.0, 2.0)]
        for name, raw, constraint in self._learnt():
            unset = name.endswith("raw_lengthscale") and not raw.any() and id(raw) not in periodic
            start = raw if constraint is None else (constraint.transform(raw) - constraint.lower_bound).log()
            for index, mean in enumerate(start.flatten().tolist()):
                key = f"custom.{name}.{index}"
                if constraint is not None and unset:
                    parameters.append(Parameter(key, length.mean + math.log(self.unit), *length[2:]))
                else:
                    parameters.append(Parameter(key, mean, 0.3 if "period" in name else 2.0))
        return parameters

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        latent, density = self.evaluated(values)
        return replace(prior.with_latent(latent), log_density=density)

    def evaluated(self, values: Values) -> tuple[Latent, Tensor | float]:
        """The kernel in standard units, and the log density of its own priors."""
        state = {}
        for name, raw, constraint in self._learnt():
            value = torch.cat([values[f"custom.{name}.{index}"][0] for index in range(raw.numel())])
            if constraint is not None:
                value = constraint.inverse_transform(value.view_as(raw).exp() + constraint.lower_bound)
            state[f"kernel.{name}"] = value.view_as(raw)
        latent, density = torch.func.functional_call(_Reader(self.kernel), state, ())
        variance = values["custom.variance"].exp()
        if latent.kernel is not None:
            origin = 0 * self.origin if latent.stationary else self.origin
            return replace(latent, units=Units(variance, origin, self.unit)), density
        terms = (
            replace(
                term,
                variance=variance * term.variance,
                lengthscale=term.lengthscale / self.unit,
                frequency=None if term.frequency is None else term.frequency * self.unit,
            )
            for term in latent.terms
        )
        return Latent().plus(*terms), density

    def _learnt(self) -> Iterator[tuple[str, Tensor, Interval | None]]:
        """Each learnt parameter, with its constraint if that has a lower bound and no upper one."""
        for name, raw, constraint in self.kernel.named_parameters_and_constraints():
            if raw.requires_grad:
                positive = (
                    constraint is not None and constraint.enforced and constraint.upper_bound.isinf().all()
                )
                yield name, raw, constraint if positive else None


class _Reader(nn.Module):
    """Reads a kernel while `functional_call` lends it other values."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self) -> tuple[Latent, Tensor | float]:
        priors = self.kernel.named_priors()
        density = sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors)
        return Latent.of(self.kernel, torch.float64), density
