"""From the modes of a long signal's stretches to those of the whole."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..training.quasi_newton import root_of_inverse
from ..transfers import computed, sent
from .averaging import mode_probabilities
from .candidates import Catalogue
from .explorer import Explorer
from .groups import log_totals, ranks
from .inference import Effort, fitted, optimised
from .ingredients import Tails
from .modes import Modes, best_modes, picked
from .objective import Cases

_VERY_LONG = 5000  # observations, whose steps are dear, and which leave one clear winner
_LIKELY = 0.05
_UNSETTLED = 8  # the further slack for parameters under scales, which settle to within some nats at best


def finished(whole: Explorer, found: list[Modes], catalogue: Catalogue) -> list[Modes]:
    """Refit the best of what was `found`. The runners-up take the winner's heights and scales if they can."""
    if not found or not (found := _finalists(found, whole)):
        return []
    places = ranks(torch.cat([m.evidence for m in found]), torch.cat([m.signal for m in found]))
    wins = (places == 0).split([len(modes) for modes in found])
    winners = [_refitted(whole, modes[rows]) for modes, rows in zip(found, wins, strict=True) if rows.any()]
    for modes, rows in zip(found, wins, strict=True):
        modes = modes[~rows]
        for winner in winners:
            if winner.cases.state and winner.cases.state.keys() == modes.cases.state.keys():
                follows = whole.has(winner)[modes.signal]
                _refitted(whole, modes[follows], winner)
                modes = modes[~follows]
        _refitted(whole, modes)
    # What is rare may be in none of the stretches.
    for part in dict.fromkeys(option for stage in catalogue.stages for option in stage.options):
        if isinstance(part, Tails):
            whole.try_each((part,), whole.leaders(1))
    return whole.found


def _finalists(found: list[Modes], whole: Explorer) -> list[Modes]:
    """The widths of a form stay in doubt however long the signal, so each likely one keeps its best."""
    if whole.sensors is None or not whole.sensors.is_form:
        return best_modes(found, 2 if whole.signals.windows.count > _VERY_LONG else 4, 12.0)
    evidence, signal, width = (
        torch.cat(each)
        for each in zip(*((m.evidence, m.signal, m.sensor_groups) for m in found), strict=True)
    )
    is_likely = log_totals(mode_probabilities(found).log(), width) > math.log(_LIKELY)
    return picked(found, (ranks(evidence, signal) == 0) | (is_likely & (ranks(evidence, width) == 0)))


def _refitted(whole: Explorer, modes: Modes, lenders: Modes | None = None) -> Modes:
    """With the curvature of the stretches scaled up to match, and any state of `lenders` as it is."""
    if len(modes) == 0:
        return modes
    policy, objective, count = (
        whole.policy,
        whole.objective(modes.objective.candidate),
        whole.signals.windows.count,
    )
    ratio = count / modes.objective.signals.windows.count
    identity = torch.eye(objective.size, dtype=modes.z.dtype)
    root = root_of_inverse(identity + ratio * (torch.linalg.inv(modes.root @ modes.root) - identity))
    # Between kernels the evidence will be divided by twice this.
    slack = max(2, math.sqrt(count / policy.trusted) / 2)
    tolerance = policy.tolerance * slack * (_UNSETTLED if objective.tails else 1)
    effort = Effort(policy.steps // (3 if count > _VERY_LONG else 1), tolerance, slack, refits=True)
    how = modes.z, root @ root, _no_limit, effort
    if lenders is None:
        first = objective.with_first_state(sent(Cases(modes.signal, modes.hypothesis), whole.device))
        cases, minima, bonus = computed(whole.device, fitted, objective, first, *how)
    else:
        lenders = whole.of(lenders, modes.signal)
        cases, bonus = replace(lenders.cases, hypothesis=modes.hypothesis), lenders.bonus
        minima = computed(whole.device, optimised, objective, cases, *how)
    whole.keep(modes := whole.scored(objective, cases, minima, bonus, root))
    return modes


def _no_limit(losses: Tensor) -> Tensor:
    return torch.full_like(losses, torch.inf)
