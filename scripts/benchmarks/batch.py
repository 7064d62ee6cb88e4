"""Many signals at once: a training step, `recover`, sharing, and memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from gpmm_torch import recover
from gpmm_torch.model import GPMM
from gpmm_torch.snapshot import map_tensors
from gpmm_torch.windows import Windows

from .cases import FLAT, draw
from .harness import Options, Row, cholesky_plus_inverse, duration, in_child, model_step, plain_step, seconds

_UNEVEN = np.array([0.1, 0.3, 0.2, 0.3, 0.1])


class _Signals(NamedTuple):
    windows: Windows
    y: np.ndarray


def run(options: Options) -> Iterator[Row]:
    signals, count = (8, 30) if options.quick else (256, 120)
    many = 100 if options.quick else 10_000
    yield from _step(_blurred(signals, count), options.device)
    yield from _recover(_blurred(3 if options.quick else signals, count), options.device)
    yield _pooled(_blurred(4 if options.quick else 64, 40, _UNEVEN), options.device)
    yield _one_model(_blurred(many, count), options.device)
    yield _memory(many // 10, many, count // 2, options.device)


def _blurred(signals: int, count: int, weights: np.ndarray = FLAT) -> _Signals:
    """Matérn draws with lengthscales from 2 to 8. Beyond 256, the draws repeat under fresh noise."""
    generator, size = np.random.default_rng(0), len(weights)
    lengths = generator.uniform(2, 8, min(signals, 256))
    draws = [draw(count + size - 1, length, seed, "matern32") for seed, length in enumerate(lengths)]
    y = np.resize([np.convolve(f, weights, "valid") for f in draws], (signals, count))
    return _Signals(Windows.sliding(np.arange(count), size), y + 0.03 * generator.standard_normal(y.shape))


def _step(signals: _Signals, device: torch.device) -> Iterator[Row]:
    windows, y = signals
    ours = seconds(model_step(GPMM(windows, y).to(device)), device)
    steps = [plain_step(GPMM(windows, values).to(device)) for values in y[:8]]
    plain = seconds(lambda: [step() for step in steps], device, 3) * len(y) / len(steps)
    algebra = seconds(cholesky_plus_inverse(windows.count, device, (len(y),)), device)
    case = f"a step, B={len(y)}, N={windows.count}, M={windows.size}"
    speed = f"{duration(ours)}, {plain / ours:.0f}× a loop of plain GPyTorch (timed on {len(steps)})"
    yield Row(case, speed, "≥ 50×", plain >= 50 * ours)
    yield Row(case, f"{ours / algebra:.2f}× batched Cholesky plus inverse", "≤ 3×", ours <= 3 * algebra)


def _recover(signals: _Signals, device: torch.device) -> Iterator[Row]:
    windows, y = signals
    recover(windows, y[0], kernel="rbf", device=device)  # pays for the imports
    results: list[Any] = []

    def timed(values: np.ndarray) -> float:
        return seconds(
            lambda: results.append(recover(windows, values, device=device, progress=False)), device, 1, 0
        )

    together, alone = timed(y), [timed(values) for values in y[:16]]
    ratio, case = float(np.mean(alone)) * len(y) / together, f"default recover, B={len(y)}, N={windows.count}"
    yield Row(case, f"{duration(together)}, {ratio:.1f}× a loop (timed on {len(alone)})", "≥ 3×", ratio >= 3)
    means, singles = results[0].predict().mean, [result.predict() for result in results[1:]]
    gap = max(np.max(np.abs(means[i] - single.mean) / single.stddev) for i, single in enumerate(singles))
    yield Row(case, f"within {gap:.1e} standard deviations of the single calls", "≤ 0.1", gap <= 0.1)


def _pooled(signals: _Signals, device: torch.device) -> Row:
    errors = [
        np.abs(
            recover(*signals, kernel="matern32", share=share, device=device, progress=False).weights - _UNEVEN
        )
        for share in ("weights", None)
    ]
    shared, alone = errors[0].max(), np.median(errors[1].max(-1))
    case = f"largest error of a weight, {len(signals.y)} signals of N={signals.windows.count}"
    return Row(case, f"{shared:.3f} shared, {alone:.3f} for the median signal alone")


def _one_model(signals: _Signals, device: torch.device) -> Row:
    y, x = torch.from_numpy(signals.y).to(device), np.arange(0, signals.windows.count, 0.5)
    result = recover(signals.windows, y, kernel="matern32", share="all", device=device, progress=False)
    ours = seconds(lambda: result.predict(x), device, 9)
    lower = torch.eye(y.shape[-1], dtype=y.dtype, device=device)
    cross = torch.ones(y.shape[-1], len(x), dtype=y.dtype, device=device)
    bare = seconds(lambda: y @ torch.cholesky_solve(cross, lower), device, 9)
    case = f'share="all": means and variances of {len(y):,} signals at {len(x)} points'
    return Row(case, f"{duration(ours)}, {ours / bare:.2f}× the bare products", "≤ 3×", ours <= 3 * bare)


def _memory(few: int, many: int, count: int, device: torch.device) -> Row:
    """The peak of a fresh process, less the observations and the result, which must grow with B."""
    peaks = {}
    for signals in (1, few, many):
        peak = in_child(_kept_bytes, signals, count, str(device))
        peaks[signals] = (peak.cuda if device.type == "cuda" else peak.process) - peak.value
    case = f"peak memory of recover beside its data and result, known weights and kernel, N={count}"
    measured = ", ".join(f"{peak / 1e6:.0f} MB at B={signals:,}" for signals, peak in peaks.items())
    return Row(case, measured, f"flat: ≤ 1.1× from B={few:,}", peaks[many] <= 1.1 * peaks[few])


def _kept_bytes(signals: int, count: int, device: str) -> int:
    windows, y = _blurred(signals, count)
    result = recover(windows, y, "mean", "matern32", "fixed", device, progress=False)
    sizes: dict[int, int] = {}

    def counted(tensor: torch.Tensor) -> torch.Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    map_tensors(vars(result)["_parts"], counted)
    return sum(sizes.values()) + y.nbytes * (device == "cpu")
