"""The prior covariance K_f as the solvers see it, read from a GPyTorch kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import gpytorch
import torch
from gpytorch import kernels
from torch import Tensor

from ..errors import InputError
from ..snapshot import Snapshot
from .materns import is_matern, materns
from .modulated import ModulatedKernel
from .profile import Profile
from .terms import Shape, Term, alike, broadcast, stacked

if TYPE_CHECKING:
    from jaxtyping import Float

_MATERN: dict[float, Shape] = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52"}
#: Up to this many, calls cost more than entries, and terms are evaluated together.
_FEW_LAGS = 4096
# GPyTorch calls any kernel with a lengthscale stationary, and a subclass may compute anything.
_STATIONARY = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PeriodicKernel,
    kernels.CosineKernel,
    kernels.ConstantKernel,
    kernels.PiecewisePolynomialKernel,
)


@dataclass(frozen=True)
class Units:
    """Makes a kernel k into variance * k(origin + unit * x), so that it keeps the units it was built for."""

    variance: Float[Tensor, "*batch"]
    origin: Float[Tensor, " D"]
    unit: float


class Part(NamedTuple):
    """scale(x) k(warp(x) - warp(x')) scale(x'), with a stationary k."""

    latent: Latent
    scale: Profile | None
    warp: Profile | None

    @property
    def white(self) -> bool:
        return self.latent.kernel is None and all(term.shape == "white" for term in self.latent.terms)


@dataclass(frozen=True)
class Latent:
    """A sum of `terms` and, for a kernel that is no such sum, the `kernel` itself.

    Locations come in float64. A stationary covariance subtracts them before it rounds to `dtype`.
    """

    terms: tuple[Term, ...] = ()
    kernel: Snapshot | None = None
    stationary: bool = True
    dtype: torch.dtype = torch.float64
    units: Units | None = None  # of the `kernel`

    @classmethod
    def of(cls, kernel: kernels.Kernel, dtype: torch.dtype) -> Latent:
        terms = _terms(kernel)
        if terms is not None:
            return cls(dtype=dtype).plus(*terms)
        return cls((), Snapshot.of(kernel), _is_stationary(kernel), dtype)

    @cached_property
    def batch_shape(self) -> torch.Size:
        extra: list[Any] = [] if self.kernel is None else [self.kernel.module.batch_shape]
        extra += [] if self.units is None else [self.units.variance.shape]
        return broadcast(*extra, *(term.batch_shape for term in self.terms))

    def plus(self, *terms: Term) -> Latent:
        stationary = self.stationary and all(term.stationary for term in terms)
        return replace(self, terms=self.terms + terms, stationary=stationary)

    def plus_white(self, variance: Tensor, resolution: float) -> Latent:
        """With noise that is shared by the locations within `resolution` of each other."""
        return self.plus(Term("white", variance, variance.new_full((1,), resolution)))

    def parts(self) -> list[Part] | None:
        """The terms by the profiles that they share. None for a `kernel` that is not stationary."""
        if self.stationary:
            return [Part(self, None, None)]
        return self._parts if self.kernel is None else None

    @cached_property
    def _parts(self) -> list[Part]:
        groups: dict[tuple[Profile | None, Profile | None], list[Term]] = {}
        for term in self.terms:
            groups.setdefault((term.scale, term.warp), []).append(replace(term, scale=None, warp=None))
        return [Part(Latent(tuple(terms), dtype=self.dtype), *shared) for shared, terms in groups.items()]

    def at(self, lags: Float[Tensor, "*batch n D"]) -> Float[Tensor, "*batch n"]:
        """A stationary covariance at the given differences of locations."""
        rounded = lags.to(self.dtype)
        are_few = lags.numel() <= _FEW_LAGS
        values = _together(self.terms, rounded) if are_few else [term.at(rounded) for term in self.terms]
        if self.kernel is not None:
            values.append(self._kernel_at(lags))
        return sum(values[1:], values[0])

    def pairs(
        self, x1: Float[Tensor, "*batch n D"], x2: Float[Tensor, "*batch m D"]
    ) -> Float[Tensor, "*batch n m"]:
        shape = (x1.shape[-2], x2.shape[-2])
        if self.stationary:
            return self.at(_lags(x1, x2)).unflatten(-1, shape)
        steady = [term for term in self.terms if term.stationary]
        lags = _lags(x1, x2).to(self.dtype) if steady else x1
        flat = [t.at(lags) if t.stationary else t.between(x1[..., 0], x2[..., 0]) for t in self.terms]
        values = [each.unflatten(-1, shape) for each in flat]
        if self.kernel is not None:
            # Given equal inputs, a sum with a LinearKernel factorises itself. A spare column prevents that.
            inputs = self._kernel_inputs(x1, torch.cat([x2, x2[..., :1, :]], -2))
            # In trace mode its RBF and Matérn kernels drop a backward pass that is good only once.
            with gpytorch.settings.lazily_evaluate_kernels(False), gpytorch.settings.trace_mode(True):
                matrix = self.kernel(*inputs).to_dense()[..., :-1]
            values.append(matrix if self.units is None else matrix * self.units.variance[..., None, None])
        return sum(values[1:], values[0])

    def diagonal(self, x: Float[Tensor, "*batch n D"]) -> Float[Tensor, "*batch n"]:
        zero = torch.zeros_like(x, dtype=self.dtype)
        values = [
            term.at(zero)
            if term.scale is None
            else term.at(zero) * term.scale(x[..., 0]).square().to(self.dtype)
            for term in self.terms
        ]
        if self.kernel is not None:
            x = torch.zeros_like(x) if self.stationary else x
            values.append(self._kernel_diagonal(x, x))
        return sum(values[1:], values[0])

    def _kernel_at(self, lags: Tensor) -> Tensor:
        """GPyTorch subtracts only for a diagonal. Elsewhere it expands the square, and loses digits.

        Its distance has no second derivative at zero, so a constant lag is moved off that.
        """
        apart = lags if lags.requires_grad else lags.masked_fill(lags == 0, 1e-60)
        values = self._kernel_diagonal(torch.zeros_like(lags), apart)
        if lags.requires_grad and values.requires_grad:
            values.register_hook(_refuse_second_derivatives)
        return values

    def _kernel_diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        assert self.kernel is not None
        values = self.kernel(*self._kernel_inputs(x1, x2), diag=True)
        return values if self.units is None else values * self.units.variance.unsqueeze(-1)

    def _kernel_inputs(self, *points: Tensor) -> list[Tensor]:
        """With the batch spelt out, GPyTorch cannot take a (B, N) diagonal with B == N for a matrix."""
        batch = broadcast(self.batch_shape, *(x.shape[:-2] for x in points))
        if self.units is not None:
            points = tuple(self.units.origin + self.units.unit * x for x in points)
        return [x.to(self.dtype).expand(*batch, -1, -1) for x in points]


def _together(terms: tuple[Term, ...], lags: Tensor) -> list[Tensor]:
    """The sums of groups of the terms, each in the calls that one term would take."""
    is_plain = lags.shape[-1] == 1 and not lags.requires_grad
    plain = [term for term in terms if is_plain and is_matern(term)]
    groups = alike(term for term in terms if not (is_plain and is_matern(term)))
    values = [
        group[0].at(lags) if len(group) == 1 else stacked(group).at(lags.unsqueeze(-3)).sum(-2)
        for group in groups
    ]
    return [materns(plain, lags[..., 0].abs()), *values] if plain else values


def _refuse_second_derivatives(_: Tensor) -> None:
    if torch.is_grad_enabled():
        raise InputError(
            "This GPyTorch kernel has no second derivatives where locations require a gradient. Hold them "
            "fixed, or use a sum of RBF and Matérn kernels."
        )


def _lags(x1: Tensor, x2: Tensor) -> Tensor:
    return (x1.unsqueeze(-2) - x2.unsqueeze(-3)).flatten(-3, -2)


def _terms(kernel: kernels.Kernel) -> tuple[Term, ...] | None:
    """The kernel as a sum of terms, looking through scales, sums and products with a cosine."""
    kind = type(kernel)
    if kernel.active_dims is not None:
        return None
    if kind in (kernels.RBFKernel, kernels.MaternKernel):
        lengthscale = kernel.lengthscale.squeeze(-2)
        shape: Shape = "rbf" if kind is kernels.RBFKernel else _MATERN[kernel.nu]
        return (Term(shape, lengthscale.new_ones(()), lengthscale),)
    if kind is kernels.ScaleKernel and (inner := _terms(kernel.base_kernel)):
        return tuple(replace(term, variance=term.variance * kernel.outputscale) for term in inner)
    if kind is ModulatedKernel and (inner := _terms(kernel.base_kernel)) and all(t.stationary for t in inner):
        scale, warp = kernel.profiles(inner[0].variance.device)
        return tuple(replace(term, scale=scale, warp=warp) for term in inner)
    if kind is kernels.AdditiveKernel and all(parts := [_terms(part) for part in kernel.kernels]):
        return tuple(term for part in parts for term in part or ())
    if kind is kernels.ProductKernel and len(kernel.kernels) == 2:
        envelope, wave = sorted(kernel.kernels, key=lambda part: type(part) is kernels.CosineKernel)
        is_wave = type(wave) is kernels.CosineKernel and wave.active_dims is None
        if (
            is_wave
            and (inner := _terms(envelope))
            and all(t.frequency is None and t.warp is None for t in inner)
        ):
            return tuple(replace(term, frequency=math.pi / wave.period_length[..., 0, 0]) for term in inner)
    return None


def _is_stationary(kernel: kernels.Kernel) -> bool:
    if type(kernel) is kernels.ScaleKernel:
        return _is_stationary(kernel.base_kernel)
    if type(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel):
        return all(_is_stationary(part) for part in kernel.kernels)
    return type(kernel) in _STATIONARY
