"""Reading a `Summary` off an ensemble of one signal."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace

import torch
from torch import Tensor

from ..kernels.terms import Term
from ..observations import Rows
from ..recovery.ensemble import Ensemble
from ..recovery.forms import FORMS, is_cut_short, width_of
from ..recovery.spectral import better_flat_window
from ..windows import Windows
from .diagnostics import assumed_share, blind_periods, finest_period, hidden_periods, leave_one_out, likeliest
from .summary import Estimate, FoundSensor, FoundTerm, Residuals, Summary

_MISFIT = "The stated window does not fit the data"
_NEIGHBOURS = 5  # typical gaps, within which three readings follow one another


@torch.no_grad()
def summarise(windows: Windows, ensemble: Ensemble) -> Summary:
    signals, scaling, draws = ensemble.signals, ensemble.scaling, ensemble.components
    probability, count = torch.cat([d.probability for d in draws]), int(signals.mask.sum())
    weights, width, form = tuple[Estimate, ...](), None, ensemble.hypotheses[0]
    if signals.weights is None:
        learnt = torch.cat([d.weights[:, 0, 0] for d in draws if d.weights is not None])
        weights, typical = _estimates(learnt, probability, 0.0), probability @ learnt
        width = _positive(width_of(windows, form, learnt)[:, None], probability) if form in FORMS else None
    else:
        typical = signals.weights[0, 0].mean(0)
    model, outlying = likeliest(ensemble), (_mean_note(ensemble, "outliers") > 0.5).expand_as(scaling.order)
    scores, finest = leave_one_out(model)[signals.mask[0, 0] > 0], finest_period(model, ensemble.solver)
    hypotheses = (ensemble.hypotheses[index] for d in draws for index in d.hypothesis.tolist())
    kernels = _totals((d.label for d in draws), (float(d.probability.sum()) for d in draws))
    ordinary = (signals.mask[0, 0] * ~outlying) * torch.as_tensor(scaling.gain).to(probability) ** 2
    variance = torch.cat([(d.rows(signals).noise * ordinary).sum(-1).expand(len(d), 1) for d in draws])
    scatter = {place: float(_mean_note(ensemble, f"scatter {place}")) for place in ("signal", "readings")}
    hidden = hidden_periods(ensemble)
    summary = Summary(
        observations=count,
        missing=windows.count - count,
        weights=weights,
        sensors=_totals(hypotheses, probability.tolist()) if weights else {},
        noise_stddev=_positive((variance / (ordinary > 0).sum()).sqrt() * scaling.scale, probability),
        kernels=kernels,
        converged=float(sum(d.probability[d.converged].sum() for d in draws)) > 0.5,
        jitter=float(model.conditioned.jitter.max()),
        residuals=Residuals(
            float(scores.square().mean().sqrt()),
            float((scores.abs() < 1.96).double().mean()),
            float(scores.abs().max()),
        ),
        finest_period=None if finest is None else finest * scaling.unit,
        blind_periods=tuple(
            p * scaling.unit for p in (blind_periods(signals, typical, finest) if finest else ())
        ),
        in_days=windows.clock.origin is not None,
        terms=tuple(_terms(ensemble)),
        solver=model.solver.name,
        positive=min(1.0, sum(float(d.probability.sum()) for d in draws if d.process.link is not None)),
        scatter={place: share for place, share in scatter.items() if share > 0},
        outliers=tuple(sorted(scaling.order[outlying].tolist())),
        assumed=assumed_share(ensemble) if hidden else 0.0,
        hidden_periods=tuple(period * scaling.unit for period in hidden),
        coefficients={
            name.removeprefix("coefficient "): _estimates(_note(ensemble, name), probability, -torch.inf)[0]
            for name in _note_names(ensemble)
            if name.startswith("coefficient ")
        },
        width=width,
        instruments=tuple(_instruments(ensemble, probability)),
    )
    if not signals.y.any():
        return replace(
            summary, warnings=("The observations are all equal, so they say nothing of the sensor.",)
        )
    is_slight = all(d.noise is None for d in draws) and float(variance.max()) < 1e-4 * float(ordinary.sum())
    is_exact = is_slight or ensemble.exact is not None
    better = None if summary.instruments else better_flat_window(_without(signals, outlying), typical)
    warnings = (
        *_of_the_window(summary, better, float(_mean_note(ensemble, "cut short"))),
        *_of_outliers(outlying, signals),
        *_of_the_fit(summary, is_exact),
    )
    return replace(summary, warnings=warnings)


def _without(signals: Rows, outlying: Tensor) -> Rows:
    return replace(signals, observed=(signals.mask > 0) & ~outlying) if outlying.any() else signals


def _note_names(ensemble: Ensemble) -> list[str]:
    return list(dict.fromkeys(name for each in ensemble.components for name in each.notes))


def _note(ensemble: Ensemble, name: str) -> Tensor:
    """A row for each component, and zero for one that does without."""
    found = [each.notes[name].flatten(1) for each in ensemble.components if name in each.notes]
    zero = found[0][:1] * 0 if found else ensemble.signals.y.new_zeros(1, 1)
    return torch.cat(
        [each.notes.get(name, zero).flatten(1).expand(len(each), -1) for each in ensemble.components]
    )


def _mean_note(ensemble: Ensemble, name: str) -> Tensor:
    return torch.cat([each.probability for each in ensemble.components]) @ _note(ensemble, name)


def _instruments(ensemble: Ensemble, probability: Tensor) -> Iterator[FoundSensor]:
    names = _note_names(ensemble)
    for index in range(sum(name.endswith(".rows") for name in names)):
        notes = {
            name.partition(".")[2]: _note(ensemble, name)
            for name in names
            if name.startswith(f"sensor {index}.")
        }
        noise, gain, width = (
            _positive(notes[k], probability) if k in notes else None for k in ("noise", "gain", "width")
        )
        offset = _estimates(notes["offset"], probability, -torch.inf)[0] if "offset" in notes else None
        weights = _estimates(notes["weights"], probability, 0.0) if "weights" in notes else ()
        yield FoundSensor(noise, gain, offset, width, weights)


def _terms(ensemble: Ensemble) -> Iterator[FoundTerm]:
    label, scaling, x = ensemble.likeliest().label, ensemble.scaling, ensemble.signals.windows.middles[:, 0]
    draws = [each for each in ensemble.components if each.label == label]
    probability = torch.cat([each.probability for each in draws])

    def estimate(values: Iterable[Tensor]) -> Estimate:
        rows = [value.expand(len(each), 1) for each, value in zip(draws, values, strict=True)]
        return _positive(torch.cat(rows), probability / probability.sum())

    def variance(term: Term) -> Tensor:
        sizes = 1.0 if term.scale is None else term.scale(x).square().mean(-1)
        return term.variance * sizes * scaling.scale.square()

    for terms in zip(*(each.process.latent.terms for each in draws), strict=False):
        periods = [scaling.unit * period for period in map(_period, terms) if period is not None]
        lengthscale = estimate(term.lengthscale[..., 0] * scaling.unit for term in terms)
        if terms[0].name != "gaps":
            yield FoundTerm(
                terms[0].name,
                terms[0].shape,
                estimate(map(variance, terms)),
                lengthscale,
                estimate(periods) if periods else None,
            )


def _period(term: Term) -> Tensor | None:
    if term.scale is not None and term.scale.repeats:
        return term.scale.span
    return None if term.frequency is None else 2 * math.pi / term.frequency


def _of_the_window(summary: Summary, better_size: int | None, cut_short: float) -> Iterator[str]:
    sensors = summary.sensors
    if better_size is not None:
        found = (
            "no blur at all" if better_size == 1 else f"a flat window that spans {better_size} observations"
        )
        yield f"{_MISFIT}: their spectrum is better explained by {found}. Check its size."
    elif sensors.get("no blur", 0) > 0.5:
        yield (
            f"{_MISFIT}: they show no blur, so the signal was only denoised. A lag or a bell-shaped blur "
            "can pass for none: if the sensor has one, give weights='exponential' or 'gaussian'."
        )
    elif sensors.get("narrower", 0) > 0.5:
        yield f"{_MISFIT}: they point to a narrower one. Check its size."
    responses = ([w.mean for w in sensor.weights] for sensor in summary.instruments if sensor.width)
    if cut_short > 0.75 or any(is_cut_short(torch.tensor(means)) for means in responses):
        yield "The window cuts the sensor's response short, so its width is in doubt. Give a larger size."
    doubtful = summary.width is not None and summary.width.upper > 2 * summary.width.lower
    if doubtful or sum(weight.upper - weight.lower for weight in summary.weights) > 0.5:
        yield (
            "The data do not determine the blur: a wider blur of a rougher signal fits about as well as a "
            "narrower blur of a smoother one. If you know the weights, give them."
        )
    if (
        summary.weights
        and not summary.width
        and abs(summary.weights[0].mean - summary.weights[-1].mean) > 1e-9
    ):
        yield (
            "The data cannot tell these weights from their mirror image. The sensor was taken to weigh the "
            "present most."
        )


def _of_outliers(outlying: Tensor, signals: Rows) -> Iterator[str]:
    x = signals.windows.middles[:, 0]
    near = x[2:] - x[:-2] < _NEIGHBOURS
    if (outlying[:-2] & outlying[1:-1] & outlying[2:] & near).any():
        yield (
            "Three or more neighbouring readings were discounted. If they are a real peak, it is sharper "
            "than this sensor could show, and the result lacks it. Check the weights."
        )


def _of_the_fit(summary: Summary, is_exact: bool) -> Iterator[str]:
    residuals = summary.residuals
    if summary.observations < 20:
        yield f"With only {summary.observations} observation(s), the result rests largely on the prior."
    elif residuals.largest > 6:
        yield (
            f"An observation lies {residuals.largest:.0f} standard deviations from what the others predict. "
            "If it is an error, mark it missing; if it is real, the band is too narrow near it."
        )
    elif residuals.spread > 1.35 or (residuals.spread < 0.5 and not is_exact):
        side = "narrow" if residuals.spread > 1 else "wide"
        yield f"The model fits badly, and the band may be too {side}. Check the noise and the weights."
    if not summary.converged:
        yield "The fit stopped before it converged, so the result may not be the best. Try a named kernel."


def _estimates(values: Tensor, probability: Tensor, least: float) -> tuple[Estimate, ...]:
    mean = probability @ values
    reach = 1.96 * (probability @ (values - mean).square()).sqrt()
    reach = reach * (reach > 1e-12 * mean.abs())
    rows = torch.stack([mean, (mean - reach).clamp_min(least), mean + reach], -1)
    return tuple(Estimate(*row) for row in rows.tolist())


def _positive(values: Tensor, probability: Tensor) -> Estimate:
    """For (R, 1) values of a positive quantity, which are averaged by their logarithms."""
    (logs,) = _estimates(values.log(), probability, -torch.inf)
    return Estimate(*map(math.exp, asdict(logs).values()))


def _totals(names: Iterable[str], probabilities: Iterable[float]) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for name, probability in zip(names, probabilities, strict=True):
        totals[name] += probability
    return dict(sorted(totals.items(), key=lambda item: -item[1]))
