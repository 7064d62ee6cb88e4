"""The pieces of a batch: signals still to be fitted, and signals that have been."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...snapshot import map_tensors
from ...windows import Windows
from ..custom import Custom
from ..ensemble import Ensemble, Settings, fit_ensemble

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Job:
    """Signals with the same windows and settings. A known `settings.noise` has a row for each."""

    windows: Windows
    places: Int[Tensor, " B"]  # in the whole batch
    y: Float[Tensor, "B N"]
    settings: Settings

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Tensor | slice) -> Job:
        # Copies, since pickling a view would send a worker all the signals.
        places, y, noise = map_tensors((self.places, self.y, self.settings.noise), lambda t: t[rows].clone())
        return Job(self.windows, places, y, replace(self.settings, noise=noise))

    @property
    def constant(self) -> Bool[Tensor, " B"]:
        return self.y.nan_to_num(-torch.inf).amax(-1) == self.y.nan_to_num(torch.inf).amin(-1)

    def to(self, device: torch.device) -> Job:
        return replace(map_tensors(self, lambda tensor: tensor.to(device)), places=self.places)


@dataclass(frozen=True)
class Part:
    """Signals that were fitted together: the ensemble's B problems of S members each."""

    windows: Windows
    ensemble: Ensemble
    places: tuple[int, ...]  # in the whole batch, of the B * S signals

    def single(self, index: int) -> Ensemble:
        """The ensemble of the signal at `places[index]` alone."""
        problem, member = divmod(index, self.ensemble.signals.y.shape[1])
        return members_of(problems_of(self.ensemble, slice(problem, problem + 1)), slice(member, member + 1))

    def to(self, device: torch.device) -> Part:
        return replace(self, windows=self.windows.to(device), ensemble=moved(self.ensemble, device))


@dataclass(frozen=True)
class Outcome:
    """What became of a job: its fitted signals, and why each of the others failed."""

    parts: tuple[Part, ...] = ()
    failures: dict[int, str] = field(default_factory=dict)


def without(jobs: Iterable[Job], places: Iterable[int]) -> list[Job]:
    """The jobs, short of the signals at `places`. One that loses none is not copied."""
    unwanted = torch.tensor(list(places), dtype=torch.long)
    pairs = ((job, ~torch.isin(job.places, unwanted)) for job in jobs)
    return [job if kept.all() else job[kept] for job, kept in pairs if kept.any()]


def fit_each(job: Job) -> Outcome:
    """Fit every signal of a job as if it were alone."""
    ensemble = fit_ensemble(job.windows, job.y.unsqueeze(1), job.settings)
    fitted = torch.cat([draws.signal for draws in ensemble.draws]).unique()
    places = job.places[fitted.cpu()].tolist()
    failed = sorted(set(job.places.tolist()) - set(places))
    part = Part(job.windows, problems_of(ensemble, fitted) if failed else ensemble, tuple(places))
    return Outcome((part,), dict.fromkeys(failed, "No model gives its observations a finite likelihood."))


def problems_of(ensemble: Ensemble, rows: Tensor | slice) -> Ensemble:
    """Some of the problems, each once."""
    scaling = ensemble.scaling
    renumbered = torch.full((len(ensemble.signals),), -1, device=scaling.level.device)
    signals = ensemble.signals.take(rows)
    renumbered[rows] = torch.arange(len(signals), device=renumbered.device)
    draws = (replace(draws, signal=renumbered[draws.signal]) for draws in ensemble.draws)
    return replace(
        ensemble,
        signals=signals,
        scaling=replace(scaling, level=scaling.level[rows], scale=scaling.scale[rows]),
        draws=tuple(kept for each in draws if len(kept := each[each.signal >= 0])),
    )


def members_of(ensemble: Ensemble, columns: Tensor | slice) -> Ensemble:
    """Some of the members of every problem."""

    def cut(values: Tensor) -> Tensor:
        return values[:, columns] if values.dim() > 1 and values.shape[1] > 1 else values

    signals, scaling = ensemble.signals, ensemble.scaling
    observed = None if signals.observed is None else cut(signals.observed)
    signals = replace(
        signals,
        y=cut(signals.y),
        observed=None if observed is None or observed.all() else observed,
        noise=cut(signals.noise),
        features={name: cut(value) for name, value in signals.features.items()},
    )
    return replace(
        ensemble,
        signals=signals,
        scaling=replace(scaling, level=cut(scaling.level), scale=cut(scaling.scale)),
    )


def moved(ensemble: Ensemble, device: torch.device) -> Ensemble:
    """`ensemble` on `device`. Its copy of a caller's kernel moves with it."""
    ensemble = map_tensors(ensemble, lambda tensor: tensor.to(device))
    for draws in ensemble.draws:
        for ingredient in draws.candidate:
            if isinstance(ingredient, Custom):
                ingredient.kernel.to(device)
    return ensemble
