"""What was learnt of an image, as data and as text."""

from __future__ import annotations

from dataclasses import dataclass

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

    def __str__(self) -> str:
        weights = np.array(self.weights)
        finer = f", recovered {self.scale} times finer" if self.scale > 1 else ""
        lines = {
            "image": " x ".join(map(str, self.shape)) + finer,
            "blur": f"{len(weights)} x {len(weights[0])}, {'learnt' if self.learnt else 'given'}",
        }
        if self.learnt:
            lines |= {"  down": _profile(weights.sum(1)), "  across": _profile(weights.sum(0))}
        noise = self.noise_stddev
        listed = (
            ", ".join(f"{value:.3g}" for value in noise)
            if len(noise) <= 4
            else f"{min(noise):.3g} to {max(noise):.3g}"
        )
        exact = self.tolerance is None
        lines |= {
            "noise": f"standard deviation {listed}",
            "solver": f"{self.solver}, " + ("exact" if exact else f"to a tolerance of {self.tolerance:g}"),
            "mean": "refined at edges" if self.edges else "of the stationary prior's posterior",
            "stddev": "exact for the stationary prior" if exact else f"estimated from {self.samples} samples",
        }
        return "\n".join(f"{name:<10}{text}" for name, text in lines.items())

    __repr__ = __str__


def _profile(weights: np.ndarray) -> str:
    if len(weights) <= _MOST_LISTED:
        return " ".join(f"{weight:.3f}" for weight in weights)
    return f"as wide as a flat window of {1 / np.square(weights).sum():.1f} pixels"
