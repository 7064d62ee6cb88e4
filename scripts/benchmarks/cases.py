"""The problems of the accuracy benchmark: observations, and the truth behind them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpmm_torch.demo.simulation import observe
from gpmm_torch.windows import Windows

HEART_RATES = ("hr.11839", "hr.7257")
FLAT, TRIANGLE = np.ones(7) / 7, np.array([1.0, 2, 3, 4, 3, 2, 1]) / 16


@dataclass(frozen=True)
class Problem:
    windows: Windows
    y: np.ndarray
    x: np.ndarray  # where the truth is known
    truth: np.ndarray
    weights: Any  # as `recover` is told
    taps: np.ndarray | None  # the true weights at the spacing of x, where they are a convolution


def blurred(
    signal: np.ndarray, weights: np.ndarray, noise: float, seed: int, stride: int = 1, gap: int = 1
) -> Problem:
    """Every `stride`-th centred window of taps `gap` apart. `noise` is a share of the signal's deviation."""
    reach = gap * (len(weights) - 1) // 2
    centres = np.arange(reach, len(signal) - reach, stride)
    x = np.arange(centres[0], centres[-1] + 1)
    taps = np.zeros(2 * reach + 1)
    taps[::gap] = weights
    y = observe(signal, taps, noise * signal.std(), np.random.default_rng(seed), stride)
    return Problem(Windows.sliding(centres, len(weights), gap), y, x, signal[x], "symmetric", taps)


def trailing(problem: Problem, weights: Any) -> Problem:
    """The same observations, dated by the end of their windows."""
    size = problem.windows.size
    ends = problem.windows.centres[:, 0].numpy() + (size - 1) / 2
    return replace(problem, windows=Windows.sliding(ends, size, 1, "end"), weights=weights)


def draw(count: int, lengthscale: float, seed: int, shape: str = "rbf") -> np.ndarray:
    """A Gaussian process with an RBF or a Matérn kernel, at `count` unit steps."""
    distance = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) / lengthscale
    root3, root5 = np.sqrt(3) * distance, np.sqrt(5) * distance
    gram = {
        "rbf": np.exp(-(distance**2) / 2),
        "matern12": np.exp(-distance),
        "matern32": (1 + root3) * np.exp(-root3),
        "matern52": (1 + root5 + root5**2 / 3) * np.exp(-root5),
    }[shape]
    return np.linalg.cholesky(gram + 1e-10 * np.eye(count)) @ np.random.default_rng(seed).standard_normal(
        count
    )


def heart_rates(data: Path, length: int, count: int) -> Iterator[np.ndarray]:
    for name in HEART_RATES:
        series = np.loadtxt(data / name)
        for start in np.linspace(0, len(series) - length, count).astype(int):
            yield series[start : start + length]


def heart_rate(data: Path) -> list[Problem]:
    return [blurred(signal, FLAT, 0.02, seed) for seed, signal in enumerate(heart_rates(data, 246, 5))]


def sparse_heart_rate(data: Path) -> list[Problem]:
    signals = list(heart_rates(data, 730, 3))
    return [blurred(s, w, 0.05, seed, 3, 2) for w in (FLAT, TRIANGLE) for seed, s in enumerate(signals)]


def rbf_draws(data: Path) -> list[Problem]:
    return [blurred(draw(126, 2.5, seed), (FLAT, TRIANGLE)[seed % 2], 0.05, 100 + seed) for seed in range(20)]


def nino(data: Path) -> list[Problem]:
    y, truth = (
        pd.read_csv(data / name, sep=r"\s+")["ANOM"].to_numpy()
        for name in ("oni.ascii.txt", "detrend.nino34.ascii.txt")
    )
    spans = [np.arange(start, start + 240) for start in (0, 215, 430, 645)] + [np.arange(len(truth))]
    return [Problem(Windows.sliding(x, 3), y[x], x, truth[x], "symmetric", np.ones(3) / 3) for x in spans]


def many_taps(data: Path) -> list[Problem]:
    problems = []
    for seed, signal in enumerate(heart_rates(data, 320, 10)):
        size, generator = (9, 13, 17, 21, 11, 15, 19)[seed % 7], np.random.default_rng(seed)
        place, jitter = np.linspace(-1, 1, size), generator.uniform(-0.15, 0.15, size)
        shapes = (
            np.minimum(1, (1 - np.abs(place)) * (size - 1) / 4 + 0.35),  # soft shoulders
            1 + jitter + jitter[::-1],
            1 - 0.4 * place**2,  # a dome
            1 + 0.3 * place**2,  # a bowl
            np.where(np.abs(place) == 1, 0.5, 1.0),  # half-weight ends
        )
        problems.append(blurred(signal, shapes[seed % 5] / shapes[seed % 5].sum(), 0.001, seed))
    return problems


def brent(data: Path, period: str) -> list[Problem]:
    """Published means, each over the trading days of its week or month, counted in trading days."""
    daily, means = (
        pd.read_csv(data / f"brent-{name}.csv", parse_dates=["Date"]) for name in ("daily", period)
    )
    frequency, length = ("W-FRI", 240) if period == "weekly" else ("M", 150)
    days = daily.groupby(daily["Date"].dt.to_period(frequency)).indices
    known = [
        (days[p], price)
        for p, price in zip(means["Date"].dt.to_period(frequency), means["Price"], strict=True)
        if p in days
    ][1:-1]
    problems = []
    for start in np.linspace(0, len(known) - length, 4 if period == "weekly" else 3).astype(int):
        rows, prices = zip(*known[start : start + length], strict=True)
        x = np.concatenate(rows)
        problems.append(
            Problem(Windows.ragged(rows), np.array(prices), x, daily["Price"].to_numpy()[x], "mean", None)
        )
    return problems


def counts(data: Path) -> list[Problem]:
    problems = []
    for seed in range(9):
        generator, wave = np.random.default_rng(seed), draw(306, 25, 50 + seed)
        rate = (15, 100)[seed % 2] * 100 ** ((wave - wave.min()) / np.ptp(wave))
        weekdays = np.exp(0.2 * generator.standard_normal(7))
        scatter = np.exp((0, 0.05, 0.15)[seed % 3] * generator.standard_normal(306))
        cases = generator.poisson(rate * scatter * (weekdays / weekdays.mean())[np.arange(306) % 7]).astype(
            float
        )
        problem = trailing(blurred(cases, FLAT, 0, seed), "mean")
        problems.append(replace(problem, y=problem.y.round()))
    return problems


def step(data: Path) -> list[Problem]:
    signals = [1.0 * (np.arange(126) >= 40 + 7 * seed) for seed in range(8)]
    return [blurred(signal, (FLAT, TRIANGLE)[seed % 2], 0.02, seed) for seed, signal in enumerate(signals)]


def kicked(fading: float, seed: int, count: int = 300, kicks: int = 8) -> Problem:
    """Steps, or for a finite `fading` spikes that decay, through a known Gaussian blur with 2% noise."""
    generator, weights = np.random.default_rng(seed), np.exp(-((np.arange(-7, 8) / 2.5) ** 2) / 2)
    x = np.arange(count + len(weights) - 1)
    since = x[:, None] - generator.choice(len(x), kicks, replace=False)
    sizes = generator.normal(size=kicks) if np.isinf(fading) else generator.uniform(0.5, 2, kicks)
    signal = (np.exp(-since.clip(0) / fading) * (since >= 0)) @ sizes
    return replace(blurred(signal, weights / weights.sum(), 0.02, seed), weights=weights / weights.sum())


def epidemics(data: Path) -> list[Problem]:
    """Stretches of 100 to 600 days, every other one without waves, as rounded 7-day means."""
    problems = []
    for seed, days in enumerate(np.linspace(100, 600, 30).astype(int) + 6):
        generator = np.random.default_rng(seed)
        rate = 10 ** generator.uniform(1.3, 3) * np.exp((1.2, 0.08)[seed % 2] * draw(days, 30, 200 + seed))
        weekdays = np.exp(generator.uniform(0.1, 0.35) * generator.standard_normal(7))
        scatter = np.exp(generator.uniform(0, 0.1) * generator.standard_normal(days))
        cases = generator.poisson(rate * scatter * (weekdays / weekdays.mean())[np.arange(days) % 7])
        problem = trailing(blurred(cases.astype(float), FLAT, 0, seed), "mean")
        problems.append(replace(problem, y=problem.y.round()))
    return problems


def lagging(data: Path) -> list[Problem]:
    problems = []
    for seed in range(8):
        weights = np.exp(np.arange(9) / (2, 3, 4, 6)[seed % 4])
        problems.append(
            trailing(blurred(draw(248, 5, seed, "matern32"), weights / weights.sum(), 0.02, seed + 9), "free")
        )
    return problems


def unblurred(data: Path) -> list[Problem]:
    signals = [*heart_rates(data, 246, 3), *(draw(246, 5, seed, "matern32") for seed in range(4))]
    return [
        blurred(signal, np.eye(7)[3], (0.02, 0.05)[seed % 2], 200 + seed)
        for seed, signal in enumerate(signals)
    ]


@dataclass(frozen=True)
class Case:
    title: str
    problems: Callable[[Path], list[Problem]]
    error: float  # the target, as a multiple of the error of `against`
    coverage: float
    against: str = "linear"
    needs_data: bool = True
    volatile: bool = False  # whether the band must hold in the most volatile fifth too


CASES = {
    "heart": Case("heart rate, 7 flat taps, blind", heart_rate, 0.45, 0.9),
    "sparse": Case("heart rate, every third sample, blind", sparse_heart_rate, 0.7, 0.9),
    "rbf": Case("RBF draws, blind", rbf_draws, 0.4, 0.9, needs_data=False),
    "nino": Case("Niño index, blind", nino, 0.08, 0.9),
    "taps": Case("heart rate, 9 to 21 taps, blind", many_taps, 2.0, 0.85, "known weights"),
    "weekly": Case("Brent weekly means", lambda data: brent(data, "weekly"), 0.95, 0.9, volatile=True),
    "monthly": Case("Brent monthly means", lambda data: brent(data, "monthly"), 0.95, 0.9, volatile=True),
    "counts": Case("counts, rounded 7-day means", counts, 0.3, 0.85, needs_data=False),
    "step": Case("a step, blind", step, 0.3, 0.85, needs_data=False),
    "steps": Case(
        "steps, known blur", lambda _: [kicked(np.inf, s) for s in range(10)], 0.05, 0.85, needs_data=False
    ),
    "spikes": Case(
        "decaying spikes, known blur",
        lambda _: [kicked(6, s) for s in range(10)],
        0.05,
        0.85,
        needs_data=False,
    ),
    "epidemics": Case("epidemics, rounded 7-day means", epidemics, 1.0, 0.88, needs_data=False),
    "lagging": Case("a lagging sensor, blind", lagging, 0.3, 0.85, needs_data=False),
    "unblurred": Case("no blur, 7 taps claimed", unblurred, 1.3, 0.9, "standard GP"),
}
