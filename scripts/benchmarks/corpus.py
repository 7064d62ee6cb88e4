"""`recover` on real problems with a known truth, beside the methods that each field uses.

docs/development.md describes the folder of problems. A third of their sources is held out: nothing in
`recover` is tuned on those, so their figures say what to expect on fresh data.
"""

from __future__ import annotations

import hashlib
import json
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpmm_torch as gt
from gpmm_torch.demo.markdown import markdown_table
from gpmm_torch.errors import ConfigError, FileFormatError
from gpmm_torch.files import atomic_write

from .peers import Problem, peers

LOST = 1.25  # a problem is lost where the error is this many times the best peer's
_SAVED = (
    *("mode", "problem", "group", "part"),
    *("error", "over_peer", "coverage", "interval_ratio", "negative", "seconds"),
)
_ARRAYS = ("y", "at", "truth", "linear", "indicator", "true_weights", "fine")
_LEVEL = 0.95
_NEAR_ZERO = 0.005  # of the truth's standard deviation: a positive band cannot reach an exact zero


def load(folder: Path) -> dict[str, Problem]:
    """Every problem by name, each marked as `held_out` or not."""
    problems = {path.stem: _read(path) for path in sorted((folder / "problems").glob("*.json"))}
    if not problems:
        raise ConfigError(f"{folder} has no problems/*.json. Set GPMM_CORPUS to the folder of the corpus.")
    sources = sorted({*map(_source, problems.values())}, key=lambda s: hashlib.sha256(s.encode()).hexdigest())
    return {name: p | {"held_out": _source(p) in sources[::3]} for name, p in problems.items()}


def choose(problems: dict[str, Problem], words: Iterable[str]) -> dict[str, Problem]:
    """Those with any of `words` as their name, group or job, or as "held-out" or "development"."""
    wanted = set(words)
    tags = {name: {name, p["group"], p["job"], _part(p), "corpus"} for name, p in problems.items()}
    return {name: problem for name, problem in problems.items() if wanted & tags[name]}


def recovered(problem: Problem, told: bool) -> Any:
    """`told` passes what any user of the data would know. Otherwise it is the windows, y and weights."""
    shape, y, weights = problem["windows"], problem["y"], problem["weights"]
    windows = gt.Windows.intervals(**shape) if "start" in shape else gt.Windows.sliding(**shape)
    if not told:
        return gt.recover(windows, y, weights)
    known = {key: problem[key] for key in ("positive", "counts", "period") if problem[key]}
    if problem["group"] == "indicator":
        known["indicators"] = pd.Series(problem["indicator"], problem["at"])
    if problem["group"] == "blind":
        weights = "exponential" if problem["job"] == "sensor" else "gaussian"
    if problem["group"] == "mixed":
        x, values = problem["fine"]
        fine = gt.Observations(x[:, None], values, weights="mean", noise=0)
        return gt.recover([gt.Observations(windows, y, weights=weights), fine], **known)
    return gt.recover(windows, y, weights, **known)


def measure(problem: Problem, result: Any) -> dict[str, Any]:
    """Error and interval score are relative to linear interpolation's error."""
    prediction, truth = result.predict(problem["at"]), problem["truth"]
    mean, lower, upper = (np.asarray(a, float) for a in (prediction.mean, *prediction.interval(_LEVEL)))
    near_zero = (truth == 0) & (lower <= _NEAR_ZERO * truth.std())
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    error = _error(problem, mean)
    interval = np.mean(upper - lower + 2 / (1 - _LEVEL) * missed) / _baseline(problem) ** 0.5
    return {
        "error": error,
        "over_peer": error / min(problem["peers"].values()),
        "coverage": float(np.mean(((lower <= truth) | near_zero) & (truth <= upper))),
        "interval_ratio": float(interval / problem["first_release"]["interval"]),
        "negative": bool(problem["positive"] and min(mean.min(), lower.min()) < 0),
        "warned": bool(result.summary().warnings),
    }


def score(
    problems: dict[str, Problem], told: bool, recover: Callable[[Problem, bool], Any] = recovered
) -> pd.DataFrame:
    """A row for each problem. `recover` may be replaced, to try a variant."""
    rows = {}
    for name, problem in problems.items():
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            row = measure(problem, recover(problem, told))
        about = {"group": problem["group"], "part": _part(problem)}
        rows[name] = about | row | {"seconds": time.process_time() - start}
    return pd.DataFrame.from_dict(rows, orient="index")


def totals(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each group of problems: all of it, and then its two parts."""
    groups = pd.concat([table.assign(part="all"), table]).groupby(["group", "part"])
    return groups.agg(
        problems=("error", "size"),
        over_peer=("over_peer", _geometric_mean),
        loses_by_a_quarter=("over_peer", lambda ratios: (ratios > LOST).mean()),
        coverage=("coverage", "mean"),
        covers_under_80=("coverage", lambda shares: (shares < 0.8).mean()),
        interval_ratio=("interval_ratio", _geometric_mean),
        negative=("negative", "sum"),
        median_seconds=("seconds", "median"),
    )


def with_peers_run(problem: Problem) -> Problem:
    """With the peers' errors computed here, in place of those that the problem's file records."""
    errors = {name: _error(problem, estimate) for name, estimate in peers(problem).items()}
    return problem | {"peers": problem["peers"] | errors}


def scored(problems: dict[str, Problem], mode: str) -> pd.DataFrame:
    """A run, "told" or "untold": a row for each problem, with its scores, its best peer and its credit."""
    best = {name: min(p["peers"], key=p["peers"].get) for name, p in problems.items()}
    credits = {name: p["source"]["credit"] for name, p in problems.items()}
    table = score(problems, mode == "told").assign(best_peer=pd.Series(best), credit=pd.Series(credits))
    return table.rename_axis("problem").reset_index().assign(mode=mode)


def report(scores: pd.DataFrame) -> Iterator[str]:
    """For each mode in turn: every problem, then the totals."""
    for mode, table in scores.groupby("mode", sort=False):
        each = table.drop(columns="mode").set_index("problem")
        yield f"\n## The corpus, {mode}\n\n{_as_markdown(each)}\n\n{_as_markdown(totals(each))}"


def save_scores(scores: pd.DataFrame, path: Path) -> None:
    with atomic_write(path) as temporary:
        scores.to_csv(temporary, index=False)


def read_scores(path: Path) -> pd.DataFrame:
    remedy = "Give a file that --save-scores wrote."
    try:
        scores = pd.read_csv(path)
    except ValueError as error:
        raise FileFormatError(f"{path} is no table of scores. {remedy}") from error
    if missing := [name for name in _SAVED if name not in scores]:
        raise FileFormatError(f"{path} has no column {missing[0]!r}. {remedy}")
    return scores


def _read(path: Path) -> Problem:
    problem = json.loads(path.read_text(encoding="utf-8"))
    problem |= {key: np.array(problem[key], float) for key in _ARRAYS if problem.get(key) is not None}
    problem["windows"] = {k: np.array(v) if isinstance(v, list) else v for k, v in problem["windows"].items()}
    if isinstance(problem["weights"], list):
        problem["weights"] = np.array(problem["weights"])
    return problem


def _source(problem: Problem) -> str:
    """Rdatasets collects many unrelated sources, one to a file."""
    repo = problem["source"]["repo"]
    return f"{repo}:{problem['source']['path']}" if "Rdatasets" in repo else repo


def _part(problem: Problem) -> str:
    return "held-out" if problem["held_out"] else "development"


def _baseline(problem: Problem) -> float:
    return float(np.mean((problem["linear"] - problem["truth"]) ** 2))


def _error(problem: Problem, estimate: np.ndarray) -> float:
    return float(np.mean((estimate - problem["truth"]) ** 2)) / _baseline(problem)


def _geometric_mean(ratios: pd.Series) -> float:
    """Each ratio counts for at most tenfold either way, so that no one problem decides."""
    return float(np.exp(np.log(ratios.clip(0.1, 10)).mean()))


def _as_markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    cells = table.map(lambda value: f"{value:.3g}" if isinstance(value, float) else str(value))
    return markdown_table([name.replace("_", " ") for name in table], cells.to_numpy().tolist())
