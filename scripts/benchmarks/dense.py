"""One float64 training step at N=1000 beside plain GPyTorch, for each kind of structure in the windows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from gpmm_torch import recover
from gpmm_torch.devices import free_memory
from gpmm_torch.model import GPMM
from gpmm_torch.windows import Windows

from .harness import (
    Options,
    Row,
    cholesky_plus_inverse,
    duration,
    in_child,
    model_step,
    plain_step,
    seconds,
)


class Case(NamedTuple):
    layout: str
    size: int
    speed_up: float


_CASES = (
    Case("evenly spaced", 7, 50),
    Case("evenly spaced", 15, 150),
    Case("uneven centres", 7, 12),
    Case("arbitrary", 7, 6),
)
_KERNELS = ("RBF", "Matérn-3/2")
_LENGTHSCALES = {"short": 2.0, "long": 200.0}  # in mean gaps between observations
_AGREEMENT = 1e-9
_PLAIN_BYTES = 56  # for each pair of measurements, at the peak of a plain step


def run(options: Options) -> Iterator[Row]:
    count, device = 100 if options.quick else 1000, options.device
    algebra = seconds(cholesky_plus_inverse(count, device), device)
    yield Row(f"Cholesky plus inverse alone, N={count}", duration(algebra))
    plain_step(_model(_CASES[0], 50, "RBF", 2.0, device))()  # a warm-up: each is timed once
    worst = 0.0
    for case in _CASES:
        if (needed := _PLAIN_BYTES * (count * case.size) ** 2) > free_memory(device):
            yield Row(f"{case.layout}, M={case.size}", f"skipped: a plain step needs {needed / 1e9:.0f} GB")
            continue
        slowest = 0.0
        for kernel in _KERNELS:
            for reach, lengthscale in _LENGTHSCALES.items():
                ours, plain, gap = _race(_model(case, count, kernel, lengthscale, device), device)
                slowest, worst = max(slowest, ours), float(np.max([worst, gap]))
                yield Row(
                    f"{case.layout}, M={case.size}, {kernel}, {reach}",
                    f"{plain / ours:.1f}× plain ({duration(ours)}, {duration(plain)})",
                    f"{case.speed_up}×",
                    plain / ours >= case.speed_up,
                )
        if case is _CASES[0]:
            ratio = slowest / algebra
            yield Row(
                "the slowest of those four", f"{ratio:.2f}× Cholesky plus inverse", "1.5×", ratio <= 1.5
            )
    yield Row("largest relative gap to plain's likelihood", f"{worst:.0e}", "1e-09", worst <= _AGREEMENT)
    for size in (7, 15):
        peak = in_child(_steps, size, count, str(device))
        used = peak.cuda if device.type == "cuda" else peak.process
        yield Row(f"peak memory, arbitrary, M={size}", f"{used / 1e9:.2f} GB", "0.8 GB", used < 0.8e9)
    yield from _whole_recoveries(60 if options.quick else 240, device)


def _race(model: GPMM, device: torch.device) -> tuple[float, float, float]:
    """Seconds for our step and for the plain one, and the relative gap between their likelihoods."""
    ours, plain, values = model_step(model), plain_step(model), []
    fast = seconds(ours, device)
    slow = seconds(lambda: values.append(plain()), device, repeats=1, warmup=0)
    return fast, slow, float((ours() / values[0] - 1).abs())


def _steps(size: int, count: int, device: str) -> None:
    for kernel in _KERNELS:
        model_step(_model(Case("arbitrary", size, 0), count, kernel, 200.0, torch.device(device)))()


def _whole_recoveries(count: int, device: torch.device) -> Iterator[Row]:
    model = _model(_CASES[0], count, "RBF", 2.0, device)
    plain = seconds(plain_step(model), device)
    for kernel in ("rbf", "matern32"):
        for uncertainty in ("fixed", "full"):
            work = partial(
                recover, model.windows, model.y, kernel=kernel, uncertainty=uncertainty, device=device
            )
            taken = seconds(work, device, repeats=3)
            yield Row(
                f"recover, N={count}, {kernel}, uncertainty={uncertainty}",
                f"{taken / plain:.1f} plain RBF steps ({duration(taken)}, {duration(plain)})",
                "10",
                taken <= 10 * plain,
            )


def _model(case: Case, count: int, kernel: str, lengthscale: float, device: torch.device) -> GPMM:
    generator = np.random.default_rng(0)
    centres = (
        np.arange(count) if case.layout == "evenly spaced" else np.sort(generator.uniform(0, count, count))
    )
    windows, weights = Windows.sliding(centres, case.size, spacing=1.0), None
    if case.layout == "arbitrary":
        windows = Windows(centres[:, None] + generator.uniform(-0.5, 0.5, (count, case.size)) * case.size)
        weights = torch.nn.Parameter(torch.from_numpy(generator.dirichlet(np.ones(case.size), count)))
    waves = np.sin(windows.locations.numpy()[..., None] * generator.normal(0, 0.4, 30) + np.arange(30))
    y = waves.sum(-1).mean(-1) / 4 + generator.normal(0, 0.05, count)
    base = RBFKernel() if kernel == "RBF" else MaternKernel(1.5)
    base.lengthscale = lengthscale
    return GPMM(windows, y, ScaleKernel(base), weights).to(device)
