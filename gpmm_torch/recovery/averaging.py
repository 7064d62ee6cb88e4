"""From the modes of the posterior to a few weighted draws of everything that is unknown."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..repeatable import summed
from ..transfers import computed, sent
from .candidates import label, shows_response
from .ensemble import Components
from .forms import FORMS, Form, is_cut_short
from .groups import log_shares, log_totals
from .inference import Settling, linearised
from .ingredients import Regression, Season
from .modes import Modes, best_modes
from .sensors import resolves_measurements
from .unseen import Cycle, unseen

if TYPE_CHECKING:
    from jaxtyping import Float


_FEW = 100  # observations, which leave the parameters in much doubt, and whose draws cost little
_SLIGHT = 0.3  # of a pair of draws
_PAIRS = ((1000, 4), (2000, 2), (5000, 1))  # of draws, beyond so many observations
_MODE_HANDICAP = 5.0  # nats; the mode itself stands in only where every draw fits far worse
#: For the heights of a link under the best parameters alone.
_SETTLED = Settling(200, 1e-7)
#: For those of a draw, which start from the mode's. The draws of a long signal lie closer to it.
_OF_A_DRAW, _OF_A_LONG_DRAW = Settling(6, is_near=True), Settling(3, is_near=True)


def best_only(found: list[Modes]) -> list[Components]:
    """The paper's error bars: the best parameters, taken as known."""
    found = best_modes(found, 1)
    return _noting_cuts(
        [each for m in found for each in _draws(m, m.z, torch.ones_like(m.loss), None)], found
    )


def averaged(found: list[Modes], cycles: tuple[Cycle, ...], seed: int) -> list[Components]:
    """Importance-sample each mode from Laplace's approximation, and keep a representative few.

    Every signal uses the same quasi-random points, so its draws do not depend on its neighbours.
    """
    objective = found[0].objective
    if objective.sensors is None or not objective.sensors.is_form:  # a width that is far behind still counts
        found = best_modes(found, 20, objective.signals.policy.hopeless)
    count = objective.signals.y.shape[-1]
    pairs = min((most for length, most in _PAIRS if count > length), default=10 if objective.sensors else 5)
    sizes = [len(modes) for modes in found]
    signal, probability = torch.cat([m.signal for m in found]), mode_probabilities(found)
    # A mode too unlikely to matter would only cost a factorisation in every prediction.
    probability = probability * (probability > min(0.08 / pairs, 0.04))
    probability = log_shares(probability.log(), signal).exp()
    components = [
        each
        for modes, share in zip(found, probability.split(sizes), strict=True)
        if share.any()
        for each in _sampled(modes[share > 0], share[share > 0], cycles, pairs, seed)
    ]
    return _noting_cuts(components, found)


def _noting_cuts(components: list[Components], found: list[Modes]) -> list[Components]:
    """With the probability that the window cuts a form short, by the evidence untempered."""
    if (sensors := found[0].objective.sensors) is None or not sensors.is_form:
        return components
    evidence, signal = torch.cat([m.evidence for m in found]), torch.cat([m.signal for m in found])
    weights = torch.cat(
        [m.objective.sensors.on_host.weights(m.hypothesis, m.sensor) for m in found if m.objective.sensors]
    )
    shares = log_shares(evidence, signal).exp() * is_cut_short(weights)
    cut = summed(shares, signal, len(found[0].objective.signals)).unsqueeze(-1)
    cut = sent(cut, found[0].objective.signals.device)
    return [replace(each, notes=each.notes | {"cut short": cut[each.signal]}) for each in components]


def mode_probabilities(found: list[Modes]) -> Float[Tensor, " R"]:
    """The evidence decides between sensors. Between kernels, it is tempered.

    No kernel is exactly right, and they differ most in detail that the sensor hardly sees. There
    the evidence says little, yet a small misfit elsewhere, summed over every observation, would
    hand one kernel all the weight. The same holds for sensors that are finer than the observations,
    and for the width of a smooth response, which leaves no dip in the spectrum to be known by.
    """
    objective = found[0].objective
    evidence, signal = torch.cat([m.evidence for m in found]), torch.cat([m.signal for m in found])
    sensor = torch.cat([m.sensor_groups for m in found]).unique(return_inverse=True)[1]
    policy = objective.signals.policy
    temperature = (objective.signals.on_host.features["count"][signal] / policy.trusted).sqrt().clamp_min(1)
    of_sensor = log_totals(evidence, sensor)
    if (sensors := objective.sensors) is not None and (
        sensors.is_form or not resolves_measurements(objective.signals.windows)
    ):
        prior = sensors.on_host.log_priors[torch.cat([m.hypothesis for m in found])]
        doubt = _doubt_of_widths(found, FORMS[sensors.names[0]])[signal] if sensors.is_form else 1.0
        of_sensor = prior + (of_sensor - prior) / (doubt * temperature)
    return log_shares(of_sensor + log_shares(evidence / temperature, sensor), signal).exp()


def _doubt_of_widths(found: list[Modes], form: Form) -> Float[Tensor, " B"]:
    """By how much the evidence between widths is cut, unless the best prior shows the response."""
    signals = found[0].objective.signals.on_host
    doubt = torch.full_like(signals.features["count"], signals.policy.doubt_of_widths * form.doubt)
    for modes in best_modes(found, 1):
        if shows_response(modes.objective.candidate):
            doubt = doubt.index_fill(0, modes.signal, 1.0)
    return doubt


def _sampled(
    modes: Modes, share: Tensor, cycles: tuple[Cycle, ...], pairs: int, seed: int
) -> list[Components]:
    """Draws come in mirrored pairs with one weight, so that a few of them leave no noise in the mean.

    A mode whose share does not earn a pair stands for itself.
    """
    count, is_long = modes.objective.signals.windows.count, modes.objective.signals.is_long
    tries = 4 if count <= (_FEW if modes.cases.state else 4 * _FEW) else 1 if is_long else 2
    quota = (share * pairs - _SLIGHT * (count > _FEW)).ceil().long()
    counts = quota * tries + 1
    row = torch.arange(len(modes)).repeat_interleave(counts)
    place = torch.arange(len(row)) - (counts.cumsum(0) - counts)[row]
    normal = _normal_points(pairs * tries + 1, modes.z.shape[-1], seed)[place]
    move = (modes.root[row] @ normal.unsqueeze(-1))[..., 0]
    losses = modes.loss[row]
    if len(away := (place > 0).nonzero()[:, 0]):
        tried = modes[row[away].repeat(2)]
        points = tried.z + torch.cat([move[away], -move[away]])
        both = computed(modes.objective.signals.device, modes.objective.loss, tried.cases, points)
        losses[away] = both.view(2, -1).mean(0)
    log_weight = log_shares(normal.square().sum(-1) / 2 - losses - _MODE_HANDICAP * (place == 0), row)
    # Truncation (Ionides, 2008) keeps one lucky pair from standing for the whole mode.
    weight = log_shares(torch.minimum(log_weight, -counts[row].double().log() / 2), row).exp()
    # Systematic resampling within each mode.
    quota = quota.clamp_min(1)
    reached = ((weight.cumsum(0) - row) * quota[row] + 0.5).floor()
    copies = reached - torch.where(place == 0, 0.0, reached.roll(1))
    shares = copies * (share / quota)[row]
    mirrored = shares * (place > 0) / 2
    probability = torch.cat([shares - mirrored, mirrored])
    chosen = (probability > 0).nonzero()[:, 0]
    kept = modes[row.repeat(2)[chosen]]
    return _draws(kept, kept.z + torch.cat([move, -move])[chosen], probability[chosen], cycles)


def _normal_points(count: int, size: int, seed: int) -> Float[Tensor, "count P"]:
    """The origin, and then scrambled Sobol points."""
    uniform = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    normal = math.sqrt(2) * torch.erfinv(2 * uniform.clamp(1e-6, 1 - 1e-6) - 1)
    return torch.cat([normal.new_zeros(1, size), normal])


def _draws(
    modes: Modes, z: Tensor, probability: Tensor, cycles: tuple[Cycle, ...] | None
) -> list[Components]:
    """With every term evaluated. Without `cycles`, nothing is added for what the windows cannot see."""
    objective, found = modes.objective, []
    modes, z, probability = sent((modes, z, probability), objective.signals.device)
    of_a_draw = _OF_A_LONG_DRAW if objective.signals.is_long else _OF_A_DRAW
    cases = linearised(objective, modes.cases, z, _SETTLED if cycles is None else of_a_draw)
    fitted = [part.cycle for part in objective.candidate if isinstance(part, Season)]
    doubt = next((p.covariates.doubt for p in objective.candidate if isinstance(p, Regression)), None)
    for rows in [slice(None)] if objective.batched else objective.chunks(len(z)):
        some = cases[rows]
        prior = objective.model(some, z[rows])[0]
        hidden = (
            None
            if cycles is None
            else unseen(cycles, fitted, objective.signals_of(some.signal), prior.process, doubt)
        )
        prior = (
            prior
            if cycles is not None
            else replace(prior, notes={k: v for k, v in prior.notes.items() if k != "event"})
        )
        periods = [c.period for c in cycles or () if c.hidden and (c in fitted or hidden is not None)]
        prior = (
            prior.noting(hidden=sent(torch.tensor(periods, dtype=z.dtype), z.device)) if periods else prior
        )
        which = some.signal, probability[rows], some.hypothesis, modes.converged[rows]
        learnt = prior.process, prior.weights, prior.noise
        found.append(
            Components(
                label(objective.candidate), *which, *learnt, hidden, shift=prior.shift, notes=prior.notes
            )
        )
    return found
