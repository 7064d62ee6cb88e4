"""share="weights": the posterior of one sensor, given signals that each have a prior of their own."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from ..recovery.candidates import Catalogue, catalogue
from ..recovery.features import with_features
from ..recovery.forms import FORMS
from ..recovery.modes import best_modes
from ..recovery.scaling import standardise
from ..recovery.search import search
from ..recovery.sensors import Sensors, sensors_for
from ..recovery.shared_sensor import Group, Guesses, Optima, Pool
from ..recovery.signals import Signals
from ..transfers import sent
from ..weights import LEARNT
from .jobs import Job
from .shared_model import as_one_problem, spread

if TYPE_CHECKING:
    from jaxtyping import Float

#: Beyond this many signals, what limits the weights is how well the kernels fit, not the amount of data.
_MOST_SIGNALS = 128
#: The signals that choose between the starts, before all of them refine the survivors.
_JURY = 24


def pooled_sensors(jobs: list[Job], device: torch.device) -> Sensors | None:
    """The weights' posterior, as a prior for each signal to be recovered with. None if they are known."""
    if not any(isinstance(name := job.settings.weights, str) and name in (*LEARNT, *FORMS) for job in jobs):
        return None
    if len({(str(job.settings.weights), job.windows.size, job.windows.dims) for job in jobs}) > 1:
        raise InputError(
            "share='weights' needs the same number of measurements in every signal's windows, and the same "
            "weights= for all. Recover the signals of each sensor in a call of their own."
        )
    with torch.inference_mode(False), torch.no_grad():
        jury = _groups(jobs, _JURY, device)
        if jury[0].signals.weights is not None:  # too few measurements to leave a choice
            return None
        sensors = sensors_for(jury[0].signals.windows, jobs[0].settings.weights)
        fitted = Pool(jury, sensors, starts := _starts(jury, sensors)).fit(starts)
        everyone = _groups(jobs, _MOST_SIGNALS, device)
        starts = Guesses(fitted.hypothesis[:3], fitted.z[:3])
        pool = Pool(everyone, sensors, starts)
        return _as_prior(sensors, pool.fit(starts), pool.count, jobs[0].settings.uncertainty == "full")


def expected_weights(sensors: Sensors) -> Float[Tensor, " M"]:
    """By the points one standard deviation either way along each direction, which get the curvature right."""
    size = sensors.basis.shape[-1]
    steps = torch.eye(size, dtype=sensors.basis.dtype, device=sensors.basis.device)
    z = torch.cat([steps, -steps]) * size**0.5
    means = [sensors.weights(h.expand(len(z)), z).mean(0) for h in sensors.standing]
    return sensors.log_priors.softmax(0) @ torch.stack(means)


def _groups(jobs: list[Job], most: int, device: torch.device) -> list[Group]:
    """Up to `most` of the signals, the largest group first."""
    chosen = spread(torch.cat([job.places for job in jobs]).sort().values, most)
    groups = []
    for whole in jobs:
        if len(job := whole[torch.isin(whole.places, chosen)].to(device)):
            settings = job.settings
            signals, scaling = standardise(job.windows, job.y.unsqueeze(1), settings)
            signals = with_features(signals)
            priors = catalogue(settings, signals, scaling).gaussian()
            groups.append(Group(signals.stretches(), priors, settings.solver))
    return sorted(groups, key=lambda group: -group.signals.y.numel())


def _starts(groups: list[Group], sensors: Sensors) -> Guesses:
    """Every standing hypothesis, after the best weights that global searches of the largest groups find."""
    searched = groups[: 1 if len(groups[0].signals) >= _JURY // 3 else 4]
    found = []
    for group in searched:
        scout = Catalogue(group.priors.bases[:1])
        found += best_modes(search(_stacked(group.signals), sensors, scout, group.solver), 3, torch.inf)
    hypothesis, z = sensors.standing, sensors.basis.new_zeros(len(sensors.standing), sensors.basis.shape[-1])
    for modes in reversed(found):
        best = sent(modes[modes.evidence.argsort(descending=True)[:4]], z.device)
        hypothesis, z = torch.cat([best.hypothesis, hypothesis]), torch.cat([best.sensor, z])
    return Guesses(hypothesis, z)


def _stacked(signals: Signals) -> Signals:
    """As members with one kernel. Their spectra differ, but the sensor's dips are in all of them."""
    shape = (1, -1, signals.y.shape[-1])
    observed = None if signals.observed is None else signals.observed.reshape(shape)
    noise = signals.noise.mean((0, 1), keepdim=True)
    return as_one_problem(replace(signals, y=signals.y.reshape(shape), observed=observed, noise=noise))


def _as_prior(sensors: Sensors, fitted: Optima, count: int, uncertain: bool) -> Sensors:
    """A hypothesis for each likely optimum. Each is spread along the principal directions of the best."""
    probability = fitted.evidence.softmax(0)
    kept = (probability > 0.01).nonzero()[: None if uncertain else 1, 0]
    hypothesis, z, root = fitted.hypothesis[kept], fitted.z[kept], fitted.root[kept]
    factors = sensors.basis @ (sensors.spreads[hypothesis].unsqueeze(-1) * root)
    directions = torch.linalg.svd(factors[0], full_matrices=False).U
    # Each signal is about to be counted again, so take out an average signal's share of the precision.
    widening = (count / max(count - 1, 1)) ** 0.5 * uncertain
    every = torch.arange(len(kept), device=kept.device)
    return replace(
        sensors,
        names=tuple(sensors.names[index] for index in hypothesis.tolist()),
        centres=sensors.weights(hypothesis, z).clamp_min(1e-300).log(),
        spreads=(widening * (directions.mT @ factors).norm(dim=-1)).clamp_min(1e-12),
        log_priors=fitted.evidence[kept].log_softmax(0),
        basis=directions,
        standing=every,
        start_hypotheses=every[:0],
        starts=z[:0],
    )
