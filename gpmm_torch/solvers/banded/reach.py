"""How far the part of a kernel that is not Markov reaches, before it falls below rounding error."""

from __future__ import annotations

import functools
import math

import torch
from gpytorch import kernels
from torch import Tensor

from ...kernels.latent import Latent
from ...kernels.terms import RBF_REACH
from ...snapshot import Snapshot

#: Lengthscales beyond which a correlation is under 1e-17, a tenth of float64's rounding.
_MATERN_REACH = {0.5: 39.2, 1.5: 24.8, 2.5: 20.5}


def decays(latent: Latent) -> bool:
    """Whether all but the Matérn terms vanish beyond some distance. Reads nothing back."""
    return latent.kernel is None or _kernel_reach(latent.kernel, latent.kernel.module) is not None


def has_reach(latent: Latent) -> bool:
    """Whether the width of the band depends on the kernel's parameters."""
    return latent.kernel is not None or any(term.shape == "rbf" for term in latent.terms)


def reach(latent: Latent) -> float:
    """The longest over a batch, for a kernel that `decays`. Reads one number back if it `has_reach`."""
    reaches = [_longest(found) for term in latent.terms if (found := term.reach()) is not None]
    if latent.kernel is not None:
        found = _kernel_reach(latent.kernel, latent.kernel.module)
        assert found is not None
        reaches.append(found if latent.units is None else found / latent.units.unit)
    return float(functools.reduce(torch.maximum, reaches)) if reaches else 0.0


def _kernel_reach(snapshot: Snapshot, kernel: kernels.Kernel) -> Tensor | None:
    """Read from the kernel's structure: probing its values could miss a correlation that comes back."""
    kind = type(kernel)
    if kind is kernels.ScaleKernel:
        return _kernel_reach(snapshot, kernel.base_kernel)
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        parts = [_kernel_reach(snapshot, k) for k in kernel.kernels]
        found = [part for part in parts if part is not None]
        if kind is kernels.ProductKernel:  # no factor's correlation exceeds one, so any that decays will do
            return functools.reduce(torch.minimum, found) if found else None
        return functools.reduce(torch.maximum, found) if len(found) == len(parts) else None
    if kind is kernels.SpectralMixtureKernel:  # waves in RBF envelopes
        return RBF_REACH * _longest(1 / (2 * math.pi * _parameter(snapshot, kernel, "mixture_scales")))
    if kind is kernels.MaternKernel:
        multiple = _MATERN_REACH[kernel.nu]
    elif kind in (kernels.RBFKernel, kernels.PiecewisePolynomialKernel):
        multiple = RBF_REACH if kind is kernels.RBFKernel else 1.0
    else:
        return None
    return multiple * _longest(_parameter(snapshot, kernel, "lengthscale"))


def _parameter(snapshot: Snapshot, kernel: kernels.Kernel, name: str) -> Tensor:
    """Its value when the snapshot was taken."""
    own = getattr(kernel, f"raw_{name}")
    # A replica under DataParallel lists no parameters.
    kept = (snapshot.state[key] for key, parameter in snapshot.module.named_parameters() if parameter is own)
    return getattr(kernel, f"raw_{name}_constraint").transform(next(kept, own))


def _longest(lengthscale: Tensor) -> Tensor:
    """A signal whose lengthscale is NaN fails whatever the band, and must not widen it for the others."""
    return lengthscale.detach().nan_to_num(0.0).max().double()
