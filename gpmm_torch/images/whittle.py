"""Fitting the blur, the noise and the scene's spectrum to periodograms, by Whittle's likelihood.

Many forms of blur are fitted at once, and a step costs the same however large the image is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..training.losses import Differentiated
from ..training.quasi_newton import minimise
from . import blur, spectrum
from .optics import Optics
from .periodograms import Periodograms, informative, leakage

if TYPE_CHECKING:
    from jaxtyping import Float

_MOST_VALUES = 2**14  # no scene follows the spectrum exactly, so a group counts for no more pixels than this
_INDEPENDENT = 0.35  # the share of overlapping, tapered periodogram values that count as independent
_TAILS = 3.0  # nats of misfit at one frequency, beyond which more counts for less
_MOST_STRAY = 0.005  # of the power; with more, it would pass for the side lobes of a flat window
_STRAY_LOGITS = (-4.0, -10.0)  # where a fit starts, and what is expected
_SPREADS = (1.5, 3.0)  # of the log noise and the stray logit
_SHARED = 3 + blur.PARAMETERS  # noise, stray power, softness and the blur belong to no group
_SOFT_START = 4.0  # prior standard deviations of softness, for a second start where the blur is known
#: The steps between fresh computations of Fisher's information, and the nats by which a fit may then trail.
_STAGES = ((8, math.inf), (8, 60.0), (25, 20.0))
_AT_ONCE = 2**19  # values of the spectra's slopes, so that they stay in the cache
_SETTLED = 0.02  # nats


class SceneFit(NamedTuple):
    coefficients: Float[Tensor, "*R G features"]
    noise: Float[Tensor, "*R"]
    stray: Float[Tensor, "*R"]
    blur: Float[Tensor, "*R 4"]


#: (rows, their z) -> nats in favour of each.
Odds = Callable[[Tensor, Tensor], Tensor]


class Modes(NamedTuple):
    """Laplace's approximation for each form, in coordinates whose prior is standard normal."""

    z: Float[Tensor, "R P"]
    covariance: Float[Tensor, "R P P"]
    evidence: Float[Tensor, "R"]
    spectral: Float[Tensor, "R"]  # the part of it that comes from the periodograms


class Whittle:
    """E[periodogram] = leakage((passed + stray) × spectrum) + noise, for each group of patches.

    Each of the `forms` comes on top of the known `optics`. No real blur is quite what we take it for,
    and `stray` is the power that gets through where ours has its zeros. `trust` multiplies the log
    likelihood.
    """

    def __init__(
        self, data: Periodograms, optics: Optics, forms: list[blur.Form], trust: float = 1.0
    ) -> None:
        self.data, self.optics, self.forms = data, optics, blur.Forms.of(forms)
        self.frequencies = [spectrum.midpoints(optics.scale * max(3 * size // 4, 8)) for size in data.patch]
        self.leaks = [leakage(n, f, optics.scale) for n, f in zip(data.patch, self.frequencies, strict=True)]
        self.features, self.passed = spectrum.features(*self.frequencies), optics.passed(*self.frequencies)
        independent = 1 / (1 / (_INDEPENDENT * data.counts) + math.prod(data.patch) / _MOST_VALUES)
        self.counts = independent[:, None, None] * informative(data.patch)
        self.trust, self.rows = trust, torch.arange(len(forms))
        mean, root = spectrum.coefficient_prior(len(data.power), data.light.positive)
        excess = math.log(data.floor) - (30 if data.noise_is_known else 0.3)
        usual = mean.new_tensor([excess, _STRAY_LOGITS[1], math.log(spectrum.SOFTNESS[0])])
        spreads = mean.new_tensor([*_SPREADS, spectrum.SOFTNESS[1]]).diag()
        self.centre = torch.stack([torch.cat([mean, usual, own]) for own in self.forms.centre])
        self.root = torch.stack([torch.block_diag(root, spreads, own) for own in self.forms.root])

    @classmethod
    def scene(cls, data: Periodograms, optics: Optics) -> SceneFit:
        """With no blur but that of the `optics`, from a start that is sharp and from one that is soft."""
        model = cls(data, optics, [blur.NO_BLUR] * 2)
        start = model.start(torch.tensor([0.0, _SOFT_START]))
        modes = model.fit(start)
        best = modes.evidence.argmax()
        return SceneFit(*(field[best] for field in model.unpack(model.rows, modes.z)))

    def start(self, softness: Tensor | float = 0.0) -> Float[Tensor, "R P"]:
        """The centre of the prior, but for the level of each group."""
        z = torch.zeros_like(self.centre)
        z[:, 1 - _SHARED] = (_STRAY_LOGITS[0] - _STRAY_LOGITS[1]) / _SPREADS[1]
        z[:, 2 - _SHARED] = softness
        through = self._leaked(self._through(self.rows, self.unpack(self.rows, z)))
        seen, modelled = ((self.counts * power).sum((-2, -1)) for power in (self.data.power, through))
        shift = torch.zeros_like(z[:, :-_SHARED])
        shift[:, :: spectrum.COUNT] = (seen / modelled).log().nan_to_num(0, 0, 0)
        z[:, :-_SHARED] = torch.linalg.solve(self.root[0, :-_SHARED, :-_SHARED], shift.T).T
        return z

    def fit(self, start: Float[Tensor, "R P"], odds: Odds | None = None) -> Modes:
        """A form that falls far behind the best is given up, and has an evidence of minus infinity.

        The first is always kept to fall back on. `odds` adds what else is known of each form, once the fits
        have found their way.
        """
        z, rows, loss = start.clone(), self.rows, torch.zeros_like(start[:, 0])
        other = torch.zeros_like(loss)
        for stage, (steps, lag) in enumerate(_STAGES):
            if odds is not None and stage == 1:
                other = odds(rows, z[rows])
            rows = rows[(loss - other[rows] <= (loss - other[rows]).min() + lag) | (rows == 0)]
            found = minimise(
                Differentiated(partial(self._among, rows)),
                z[rows],
                self.information(rows, z[rows]).inverse(),
                steps=steps,
                tolerance=_SETTLED,
            )
            z[rows], loss = found.z, found.loss
        information = self.information(rows, z[rows])
        covariance, evidence = torch.zeros_like(self.root), torch.full_like(z[:, 0], -math.inf)
        covariance[rows], evidence[rows] = information.inverse(), -loss - information.slogdet()[1] / 2
        if odds is not None:
            other[rows] = odds(rows, z[rows])
        return Modes(z, covariance, evidence + other, evidence)

    def log_likelihood(self, rows: Tensor, z: Float[Tensor, "r P"]) -> Float[Tensor, "r"]:
        misfit = self._surprise(self.expected(rows, self.unpack(rows, z))).log().sum((1, 2, 3))
        return -self.trust * _TAILS * misfit

    def _among(self, rows: Tensor, some: Tensor, z: Tensor) -> Tensor:
        return self.log_likelihood(rows[some], z)

    def misfit(self, row: Tensor, z: Float[Tensor, "P"]) -> float:
        """How far the periodograms stray from a fit where they are above the noise, as a variance of logs.

        What comes of averaging only so many patches is taken off.
        """
        at = self.unpack(row[None], z[None])
        expected = self.expected(row[None], at)[0]
        weight = self.counts * (1 - at.noise * self.data.noisiness / expected).square()
        chance = 1 / (2 * self.data.counts.view(-1, 1, 1))  # each patch gives two signs of a frequency
        return float((weight * ((self.data.power / expected).log().square() - chance)).sum() / weight.sum())

    def information(self, rows: Tensor, z: Float[Tensor, "r P"]) -> Float[Tensor, "r P P"]:
        """Fisher's, with the prior's. The few shared parameters are differenced, for the price of a step."""
        most = max(1, _AT_ONCE // (len(self.counts) * self.features.numel()))
        parts = [self._information(*part) for part in zip(rows.split(most), z.split(most), strict=True)]
        return torch.cat(parts).nan_to_num(0, 0, 0) + torch.eye(z.shape[1], dtype=z.dtype)

    def _information(self, rows: Tensor, z: Float[Tensor, "r P"]) -> Float[Tensor, "r P P"]:
        step, shared = 1e-6, torch.eye(z.shape[1], dtype=z.dtype)[-_SHARED:]
        repeated, moved = rows.repeat_interleave(1 + _SHARED), z[:, None] + step * pad(shared, (0, 0, 1, 0))
        near = self.expected(repeated, self.unpack(repeated, moved.flatten(0, 1))).unflatten(0, (len(z), -1))
        expected = near[:, 0]
        by_own = self._leaked(self._through(rows, self.unpack(rows, z))[:, :, None] * self.features)
        by_shared = (near[:, 1:] - near[:, :1]).transpose(1, 2) / step
        weight = (self.trust * self.counts / self._surprise(expected)).sqrt() / expected
        slopes = (torch.cat([by_own, by_shared], 2) * weight[:, :, None]).flatten(3)
        own = self.root[0, :-_SHARED].unflatten(0, (-1, spectrum.COUNT))
        chain = torch.cat([own, shared.expand(len(own), -1, -1)], 1)  # from z to what each group depends on
        return (chain.mT @ (slopes @ slopes.mT) @ chain).sum(1)

    def unpack(self, rows: Tensor, z: Float[Tensor, "r P"]) -> SceneFit:
        theta = self.centre[rows] + (self.root[rows] @ z[..., None])[..., 0]
        excess, stray, softness = theta[:, -_SHARED : -blur.PARAMETERS].T
        curvature = torch.arange(spectrum.COUNT) == spectrum.CURVATURE
        return SceneFit(
            theta[:, :-_SHARED].unflatten(1, (-1, spectrum.COUNT))
            - softness.exp().view(-1, 1, 1) * curvature,
            excess.exp() + self.data.least_noise,
            # On a finer grid aliasing fills the zeros anyway, and stray power would only mimic a scene.
            _MOST_STRAY * stray.sigmoid() * (self.optics.scale == 1),
            theta[:, -blur.PARAMETERS :],
        )

    def spectra(self, at: SceneFit) -> Float[Tensor, "r G F1 F2"]:
        return torch.tensordot(at.coefficients, self.features, 1).clamp_min(-100).exp()

    def expected(self, rows: Tensor, at: SceneFit) -> Float[Tensor, "r G K1 K2"]:
        return self._leaked(self._through(rows, at)) + at.noise.view(-1, 1, 1, 1) * self.data.noisiness

    def _through(self, rows: Tensor, at: SceneFit) -> Float[Tensor, "r G F1 F2"]:
        passed = self.passed * self.forms.passed(rows, at.blur, self.frequencies)
        return self.spectra(at) * with_stray(passed, at.stray.view(-1, 1, 1))[:, None]

    def _leaked(self, spectra: Tensor) -> Tensor:
        return self.leaks[0] @ (spectra @ self.leaks[1].T)

    def _surprise(self, expected: Tensor) -> Tensor:
        """One plus a share of the deviance. Its log forgives the few peaks that a regular pattern makes."""
        ratio = self.data.power / expected
        return 1 + self.counts * (ratio - ratio.log() - 1) / _TAILS


def with_stray(passed: Tensor, stray: Tensor | float) -> Tensor:
    """A blur can be wrong only at the frequencies that it holds back."""
    return passed + stray * (1 - passed).square()
