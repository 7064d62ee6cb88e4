"""What a fit did."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from ..errors import ConvergenceWarning, JitterWarning

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@dataclass(frozen=True, repr=False)
class FitReport:
    """The course of a fit, for each signal, on the CPU. A loss is -(log marginal likelihood + log prior)."""

    losses: Float[Tensor, "steps *batch"]  # NaN at a step that failed
    loss: Float[Tensor, "*batch"]  # at the parameters that the model was left with
    converged: Bool[Tensor, "*batch"]
    jitter: Float[Tensor, "*batch"]  # at those parameters, as a share of the diagonal of K_y
    failures: Int[Tensor, "*batch"]  # steps that were rolled back, as their loss or gradient was not finite

    @property
    def steps(self) -> int:
        return len(self.losses)

    def __repr__(self) -> str:
        count, converged = self.converged.numel(), int(self.converged.sum())
        if count == 1:
            parts = ["converged" if converged else "not converged", f"loss {float(self.loss):.6g}"]
        else:
            parts = [
                f"{converged} of {count} signals converged",
                f"total loss {float(self.loss.nansum()):.6g}",
            ]
        parts.append(f"{self.steps} steps")
        if failures := int(self.failures.sum()):
            parts.append(f"{failures} rolled back")
        if jitter := float(self.jitter.nan_to_num().max()):
            parts.append(f"jitter {jitter:.0e}")
        return f"FitReport({', '.join(parts)})"


def warn_of_trouble(report: FitReport, capped: bool) -> None:
    count, broken = report.loss.numel(), report.loss.isnan()
    if broken.any():
        message = (
            f"{int(broken.sum())} of {count} signals, the first at index {broken.nonzero()[0].tolist()}, "
            "had no finite loss and were left as they were. Raise their noise, or check their weights."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if capped and (unfinished := int((~report.converged & ~broken).sum())):
        subject = "The fit" if count == 1 else f"{unfinished} of {count} signals"
        message = (
            f"{subject} had not converged after {report.steps} steps. Raise steps, or use optimizer='lbfgs'."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if failures := int(report.failures[~broken].sum()):
        message = (
            f"{failures} step(s) gave no finite loss or gradient and were rolled back, so the fit may have "
            "stopped short of the optimum. A larger, fixed noise or float64 usually avoids this."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if jitter := float(report.jitter.nan_to_num().max()):
        message = (
            "At the fitted parameters the covariance of the observations is singular to rounding, so "
            f"{jitter:.0e} of its diagonal was added to it. A larger, fixed noise avoids this."
        )
        warnings.warn(message, JitterWarning, stacklevel=3)
