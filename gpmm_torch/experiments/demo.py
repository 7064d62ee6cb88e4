"""Blur a built-in signal, recover it without being told the blur, and compare with simpler methods."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import analysis
from ..analysis.figures import check_figure_path, new_figure, save_figure
from ..devices import resolve_device
from ..markdown import markdown_table
from ..recovery import recover
from ..windows import Windows
from .comparison import estimate
from .config import Sensor, Training
from .simulation import Scene, observe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SENSOR = Sensor(observations=160, weights=(1, 1, 1, 1, 1, 1, 1), noise=0.01**2)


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
            f"{_SENSOR.observations} noisy observations of a known signal, each a mean of "
            f"{len(_SENSOR.weights)} samples.\nNo method is told the weights or the noise.\n\n"
            f"{table}\n\nThe figure is in {self.figure}"
        )


def run_demo(out: Path, device: str = "auto") -> Demo:
    """Save the figure as demo.png in the folder `out`."""
    target, path = resolve_device(device), Path(out) / "demo.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    check_figure_path(path)
    scene = _scene()
    x, y, size = scene.centres, scene.y[0], len(scene.weights)
    inner = x.astype(int)
    truth = scene.truth[0, inner]
    # The truth is scored at the centres, where interpolation returns the observations themselves.
    scores = {"interpolation": Score(analysis.mean_squared_error(truth, y))}
    for name, measurements in {"standard GP": 1, "the paper's recipe": size}.items():
        fitted = estimate(scene, "rbf", Training(lengthscales=(1, 2, 4)), target, measurements, "symmetric")
        scores[name] = _score(truth, fitted.mean[0, inner], fitted.lower[0, inner], fitted.upper[0, inner])
    result = recover(Windows.sliding(x, size), y, device=target)
    prediction = result.predict(x)
    scores["gpmm_torch.recover"] = _score(truth, prediction.mean, *prediction.interval())
    save_figure(_draw(scene, truth, prediction.mean, prediction.interval(), result.weights), path, dpi=100)
    return Demo(scores, path)


def _scene() -> Scene:
    """Narrow peaks and dips, of random height and width, on a slow swell."""
    size = len(_SENSOR.weights)
    x = np.arange(_SENSOR.observations + size - 1)
    generator = np.random.default_rng(0)
    truth = 0.6 * np.sin(x / 13)
    for centre in generator.uniform(0, len(x), 26):
        truth += generator.normal() * np.exp(-(((x - centre) / generator.uniform(1.2, 3.0)) ** 2) / 2)
    centres = np.arange(_SENSOR.observations) + size // 2
    return Scene(truth[None], centres, observe(truth, _SENSOR, generator)[None], np.full(size, 1 / size))


def _score(truth: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Score:
    return Score(analysis.mean_squared_error(truth, mean), analysis.coverage(truth, lower, upper))


def _draw(
    scene: Scene,
    truth: np.ndarray,
    mean: np.ndarray,
    band: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
) -> Figure:
    figure = new_figure(10, 3.2)
    signal, sensor = figure.subplots(1, 2, width_ratios=(4, 1))
    observed = (scene.centres, scene.y[0])
    analysis.draw_recovery(signal, scene.centres, mean, band, observed=observed, truth=truth, xlabel="time")
    analysis.draw_weights(sensor, weights, truth=scene.weights)
    sensor.set_ylim(0, 1.5 * max(weights))
    return figure
