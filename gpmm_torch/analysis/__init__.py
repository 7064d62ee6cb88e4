"""Judging and showing a recovery: metrics, spectra, the pseudoinverse solution, and plots."""

from .metrics import coverage, log_predictive_density, mean_squared_error, spectral_distance
from .plots import draw_recovery, draw_spectra, draw_weights
from .pseudoinverse import LinearSolution, pseudoinverse_solution
from .spectra import Spectrum, power_spectrum

__all__ = [
    "LinearSolution",
    "Spectrum",
    "coverage",
    "draw_recovery",
    "draw_spectra",
    "draw_weights",
    "log_predictive_density",
    "mean_squared_error",
    "power_spectrum",
    "pseudoinverse_solution",
    "spectral_distance",
]
