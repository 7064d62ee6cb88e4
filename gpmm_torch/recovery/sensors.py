"""The prior over unknown weights: a mixture of hypotheses about the sensor.

Real windows are often exactly flat, often tapered, and sometimes narrower than their owner thinks
or not there at all. Each hypothesis is a Gaussian over the logits, centre + spread * basis @ z with
z standard normal, so one optimiser serves them all and their evidences can be compared.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..transfers import fetched, sent
from ..windows import Windows
from .forms import FORMS, STRAY, widths_of

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_MOST_DIRECTIONS = 24
_UNUSED = -30.0  # the logit of a measurement outside a narrower window
_EXACT = 0.005  # the spread of a shape that is known but for rounding


class Hypothesis(NamedTuple):
    name: str
    shape: Float[Tensor, " M"]  # typical weights, in any scale
    spread: float
    probability: float
    falloff: float = 1.0  # of the spread, from each direction to the next rougher one
    standing: bool = True  # always fitted, rather than only when a search proposes it


@dataclass(frozen=True)
class Sensors:
    names: tuple[str, ...]
    centres: Float[Tensor, "H M"]
    spreads: Float[Tensor, "H K"]
    log_priors: Float[Tensor, " H"]
    basis: Float[Tensor, "M K"]
    standing: Int[Tensor, " h"]
    #: Starting points for the global search, each under one hypothesis.
    start_hypotheses: Int[Tensor, " n"]
    starts: Float[Tensor, "n K"]
    is_form: bool = False  # whether z stretches a response of one form, and does not add to the logits

    @property
    def on_host(self) -> Sensors:
        return self if self.basis.device.type == "cpu" else self._fetched

    @cached_property
    def _fetched(self) -> Sensors:
        return fetched(self)

    def weights(self, hypotheses: Int[Tensor, " R"], z: Float[Tensor, "R K"]) -> Float[Tensor, "R M"]:
        return self.under(hypotheses)(z)

    def under(self, hypotheses: Int[Tensor, " R"]) -> Callable[[Tensor], Tensor]:
        """From z to the weights, for rows that keep their hypotheses."""
        offsets, spreads = self.offsets[hypotheses], self.spreads[hypotheses]
        as_weights = self.as_weights(hypotheses)
        return lambda z: as_weights(torch.addmm(offsets, spreads * z, self.basis.mT))

    def as_weights(self, hypotheses: Int[Tensor, " R"]) -> Callable[[Tensor], Tensor]:
        """From offset + spread * basis @ z, which is the logits, or the log of what multiplies a form's."""
        if not self.is_form:
            return lambda logits: logits.softmax(-1)
        centres = self.centres[hypotheses]
        return lambda logs: (centres * logs.exp()).softmax(-1)

    @property
    def offsets(self) -> Float[Tensor, "H M"]:
        return torch.zeros_like(self.centres) if self.is_form else self.centres

    def trusted(self) -> Sensors:
        """With the widths of a form free to follow the evidence."""
        return (
            replace(self, spreads=self.spreads * STRAY / FORMS[self.names[0]].stray) if self.is_form else self
        )

    def are_sharp(self, hypotheses: Int[Tensor, " R"]) -> Tensor:
        return hypotheses == (self.names.index("no blur") if "no blur" in self.names else -1)

    def nearest(self, hypotheses: Int[Tensor, " R"], weights: Float[Tensor, "R M"]) -> Float[Tensor, "R K"]:
        """The z, within each hypothesis's plausible range, that comes closest to `weights`."""
        logits = weights.clamp_min(1e-4).log() - self.centres[hypotheses]
        along = (logits @ self.basis) / self.basis.square().sum(0)
        return (along / self.spreads[hypotheses]).clamp(-3, 3)


def sensors_for(windows: Windows, kind: str) -> Sensors:
    """The hypotheses for "symmetric" or "free" weights, or for those of a form."""
    if kind in FORMS:
        centres, spreads, odds = widths_of(windows, kind)
        every, basis = torch.arange(len(odds), device=windows.device), torch.ones_like(centres[:1].T)
        return Sensors(
            (kind,) * len(odds), centres, spreads, odds, basis, every, every[:0], spreads[:0], True
        )
    places = _places(windows)
    radius = places.abs().amax(-1)
    taper = (1 - places.abs()).prod(-1)
    flat, narrowest = torch.ones_like(radius), radius == radius.min()
    if kind == "free" and windows.dims == 1:
        # A stationary signal looks the same through a window and its mirror image. A sensor weighs
        # the present most: that is its latest measurement, unless observations are dated by their start.
        age = (1 + places[:, 0]) / 2 if windows.align == "start" else (1 - places[:, 0]) / 2
        hypotheses = [
            Hypothesis("any", (-2 * age).exp(), 1.0, 0.25),
            Hypothesis("flat", flat, 0, 0.1),
            Hypothesis("decaying", (-2.5 * age).exp(), 0.5, 0.35, falloff=0.5),
            Hypothesis("quickly decaying", (-5 * age).exp(), 0.6, 0.25, falloff=0.5),
            Hypothesis(
                "no blur", (narrowest if windows.align == "center" else age == age.min()).double(), 0, 0.05
            ),
        ]
        shapes = [(-rate * age).exp() * age**rise for rate in (1, 2, 4, 8) for rise in (0, 1)]
    else:
        # A mean of means, such as the 2 × 12 average of monthly statistics.
        depth = (1 - radius) / (1 - radius.max())
        trapezoids = [
            (depth / ramp).clamp_max(1)
            for ramp in (1.5, 2, 2.5, 3, 4, 5)
            if 2 * ramp + 1 < windows.size ** (1 / windows.dims)
        ]
        widths = radius.unique()[1:-1].flip(0)
        widths = widths[:: math.ceil(len(widths) / 12) or 1]
        hypotheses = [
            Hypothesis("any", taper.sqrt(), 1.0, 0.06),
            Hypothesis("flat", flat, 0, 0.25),
            Hypothesis("nearly flat", flat, 0.15, 0.05),
            Hypothesis("smooth", flat, 0.3, 0.1, falloff=0.35),
            Hypothesis("tapered", taper, 0.25, 0.15, falloff=0.7),
            Hypothesis("bell", (-places.square().sum(-1) / 0.25).exp(), 0.5, 0.06, falloff=0.25),
            Hypothesis("no blur", narrowest.double(), 0, 0.27 if resolves_measurements(windows) else 0.02),
            *(
                Hypothesis("trapezoid", shape, 0.04, 0.05 / len(trapezoids), standing=False)
                for shape in trapezoids
            ),
            *(
                Hypothesis("narrower", (radius <= w).double(), 0.15, 0.01 / len(widths), standing=False)
                for w in widths
            ),
        ]
        shapes = [(-((radius / width) ** 2) / 2).exp() for width in (0.25, 0.4, 0.6)]
    step = 2 * (1 - float(radius.max()))
    for edge in torch.linspace(0, 2, 9).tolist() if windows.size > 4 else [0.0]:  # boxes and trapezoids
        shapes += [((1 - radius) / step + 0.5 - edge).div(slope).clamp(0.03, 1) for slope in (1, 2, 3, 5)]
    return _tabulated(hypotheses, _basis(places, kind == "symmetric"), torch.stack(shapes), windows.device)


def resolves_measurements(windows: Windows) -> bool:
    """Whether observations come as often as measurements. If not, a blur can pass for none."""
    middle = windows.on_host[windows.count // 2 : windows.count // 2 + 1].points[0]
    return float((middle.amax(0) - middle.amin(0)).max()) > 0.9 * (windows.size ** (1 / windows.dims) - 1)


def _places(windows: Windows) -> Float[Tensor, "M D"]:
    """Each measurement's place in its window, within (-1, 1) along each axis."""
    if windows.offsets is None and windows.dims == 1:
        offsets = torch.arange(windows.size, dtype=torch.float64).unsqueeze(-1)
    else:
        offsets = (windows.on_host.points - windows.on_host.middles.unsqueeze(-2)).mean(0)
    low, high = offsets.amin(0), offsets.amax(0)
    places = (2 * offsets - low - high) / (high - low).clamp_min(1e-300)
    side = windows.size ** (1 / windows.dims)
    return places.round(decimals=4) * (side - 1) / (side + 1)


def _basis(places: Float[Tensor, "M D"], symmetric: bool) -> Float[Tensor, "M K"]:
    """The leading directions of a unit prior on the logits, the smoothest first."""
    identity = torch.eye(len(places), dtype=places.dtype)
    covariance = 0.5 * identity + 0.5 * (-torch.cdist(places, places).square() / 0.5).exp()
    covariance = covariance + 0.02 * (-torch.cdist(places, places)).exp()  # orders the rough directions
    projection = identity - 1 / len(places)  # softmax ignores a shift
    if symmetric:
        projection = projection @ (identity + identity.flip(0)) / math.sqrt(2)
    values, vectors = torch.linalg.eigh(projection @ covariance @ projection.mT)
    count = min(_MOST_DIRECTIONS, int((values > 1e-8).sum()))
    return (vectors[:, -count:] * values[-count:].sqrt()).flip(-1)


def _tabulated(hypotheses: list[Hypothesis], basis: Tensor, shapes: Tensor, device: torch.device) -> Sensors:
    centres = torch.stack([h.shape for h in hypotheses]).log().clamp_min(_UNUSED)
    directions = basis.shape[-1]
    families = (shapes.clamp_min(1e-3).log() - centres[0]) @ torch.linalg.pinv(basis).mT
    # Many zeros of the transfer function can each be caught in the wrong dip, so add scattered starts.
    normal = torch.randn(
        4 * directions, directions, dtype=basis.dtype, generator=torch.Generator().manual_seed(0)
    )
    scattered = -centres[0] @ torch.linalg.pinv(basis).mT + 0.3 * normal
    orders = torch.arange(directions, dtype=basis.dtype)
    others = [index for index, h in enumerate(hypotheses) if not h.standing]
    tables = (
        centres,
        torch.stack([(h.spread * h.falloff**orders).clamp_min(_EXACT) for h in hypotheses]),
        torch.tensor([h.probability for h in hypotheses], dtype=basis.dtype).log(),
        basis,
        torch.tensor([index for index, h in enumerate(hypotheses) if h.standing]),
        torch.tensor([0] * (len(families) + len(scattered)) + others),
        torch.cat([families, scattered, basis.new_zeros(len(others), directions)]),
    )
    return sent(Sensors(tuple(h.name for h in hypotheses), *tables), device)
