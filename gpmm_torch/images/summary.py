"""What was learnt of an image, as data and as text."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

_MOST_LISTED = 15


@dataclass(frozen=True)
class ImageSummary:
    shape: tuple[int, ...]  # of the image given
    scale: int
    weights: list[list[float]]
    learnt: bool  # whether the weights were
    noise_stddev: list[float]  # for each channel of each frame
    edges: bool
    solver: str
    tolerance: float | None  # None where the solver is exact
    samples: int | None  # that estimate the standard deviation; None where it is exact
    form: str | None = None  # of a learnt blur: "none", "bell", "flat", "flat and bell" or "disc"
    frames: int = 1
    masks: list[int] = field(default_factory=list)  # the channels that are passed through as they are
    positive: bool = False
    counts: bool = False
    doubts: list[str] = field(default_factory=list)  # each was also given as a warning

    def __str__(self) -> str:
        weights = np.array(self.weights)
        finer = f", recovered {self.scale} times finer" if self.scale > 1 else ""
        lines = {"image": " x ".join(map(str, self.shape)) + finer}
        if self.frames > 1:
            lines["stack"] = f"{self.frames} frames, recovered slice by slice: no blur between them is undone"
        if self.masks:
            lines["mask"] = f"channel {', '.join(map(str, self.masks))} has two values, and is left as it is"
        how = f"learnt: {self.form}" if self.learnt else "given"
        lines["blur"] = f"{len(weights)} x {len(weights[0])}, {how}"
        if self.learnt and self.form != "none":
            lines |= {"  down": _profile(weights.sum(1)), "  across": _profile(weights.sum(0))}
        noise = self.noise_stddev
        listed = (
            ", ".join(f"{value:.3g}" for value in noise)
            if len(noise) <= 4
            else f"{min(noise):.3g} to {max(noise):.3g}"
        )
        prior = "scales that follow the picture" if self.edges else "the same everywhere"
        exact = self.tolerance is None
        lines |= {
            "noise": f"standard deviation {listed}" + (" on average, from counting" if self.counts else ""),
            "prior": prior + (", never negative" if self.positive else ""),
            "solver": f"{self.solver}, " + ("exact" if exact else f"to a tolerance of {self.tolerance:g}"),
            "stddev": "exact" if exact else f"estimated from {self.samples} samples",
        }
        listing = [*lines.items(), *(("doubt", doubt) for doubt in self.doubts)]
        return "\n".join(f"{name:<10}{text}" for name, text in listing)

    __repr__ = __str__


def _profile(weights: np.ndarray) -> str:
    if len(weights) <= _MOST_LISTED:
        return " ".join(f"{weight:.3f}" for weight in weights)
    stddev = (weights @ (np.arange(len(weights)) - weights @ np.arange(len(weights))) ** 2) ** 0.5
    return f"standard deviation {stddev:.2f}, as of a flat window of {(12 * stddev**2 + 1) ** 0.5:.1f} pixels"
