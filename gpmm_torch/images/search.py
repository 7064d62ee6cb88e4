"""The search for a blur. A flat window's zeros make deep local optima, so the starts come from a scan."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from . import blur
from .periodograms import informative
from .whittle import SceneFit, Start, Whittle

if TYPE_CHECKING:
    from jaxtyping import Float

#: Prior odds in nats. They are large because a scene's own grain can pass for a blur, and taking it for one
#: costs far more than missing a little blur.
_FOR_IDEAL = 3.0  # a Gaussian or a box
_FOR_TIED = 25.0  # the same blur on both axes
_FOR_NO_BLUR = 15.0  # over the likeliest kind of blur


def learn_blur(model: Whittle) -> Float[Tensor, "m1 m2"]:
    """Separable, symmetric weights: the best of several fits, or an average of those that come close."""
    window = model.window
    scans = [[_scan(model, axis, size, flat) for flat in (False, True)] for axis, size in enumerate(window)]
    pairs = sorted(itertools.product(*scans), key=lambda pair: sum(float(scan.losses.min()) for scan in pair))
    starts = [Start(tuple(scan.shape(scan.losses) for scan in pair)) for pair in pairs[:3]]
    bells = Start(tuple(bell.shape(bell.losses) for bell, _ in scans))
    tied = []
    if window[0] == window[1]:
        tied = [Start((a.shape(a.losses + b.losses),) * 2, tied=True) for a, b in zip(*scans, strict=True)]
        bells = tied[0]
    estimates: list[SceneFit] = []

    def attempt(start: Start, soft: bool = False) -> float:
        estimate = model.fit(start, soft, max(estimates, key=lambda e: e.evidence, default=None))
        odds = _FOR_TIED * start.tied + _FOR_IDEAL * start.shapes[0].ideal
        estimates.append(estimate._replace(evidence=estimate.evidence + odds))
        return estimate.evidence

    for start in (max(starts, key=attempt), *tied):
        attempt(start.ideal())
    for start in tied:
        attempt(start)
    attempt(bells.ideal(), soft=True)
    # Whoever asks for deblurring is believed, unless the blur found is slight. A finer grid may need none.
    slight = all(weights.max() > 0.6 for weights in max(estimates, key=lambda e: e.evidence).weights)
    if slight or model.optics.scale > 1:
        for soft in (False, True):
            sharp = model.fit(Start(), soft)
            evidence = sharp.evidence + _FOR_TIED + _FOR_IDEAL + (0 if soft else _FOR_NO_BLUR)
            estimates.append(sharp._replace(weights=tuple(map(blur.spike, window)), evidence=evidence))
    shares = torch.tensor([estimate.evidence for estimate in estimates], dtype=torch.float64).softmax(0)
    return torch.outer(*(shares @ torch.stack([e.weights[axis] for e in estimates]) for axis in range(2)))


class _Scan(NamedTuple):
    size: int
    flat: bool
    widths: Float[Tensor, "n"]
    losses: Float[Tensor, "n"]

    def shape(self, losses: Float[Tensor, "n"]) -> blur.Shape:
        return blur.Shape(self.size, self.flat, float(self.widths[losses.argmin()]))


def _scan(model: Whittle, axis: int, size: int, flat: bool) -> _Scan:
    """How well each width explains the power along one axis, with a power law for the scene."""
    data, frequencies = model.data, model.frequencies[axis]
    widths = blur.widths(size, flat)
    weights = blur.weights_of(torch.stack([blur.Shape(size, flat, float(w)).start for w in widths]), size)
    axes = (frequencies, frequencies.new_zeros(1))
    passed = model.optics.passed(*(axes[::-1] if axis else axes)).flatten()
    passed = passed * (weights @ blur.cosines(size, frequencies)).square()
    slopes = torch.arange(1.0, 5.0, 0.5, dtype=torch.float64)[:, None, None]
    used = informative(data.patch).movedim(axis, 0)[:, 0]
    shapes = (passed * (frequencies.square() + 0.02) ** (-slopes / 2) @ model.leaks[axis].T)[..., used]
    seen = model.power[-1].movedim(axis, 0)[used, :2].mean(-1)
    level = (seen.sum() / shapes.sum(-1, keepdim=True)).nan_to_num(1.0)
    for _ in range(8):
        expected = level * shapes + model.floor
        weight = shapes / expected.square()
        level = level * (weight * seen).sum(-1, keepdim=True) / (weight * expected).sum(-1, keepdim=True)
    expected = level * shapes + model.floor
    return _Scan(size, flat, widths, (seen / expected + expected.log()).sum(-1).amin(0))
