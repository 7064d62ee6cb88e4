"""Maximising the marginal likelihood: optimisers, stopping, and the report."""

from .loop import fit
from .report import FitReport

__all__ = ["FitReport", "fit"]
