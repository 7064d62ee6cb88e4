"""An ensemble's mixture at some points, or through some windows, in the caller's units."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import gamma
from ..devices import chunks
from ..errors import ShapeError
from ..kernels.assembly import Mixture
from ..process import Conditional
from ..recovery.ensemble import Components, Ensemble
from ..repeatable import running_sum, summed
from ..solvers.base import Moments
from ..windows import Windows
from .kept import conditionals
from .marginals import Marginals, moments_of, quantile_of
from .totals import Totals

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Predictive:
    """At the Q standard `points`, or of a `mixture` of them. Results have batch shape (B, S)."""

    ensemble: Ensemble
    points: Float[Tensor, "Q D"]
    mixture: Mixture | None = None

    @classmethod
    def at(cls, ensemble: Ensemble, points: Tensor) -> Predictive:
        if points.dim() > 2:
            raise ShapeError(
                f"x describes points of shape {tuple(points.shape[:-1])}. Flatten it to one list; for "
                "several signals, predict each at its own points with result[i].predict(x)."
            )
        return cls(ensemble, (points.detach() - ensemble.scaling.origin) / ensemble.scaling.unit)

    @classmethod
    def through(cls, ensemble: Ensemble, windows: Windows, weights: Float[Tensor, "#P M"]) -> Predictive:
        windows = windows.detach().rescaled(ensemble.scaling.origin, ensemble.scaling.unit)
        return cls(ensemble, windows.points.flatten(0, 1), Mixture(windows, weights))

    @property
    def moments(self) -> Moments:
        mean, variance = self._standard
        return Moments(self._restored(mean), self._scale.square() * variance)

    @torch.no_grad()
    def quantile(self, probability: float) -> Float[Tensor, "B S P"]:
        if self.ensemble.normal:
            return self.moments.mean + NormalDist().inv_cdf(probability) * self.moments.variance.sqrt()
        return self._restored(quantile_of(self._marginals, self._standard, probability))

    @torch.no_grad()
    def covariance(self) -> Float[Tensor, "B S P P"]:
        centre = self._standard.mean
        total = centre.new_zeros(*centre.shape, centre.shape[-1])
        for view, marginals in zip(self._views(), self._marginals, strict=True):
            offset = marginals.mean[:, :, 0] - centre[marginals.signal]
            whole = view.covariance() + offset.unsqueeze(-1) * offset.unsqueeze(-2)
            total += summed(view.part.probability[:, None, None, None] * whole, marginals.signal, len(total))
        return self._scale.unsqueeze(-1).square() * total

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None) -> Float[Tensor, "count B S P"]:
        """Joint draws, each from a component picked by its probability."""
        samples = torch.zeros_like(self._standard.mean).unsqueeze(1).repeat(1, count, 1, 1)
        tickets = _random(torch.rand, (len(samples), count), generator, samples)
        passed = samples.new_zeros(len(samples))
        for view in self._views():
            signal, probability = view.part.signal, view.part.probability
            earlier = (signal.unsqueeze(-1) == signal).tril(-1).double() @ probability
            low = (passed[signal] + earlier).unsqueeze(-1)
            passed += summed(probability, signal, len(passed))
            picked = (tickets[signal] >= low) & (tickets[signal] < low + probability[:, None] + 1e-12)
            if most := int(picked.sum(-1).max()):
                row, column = picked.nonzero().unbind(-1)
                drawn = view.sample(most, generator)
                samples[signal[row], column] = drawn[picked.cumsum(-1)[row, column] - 1, row]
        return self._restored(samples.movedim(1, 0))

    def mixed(self, values: Float[Tensor, "... Q"]) -> Float[Tensor, "... P"]:
        if (mixture := self.mixture) is None:
            return values
        return (values.unflatten(-1, (mixture.windows.count, mixture.windows.size)) * mixture.weights).sum(-1)

    @cached_property
    def totals(self) -> Totals | None:
        return None if self.ensemble.exact is None else Totals(self.ensemble, self.points)

    @cached_property
    @torch.no_grad()
    def _marginals(self) -> list[Marginals]:
        return [view.marginals() for view in self._views()]

    @cached_property
    def _standard(self) -> Moments:
        count = len(self.points) if self.mixture is None else self.mixture.windows.count
        return moments_of(self._marginals, self.points.new_zeros(*self.ensemble.signals.y.shape[:2], count))

    def _views(self) -> Iterator[_View]:
        return (_View(self, *pair) for pair in conditionals(self.ensemble, len(self.points)))

    @property
    def _scale(self) -> Float[Tensor, "B S 1"]:
        return self.ensemble.scaling.scale.unsqueeze(-1)

    def _restored(self, values: Tensor) -> Tensor:
        """By the height above zero, so that what is positive stays so to the last digit."""
        zero = -(self.ensemble.scaling.level / self.ensemble.scaling.scale).unsqueeze(-1)
        height = values - zero * self.mixed(torch.ones_like(self.points[:, 0]))
        return self._scale * height.masked_fill(height.abs() < 1e-14 * zero.abs(), 0.0)


class _View:
    """What R components say of a predictive's points. Results have batch shape (R, S)."""

    def __init__(self, whole: Predictive, part: Components, conditional: Conditional) -> None:
        self.whole, self.part, self.conditional = whole, part, conditional
        link = part.process.link
        self.floor = None if link is None else torch.as_tensor(link.floor)
        # Without a link or hidden waves, the Gaussian posterior adds up by itself.
        self.totals = whole.totals if link is not None or (part.unseen and whole.ensemble.separate) else None
        self.locations = whole.points if self.totals is None else self.totals.locations
        self._at_points: Tensor | None = None  # the means, once they are known

    def marginals(self) -> Marginals:
        part, mixture, floor = self.part, self.whole.mixture, self.floor
        if mixture is None:
            self._at_points, variance = self.conditional.moments(self.whole.points)
            mean = self._at_points
        else:
            mean, variance = self.conditional.mixture_moments(mixture)
            is_positive = floor is not None and bool((mixture.weights >= 0).all())
            floor = floor * mixture.weights.sum(-1) if floor is not None and is_positive else None
        if self.totals is not None and self.floor is not None:
            mean = self._asked(self._means)
        variance = variance * self._free + self._between_counts(mean, variance)
        variance = (variance if part.widening is None else variance * part.widening.square()).unsqueeze(-2)
        probability = part.probability[:, None, None, None]
        if part.unseen is not None:
            sizes = part.unseen.stddev.square().repeat(1, 1, 1, 2)
            for waves in chunks(sizes.shape[-1], self._means.numel()):
                variance = (
                    variance + sizes[..., waves] @ self._asked(self._hidden(waves) * self._envelope).square()
                )
            probability = probability * part.unseen.odds.unsqueeze(-1)
        return Marginals(
            part.signal,
            probability,
            mean.unsqueeze(-2),
            variance,
            None if floor is None else floor.unsqueeze(-2),
        )

    def covariance(self) -> Float[Tensor, "R S P P"]:
        part, mixture = self.part, self.whole.mixture
        seen = (
            self.conditional.covariance(self.whole.points)
            if mixture is None
            else self.conditional.mixture_covariance(mixture)
        )
        seen = seen * self._free.unsqueeze(-1) * self._free.unsqueeze(-2)
        seen = seen if part.widening is None else seen * part.widening.unsqueeze(-1).square()
        if mixture is None and "event" in part.notes:
            seen = seen + torch.diag_embed(
                self._between_counts(self._asked(self._means), seen.diagonal(0, -2, -1))
            )
        if part.unseen is None:
            return seen
        sizes = (part.unseen.odds @ part.unseen.stddev.square()).repeat(1, 1, 2)
        waves = self._asked(self._hidden(slice(None)) * self._envelope)
        return seen + waves.mT @ (sizes.unsqueeze(-1) * waves)

    def sample(self, count: int, generator: torch.Generator | None) -> Float[Tensor, "count R S P"]:
        part, draws = self.part, self.conditional.sample(self.locations, count, generator)
        if part.widening is not None:
            draws = torch.lerp(self._means, draws, part.widening)
        if self.whole.mixture is None and "event" in part.notes and self.floor is not None:
            mean, variance = self.conditional.moments(self.locations)
            spread = self._between_counts(mean, variance) / ((mean - self.floor).square() + variance + 1e-300)
            factor = gamma.quantile(
                torch.ones_like(mean), spread, _random(torch.randn, draws.shape, generator, draws)
            )
            draws = self.floor + (draws - self.floor) * factor
        if (unseen := part.unseen) is not None:
            tickets = _random(torch.rand, (count, 1), generator, draws)
            slices = (tickets > running_sum(unseen.odds, 0)[:-1]).sum(-1)
            sizes = unseen.stddev[:, :, slices].repeat(1, 1, 1, 2)
            normal = _random(torch.randn, (*draws.shape[1:3], count, sizes.shape[-1]), generator, draws)
            waves = self._hidden(slice(None))
            if self.floor is None or unseen.height is None:
                draws = draws + ((sizes * normal) @ (waves * self._envelope)).movedim(-2, 0)
            else:  # a log-normal factor, with the same mean and variance
                sizes = sizes / unseen.height.unsqueeze(-1)
                variance = (sizes.square() @ waves.square()).clamp_min(1e-300)
                score = (sizes * normal) @ waves * variance.rsqrt()
                factor = (score * variance.log1p().sqrt() - variance.log1p() / 2).exp()
                draws = self.floor + (draws - self.floor) * factor.movedim(-2, 0)
        return self._asked(self._adding_up(draws))

    @cached_property
    def _means(self) -> Float[Tensor, "R S K"]:
        conditional, known = self.conditional, self._at_points
        if self.totals is None:
            return conditional.means(self.locations) if known is None else known
        means = conditional.site_means()
        if len(new := self.totals.new):
            others = conditional.means(self.whole.points[new]) if known is None else known[..., new]
            means = torch.cat([means, others], -1)
        return self._adding_up(means)

    @cached_property
    def _free(self) -> Float[Tensor, "*batch #P"]:
        """Zero within an exact total of zero, which leaves a positive signal no room to vary."""
        if self.totals is None or self.floor is None:
            return self.locations.new_ones(1)
        return (self._asked(self._means - self.floor) != 0).to(self.locations.dtype)

    @cached_property
    def _envelope(self) -> Float[Tensor, "R S 1 K"]:
        assert self.part.unseen is not None
        return self.part.unseen.envelope(self._means).unsqueeze(-2)

    def _between_counts(self, mean: Tensor, variance: Tensor) -> Tensor:
        """What a whole number must vary by beyond `variance`, if its mean lies between two of them."""
        event = self.part.notes.get("event")
        if event is None or self.floor is None or self.whole.mixture is not None:
            return torch.zeros_like(variance)
        fraction = ((mean - self.floor) / event).frac()
        return (fraction * (1 - fraction) * event.square() - variance).clamp_min(0)

    def _hidden(self, which: slice) -> Float[Tensor, "#R #S waves K"]:
        assert self.part.unseen is not None
        waves = self.part.unseen.waves(self.locations, which)
        return waves if self.totals is None else self.totals.centred(waves, self._envelope)

    def _adding_up(self, values: Tensor) -> Tensor:
        if self.totals is None or self.floor is None:
            return values
        return self.totals.rescaled(values, self.conditional.rows, self.floor)

    def _asked(self, values: Float[Tensor, "... K"]) -> Float[Tensor, "... P"]:
        return self.whole.mixed(values if self.totals is None else values[..., self.totals.asked])


def _random(
    draw: Callable[..., Tensor], shape: tuple[int, ...], generator: torch.Generator | None, like: Tensor
) -> Tensor:
    """Drawn on the CPU, so that a seed means the same on every device."""
    return draw(shape, dtype=like.dtype, device="cpu", generator=generator).to(like.device)
