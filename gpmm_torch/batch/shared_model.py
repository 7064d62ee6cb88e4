"""share="all": one sensor, one kernel and one noise level for every signal, and so one factorisation."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..devices import require_memory
from ..errors import InputError
from ..recovery.ensemble import Ensemble, completed
from ..recovery.features import with_features
from ..recovery.fit import fit_signals
from ..recovery.parts import Part
from ..recovery.scaling import Scaling, standardise
from ..recovery.signals import Signals
from .jobs import Job

#: Observations to learn the shared parameters from. More would not move them, and would take longer.
_ENOUGH = 2**15
#: A signal with a factor of its own costs a whole likelihood in every step of the fit.
_MOST_FACTORS = 16
#: From this many signals on, the parameters are taken as known, so that one model serves.
_MANY = 16
_ENTRIES_AT_ONCE = 2**22


class OneModel:
    """The signals as the members of a single problem."""

    def __init__(self, jobs: list[Job], device: torch.device) -> None:
        if len(jobs) > 1:
            raise InputError(
                "share='all' needs the same windows, weights and form of noise for every signal. Put the "
                "signals on one set of windows with NaN in their gaps, or use share='weights'."
            )
        if jobs[0].settings.positive is True or jobs[0].settings.counts is True:
            raise InputError(
                "share='all' solves every signal with one factorisation, and a positive signal needs its "
                "own. Use share='weights', or leave out positive= and counts=."
            )
        require_memory(
            80 * jobs[0].y.numel(),
            device,
            f"Sharing between {len(jobs[0]):,} signals",
            "Use fewer at a time.",
        )
        self.job = job = jobs[0].to(device)
        with torch.inference_mode(False), torch.no_grad():
            signals, scaling = standardise(job.windows, job.y[None], job.settings)
            signals, scaling = _with_one_noise(signals, scaling, job.settings.noise)
        self.signals, self.scaling = signals, scaling
        #: The members that one factor serves.
        self.alike = (signals.mask[0].all(-1) & (signals.noise.shape[1] == 1)).cpu()

    def learn(self) -> Ensemble:
        """The model of some of the signals, spread through the batch."""
        if self.alike.sum() >= _MOST_FACTORS:
            chosen = spread(self.alike.nonzero()[:, 0], max(4, _ENOUGH // self.job.windows.count))
        else:
            chosen = spread(torch.arange(len(self.job)), _MOST_FACTORS)
        chosen = chosen.to(self.job.y.device)
        sample = self.signals.take(chosen, 1)
        if sample.observed is not None and sample.observed.all():
            sample = replace(sample, observed=None)
        settings = self.job.settings
        if len(self.job) >= _MANY:
            settings = replace(settings, uncertainty="fixed")
        return fit_signals(as_one_problem(sample), self.scaling.take((slice(None), chosen)), settings)

    def parts(self, learnt: Ensemble) -> list[Part]:
        """Every signal under the learnt model: those that share a factor, and then the others by a few."""
        signals = completed(self.signals)
        ensemble = replace(learnt.to(signals.y.device), signals=signals, scaling=self.scaling)
        count = self.job.windows.count
        few = max(1, _ENTRIES_AT_ONCE // (count * min(count, 512)))
        groups = [self.alike.nonzero()[:, 0], *(~self.alike).nonzero()[:, 0].split(few)]
        return [
            Part(
                self.job.windows,
                ensemble.members(group.to(signals.y.device)),
                tuple(self.job.places[group].tolist()),
            )
            for group in groups
            if len(group)
        ]


def spread(items: Tensor, most: int) -> Tensor:
    """Up to `most` of the items, evenly spaced among them."""
    return items if len(items) <= most else items[torch.arange(most) * len(items) // most]


def as_one_problem(signals: Signals) -> Signals:
    """With the features of all the members together."""
    return with_features(replace(signals, features={k: v[:1] for k, v in signals.features.items()}))


def _with_one_noise(signals: Signals, scaling: Scaling, given: str | Tensor) -> tuple[Signals, Scaling]:
    """A factor can be shared only if the noise is the same share of each signal's variance.

    So signals with known noise, which is in the caller's units, get one scale. And their rounding
    error, which differs a little, is taken as that of the typical signal.
    """
    if isinstance(given, Tensor) and given.any():
        common = scaling.scale.square().mean().sqrt().expand_as(scaling.scale)
        ratio = (scaling.scale / common).unsqueeze(-1)
        signals = replace(signals, y=signals.y * ratio, noise=signals.noise * ratio.square())
        scaling = replace(scaling, scale=common.clone())
    if isinstance(given, str) or (given == given[:1]).all():
        signals = replace(signals, noise=signals.noise.sort(1).values[:, signals.noise.shape[1] // 2, None])
    return signals, scaling
