"""How close `recover` comes to known truths, and whether its bands hold, beside other methods."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpmm_torch.analysis import log_predictive_density, mean_squared_error
from gpmm_torch.demo.markdown import markdown_table

from .baselines import METHODS, Estimate, known_weights
from .cases import CASES, Case, Problem
from .harness import Row, table

_HIGHEST_COVERAGE, _VOLATILE_COVERAGE = 0.99, 0.85


class Scores(NamedTuple):
    """One for each problem. Those of the band are NaN for a method that has none."""

    error: np.ndarray
    coverage: np.ndarray
    volatile_coverage: np.ndarray
    density: np.ndarray


def score(problem: Problem, estimate: Estimate | None) -> tuple[float, float, float, float]:
    truth = problem.truth
    error = np.nan if estimate is None else mean_squared_error(truth, estimate.mean)
    if estimate is None or estimate.variance is None:
        return error, np.nan, np.nan, np.nan
    inside = np.abs(truth - estimate.mean) <= 1.96 * np.sqrt(estimate.variance)
    volatility = np.convolve(np.diff(truth, prepend=truth[0]) ** 2, np.ones(21), "same")
    density = log_predictive_density(truth, estimate.mean, estimate.variance) + np.log(truth.std())
    return error, inside.mean(), inside[volatility >= np.quantile(volatility, 0.8)].mean(), density


def measure(case: Case, data: Path, methods: Iterable[str], every: int = 1) -> dict[str, Scores]:
    problems, known = case.problems(data)[::every], METHODS | {"known weights": known_weights}
    names = dict.fromkeys(["recover", "linear", case.against, *methods])
    return {name: Scores(*np.array([score(p, known[name](p)) for p in problems]).T) for name in names}


def verdicts(case: Case, scores: dict[str, Scores]) -> Iterator[Row]:
    ours = scores["recover"]
    ratios, coverage = ours.error / scores[case.against].error, ours.coverage.mean()
    if case.against == "known weights":
        within = int((ratios <= case.error).sum())
        target = f"≤ {case.error:g}× known weights' on 9 in 10"
        yield Row(
            f"{case.title}: error", f"on {within} of {len(ratios)}", target, within >= 0.9 * len(ratios)
        )
    else:
        error, against = np.median(ratios), "" if case.against == "linear" else f"× a {case.against}'s"
        yield Row(f"{case.title}: error", f"{error:.3f}", f"≤ {case.error:g}{against}", error <= case.error)
    met = case.coverage <= coverage <= _HIGHEST_COVERAGE
    yield Row("coverage", f"{coverage:.3f}", f"{case.coverage:g} to {_HIGHEST_COVERAGE}", met)
    if case.volatile:
        share = ours.volatile_coverage.mean()
        yield Row(
            "in the most volatile fifth",
            f"{share:.3f}",
            f"≥ {_VOLATILE_COVERAGE}",
            share >= _VOLATILE_COVERAGE,
        )


def cell(scores: Scores, linear: Scores) -> str:
    """Error over linear interpolation's, and where there is a band, its coverage and log density."""
    if np.isnan(scores.error).any():
        return "-"
    error = f"{np.median(scores.error / linear.error):.3g}"
    banded = not np.isnan(scores.coverage).any()
    return f"{error}; {scores.coverage.mean():.2f}; {np.median(scores.density):.3g}" if banded else error


def report(names: Iterable[str], data: Path | None, baselines: bool, every: int = 1) -> Iterator[str]:
    """A line as each case finishes, and then the table of targets and the table of methods."""
    methods = [name for name in METHODS if name != "linear"] if baselines else ["recover"]
    rows, comparison = list[Row](), []
    for case in (CASES[name] for name in names):
        if case.needs_data and data is None:
            yield f"{case.title}: skipped, as it needs the files in GPMM_DATA"
            continue
        scores = measure(case, data or Path(), methods, every)
        rows += verdicts(case, scores)
        comparison.append([case.title, *(cell(scores[name], scores["linear"]) for name in methods)])
        yield f"{case.title}: {comparison[-1][1]}"
    yield f"\n{table(rows)}\n\nError over linear interpolation's; coverage; log predictive density:\n"
    yield markdown_table(["case", *methods], comparison)
