"""Blur a built-in signal, recover it without being told the blur, and compare with simpler methods."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import analysis
from ..analysis.figures import check_figure_path, new_figure, save_figure
from ..call import recover
from ..devices import resolve_device
from ..prediction import Prediction
from ..windows import Windows
from .likeliest import Training, at_centres, likeliest
from .markdown import markdown_table
from .simulation import observe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUNT, _WEIGHTS, _NOISE_STDDEV = 160, np.full(7, 1 / 7), 0.01


class Score(NamedTuple):
    error: float
    coverage: float | None = None


@dataclass(frozen=True)
class Demo:
    scores: dict[str, Score]  # by method, the baseline first
    figure: Path

    def __str__(self) -> str:
        baseline = next(iter(self.scores.values())).error
        rows = [
            [name, f"{error:.4f}", f"{error / baseline:.2f}", "" if held is None else f"{held:.0%}"]
            for name, (error, held) in self.scores.items()
        ]
        table = markdown_table(["method", "mean squared error", "relative", "truth in the 95% band"], rows)
        return (
            f"{_COUNT} noisy observations of a known signal, each a mean of "
            f"{len(_WEIGHTS)} samples.\nNo method is told the weights or the noise.\n\n"
            f"{table}\n\nThe figure is in {self.figure}"
        )


def run_demo(out: Path, device: str = "auto") -> Demo:
    """Save the figure as demo.png in the folder `out`."""
    target, path = resolve_device(device), Path(out) / "demo.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    check_figure_path(path)
    generator = np.random.default_rng(0)
    signal = _signal(generator)
    x, y = np.arange(_COUNT) + len(_WEIGHTS) // 2, observe(signal, _WEIGHTS, _NOISE_STDDEV, generator)
    windows, truth = Windows.sliding(x, len(_WEIGHTS)), signal[x]
    # The truth is scored at the centres, where interpolation returns the observations themselves.
    scores = {"interpolation": Score(analysis.mean_squared_error(truth, y))}
    for name, seen in {"standard GP": at_centres(windows), "the paper's recipe": windows}.items():
        fitted = likeliest(seen, y[None], x, "rbf", Training(lengthscales=(1, 2, 4)), target, "symmetric")
        scores[name] = _score(truth, fitted.mean[0], fitted.lower[0], fitted.upper[0])
    result = recover(windows, y, device=target)
    prediction = result.predict(x)
    scores["gpmm_torch.recover"] = _score(truth, prediction.mean, *prediction.interval())
    save_figure(_draw(x, y, truth, prediction, result.weights), path, dpi=100)
    return Demo(scores, path)


def _signal(generator: np.random.Generator) -> np.ndarray:
    """Narrow peaks and dips, of random height and width, on a slow swell."""
    x = np.arange(_COUNT + len(_WEIGHTS) - 1)
    signal = 0.6 * np.sin(x / 13)
    for centre in generator.uniform(0, len(x), 26):
        signal += generator.normal() * np.exp(-(((x - centre) / generator.uniform(1.2, 3.0)) ** 2) / 2)
    return signal


def _score(truth: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Score:
    return Score(analysis.mean_squared_error(truth, mean), analysis.coverage(truth, lower, upper))


def _draw(x: np.ndarray, y: np.ndarray, truth: np.ndarray, found: Prediction, weights: np.ndarray) -> Figure:
    figure = new_figure(10, 3.2)
    signal, sensor = figure.subplots(1, 2, width_ratios=(4, 1))
    analysis.draw_recovery(
        signal, x, found.mean, found.interval(), observed=(x, y), truth=truth, xlabel="time"
    )
    analysis.draw_weights(sensor, weights, truth=_WEIGHTS)
    sensor.set_ylim(0, 1.5 * max(weights))
    return figure
