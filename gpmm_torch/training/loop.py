"""The training loop."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, NumericalError
from .coordinates import Coordinates, Slot, trainable
from .curvature import where
from .optimizers import OPTIMIZERS, Trial
from .report import FitReport, warn_of_trouble
from .start import start_from_data, tilts

_CHECK_EVERY = 10  # steps between read-backs, off the CPU


def fit(
    model: Any,
    steps: int = 1000,
    optimizer: str = "adam",
    *,
    learning_rate: float = 0.2,
    tolerance: float = 1e-3,
    callback: Callable[[int, Tensor], bool | None] | None = None,
    progress: bool | None = None,
    warn: bool = True,
) -> FitReport:
    """Maximise the marginal likelihood times the priors, and leave `model` at the best parameters found.

    Signals that share no parameter converge, and keep their best, each on their own. A step whose
    loss or gradient is not finite is rolled back. An exception, Ctrl-C included, leaves the best
    parameters so far. To hold a parameter fixed, turn off its `requires_grad`.

    Args:
        model: A `GPMM`, or any module with its `evaluate` and `log_prior`. A parameter is a signal's
            own if its leading shape is the `batch_shape` of the module that holds it.
        steps: The most evaluations of the loss and its gradient.
        optimizer: "adam", the paper's recipe, or "lbfgs", which needs several times fewer steps.
        learning_rate: Adam's largest step and L-BFGS's first. Positive parameters move by their logarithm.
        tolerance: The fall in loss over ten steps, in nats, that counts as none.
        callback: Called as `callback(step, loss)` while the model holds the parameters that gave the
            (*batch,) loss. It stops the fit by returning True.
        progress: Whether to show a bar. By default, only on a terminal.
        warn: Whether to warn of jitter, failed steps and signals that did not converge, as the report lists.
    """
    _require_settings(model, steps, optimizer, learning_rate, tolerance)
    if not (slots := trainable(model)):
        return _report_as_is(model)
    stopped = False
    with torch.enable_grad(), _progress_bar(steps, progress) as bar:
        run = _Run(model, slots)
        try:
            for step, loss in enumerate(run.descend(steps, optimizer, learning_rate, tolerance)):
                if stopped := bool(callback and callback(step, loss)):
                    break
                if bar is not None:
                    bar.update()
                    if step % _CHECK_EVERY == 0:
                        bar.set_postfix_str(f"loss {float(run.best_losses.nansum()):.6g}", refresh=False)
        finally:
            run.coordinates.write(run.best.point)
    report = run.report()
    if report.loss.isnan().all():
        raise NumericalError(
            "The loss or its gradient is not finite at the starting parameters. Check that they are finite "
            "and that no window has only zero weights; raise noise, or use float64."
        )
    if warn:
        warn_of_trouble(report, capped=not stopped)
    return report


class _Run:
    """The evaluations of one fit, and the best of them for each group of signals."""

    def __init__(self, model: Any, slots: list[Slot]) -> None:
        self.model, self.slots = model, slots
        self.start = start_from_data(model, slots)
        self.coordinates = Coordinates(slots, _batch_shape(model), self.start.units)
        point = self.coordinates.read({})
        self.best = Trial(point, torch.full_like(point[:, 0], torch.inf), torch.zeros_like(point))
        self.best_losses = self.best_jitter = torch.full_like(point[:, :1], torch.nan)
        self.converged = torch.zeros_like(self.best.loss, dtype=torch.bool)
        self.failures = torch.zeros_like(self.best.loss, dtype=torch.long)
        self.losses: list[Tensor] = []

    def descend(self, steps: int, optimizer: str, rate: float, tolerance: float) -> Iterator[Tensor]:
        """Yield the loss of each step: the starts, and then the optimiser's from the best of them."""
        tilt = tilts(self.slots)
        candidates = self.start.candidates if 4 * len(self.start.candidates) <= steps else []
        for point in [self.coordinates.read(changes) for changes in ({}, *candidates)]:
            self.evaluate(point)
            yield self.losses[-1]
        trial = self.best
        if tilt and len(self.losses) < steps:
            self.coordinates.write(trial.point)
            trial = self.evaluate(self.coordinates.read(tilt))
            yield self.losses[-1]
        hopeless = self.best.loss.isinf()
        method = OPTIMIZERS[optimizer](trial, rate, tolerance)
        period = 1 if hopeless.device.type == "cpu" else _CHECK_EVERY
        while len(self.losses) < steps:
            point, converged = method.propose(trial, self.best)
            self.converged |= converged & ~hopeless
            finished = self.converged | hopeless
            if len(self.losses) % period == 0 and finished.all():
                return
            trial = self.evaluate(where(finished, self.best.point, point))
            yield self.losses[-1]

    def evaluate(self, point: Tensor) -> Trial:
        self.coordinates.write(point)
        value, jitter = self.model.evaluate()
        loss = -(value + _log_prior(self.model))
        gradient = self.coordinates.gradient(loss, point)
        losses = self.coordinates.by_group(loss).double()
        total = losses.sum(-1)
        sound = total.isfinite() & gradient.isfinite().all(-1)
        trial = Trial(point, where(sound, total, torch.inf), where(sound, gradient, 0.0))
        better = trial.loss < self.best.loss
        self.best = trial.where(better, self.best)
        self.best_losses = where(better, losses, self.best_losses)
        self.best_jitter = where(better, self.coordinates.by_group(jitter).double(), self.best_jitter)
        self.failures += ~sound
        self.losses.append(self.coordinates.by_signal(where(sound, losses, torch.nan)))
        return trial

    def report(self) -> FitReport:
        fields = (self.best_losses, self.converged, self.best_jitter, self.failures)
        return FitReport(
            torch.stack(self.losses).cpu(), *(self.coordinates.by_signal(f).cpu() for f in fields)
        )


def _log_prior(model: Any) -> Tensor:
    try:
        return model.log_prior()
    except ValueError as error:
        if "within the support" not in str(error):
            raise
        raise InputError(
            "A parameter left the range that its prior allows. Keep it inside with a constraint, such as "
            "gpytorch.constraints.Interval."
        ) from error


def _batch_shape(model: Any) -> torch.Size:
    if hasattr(model, "batch_shape"):
        return torch.Size(model.batch_shape)
    with torch.no_grad():
        return model.evaluate()[0].shape


def _report_as_is(model: Any) -> FitReport:
    value, jitter = model.evaluate()
    loss = -(value + model.log_prior()).detach().cpu().double()
    return FitReport(loss[None], loss, loss.isfinite(), jitter.cpu().expand_as(loss), loss.isnan().long())


def _progress_bar(steps: int, shown: bool | None) -> contextlib.AbstractContextManager[Any]:
    if not (sys.stderr is not None and sys.stderr.isatty() if shown is None else shown):
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(total=steps, desc="Fitting", unit="step", leave=False)


def _require_settings(model: Any, steps: int, optimizer: str, rate: float, tolerance: float) -> None:
    if not all(hasattr(model, name) for name in ("evaluate", "log_prior", "modules")):
        raise InputError(
            f"fit needs a GPMM, but was given a {type(model).__name__}. Build one with GPMM(...)."
        )
    if optimizer not in OPTIMIZERS:
        raise InputError(f"optimizer={optimizer!r} is unknown. Use {' or '.join(map(repr, OPTIMIZERS))}.")
    if not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"steps is {steps!r}, but must be a whole number, at least 1.")
    if not 0 < rate < math.inf:
        raise InputError(f"learning_rate is {rate}, but must be positive and finite.")
    if not tolerance >= 0:
        raise InputError(f"tolerance is {tolerance}, but must be positive, or zero to take every step.")
