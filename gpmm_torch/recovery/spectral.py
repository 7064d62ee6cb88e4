"""A global search for the weights in the frequency domain, where a try costs microseconds.

The zeros of a window's transfer function show as dips in the spectrum of y. An optimiser that
matches a zero to the wrong dip never leaves it, so many starts are needed, and Whittle's
approximation to the likelihood makes them cheap. The exact likelihood then judges the best few.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..devices import constant, number
from ..observations import Rows
from ..training.losses import Differentiated
from ..training.quasi_newton import Minima, minimise
from ..transfers import computed
from .features import difference_periodogram, filled, taper
from .groups import latest, ranks, repeats
from .sensors import Sensors
from .signals import Signals, middle

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_SMOOTH_TERMS = 5
_CONTENDERS = 24
_OF_WEIGHTS, _OF_SPECTRUM = 1.2, 0.2  # the precisions of their parameters' priors


class Proposals(NamedTuple):
    signal: Int[Tensor, " R"]
    hypothesis: Int[Tensor, " R"]
    z: Float[Tensor, "R K"]


def proposals(signals: Signals, sensors: Sensors, device: torch.device) -> Proposals:
    """The best few distinct weights for each signal, or every start where the spectrum cannot judge.

    The arguments and the answer are on the host, and the starts are followed on `device`.
    """
    signal = torch.arange(len(signals)).repeat_interleave(len(sensors.starts))
    found = Proposals(
        signal, sensors.start_hypotheses.repeat(len(signals)), sensors.starts.repeat(len(signals), 1)
    )
    signals = signals.take(middle(signals, signals.policy.searched), 2)
    if (taps := _taps(signals)) is None:
        return found
    whittle, size = _Whittle.of(signals, taps), sensors.basis.shape[-1]
    gain = whittle.gain(sensors.weights(found.hypothesis, found.z))
    z = torch.cat([found.z, whittle.start(gain, found.signal)], -1)
    covariance = _first_covariance(z)
    # Successive halving: most starts show within a few steps that they lead nowhere.
    for steps, survivors in ((8, 2 + 2 * size), (40, 3)):
        minima = computed(device, _followed, whittle, sensors, found, z, covariance, steps)
        scores = sensors.log_priors[found.hypothesis] - minima.loss
        # Free weights always fit at least as well, so the special shapes compete only with each other.
        special = (found.hypothesis > 0).long()
        groups = 2 * found.signal + special
        scores = scores.masked_fill(repeats(scores, groups, 0.03 if steps < 40 else 0.2), -torch.inf)
        best = ((ranks(scores, groups) < survivors - special) & scores.isfinite()).nonzero()[:, 0]
        z, covariance = minima.z[best], minima.covariance[best]
        found = Proposals(found.signal[best], found.hypothesis[best], z[:, :size])
    return found


def _followed(
    whittle: _Whittle, sensors: Sensors, starts: Proposals, z: Tensor, covariance: Tensor, steps: int
) -> Minima:
    """z lists the parameters of the weights, and then those of the spectrum."""
    size = sensors.basis.shape[-1]
    held = latest(lambda rows: (sensors.under(starts.hypothesis[rows]), whittle.power[starts.signal[rows]]))

    def log_likelihood(rows: Tensor, z: Tensor) -> Tensor:
        (weights, power), (shape, spectrum) = held(rows), z.split_with_sizes([size, _SMOOTH_TERMS + 1], -1)
        return whittle.log_likelihood(whittle.gain(weights(shape)), power, spectrum)

    precisions = constant((_OF_WEIGHTS,) * size + (_OF_SPECTRUM,) * (_SMOOTH_TERMS + 1), z.dtype, z.device)
    return minimise(Differentiated(log_likelihood, precisions), z, covariance, steps=steps, tolerance=0.02)


def better_flat_window(signals: Rows, weights: Float[Tensor, " M"]) -> int | None:
    """For one signal: the length of a flat window that explains its spectrum far better than `weights`."""
    signals = signals.take(middle(signals, 1024), 2)
    if (taps := _taps(signals)) is None or (weights < 0).any() or not weights.any():
        return None
    taps = (taps - taps.min()).round().long()
    longest = max(int(taps.max()) + 1, min(3 * int(taps.max()) + 12, signals.windows.count // 5))
    steps = torch.arange(longest, device=taps.device)
    shapes = torch.cat(
        [weights.new_zeros(1, longest).index_add(1, taps, weights[None]), steps <= steps[:, None]]
    )
    whittle, signal = _Whittle.of(signals, steps.double()), steps[:1]
    gains = whittle.gain(shapes / shapes.sum(-1, keepdim=True))

    def fitted(gains: Tensor, z: Tensor, covariance: Tensor | None, steps: int) -> Minima:
        precision = number(_OF_SPECTRUM, z)
        loss = Differentiated(
            lambda rows, z: whittle.log_likelihood(gains[rows], whittle.power, z), precision
        )
        return minimise(loss, z, covariance, steps=steps, tolerance=0.02)

    # A few steps show which lengths may contend with the weights, which come first.
    z = whittle.start(gains, signal)
    rough = fitted(gains, z, _first_covariance(z), 6)
    rows = torch.cat([signal, 1 + rough.loss[1:].argsort()[:_CONTENDERS]])
    losses = fitted(gains[rows], rough.z[rows], None, 60).loss
    size, power = int(rows[losses.argmin()]), whittle.power[0] / (whittle.differencing @ whittle.blur)
    # Without a lobe beyond its first zero, a flat window may only be imitating a smooth signal.
    lobe = power[int(2.4 * len(power) / max(size, 4)) : math.ceil(3.6 * len(power) / max(size, 4))]
    lobed = size < 4 or bool(lobe.median() > 3 * power[-len(power) // 3 :].median())
    return size if lobed and losses[0] - losses.min() > 8 else None


def _first_covariance(z: Float[Tensor, "R P"]) -> Float[Tensor, "R P P"]:
    return torch.diag_embed(torch.full_like(z, 0.002))


def _taps(signals: Rows) -> Float[Tensor, " M"] | None:
    """The offsets in steps between observations, if those are even and fine enough not to alias the dips."""
    windows = signals.windows
    lattice, offsets = windows.lattice, windows.offsets
    if lattice is None or offsets is None or windows.count < 32 or lattice.size > 1.25 * windows.count:
        return None
    taps = (offsets[:, 0] - offsets[0, 0]) / lattice.step
    return taps if (taps - taps.round()).abs().max() < 1e-3 else None


class _Whittle(NamedTuple):
    """The periodogram against |H|² times a smooth spectrum, plus noise, as blurred by the taper."""

    members: int
    power: Float[Tensor, "B Q"]  # of the differences of y, at the periodogram's frequencies
    blur: Float[Tensor, "F Q"]  # from the finer frequencies of the model to those
    waves: Float[Tensor, "M 2*F"]
    differencing: Float[Tensor, " F"]
    smooth: Float[Tensor, "terms F"]

    @classmethod
    def of(cls, signals: Rows, taps: Tensor) -> _Whittle:
        lattice, values = signals.windows.lattice, filled(signals)
        assert lattice is not None
        steps = torch.arange(lattice.size, device=taps.device)
        values = values[..., torch.searchsorted(lattice.index, steps)]
        count = lattice.size - 1
        power = difference_periodogram(values, count)[:, 2:]
        power = power / power.mean(-1, keepdim=True).clamp_min(1e-300) + 1e-14
        fine = math.pi * (torch.arange(count, dtype=taps.dtype, device=taps.device) + 0.5) / count
        coarse = 2 * math.pi * torch.arange(2, count // 2 + 1, dtype=taps.dtype, device=taps.device) / count
        lags = torch.arange(count, dtype=taps.dtype, device=taps.device)
        overlap = torch.fft.irfft(torch.fft.rfft(taper(count, taps), 2 * count).abs().square())[:count]
        overlap = overlap * (2 - (lags == 0).double()) / count
        blur = ((fine[:, None] * lags).cos() * overlap) @ (lags[:, None] * coarse).cos()
        waves = torch.cat([(taps[:, None] * fine).cos(), (taps[:, None] * fine).sin()], -1)
        warped = 2 * (fine / math.pi).sqrt() - 1
        smooth = torch.stack([(k * warped.acos()).cos() * 3 / max(k, 1) for k in range(_SMOOTH_TERMS)])
        return cls(values.shape[1], power, blur, waves, 2 - 2 * fine.cos(), smooth)

    def gain(self, weights: Float[Tensor, "R M"]) -> Float[Tensor, "R F"]:
        """|H|²."""
        return (weights @ self.waves).square().unflatten(-1, (2, -1)).sum(-2)

    def start(self, gain: Float[Tensor, "R F"], signal: Int[Tensor, " #R"]) -> Tensor:
        """The smooth spectrum that fits in the log domain, and little noise."""
        design = self.smooth @ self.blur
        inverse = torch.linalg.inv(design @ design.mT + torch.eye(_SMOOTH_TERMS).to(design))
        floor = self.power.sort(-1).values[:, self.power.shape[-1] // 20][signal].unsqueeze(-1)
        logs = (self.power[signal] / (gain @ self.blur).clamp_min(1e-6)).log() + 0.58
        return torch.cat([logs @ design.mT @ inverse, (floor.log() / 5).expand(len(gain), 1)], -1)

    def log_likelihood(
        self, gain: Float[Tensor, "R F"], power: Float[Tensor, "#R Q"], z: Tensor
    ) -> Float[Tensor, " R"]:
        coefficients, noise = z.split([_SMOOTH_TERMS, 1], -1)
        spectrum = gain * (coefficients @ self.smooth).exp() + (5 * noise).exp() * self.differencing
        expected = (spectrum @ self.blur).clamp_min(1e-15)
        # Tapering leaves about one independent ordinate in two.
        return -self.members / 2 * (expected.log() + power / expected).sum(-1)
