"""The Gaussian posterior of a plane once its scales are fixed, by conjugate gradients on its precision."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .iterative import conjugate_gradients
from .neighbourhoods import LAGS, by_chunks, on_blocks, on_pixels, smoothed
from .optics import Optics
from .preconditioners import Preconditioner, balanced, blended
from .scales import Scales
from .torus import Torus, filtered

if TYPE_CHECKING:
    from jaxtyping import Float

_LATTICE = (55, 34)  # Fibonacci numbers: so many frequencies, spread evenly and no two in a row or a column
_DRAW_SLACK = 20.0  # times the tolerance, for a draw: by default it may lack 1% of its standard deviation
_EXACT = 1e-7  # a tolerance at which further steps would only stir the rounding errors
_HARDLY_SEEN = 1e-3  # of the usual weight of the observations, for the preconditioner of such pixels


class Frame:
    """What the solves of one plane share: its torus, and how its blur and the prior's lags respond."""

    def __init__(self, shape: tuple[int, ...], optics: Optics, period: tuple[int, ...], like: Tensor) -> None:
        footprint, scale = optics.footprint, optics.scale
        self.torus = Torus(shape, footprint.to(like), scale, period)
        self._reach = Torus(shape, (footprint.square() / footprint.square().sum()).to(like), scale, period)
        self.passed = self.torus.transfer.abs().square()
        self.energy = float(footprint.square().sum())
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
        responses = torch.stack([1 - (i * down + j * across).cos() for i, j in LAGS])
        #: At each of those frequencies: what each lag passes of the power, what the blur does, and one.
        self.lattice = torch.cat([responses, (passed * resolved)[None], index[None] ** 0]).to(like)

    def spectrum(self, by_lag: Float[Tensor, " lags"]) -> Float[Tensor, "G1 half"]:
        """Σ `by_lag` × (1 - cos(lag · ω)), in double precision since it nearly cancels at low frequencies."""
        kernel = by_lag.new_zeros(5, 5, dtype=torch.float64)
        for (i, j), value in zip(LAGS, by_lag, strict=True):
            kernel[2 + i, 2 + j] = kernel[2 - i, 2 - j] = -value / 2
        kernel[2, 2] = -kernel.sum()
        return torch.fft.rfft2(kernel, self.torus.period).abs().to(by_lag)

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

    def settle(self, rhs: Float[Tensor, "G1 G2"], tolerance: float) -> Tensor:
        """As `solve`, where the work that is left lies in holes and beyond the borders."""
        (weight, prior, _), period = self._typical, self.frame.torus.period
        data = weight / self.frame.torus.stride**2 * self.frame.passed
        more = (1 / (_HARDLY_SEEN * data + prior) - 1 / (data + prior)).clamp_min(0)
        unseen = (1 - self.nearby / (10 * _HARDLY_SEEN * self.nearby.max())).clamp_min(0)

        def precondition(residual: Tensor) -> Tensor:
            return self._precondition(residual).addcmul_(unseen, filtered(unseen * residual, more, period))

        return conjugate_gradients(self.times, precondition, rhs, tolerance**0.5, energy=rhs.numel())

    def deviation(
        self, generator: torch.Generator | None, tolerance: float, widening: Tensor | float = 1.0
    ) -> Float[Tensor, "G1 G2"]:
        """A draw less the mean: the solve for a right-hand side whose covariance is the precision.

        With `widening`, it is the mean's error if the scene has that many times the prior's variance.
        """

        def white(like: Tensor) -> Tensor:
            return torch.randn(like.shape, generator=generator).to(like)

        rhs = self.scales.root_times(white, (widening * torch.ones_like(self.nearby)).sqrt())
        if self.slope is not None:
            rhs *= self.slope
        if self.sites is not None:
            rhs += self.sites.sqrt() * white(rhs)
        rhs += self.frame.torus.adjoint(self.weights.sqrt() * white(self.weights))
        return self.solve(rhs, _DRAW_SLACK * tolerance)

    def semivariograms(self) -> Float[Tensor, "lags g1 g2"]:
        """Half the variance of the difference at each lag, if the whole plane were like each block."""
        return self._averaged(self.frame.lattice[:-2], self._local())

    def local_variance(self) -> Float[Tensor, "G1 G2"]:
        """Of each pixel, if the whole plane were like the place where it lies."""
        prior = on_pixels(self.scales.by_lag)
        if self.slope is not None:
            prior /= smoothed(1 / self.slope, 1).square()
        sites = torch.zeros_like(self.nearby) if self.sites is None else self.sites
        return self._averaged(self.frame.lattice[-1:], torch.cat([prior, self.nearby[None], sites[None]]))[0]

    def hidden_variance(self) -> float:
        """The part of the local variance that is detail lost to the blur, averaged over observed pixels."""
        local, lattice = self._local(), self.frame.lattice.T
        hidden = by_chunks(
            lambda part: (lattice[:, :-2] @ part[:-2] / (lattice @ part).square_()).mean(0), local
        )
        observed = local[-2] >= local[-2].mean() / 2
        return float((hidden * observed).sum() / observed.sum())

    def _averaged(self, responses: Float[Tensor, "k F"], local: Float[Tensor, "rows n1 n2"]) -> Tensor:
        """A plane that is the same everywhere has variances that are averages over frequencies."""
        lattice, wanted = self.frame.lattice, responses / responses.shape[1]
        return by_chunks(lambda part: wanted @ (lattice.T @ part).reciprocal_(), local)

    def _local(self) -> Float[Tensor, "rows g1 g2"]:
        """What multiplies each row of the lattice in a block's precision."""
        nearby = on_blocks(self.nearby)
        sites = torch.zeros_like(nearby) if self.sites is None else self.sites[::2, ::2]
        return torch.cat([self._by_lag(), nearby[None], sites[None]])

    def _by_lag(self) -> Float[Tensor, "lags g1 g2"]:
        by_lag = self.scales.by_lag
        return by_lag if self.slope is None else by_lag / on_blocks(1 / self.slope).square()

    @cached_property
    def _typical(self) -> _Typical:
        by_lag, lattice = self._by_lag(), self.frame.lattice[:-2].T
        logs = by_chunks(lambda part: (lattice @ part).log_().mean(0), by_lag)
        looseness = (logs.mean() - logs).exp()
        return _Typical(
            self.weights.where(self.weights > 0, torch.nan).nanmedian(),
            self.frame.spectrum((by_lag * looseness).mean((1, 2))),
            on_pixels(looseness),
        )

    @cached_property
    def _precondition(self) -> Preconditioner:
        frame, typical = self.frame, self._typical
        if self.sites is None:
            return blended(frame.torus, *typical)
        stretch = 1.0 if self.slope is None else self.slope.square()
        diagonal = frame.energy * self.nearby + stretch * self.scales.diagonal + self.sites
        data = typical.weight / frame.torus.stride**2 * frame.passed
        return balanced(data + typical.prior + self.sites.median(), diagonal, frame.torus.period)


class _Typical(NamedTuple):
    weight: Float[Tensor, ""]  # of an observed pixel
    prior: Float[Tensor, "G1 half"]  # the spectrum of its precision
    looseness: Float[Tensor, "G1 G2"]  # how many times more variance the prior has at each pixel
