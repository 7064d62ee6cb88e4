"""Fitting the blur, the noise and the scene's spectrum to periodograms, by Whittle's likelihood.

A step costs the same however large the image is.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from . import blur, spectrum
from .optics import Optics
from .periodograms import Periodograms, informative, leakage
from .scoring import find_mode

if TYPE_CHECKING:
    from jaxtyping import Float

_SOFT = 30.0  # how much softer than most a scene may be, such as one out of a microscope
_AGAINST_SOFT = 4.0  # nats; few are, and such a scene looks like a bell-shaped blur
_MOST_VALUES = 2**14  # no scene follows the spectrum exactly, so a group counts for no more pixels than this
_INDEPENDENT = 0.35  # the share of overlapping, tapered periodogram values that count as independent
_TAILS = 3.0  # nats of misfit at one frequency, beyond which more counts for less
_MOST_STRAY = 0.005  # of the power; with more, it would pass for the side lobes of a flat window
_STRAY_LOGITS = (-1.5, -10.0)  # where a fit starts, and what is expected
_SPREADS = (1.5, 3.0)  # of the log noise and the stray logit


class Start(NamedTuple):
    shapes: tuple[blur.Shape, ...] = ()  # for the rows and the columns, or none to learn no blur
    tied: bool = False  # whether they are the same

    def ideal(self) -> Start:
        return self._replace(shapes=tuple(shape._replace(ideal=True) for shape in self.shapes))


class SceneFit(NamedTuple):
    coefficients: Float[Tensor, "G features"]
    noise: float
    stray: float
    weights: tuple[Tensor, ...]  # for each shape of the start
    evidence: float


class _Parameters(NamedTuple):
    coefficients: Float[Tensor, "G features"]
    excess: Float[Tensor, ""]  # noise beyond the least
    stray: Float[Tensor, ""]
    blurs: list[tuple[Tensor, int]]  # each axis's parameters and size


class Whittle:
    """E[periodogram] = leakage((passed + stray) × spectrum) + noise, for each group of patches.

    A blur that is learnt comes on top of the `optics`'s, and both lie within `window`. No real blur is
    quite what we take it for, and `stray` is the power that gets through where ours has its zeros.
    """

    def __init__(
        self,
        data: Periodograms,
        optics: Optics,
        window: tuple[int, ...],
        least_noise: float,
        noise_is_known: bool,
    ) -> None:
        self.data, self.optics, self.window, self.least_noise = data, optics, window, least_noise
        self.floor = least_noise if noise_is_known else max(data.floor, least_noise)
        self.usual_log_excess = math.log(self.floor) - (30 if noise_is_known else 0.3)
        self.frequencies = [spectrum.midpoints(optics.scale * max(3 * size // 4, 8)) for size in data.patch]
        self.leaks = [leakage(n, f, optics.scale) for n, f in zip(data.patch, self.frequencies, strict=True)]
        self.features, self.passed = spectrum.features(*self.frequencies), optics.passed(*self.frequencies)
        # On a finer grid aliasing fills the zeros anyway, and stray power would only mimic a scene.
        self.astray = blur.stray_shape(window, *self.frequencies) * (optics.scale == 1)
        self.power = data.power.clamp_min(least_noise / 4)
        independent = 1 / (1 / (_INDEPENDENT * data.counts) + math.prod(data.patch) / _MOST_VALUES)
        self.counts = independent[:, None, None] * informative(data.patch)

    def fit_scene(self) -> SceneFit:
        """With no blur but the optics's."""
        return max(self.fit(Start()), self.fit(Start(), soft=True), key=lambda estimate: estimate.evidence)

    def fit(self, start: Start, soft: bool = False, like: SceneFit | None = None) -> SceneFit:
        """`like` is an earlier estimate, whose spectra shorten the way."""
        shapes = start.shapes
        mean, covariance = spectrum.coefficient_prior(len(self.power), _SOFT if soft else 1.0)
        first, usual = (mean.new_tensor([self.usual_log_excess, logit]) for logit in _STRAY_LOGITS)
        spreads = [shape.spread.square().diag() for shape in shapes]
        if start.tied:
            spreads = [torch.kron(mean.new_tensor([[1, 1 - 1e-6], [1 - 1e-6, 1]]), spreads[0])]
        lengths = [len(mean), 2, *(len(shape.start) for shape in shapes)]

        def unpack(theta: Tensor) -> _Parameters:
            coefficients, logs, *parts = theta.split(lengths)
            blurs = [(part, shape.size) for part, shape in zip(parts, shapes, strict=True)]
            return _Parameters(
                coefficients.view(-1, spectrum.COUNT), logs[0].exp(), _MOST_STRAY * logs[1].sigmoid(), blurs
            )

        theta = torch.cat(
            [mean if like is None else like.coefficients.flatten(), first, *(s.start for s in shapes)]
        )
        unpack(theta).coefficients[:, 0] += self._level_error(unpack(theta))
        theta, evidence = find_mode(
            lambda theta: _TAILS * self._surprise(self._expected(unpack(theta))).log().sum(),
            lambda theta: self._score(unpack(theta)),
            theta,
            torch.cat([mean, usual, *(shape.centre for shape in shapes)]),
            torch.block_diag(covariance, mean.new_tensor(_SPREADS).square().diag(), *spreads),
        )
        coefficients, excess, stray, blurs = unpack(theta)
        weights = tuple(blur.weights_of(*axis) for axis in blurs)
        noise = float(excess) + self.least_noise
        if soft:  # its wide prior is no licence for power that grows with the frequency
            evidence -= _AGAINST_SOFT if coefficients[:, spectrum.SOFTNESS].max() < 0 else math.inf
        return SceneFit(coefficients, noise, float(stray), weights, evidence)

    def _surprise(self, expected: Tensor) -> Tensor:
        """One plus a share of the deviance. Its log forgives the few peaks that a regular pattern makes."""
        ratio = self.power / expected
        return 1 + self.counts * (ratio - ratio.log() - 1) / _TAILS

    def _level_error(self, at: _Parameters) -> Float[Tensor, "G"]:
        spectra, _, passed = self._parts(at)
        seen, modelled = (
            (self.counts * power).sum((1, 2)) for power in (self.power, self._leaked(spectra * passed))
        )
        return (seen / modelled).log().nan_to_num(0, 0, 0)

    def _leaked(self, spectra: Tensor) -> Tensor:
        return self.leaks[0] @ (spectra @ self.leaks[1].T)

    def _parts(self, at: _Parameters) -> tuple[Tensor, list[Tensor], Tensor]:
        """The scene's spectra, each axis's learnt transfer function, and the share of power that passes."""
        spectra = torch.tensordot(at.coefficients, self.features, 1).clamp_min(-100).exp()
        transfers = [
            blur.weights_of(part, size) @ blur.cosines(size, frequencies)
            for (part, size), frequencies in zip(at.blurs, self.frequencies, strict=False)
        ]
        passed = self.passed * torch.outer(*transfers).square() if transfers else self.passed
        return spectra, transfers, passed + at.stray * self.astray

    def _expected(self, at: _Parameters) -> Tensor:
        spectra, _, passed = self._parts(at)
        return self._leaked(spectra * passed) + at.excess + self.least_noise

    def _score(self, at: _Parameters) -> tuple[Tensor, Tensor]:
        """The gradient of the loss, and Fisher's information."""
        spectra, transfers, passed = self._parts(at)
        own = self._leaked((spectra * passed)[:, None] * self.features)
        expected = own[:, 0] + at.excess + self.least_noise  # the first feature is one everywhere
        by_logit = at.stray * (1 - at.stray / _MOST_STRAY)
        shared = [at.excess.expand_as(own[:, :1]), by_logit * self._leaked(spectra * self.astray)[:, None]]
        for axis, (part, size) in enumerate(at.blurs):
            slopes = (
                2
                * transfers[axis]
                * (blur.weight_slopes(part, size) @ blur.cosines(size, self.frequencies[axis]))
            )
            other = (spectra * self.passed).movedim(1 + axis, 1) @ (
                self.leaks[1 - axis] * transfers[1 - axis] ** 2
            ).T
            shared.append((self.leaks[axis] * slopes[:, None] @ other[:, None]).movedim(2, 2 + axis))
        weight = ((self.counts / self._surprise(expected)).sqrt() / expected)[:, None]
        jacobian = (torch.cat([own, *shared], 1) * weight).flatten(2)
        errors = (weight[:, 0] * (expected - self.power)).flatten(1)
        return _pooled((jacobian @ errors[..., None])[..., 0], jacobian @ jacobian.mT)


def _pooled(gradients: Float[Tensor, "G n"], informations: Float[Tensor, "G n n"]) -> tuple[Tensor, Tensor]:
    """Each group has its own coefficients, and all share the parameters that follow those."""
    groups, count = gradients.shape
    own, total = groups * spectrum.COUNT, count + (groups - 1) * spectrum.COUNT
    index = torch.cat([torch.arange(own).view(groups, -1), torch.arange(own, total).expand(groups, -1)], 1)
    pairs = (index[..., None], index[:, None])
    return (
        gradients.new_zeros(total).index_put_((index,), gradients, accumulate=True),
        gradients.new_zeros(total, total).index_put_(pairs, informations, accumulate=True),
    )
