"""The signals of a batch that are still to be fitted, and the fit of one chunk of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..recovery.arguments import Settings
from ..recovery.fit import fit_ensemble
from ..recovery.parts import Part
from ..snapshot import map_tensors
from ..windows import Windows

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
    fitted = torch.cat([each.signal for each in ensemble.components]).unique()
    places = job.places[fitted.cpu()].tolist()
    failed = sorted(set(job.places.tolist()) - set(places))
    part = Part(job.windows, ensemble.problems(fitted) if failed else ensemble, tuple(places))
    return Outcome((part,), dict.fromkeys(failed, "No model gives its observations a finite likelihood."))
