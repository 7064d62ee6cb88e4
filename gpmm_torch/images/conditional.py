"""The Gaussian posterior of a plane once its scales are fixed, by conjugate gradients on its precision."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .iterative import conjugate_gradients
from .optics import Optics
from .scales import Scales, responses, smoothed
from .torus import Torus, filtered

if TYPE_CHECKING:
    from jaxtyping import Float

_LATTICE = (55, 34)  # Fibonacci numbers: so many frequencies, spread evenly and no two in a row or a column
_DRAW_SLACK = 20.0  # times the tolerance, for a draw: by default it may lack 1% of its standard deviation
_EXACT = 1e-7  # a tolerance at which further steps would only stir the rounding errors
_THINNING = 3  # an average over the plane needs only every third row and column
_CHUNK = 2**12  # pixels at a time on a CPU, so that their spectra stay in the cache


class Frame:
    """What the solves of one plane share: its torus, and how its blur and the prior's differences respond."""

    def __init__(self, shape: tuple[int, ...], optics: Optics, period: tuple[int, ...], like: Tensor) -> None:
        footprint, scale = optics.footprint, optics.scale
        self.torus = Torus(shape, footprint.to(like), scale, period)
        self._reach = Torus(shape, (footprint.square() / footprint.square().sum()).to(like), scale, period)
        self.passed = self.torus.transfer.abs().square()
        self.energy = float(footprint.square().sum())
        rows, columns = torch.fft.fftfreq(period[0]), torch.fft.rfftfreq(period[1])
        self.responses = responses(math.tau * rows[:, None], math.tau * columns).to(like)
        count, stride = _LATTICE
        index = torch.arange(count, dtype=torch.float64)
        down, across = (
            math.pi * (index + 0.5) / count,
            math.pi * (2 * (index * stride % count + 0.5) / count - 1),
        )
        waves = [
            (1j * f[:, None] * torch.arange(n)).exp()
            for f, n in zip((down, across), footprint.shape, strict=True)
        ]
        passed = ((waves[0] @ footprint.to(waves[0].dtype)) * waves[1]).sum(1).abs().square()
        resolved = torch.maximum(down, across.abs()) < math.pi / scale
        self.lattice = torch.cat([responses(down, across), (passed * resolved)[None], index[None] ** 0]).to(
            like
        )

    def nearby(self, weights: Float[Tensor, "H W"]) -> Float[Tensor, "G1 G2"]:
        """The weight of the observations that see each latent pixel, for each latent pixel."""
        return self._reach.adjoint(weights).clamp_min(0)


class Conditional:
    """The precision is Aᵀ diag(`weights`) A + J Q J + diag(`sites`), with J = diag(`slope`) from the link."""

    def __init__(
        self,
        frame: Frame,
        scales: Scales,
        weights: Float[Tensor, "H W"],
        slope: Float[Tensor, "G1 G2"] | None = None,
        sites: Float[Tensor, "G1 G2"] | None = None,
    ) -> None:
        self.frame, self.scales, self.weights, self.slope, self.sites = frame, scales, weights, slope, sites
        self.nearby = frame.nearby(weights)
        stretch = 1.0 if slope is None else slope.square()
        typical = (scales.precisions * stretch)[:, ::2, ::2].log().mean((1, 2)).exp()
        seen = weights.where(weights > 0, torch.nan).nanmedian() / frame.torus.stride**2
        spectrum = seen * frame.passed + torch.tensordot(typical, frame.responses, 1)
        self._balance: Tensor | None = None
        if (
            sites is not None
        ):  # near zero and near a star, a pixel's precision is nothing like the typical one
            spectrum = spectrum + sites.median()
            diagonal = frame.energy * self.nearby + stretch * scales.diagonal + sites
            self._balance = (spectrum.mean() / diagonal).sqrt()
        self._inverse = 1 / spectrum

    def times(self, image: Float[Tensor, "G1 G2"]) -> Float[Tensor, "G1 G2"]:
        torus = self.frame.torus
        product = torus.adjoint(self.weights * torus.observe(image))
        if self.slope is None:
            product += self.scales.times(image)
        else:
            product.addcmul_(self.slope, self.scales.times(self.slope * image))
        return product if self.sites is None else product.addcmul_(self.sites, image)

    def solve(self, rhs: Float[Tensor, "G1 G2"], tolerance: float, steps: int | None = None) -> Tensor:
        """Until the mean squared error is `tolerance` times the posterior variance, or for `steps`."""
        return conjugate_gradients(
            self.times,
            self._precondition,
            rhs,
            (tolerance if steps is None else _EXACT) ** 0.5,
            energy=rhs.numel(),
            steps=steps,
        )

    def deviation(
        self, generator: torch.Generator | None, tolerance: float, widening: Tensor | float = 1.0
    ) -> Float[Tensor, "G1 G2"]:
        """A draw less the mean: the solve for a right-hand side whose covariance is the precision.

        With `widening`, it is the mean's error if the scene has that many times the prior's variance.
        """

        def white(like: Tensor) -> Tensor:
            return torch.randn(like.shape, generator=generator).to(like)

        rhs = self.scales.root_times(widening**0.5 * white(self.scales.precisions))
        if self.slope is not None:
            rhs *= self.slope
        if self.sites is not None:
            rhs += self.sites.sqrt() * white(rhs)
        rhs += self.frame.torus.adjoint(self.weights.sqrt() * white(self.weights))
        return self.solve(rhs, _DRAW_SLACK * tolerance)

    def local_variances(self) -> Float[Tensor, "variances G1 G2"]:
        """Of each difference and then of the pixel, if the whole plane were like its neighbourhood.

        That would be stationary, so these are averages over frequencies.
        """
        local, lattice = self._local.flatten(1), self.frame.lattice
        wanted = torch.cat([lattice[:-2], lattice[-1:]]) / lattice.shape[1]
        parts = local.split(_CHUNK if local.device.type == "cpu" else 256 * _CHUNK, 1)
        found = torch.cat([wanted @ (lattice.T @ part).reciprocal_() for part in parts], 1)
        return found.unflatten(1, self.nearby.shape)

    def hidden_variance(self) -> float:
        """The part of the local variance that is detail lost to the blur, averaged over observed pixels."""
        local, lattice = self._local[:, ::_THINNING, ::_THINNING].flatten(1), self.frame.lattice
        hidden = (lattice[:-2].T @ local[:-2] / (lattice.T @ local).square()).mean(0)
        observed = local[-2] >= local[-2].mean() / 2
        return float((hidden * observed).sum() / observed.sum())

    @cached_property
    def _local(self) -> Float[Tensor, "rows G1 G2"]:
        """What multiplies each row of the lattice in a neighbourhood's precision."""
        variances = smoothed(1 / self.scales.precisions, 1)
        if self.slope is not None:
            variances *= smoothed(1 / self.slope, 1).square()
        sites = torch.zeros_like(self.nearby) if self.sites is None else self.sites
        return torch.cat([variances.reciprocal_(), self.nearby[None], sites[None]])

    def _precondition(self, residual: Tensor) -> Tensor:
        """The inverse for typical scales, on a torus that is observed all over."""
        period = self.frame.torus.period
        if self._balance is None:
            return filtered(residual, self._inverse, period)
        return self._balance * filtered(self._balance * residual, self._inverse, period)
