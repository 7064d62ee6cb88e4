"""A comparison as tables and as a figure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from gpmm_torch import analysis
from gpmm_torch.analysis.figures import new_figure, set_labels
from gpmm_torch.demo.markdown import markdown_table

from .comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCORES = {"error": ".3g", "coverage": ".2f", "spectral distance, dB": ".1f", "log density": ".2f"}
_PAIRS = (
    "Each pair is GPMM / standard GP. Error is the mean squared error, and coverage that of the 95% band."
)


def seed_table(comparison: Comparison) -> str:
    """Every seed, whether won or lost, and the medians."""
    ours, theirs = comparison.mixture, comparison.standard
    scores, ratio = (np.stack(comparison.scores(e), -1) for e in (ours, theirs)), comparison.error_ratio
    rows = []
    for seed, pair in enumerate(zip(*scores, strict=True)):
        losses = (f"{e.loss[seed]:.1f}{'' if e.converged[seed] else '*'}" for e in (ours, theirs))
        rows.append([str(seed), f"{ratio[seed]:.3g}", *_cells(*pair), " / ".join(losses)])
    losses = (f"{np.median(e.loss):.1f}" for e in (ours, theirs))
    rows.append(["median", f"{np.median(ratio):.3g}", *_medians(comparison), " / ".join(losses)])
    notes = f"{_PAIRS} GPMM has the lower error in {(ratio < 1).sum()} of {len(ratio)} seeds."
    if not (ours.converged & theirs.converged).all():
        notes += " A fit marked * reached its cap of steps."
    table = markdown_table(["seed", "error ratio", *_SCORES, "training loss"], rows)
    return f"## {comparison.config.title}\n\n{table}\n\n{notes}\n"


def summary_table(comparisons: Iterable[Comparison]) -> str:
    rows = []
    for comparison in comparisons:
        ratio = comparison.error_ratio
        spread = f"{np.median(ratio):.2g} ({ratio.min():.2g} to {ratio.max():.2g})"
        lost = f"{(ratio >= 1).sum()} of {len(ratio)}"
        rows.append([comparison.config.title, spread, lost, *_medians(comparison)])
    table = markdown_table(["experiment", "error ratio (range)", "seeds lost", *_SCORES], rows)
    return f"## Medians over the seeds\n\n{table}\n\n{_PAIRS}\n"


def draw_comparison(comparison: Comparison) -> Figure:
    """The seed of median error ratio: both recoveries, the weights, the spectra, and the training losses."""
    config, scene, mixture, standard = comparison
    seed, inner = int(np.argsort(comparison.error_ratio)[len(scene.y) // 2]), comparison.inner
    x, truth = np.arange(scene.truth.shape[-1])[inner], scene.truth[seed, inner]
    estimates = {"GPMM": mixture, "standard GP": standard}
    figure = new_figure(11, 9)
    figure.suptitle(f"{config.title}: seed {seed}, the median of {len(scene.y)}", parse_math=False)
    axes = figure.subplot_mosaic([["standard GP"] * 3, ["GPMM"] * 3, ["weights", "spectra", "losses"]])
    axes["GPMM"].sharey(axes["standard GP"])
    for (name, estimate), colour in zip(estimates.items(), ("#0072B2", "#D55E00"), strict=True):
        analysis.draw_recovery(
            axes[name],
            x,
            estimate.mean[seed, inner],
            (estimate.lower[seed, inner], estimate.upper[seed, inner]),
            observed=(scene.centres, scene.y[seed]),
            truth=truth,
            label=f"{name}, error {comparison.scores(estimate).error[seed]:.3g}",
            xlabel="sample",
            ylabel=config.signal.unit,
        )
        losses = np.fmin.accumulate(estimate.losses[:, seed])
        axes["losses"].plot(losses[: np.nanargmin(losses) + 1], color=colour, label=name)
    ranges = (mixture.weights.min(0), mixture.weights.max(0))
    analysis.draw_weights(axes["weights"], mixture.weights[seed], truth=scene.weights)
    axes["weights"].fill_between(np.arange(len(ranges[0])) - (len(ranges[0]) - 1) / 2, *ranges, alpha=0.12)
    axes["weights"].set_xlabel("offset (shaded: the range over seeds)")
    spectra = {name: analysis.power_spectrum(e.mean[seed, inner]) for name, e in estimates.items()}
    analysis.draw_spectra(
        axes["spectra"], spectra, truth=analysis.power_spectrum(truth), xlabel="cycles a sample"
    )
    best = min(float(e.loss[seed]) for e in estimates.values())
    axes["losses"].set_ylim(
        best - 0.05 * len(scene.centres), min(best + len(scene.centres), axes["losses"].get_ylim()[1])
    )
    axes["losses"].legend(frameon=False, fontsize="small")
    set_labels(axes["losses"], "step", "best loss so far", None)
    return figure


def _medians(comparison: Comparison) -> list[str]:
    ours, theirs = (np.median(comparison.scores(e), -1) for e in (comparison.mixture, comparison.standard))
    return _cells(ours, theirs)


def _cells(ours: Iterable[float], theirs: Iterable[float]) -> list[str]:
    return [f"{a:{form}} / {b:{form}}" for a, b, form in zip(ours, theirs, _SCORES.values(), strict=True)]
