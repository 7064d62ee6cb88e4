"""What each rule of `recover` earns: the corpus is scored with the whole policy, and then without it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

from gpmm_torch.recovery.arguments import Settings
from gpmm_torch.recovery.policy import POLICY
from gpmm_torch.results.summary import Summary

from . import corpus
from .peers import Problem


class Rule(NamedTuple):
    off: dict[str, Any]  # the fields of the policy that switch it off
    acts: Callable[[Summary], bool]  # whether it had a say in a result. Only those are fitted again.


def _ingredient(word: str, *labels: str) -> Rule:
    return Rule({"without": frozenset(labels or (word,))}, lambda summary: _has(summary, word))


def _has(summary: Summary, word: str) -> bool:
    return sum(share for name, share in summary.kernels.items() if word in name) > 0.05


RULES = {
    **{word: _ingredient(word) for word in ("outliers", "jumps", "bursts", "swells", "overtones")},
    "density": Rule({"density_odds": 0.0}, lambda summary: _has(summary, "density")),
    "grain": _ingredient("grain", "matern12 grain"),
    # A link that the caller asks for stays.
    "link": Rule(
        {"without": frozenset({"positive", "counts in the signal", "counts in the readings"})},
        lambda summary: summary.positive > 0.05,
    ),
    "hidden-cycles": Rule({"cycle_size": 1e-6, "cycle_in_changes": 1e-6}, lambda s: bool(s.hidden_periods)),
    "heaps": Rule({"heaps": False}, lambda s: bool(s.hidden_periods) and _has(s, "counts")),
    "drifting-cycles": Rule({"drifting_harmonics": 0}, lambda summary: _has(summary, "season")),
    "swings-of-indicators": Rule({"swing_power": 0.0}, lambda summary: _has(summary, "proportional")),
    "unlike-cycles": Rule({"unlike_cycle": 0.0}, lambda s: _has(s, "proportional") and _has(s, "season")),
    "odds-of-bursts": Rule({"burst_odds": POLICY.tail_odds}, lambda s: _has(s, "jumps") or _has(s, "bursts")),
    "tempering": Rule(
        {"trusted": math.inf}, lambda s: s.observations > POLICY.trusted and len(s.kernels) > 1
    ),
    "doubt-of-widths": Rule({"doubt_of_widths": 1.0}, lambda summary: summary.width is not None),
}


def earnings(problems: dict[str, Problem], told: bool, rules: Iterable[str]) -> Iterator[dict[str, Any]]:
    """For each rule, what happens without it to the problems that it acts on. A ratio above 1 is a loss."""
    summaries: list[Summary] = []

    def noting(problem: Problem, told: bool) -> Any:
        result = corpus.recovered(problem, told)
        summaries.append(result.summary())
        return result

    whole = corpus.score(problems, told, noting)
    for name in rules:
        off, acts = RULES[name]
        chosen = {key: p for (key, p), s in zip(problems.items(), summaries, strict=True) if acts(s)}
        row: dict[str, Any] = {"rule": name, "problems": len(chosen)}
        if chosen:
            with patch("gpmm_torch.call.Settings", partial(Settings, policy=replace(POLICY, **off))):
                row |= _compared(corpus.score(chosen, told), whole.loc[list(chosen)])
        yield row


def _compared(without: pd.DataFrame, whole: pd.DataFrame) -> dict[str, float]:
    errors, intervals = (without[column] / whole[column] for column in ("error", "interval_ratio"))
    return {
        "error": float(np.exp(np.log(errors).mean())),
        "worst_error": errors.max(),
        "interval_score": float(np.exp(np.log(intervals).mean())),
        "coverage_with": whole["coverage"].mean(),
        "coverage_without": without["coverage"].mean(),
    }
