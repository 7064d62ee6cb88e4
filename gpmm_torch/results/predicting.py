"""Predictions for a whole batch, gathered from its parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..recovery.ensemble import Ensemble
from ..recovery.parts import Part
from ..solvers.base import Moments
from .predictive import Predictive

if TYPE_CHECKING:
    from jaxtyping import Float

_KEPT_VALUES = 2**18  # of a batch; each has some dozens of components


class Predictor:
    """One part's moments, by the cheapest route."""

    def __init__(self, part: Part, signals: int) -> None:
        self.part, self.signals = part, signals  # in the whole batch
        self._last: tuple[Tensor, Predictive] | None = None

    def moments(self, points: Float[Tensor, "P D"]) -> Moments:
        """(B * S, P) each."""
        ensemble = self.part.ensemble
        if not _is_one_linear_map(ensemble):
            return Moments(*(values.flatten(0, 1) for values in self._at(points).moments))
        responses, variance = (values[0] for values in Predictive.at(self._impulses, points).moments)
        silence = responses[-1:]
        gains = torch.cat([responses[:-1] - silence, silence, torch.ones_like(silence)])
        return Moments(self._inputs @ gains, ensemble.scaling.scale.mT.square() * variance[-1])

    def quantile(self, points: Float[Tensor, "P D"], probability: float) -> Float[Tensor, "signals P"]:
        if not _is_one_linear_map(self.part.ensemble):
            return self._at(points).quantile(probability).flatten(0, 1)
        mean, variance = self.moments(points)
        return mean + NormalDist().inv_cdf(probability) * variance.sqrt()

    def _at(self, points: Tensor) -> Predictive:
        """The last one is kept, since its intervals are usually asked for next."""
        if self._last is not None and torch.equal(self._last[0], points):
            return self._last[1]
        predictive = Predictive.at(self.part.ensemble, points)
        self._last = (points.clone(), predictive) if self.signals * len(points) <= _KEPT_VALUES else None
        return predictive

    @cached_property
    def _impulses(self) -> Ensemble:
        """The same model observing each unit vector, and then zero. Its means are the map's rows."""
        ensemble = self.part.ensemble
        y = ensemble.signals.y
        units = torch.eye(y.shape[-1] + 1, dtype=y.dtype, device=y.device)[None, :, :-1]
        ones = torch.ones_like(units[..., 0])
        scaling = replace(ensemble.scaling, level=0 * ones, scale=ones)
        return replace(ensemble, signals=replace(ensemble.signals, y=units), scaling=scaling)

    @cached_property
    def _inputs(self) -> Float[Tensor, "S N+2"]:
        """With each signal's scale and level as columns, so that one product gives the caller's units."""
        ensemble = self.part.ensemble
        level, scale = ensemble.scaling.level.mT, ensemble.scaling.scale.mT
        return torch.cat([scale * ensemble.signals.y[0], scale, level], -1)


def _is_one_linear_map(ensemble: Ensemble) -> bool:
    """Whether one factor serves all the signals, and they outnumber the unit vectors."""
    signals = ensemble.signals
    problems, members, count = signals.y.shape
    one_model = (
        problems == 1 and sum(map(len, ensemble.components)) == 1 and ensemble.components[0].unseen is None
    )
    return one_model and members > 2 * count and signals.observed is None and signals.noise.shape[1] == 1


@dataclass(frozen=True)
class Gathered:
    """A batch of `count` signals at the caller's points `x`. Signals in no part are NaN."""

    predictors: tuple[Predictor, ...]
    count: int
    x: Any

    @cached_property
    def moments(self) -> Moments:
        with torch.no_grad():
            pieces = [predictor.moments(points) for predictor, points in self._queries()]
        return Moments(*(self._placed(values) for values in zip(*pieces, strict=True)))

    def quantile(self, probability: float) -> Float[Tensor, "B P"]:
        return self._placed(predictor.quantile(points, probability) for predictor, points in self._queries())

    def covariance(self) -> Float[Tensor, "B P P"]:
        return self._each(Predictive.covariance)

    def deviations(self, count: int, generator: torch.Generator | None) -> Float[Tensor, "count B P"]:
        samples = self._each(lambda predictive: predictive.sample(count, generator).movedim(0, 2))
        return samples.movedim(1, 0) - self.moments.mean

    @torch.no_grad()
    def _each(self, work: Callable[[Predictive], Tensor]) -> Tensor:
        return self._placed(work(Predictive.at(p.part.ensemble, x)).flatten(0, 1) for p, x in self._queries())

    def _queries(self) -> Iterator[tuple[Predictor, Tensor]]:
        for predictor in self.predictors:
            yield predictor, predictor.part.windows.query(self.x)

    def _placed(self, pieces: Iterable[Tensor]) -> Tensor:
        """The parts' rows, in the order of the batch."""
        whole = None
        for predictor, piece in zip(self.predictors, pieces, strict=True):
            if len(piece) == self.count:  # a part's places ascend
                return piece
            whole = piece.new_full((self.count, *piece.shape[1:]), torch.nan) if whole is None else whole
            whole[torch.tensor(predictor.part.places).to(piece.device)] = piece
        assert whole is not None
        return whole
