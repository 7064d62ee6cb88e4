"""Checks on a fitted signal: does the model predict its own data, and what can the sensor resolve?"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..observations import Rows
from ..process import Conditional, Process
from ..recovery.ensemble import Components, Ensemble
from ..recovery.signals import middle
from .predictive import Predictive

if TYPE_CHECKING:
    from jaxtyping import Float

_PROBE_OBSERVATIONS, _PROBE_POINTS, _PROBE_WAVES = 256, 601, 60


def likeliest(ensemble: Ensemble) -> Conditional:
    best = ensemble.likeliest()
    return Conditional(best.process, best.rows(ensemble.signals), ensemble.solver)


def leave_one_out(model: Conditional) -> Float[Tensor, " N"]:
    """Each observation less its prediction from the others, in standard deviations. Zero if it is missing."""
    alpha = model.conditioned.solve(model.residual.unsqueeze(-1))[..., 0]
    return (alpha * model.conditioned.inverse_diagonal().rsqrt())[0, 0]


def hidden_periods(ensemble: Ensemble) -> list[float]:
    """Of the cycles that widen the band on a stated prior alone, in standard units."""
    noted = (each.notes["hidden"] for each in ensemble.components if "hidden" in each.notes)
    return sorted({round(period, 6) for periods in noted for period in periods.flatten().tolist()})


def assumed_share(ensemble: Ensemble) -> float:
    """How much narrower the band would be without those cycles, in the middle of the record."""

    def seen(each: Components) -> Components:
        terms = tuple(term for term in each.process.latent.terms if term.name != "hidden season")
        return replace(
            each, unseen=None, process=replace(each.process, latent=replace(each.process.latent, terms=terms))
        )

    points = ensemble.signals.windows[middle(ensemble.signals, 16)].points.flatten(0, 1)
    points = points[:: math.ceil(len(points) / 100)]
    # One draw of each optimum stands for all of them.
    few = [replace(each[:1], probability=each.probability.sum(0, True)) for each in ensemble.components]
    bands = [
        Predictive(replace(ensemble, components=tuple(kept), exact=None), points)
        for kept in (map(seen, few), few)
    ]
    narrow, wide = (float((band.quantile(0.975) - band.quantile(0.025)).sum()) for band in bands)
    return max(0.0, 1 - narrow / wide) if wide > 0 else 0.0


def finest_period(model: Conditional, solver: str) -> float | None:
    """The shortest period, in standard units, down to which waves keep half their amplitude when recovered.

    Test waves are sent through the sensor and the recovery. Narrow gaps, such as a flat window's
    blind spots, are passed over. None where that has no meaning or nothing is resolved.
    """
    if model.rows.windows.dims > 1 or model.rows.windows.count < 8:
        return None
    rows = replace(model.rows, weights=model.system.weights).take(middle(model.rows, _PROBE_OBSERVATIONS), 2)
    windows = rows.windows
    assert rows.weights is not None
    low, high = float(windows.middles.min()), float(windows.middles.max())
    if high <= low:
        return None
    ranks = torch.arange(max(_PROBE_POINTS, _PROBE_WAVES), dtype=torch.float64, device=windows.device)
    # Golden-ratio steps cover the span evenly and share no period with the observations.
    x = low + (high - low) * ((ranks[:_PROBE_POINTS] * (math.sqrt(5) - 1) / 2) % 1)
    periods = (high - low) * (1.5 / (high - low)) ** (ranks[:_PROBE_WAVES] / (_PROBE_WAVES - 1))
    rates = (2 * math.pi / periods)[:, None, None]
    seen = ((rates * windows.points[..., 0] + 1).sin() * rows.weights[0, 0]).sum(-1)
    # Under a link, the waves are in g: each is as large as the link is steep.
    probe = Conditional(Process(model.process.latent), replace(rows, y=seen.unsqueeze(0)), solver)
    waves = (rates[:, 0] * x + 1).sin()
    kept = (probe.moments(x.unsqueeze(-1)).mean[0] * waves).sum(-1) / waves.square().sum(-1) >= 0.5
    resolved = kept & (kept.cumsum(0) >= 0.8 * (ranks[:_PROBE_WAVES] + 1))
    return float(periods[resolved].min()) if resolved.any() else None


def blind_periods(signals: Rows, weights: Float[Tensor, " M"], shortest: float) -> list[float]:
    """The periods above `shortest` of which the window passes less than a hundredth, longest first."""
    offsets = signals.windows.offsets
    if offsets is None or signals.windows.dims > 1 or signals.windows.size > 512:
        return []
    rates = torch.linspace(0, 2 * math.pi / shortest, 8000, dtype=torch.float64)
    phases, weights = rates.unsqueeze(-1) * offsets[:, 0].cpu(), weights.cpu()
    gain = torch.hypot(phases.cos() @ weights, phases.sin() @ weights) / weights.abs().sum()
    dips = (gain[1:-1] < 0.01) & (gain[1:-1] <= gain[:-2]) & (gain[1:-1] < gain[2:])
    return (2 * math.pi / rates[1:-1][dips]).tolist()
