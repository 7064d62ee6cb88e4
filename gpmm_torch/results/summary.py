"""What a recovery found and how far to trust it, as a record that prints in plain words."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from ..recovery.ensemble import Ensemble
from ..recovery.spectral import better_flat_window
from ..windows import Windows
from .diagnostics import blind_periods, finest_period, leave_one_out, likeliest

_MISFIT = "The stated window does not fit the data"


@dataclass(frozen=True)
class Estimate:
    """A posterior mean with its 95% interval."""

    mean: float
    lower: float
    upper: float

    def __str__(self) -> str:
        interval = "" if self.upper <= self.lower else f" ({self.lower:.3g} to {self.upper:.3g})"
        return f"{self.mean:.3g}{interval}"


@dataclass(frozen=True)
class Residuals:
    """Leave-one-out residuals in standard deviations. A sound model gives a spread of 1 and 95% within."""

    spread: float
    within_95: float
    largest: float


@dataclass(frozen=True)
class FoundTerm:
    """One term of the likeliest prior. A term that varies along the signal has its values before that."""

    name: str
    shape: str
    variance: Estimate
    lengthscale: Estimate  # along the first axis
    period: Estimate | None


@dataclass(frozen=True)
class Summary:
    """Print it, or read its fields. Lengths are in the units of x, which for times are days."""

    observations: int
    missing: int
    weights: tuple[Estimate, ...]  # empty if they were given
    sensors: dict[str, float]  # the probability of each kind of window; empty if the weights were given
    noise_stddev: Estimate
    kernels: dict[str, float]  # the probability of each prior
    converged: bool
    jitter: float
    residuals: Residuals
    finest_period: float | None
    blind_periods: tuple[float, ...]
    in_days: bool
    warnings: tuple[str, ...] = ()
    terms: tuple[FoundTerm, ...] = ()
    solver: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        residuals, shown = self.residuals, self.weights if len(self.weights) <= 25 else ()
        rows = [
            (
                "observations",
                f"{self.observations:,}" + f", and {self.missing:,} missing" * (self.missing > 0),
            ),
            *((("window", _shares(self.sensors)),) if self.sensors else (("weights", "as given"),)),
            *(
                ("" if index else "weights", f"{index + 1:>2}: {weight}")
                for index, weight in enumerate(shown)
            ),
            *(
                (("weights", f"{len(self.weights)} learnt, too many to list"),)
                if shown != self.weights
                else ()
            ),
            ("noise", f"standard deviation {self.noise_stddev}"),
            ("kernels", _shares(self.kernels)),
            *(("" if index else "terms", self._term(term)) for index, term in enumerate(self.terms)),
            ("solver", self.solver),
            (
                "converged",
                ("yes" if self.converged else "no") + f", with jitter {self.jitter:.0e}" * (self.jitter > 0),
            ),
            (
                "leave-one-out",
                f"{residuals.within_95:.0%} of residuals within their 95% interval, spread "
                f"{residuals.spread:.2f} (ideally 1), largest {residuals.largest:.1f}",
            ),
            ("resolution", self._resolution()),
            *(("warning", warning) for warning in self.warnings),
        ]
        return "\n".join(
            textwrap.fill(text, 100, initial_indent=f"{name:<15}", subsequent_indent=" " * 15)
            for name, text in rows
        )

    __repr__ = __str__

    def _term(self, term: FoundTerm) -> str:
        period = "" if term.period is None else f", period {self._length(term.period.mean)}"
        length = self._length(term.lengthscale.mean)
        name = f"{term.name} {term.shape}".strip()
        return f"{name}: variance {term.variance.mean:.3g}, lengthscale {length}{period}"

    def _resolution(self) -> str:
        if self.finest_period is None:
            return "not measured"
        text = f"waves are resolved down to a period of {self._length(self.finest_period)}"
        if self.blind_periods:
            listed = ", ".join(map(self._length, self.blind_periods[:3])) + ", ..." * (
                len(self.blind_periods) > 3
            )
            text += f"; the window is blind to periods of {listed}"
        return text

    def _length(self, length: float) -> str:
        if not self.in_days:
            return f"{length:.3g}"
        units = (("days", 1), ("hours", 24), ("minutes", 1440), ("seconds", 86400))
        name, factor = next((unit for unit in units if length * unit[1] >= 2), units[-1])
        return f"{length * factor:.3g} {name}"


@torch.no_grad()
def summarise(windows: Windows, ensemble: Ensemble) -> Summary:
    """For an ensemble of one signal."""
    signals, scaling, draws = ensemble.signals, ensemble.scaling, ensemble.components
    probability, count = torch.cat([d.probability for d in draws]), int(signals.mask.sum())
    variance = torch.cat([d.rows(signals).noise.mean(-1).expand(len(d), 1) for d in draws])
    if signals.weights is None:
        weights = _estimates(
            torch.cat([d.weights[:, 0, 0] for d in draws if d.weights is not None]), probability, 0.0
        )
        typical = probability.new_tensor([weight.mean for weight in weights])
    else:
        weights, typical = (), signals.weights[0, 0].mean(0)
    model = likeliest(ensemble)
    scores, finest = leave_one_out(model)[signals.mask[0, 0] > 0], finest_period(model, ensemble.solver)
    hypotheses = (ensemble.hypotheses[index] for d in draws for index in d.hypothesis.tolist())
    summary = Summary(
        observations=count,
        missing=windows.count - count,
        weights=weights,
        sensors=_totals(hypotheses, probability.tolist()) if weights else {},
        noise_stddev=_positive(variance.sqrt() * scaling.scale * scaling.gain, probability),
        kernels=_totals((d.label for d in draws), (float(d.probability.sum()) for d in draws)),
        terms=tuple(_terms(ensemble)),
        solver=model.solver.name,
        converged=float(sum(d.probability[d.converged].sum() for d in draws)) > 0.5,
        jitter=float(model.conditioned.jitter.max()),
        residuals=Residuals(
            float(scores.square().mean().sqrt()),
            float((scores.abs() < 1.96).double().mean()),
            float(scores.abs().max()),
        ),
        finest_period=None if finest is None else finest * scaling.unit,
        blind_periods=tuple(p * scaling.unit for p in blind_periods(signals, typical, finest))
        if finest
        else (),
        in_days=windows.clock.origin is not None,
    )
    if not signals.y.any():
        return replace(
            summary, warnings=("The observations are all equal, so they say nothing of the sensor.",)
        )
    return replace(summary, warnings=tuple(_warnings(summary, better_flat_window(signals, typical))))


def _terms(ensemble: Ensemble) -> Iterator[FoundTerm]:
    label, scaling = ensemble.likeliest().label, ensemble.scaling
    draws = [each for each in ensemble.components if each.label == label]
    probability = torch.cat([each.probability for each in draws])

    def estimate(values: Iterable[torch.Tensor]) -> Estimate:
        rows = [value.expand(len(each), 1) for each, value in zip(draws, values, strict=True)]
        return _positive(torch.cat(rows), probability / probability.sum())

    for terms in zip(*(each.process.latent.terms for each in draws), strict=False):
        periods = [2 * math.pi * scaling.unit / t.frequency for t in terms if t.frequency is not None]
        yield FoundTerm(
            terms[0].name,
            terms[0].shape,
            estimate(term.variance * scaling.scale.square() for term in terms),
            estimate(term.lengthscale[..., 0] * scaling.unit for term in terms),
            estimate(periods) if periods else None,
        )


def _warnings(summary: Summary, better_size: int | None) -> Iterator[str]:
    sensors, residuals = summary.sensors, summary.residuals
    if better_size is not None:
        found = (
            "no blur at all" if better_size == 1 else f"a flat window that spans {better_size} observations"
        )
        yield f"{_MISFIT}: their spectrum is better explained by {found}. Check its size."
    elif sensors.get("no blur", 0) > 0.5:
        yield f"{_MISFIT}: they show no blur, so the signal was only denoised."
    elif sensors.get("narrower", 0) > 0.5:
        yield f"{_MISFIT}: they point to a narrower one. Check its size."
    if sum(weight.upper - weight.lower for weight in summary.weights) > 0.5:
        yield (
            "The data do not determine the blur: a wider blur of a rougher signal fits about as well as a "
            "narrower blur of a smoother one. If you know the weights, give them."
        )
    if summary.weights and abs(summary.weights[0].mean - summary.weights[-1].mean) > 1e-9:
        yield (
            "The data cannot tell these weights from their mirror image. The sensor was taken to weigh the "
            "present most."
        )
    if summary.observations < 20:
        yield f"With only {summary.observations} observation(s), the result rests largely on the prior."
    elif residuals.largest > 6:
        yield (
            f"An observation lies {residuals.largest:.0f} standard deviations from what the others predict. "
            "If it is an error, mark it missing; if it is real, the band is too narrow near it."
        )
    elif not 0.5 < residuals.spread < 1.35:
        side = "narrow" if residuals.spread > 1 else "wide"
        yield f"The model fits badly, and the band may be too {side}. Check the noise and the weights."
    if not summary.converged:
        yield "The fit stopped before it converged, so the result may not be the best. Try a named kernel."


def _estimates(values: torch.Tensor, probability: torch.Tensor, least: float) -> tuple[Estimate, ...]:
    mean = probability @ values
    reach = 1.96 * (probability @ (values - mean).square()).sqrt()
    reach = reach * (reach > 1e-12 * mean.abs())
    rows = torch.stack([mean, (mean - reach).clamp_min(least), mean + reach], -1)
    return tuple(Estimate(*row) for row in rows.tolist())


def _positive(values: torch.Tensor, probability: torch.Tensor) -> Estimate:
    """For (R, 1) values of a positive quantity, which are averaged by their logarithms."""
    (logs,) = _estimates(values.log(), probability, -torch.inf)
    return Estimate(*map(math.exp, asdict(logs).values()))


def _totals(names: Iterable[str], probabilities: Iterable[float]) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for name, probability in zip(names, probabilities, strict=True):
        totals[name] += probability
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def _shares(probabilities: dict[str, float]) -> str:
    shown = [f"{name} {share:.0%}" for name, share in list(probabilities.items())[:4]]
    return "; ".join(shown) + "; ..." * (len(probabilities) > 4)
