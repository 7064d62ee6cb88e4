"""What a recovery found and how far to trust it, as a record that prints in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

_MOST_WEIGHTS, _MOST_ROWS, _MOST_TERMS = 25, 12, 6  # that are listed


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
    """One term of the likeliest prior. The variance of one that varies is its mean over the windows."""

    name: str
    shape: str
    variance: Estimate
    lengthscale: Estimate  # along the first axis
    period: Estimate | None


@dataclass(frozen=True)
class FoundSensor:
    """What was learnt of one of several sensors. What was given is None, or empty."""

    noise_stddev: Estimate | None = None
    gain: Estimate | None = None
    offset: Estimate | None = None
    width: Estimate | None = None
    weights: tuple[Estimate, ...] = ()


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
    positive: float = 0.0  # the probability that the signal is
    scatter: dict[str, float] = field(
        default_factory=dict
    )  # of Poisson scatter in the "signal" or "readings"
    outliers: tuple[int, ...] = ()  # the rows that were discounted
    assumed: float = 0.0  # the share of the band's width that is owed to cycles that the windows hide
    hidden_periods: tuple[float, ...] = ()
    coefficients: dict[str, Estimate] = field(
        default_factory=dict
    )  # the signal's change for one of an indicator
    width: Estimate | None = None  # of a response of known form
    instruments: tuple[FoundSensor, ...] = ()  # for several sensors

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        lines, last = [], ""
        for name, text in (*self._of_sensor(), *self._of_signal(), *self._of_fit()):
            label, last = name if name != last or name == "warning" else "", name
            lines.append(textwrap.fill(text, 100, initial_indent=f"{label:<15}", subsequent_indent=" " * 15))
        return "\n".join(lines)

    __repr__ = __str__

    def _of_sensor(self) -> Iterator[tuple[str, str]]:
        yield (
            "observations",
            f"{self.observations:,}" + f", and {self.missing:,} missing" * (self.missing > 0),
        )
        for index, sensor in enumerate(self.instruments):
            found = {"noise": sensor.noise_stddev, "gain": sensor.gain, "offset": sensor.offset}
            parts = [f"{name} {value}" for name, value in found.items() if value is not None]
            parts += (
                [f"width {self._lengths(sensor.width)}"]
                if sensor.width
                else ["weights learnt"] * bool(sensor.weights)
            )
            yield f"sensor {index}", ", ".join(parts) or "as given"
        if not self.instruments:
            yield ("window", _shares(self.sensors)) if self.sensors else ("weights", "as given")
            if self.width is not None:
                yield "width", self._lengths(self.width)
            elif len(self.weights) > _MOST_WEIGHTS:
                yield "weights", f"{len(self.weights)} learnt, too many to list"
            else:
                yield from (
                    ("weights", f"{index + 1:>2}: {weight}") for index, weight in enumerate(self.weights)
                )
            yield "noise", f"standard deviation {self.noise_stddev}"
        if self.outliers:
            rows = ", ".join(map(str, self.outliers[:_MOST_ROWS])) + ", ..." * (
                len(self.outliers) > _MOST_ROWS
            )
            yield "outliers", f"{len(self.outliers):,} discounted, at row(s) {rows}"

    def _of_signal(self) -> Iterator[tuple[str, str]]:
        if self.positive > 0:
            places = (
                f"; Poisson scatter in the {place} {share:.0%}" for place, share in self.scatter.items()
            )
            yield "signal", f"positive {self.positive:.0%}{''.join(places)}"
        yield from (("indicators", f"{name}: {value}") for name, value in self.coefficients.items())
        yield "kernels", _shares(self.kernels)
        for term in sorted(self.terms, key=lambda term: -term.variance.mean)[:_MOST_TERMS]:
            period = "" if term.period is None else f", period {self._length(term.period.mean)}"
            sizes = f"variance {term.variance.mean:.3g}, lengthscale {self._length(term.lengthscale.mean)}"
            yield "terms", f"{term.name} {term.shape}: {sizes}{period}".strip()
        if len(self.terms) > _MOST_TERMS:
            yield "terms", f"and {len(self.terms) - _MOST_TERMS} smaller"
        if self.hidden_periods:
            remedy = "A few finer readings" + " or an indicator" * (not self.coefficients)
            periods = " and ".join(map(self._length, self.hidden_periods))
            yield (
                "assumption",
                f"{self.assumed:.0%} of the band allows for a cycle of period {periods}, which the windows "
                f"hide. {remedy} would narrow it, as would season=False if there is none.",
            )

    def _of_fit(self) -> Iterator[tuple[str, str]]:
        residuals = self.residuals
        yield "solver", self.solver
        yield (
            "converged",
            ("yes" if self.converged else "no") + f", with jitter {self.jitter:.0e}" * (self.jitter > 0),
        )
        yield (
            "leave-one-out",
            f"{residuals.within_95:.0%} of residuals within their 95% interval, spread "
            f"{residuals.spread:.2f} (ideally 1), largest {residuals.largest:.1f}",
        )
        yield "resolution", self._resolution()
        yield from (("warning", warning) for warning in self.warnings)

    def _resolution(self) -> str:
        if self.finest_period is None:
            return "not measured"
        text = f"waves are resolved down to a period of {self._length(self.finest_period)}"
        if self.blind_periods:
            listed = ", ".join(map(self._length, self.blind_periods[:3]))
            text += f"; the window is blind to periods of {listed}" + ", ..." * (len(self.blind_periods) > 3)
        return text

    def _lengths(self, estimate: Estimate) -> str:
        mean, lower, upper = map(self._length, asdict(estimate).values())
        return f"{mean} ({lower} to {upper})"

    def _length(self, length: float) -> str:
        if not self.in_days:
            return f"{length:.3g}"
        units = (("days", 1), ("hours", 24), ("minutes", 1440), ("seconds", 86400))
        name, factor = next((unit for unit in units if length * unit[1] >= 2), units[-1])
        return f"{length * factor:.3g} {name}"


def _shares(probabilities: dict[str, float]) -> str:
    shown = [f"{name} {share:.0%}" for name, share in list(probabilities.items())[:4]]
    return "; ".join(shown) + "; ..." * (len(probabilities) > 4)
