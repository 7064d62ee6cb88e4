"""Which priors `recover` weighs against each other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from gpytorch.kernels import Kernel

from ..errors import InputError
from ..transfers import sent
from .arguments import Settings, are_flat
from .covariates import Covariates
from .custom import Custom
from .forms import FORMS, of_score
from .ingredients import (
    Bursts,
    Density,
    Detail,
    Grain,
    Ingredient,
    Instrument,
    Jumps,
    Line,
    Main,
    Outliers,
    Overtones,
    Pace,
    Positive,
    Regression,
    Season,
    Step,
    Swells,
    Unresolved,
)
from .scaling import Scaling
from .sensors import resolves_measurements, sensors_for
from .signals import Signals
from .unseen import Cycle, cycles_of

Candidate = tuple[Ingredient, ...]

_NAMED: dict[str, Ingredient] = {
    "rbf": Main("rbf"),
    "matern12": Main("matern12"),
    "matern32": Main("matern32"),
    "matern52": Main("matern52"),
    "nn": Step(),
}


@dataclass(frozen=True)
class Stage:
    """Alternatives, of which a signal takes the best, or none if it may."""

    options: tuple[Ingredient, ...]
    required: bool = False
    #: The kind of ingredient that they replace. Under a link, its best mode is tried even if another leads.
    source: type[Ingredient] | None = None


@dataclass(frozen=True)
class Catalogue:
    """The first base scouts for the weights, and meets the stages. Then every base is fitted with what
    won there, and extras are added while they earn it."""

    bases: tuple[Candidate, ...]
    stages: tuple[Stage, ...] = ()
    extras: tuple[Ingredient, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    #: How many of the bases are fitted under a link or outliers, and under jumps or bursts.
    with_state: int | None = None
    with_kicks: int | None = None

    def worth_fitting(self, leader: Candidate) -> tuple[Candidate, ...]:
        """The bases to fit with what the `leader` has beside its own."""
        if any(isinstance(part, Jumps | Swells) for part in leader):
            return self.bases[: self.with_kicks]
        has_state = any(isinstance(part, Positive | Outliers) for part in leader)
        return self.bases[: self.with_state if has_state else None]

    def gaussian(self) -> Catalogue:
        """Without what is inferred along one signal, which signals cannot share."""
        return replace(self, stages=())

    def without(self, labels: frozenset[str]) -> Catalogue:
        """Less the ingredients that have these labels, unless they are required."""

        def offered(parts: tuple[Ingredient, ...]) -> tuple[Ingredient, ...]:
            return tuple(part for part in parts if part.label not in labels)

        bases = tuple(dict.fromkeys(map(offered, self.bases)))
        stages = tuple(
            stage if stage.required else replace(stage, options=offered(stage.options))
            for stage in self.stages
        )
        return replace(self, bases=bases, stages=stages, extras=offered(self.extras))


def label(candidate: Candidate) -> str:
    return " + ".join(dict.fromkeys(ingredient.label for ingredient in candidate if ingredient.label))


def extends(candidate: Candidate, extra: Ingredient) -> bool:
    """Whether `extra` can be added to `candidate`."""
    filled = frozenset().union(*(part.roles for part in candidate))
    return extra.needs <= filled and not extra.roles & filled


def shows_response(candidate: Candidate) -> bool:
    """Whether it has sharp edges, which tell a sensor's width whatever else the signal is like."""
    return Jumps() in candidate


def catalogue(settings: Settings, signals: Signals, scaling: Scaling) -> Catalogue:
    given = None if settings.period is None else [period / scaling.unit for period in settings.period]
    signals = signals.on_host
    if signals.weights is None and settings.weights in FORMS:
        usual = of_score(signals.windows, settings.weights, signals.y.new_zeros(1, 1))
        signals = replace(signals, weights=usual[None, None])  # to judge what the windows hide
    cycles = cycles_of(given, [period / scaling.unit for period in settings.calendar], signals)
    seasons = [Season(cycle) for cycle in cycles if cycle.fitted]
    known = tuple(season for season in seasons if season.cycle.given)
    instruments = tuple(_instruments(settings, scaling))
    kernels = _kernels(settings.kernel, bool(given), signals, scaling)
    with_state = signals.policy.bases_with_state + signals.separate
    with_kicks = signals.policy.bases_with_kicks
    if settings.indicators is not None:
        indicators = settings.indicators.standard(scaling.origin, scaling.unit)
        kernels = _with_indicators(
            kernels, Covariates.of(indicators, sent(signals, scaling.origin.device), cycles)
        )
        with_state = with_kicks = len(kernels)
    elif settings.kernel == "auto" and _may_be_a_table(settings, signals):
        kernels.insert(with_kicks, (Density(), *(p for p in kernels[0] if isinstance(p, Pace | Unresolved))))
        with_state += 1
    bases = tuple(kernel + instruments + known for kernel in kernels)
    link = _link(settings, signals)
    if not (settings.kernel == "auto" and signals.y.any()):  # a named kernel is the whole of the prior
        return Catalogue(bases, (link,) if link.required else (), (), cycles)
    outliers, line = () if signals.exact else (Outliers(),), signals.windows.dims == 1
    # Sparse observations cannot tell both the weights and a scale for every measurement.
    kicks = line and (signals.weights is not None or resolves_measurements(signals.windows))
    # Peaks can pass for outliers, and spikes for a steep link, so each is first tried without the others.
    shapes = Stage((*link.options, *outliers, *(Jumps(),) * kicks))
    seasonal, bursts = Stage(tuple(s for s in seasons if not s.cycle.given)), Stage((Bursts(),) * kicks)
    swells = (Swells(),) * (not signals.is_long and not signals.separate)
    extras = (Line(), Overtones()) if line and not known else ()
    stages = shapes, shapes, link, seasonal, bursts, Stage(swells, source=Bursts)
    return Catalogue(bases, stages, extras, cycles, with_state, with_kicks).without(signals.policy.without)


def _may_be_a_table(settings: Settings, signals: Signals) -> bool:
    is_series = settings.period or settings.calendar or settings.blocks
    return signals.separate and signals.windows.dims == 1 and signals.weights is not None and not is_series


def _with_indicators(kernels: list[Candidate], covariates: Covariates) -> list[Candidate]:
    forms = (Regression(covariates, "free"),), (Regression(covariates, "proportional"),), ()
    drifting = [(*kernel, Regression(covariates, "drifting")) for kernel in kernels[1:2] or kernels]
    return [kernel + form for form in forms for kernel in kernels[:2]] + drifting


def _instruments(settings: Settings, scaling: Scaling) -> Iterator[Instrument]:
    for index, block in enumerate(settings.blocks):
        windows = block.windows.to(scaling.origin.device)
        yield Instrument(
            index, block, sensors_for(windows, block.learns_weights) if block.learns_weights else None
        )


def _link(settings: Settings, signals: Signals) -> Stage:
    windows, weights, certain = signals.windows, signals.weights, settings.counts is True
    if settings.positive is False:
        return Stage(())
    options = [] if certain else [Positive(certain=settings.positive is True)]
    if settings.counts is not False:
        has_steps = windows.dims == 1 and not windows.continuous
        are_totals = weights is not None and are_flat(weights)
        options += [Positive("signal", certain)] * has_steps
        options += [Positive("readings", certain)] * (not (has_steps and are_totals) and not signals.exact)
    scales = bool(settings.period) or settings.indicators is not None
    # Counts come first: where they win it is by far, and the rest are then soon given up.
    links = (replace(link, scales=scales) for link in options[::-1] or [Positive(certain=True)])
    return Stage(tuple(links), certain or settings.positive is True)


def _kernels(kernel: Any, has_period: bool, signals: Signals, scaling: Scaling) -> list[Candidate]:
    """The likeliest to be needed come first, since a costly candidate is fitted with only the first few."""
    windows = signals.windows
    if isinstance(kernel, Kernel):
        if has_period:
            raise InputError(
                "period= goes with a named kernel. Add a periodic term to your own kernel instead."
            )
        return [(Custom.of(kernel, scaling),)]
    if not isinstance(kernel, str) or kernel not in ("auto", *_NAMED):
        names = ", ".join(map(repr, ("auto", *_NAMED)))
        raise InputError(f"kernel={kernel!r} is unknown. Use one of {names}, or a GPyTorch kernel.")
    if kernel == "nn" and windows.dims > 1:
        raise InputError(
            "kernel='nn' is for one dimension. Pass a NeuralNetworkKernel with ard_num_dims instead."
        )
    if kernel != "auto":
        return [(_NAMED[kernel],)]
    if not signals.y.any():  # a constant favours no kernel over another
        return [(Main("matern32"),)]
    bases: list[Candidate]
    rough, middling, smooth = ((Main(shape),) for shape in ("matern12", "matern32", "matern52"))
    two_scales = (*middling, Detail("matern52"))
    if signals.separate:  # totals that differ at random may come of smooth change, or of grain within each
        bases = [(*middling, Grain()), rough, (*smooth, Grain()), smooth, two_scales]
    elif signals.weights is None:  # at first, grain under a bell would pass for a sharp signal under no blur
        bases = [two_scales, rough, (*smooth, Grain()), middling]
    else:
        bases = [(*two_scales, Grain()), rough, (*smooth, Grain()), smooth, middling]
    evenly = windows.lattice is not None and (signals.weights is None or signals.weights.shape[-2] == 1)
    is_small = windows.count * windows.size <= signals.policy.rbf_measurements
    if is_small or (evenly and windows.count <= signals.policy.rbf_observations) or windows.dims > 1:
        bases.append((Main("rbf"),))
    if windows.dims > 1:
        return [two_scales, *(base for base in bases if Grain() not in base and base != two_scales)]
    if signals.separate and signals.learns_noise:
        bases = [(*base, Unresolved()) if extends(base, Unresolved()) else base for base in bases]
    if Pace.suits(signals):
        bases = [(*base, Pace()) for base in bases]
    return bases
