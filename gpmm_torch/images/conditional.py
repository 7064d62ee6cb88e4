"""The Gaussian posterior of a plane once its scales are fixed, by conjugate gradients on its precision."""

from __future__ import annotations

import math
from collections.abc import Callable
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
#: Times the prior's typical precision, and the most that is added. They change a solve's speed alone.
_STIFF, _LOOSE, _MOST_LOOSE = 3.0, 0.2, 3.0
_HARDLY_SEEN = 1e-3  # of the usual weight of the observations, for the preconditioner of such pixels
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
        typical = torch.stack([(each * stretch)[::2, ::2].log().mean() for each in scales.precisions]).exp()
        data = weights.where(weights > 0, torch.nan).nanmedian() / frame.torus.stride**2 * frame.passed
        prior, period = torch.tensordot(typical, frame.responses, 1), frame.torus.period
        self._spectra = data, prior
        if sites is None:
            logs = sum(each.log() for each in scales.precisions) / len(typical)
            self._precondition = _blended(data, prior, (typical.log().mean() - logs).exp(), period)
        else:
            diagonal = frame.energy * self.nearby + stretch * scales.diagonal + sites
            self._precondition = _balanced(data + prior + sites.median(), diagonal, period)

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
        (data, prior), period = self._spectra, self.frame.torus.period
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

        root = widening**0.5
        rhs = self.scales.root_times(root * white(each) for each in self.scales.precisions)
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
        local, lattice = self._local().flatten(1), self.frame.lattice
        wanted = torch.cat([lattice[:-2], lattice[-1:]]) / lattice.shape[1]
        for part in local.split(_CHUNK if local.device.type == "cpu" else 256 * _CHUNK, 1):
            part[:-1] = wanted @ (lattice.T @ part).reciprocal_()
        return local[:-1].unflatten(1, self.nearby.shape)

    def hidden_variance(self) -> float:
        """The part of the local variance that is detail lost to the blur, averaged over observed pixels."""
        local, lattice = self._local()[:, ::_THINNING, ::_THINNING].flatten(1), self.frame.lattice
        hidden = (lattice[:-2].T @ local[:-2]).div_((lattice.T @ local).square_()).mean(0)
        observed = local[-2] >= local[-2].mean() / 2
        return float((hidden * observed).sum() / observed.sum())

    def _local(self) -> Float[Tensor, "rows G1 G2"]:
        """What multiplies each row of the lattice in a neighbourhood's precision."""
        local = self.nearby.new_empty(len(self.frame.lattice), *self.nearby.shape)
        for row, precision in zip(local[:-2], self.scales.precisions, strict=True):
            row.copy_(smoothed(precision.reciprocal(), 1))
        if self.slope is not None:
            local[:-2] *= smoothed(1 / self.slope, 1).square()
        local[:-2].reciprocal_()
        local[-2], local[-1] = self.nearby, 0.0 if self.sites is None else self.sites
        return local


def _blended(
    data: Tensor, prior: Tensor, looseness: Float[Tensor, "G1 G2"], period: tuple[int, ...]
) -> Callable[[Tensor], Tensor]:
    """A preconditioner, from the spectra of the two precisions on a torus that is observed all over.

    It is the inverse for a stiff prior. Where the prior's variance is `looseness` times the typical one, as
    along an edge, it adds that much of what a loose prior's inverse has more.
    """
    stiff = 1 / (data + _STIFF * prior)
    more = (1 / (data + _LOOSE * prior) - stiff).clamp_min(0).sqrt()
    share = ((looseness - 1 / _STIFF) / (1 / _LOOSE - 1 / _STIFF)).clamp(0, _MOST_LOOSE)

    def inverse(residual: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(residual)
        extra = torch.fft.rfft2(torch.fft.irfft2(spectrum * more, period).mul_(share))
        return torch.fft.irfft2(extra.mul_(more).add_(spectrum.mul_(stiff)), period)

    return inverse


def _balanced(
    spectrum: Tensor, diagonal: Float[Tensor, "G1 G2"], period: tuple[int, ...]
) -> Callable[[Tensor], Tensor]:
    """A preconditioner for pixels near zero and near stars, whose precision is nothing like the typical."""
    balance, inverse = (spectrum.mean() / diagonal).sqrt(), 1 / spectrum
    return lambda residual: balance * filtered(balance * residual, inverse, period)
