"""Other ways to recover a signal, for the accuracy benchmark. Each gives a mean, and a variance if it can."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from gpmm_torch import Windows, recover
from gpmm_torch.demo.likeliest import Training, at_centres, likeliest
from gpmm_torch.errors import JitterWarning

from .cases import Problem


class Estimate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray | None = None


def ours(problem: Problem, weights: Any = None) -> Estimate:
    prediction = recover(problem.windows, problem.y, problem.weights if weights is None else weights).predict(
        problem.x
    )
    return Estimate(prediction.mean, prediction.variance)


def known_weights(problem: Problem) -> Estimate:
    return ours(problem, problem.taps)


def linear(problem: Problem) -> Estimate:
    return _closest(problem, (np.interp(problem.x, at, problem.y) for at in _datings(problem)))


def spline(problem: Problem) -> Estimate:
    curves = (CubicSpline(at, problem.y)(problem.x.clip(at[0], at[-1])) for at in _datings(problem))
    return _closest(problem, curves)


def standard_gp(problem: Problem) -> Estimate:
    """Each observation as a point at its window's centre, under the likelier of RBF and Matérn-3/2."""
    return _likeliest(problem, at_centres(problem.windows), "mean", ("rbf", "matern32"))


def papers_recipe(problem: Problem) -> Estimate:
    """Maximum likelihood with an RBF kernel."""
    return _likeliest(problem, problem.windows, problem.weights, ("rbf",))


def wiener(problem: Problem) -> Estimate | None:
    from skimage.restoration import wiener

    balances = 10.0 ** np.arange(-5, 2.1, 0.5)
    return _deconvolved(problem, lambda y, psf: (wiener(y, psf, balance, clip=False) for balance in balances))


def richardson_lucy(problem: Problem) -> Estimate | None:
    from skimage.restoration import richardson_lucy

    def tries(y: np.ndarray, psf: np.ndarray) -> Iterable[np.ndarray]:
        lift = max(0.0, 0.1 * np.ptp(y) - y.min())  # it needs positive data
        return (
            richardson_lucy(y + lift, psf, steps, clip=False) - lift for steps in (1, 3, 10, 30, 100, 300)
        )

    return _deconvolved(problem, tries)


def _deconvolved(
    problem: Problem, tries: Callable[[np.ndarray, np.ndarray], Iterable[np.ndarray]]
) -> Estimate | None:
    """Given the true weights, on mirrored data, at whichever of its settings comes closest to the truth."""
    if problem.taps is None:
        return None
    margin = 8 * len(problem.taps)
    y = np.pad(np.interp(problem.x, problem.windows.centres[:, 0].numpy(), problem.y), margin, "reflect")
    return _closest(problem, (values[margin:-margin] for values in tries(y, problem.taps[::-1])))


def _datings(problem: Problem) -> list[np.ndarray]:
    """An observation may be placed at its window's centre, or where it is dated. The better is taken."""
    return [points[:, 0].numpy() for points in (problem.windows.centres, problem.windows.positions)]


def _closest(problem: Problem, curves: Iterable[np.ndarray]) -> Estimate:
    return Estimate(min(curves, key=lambda curve: np.mean((curve - problem.truth) ** 2)))


def _likeliest(problem: Problem, windows: Windows, weights: Any, kernels: Iterable[str]) -> Estimate:
    level, scale = problem.y.mean(), problem.y.std()
    y, start = (problem.y[None] - level) / scale, 2 * float(windows.centres[:, 0].diff().median())
    training = Training("lbfgs", 200, lengthscales=(start,))
    with warnings.catch_warnings(action="ignore", category=JitterWarning):
        fits = [likeliest(windows, y, problem.x, kernel, training, weights=weights) for kernel in kernels]
    best = min(fits, key=lambda fit: fit.loss[0])
    return Estimate(level + scale * best.mean[0], scale**2 * best.variance[0])


METHODS: dict[str, Callable[[Problem], Estimate | None]] = {
    "recover": ours,
    "linear": linear,
    "spline": spline,
    "standard GP": standard_gp,
    "paper's recipe": papers_recipe,
    "Wiener": wiener,
    "Richardson-Lucy": richardson_lucy,
}
