"""Long signals in float64, M=7: a training step beside smolgp and plain GPyTorch, and its growth with N.

smolgp solves a neighbouring problem. Its windows are continuous and flat, 7 spacings wide, and its
gradient is for lengthscale, variance and noise. Ours are 7 points whose weights are learnt too. It
tracks overlapping windows as separate instruments, and is given the fewest that will do. Its time and
memory (several GB here) grow with their number, so the uneven centres stray by at most half a spacing.
celerite2 solves an easier problem, with no blur and no gradient: its time is a floor, not a rival's.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy.signal import lfilter

from gpmm_torch import recover
from gpmm_torch.analysis.figures import new_figure, save_figure, set_labels
from gpmm_torch.model import GPMM
from gpmm_torch.windows import Windows

from .harness import Options, Peak, Row, duration, in_child, model_step, plain_step, seconds

_SIZE, _NOISE, _FINE = 7, 0.01, 0.25
_CPU = torch.device("cpu")
_PEER_LIMIT = 150.0  # seconds, with compilation


class Case(NamedTuple):
    even: bool
    lengthscale: float  # in mean gaps between observations
    speed_up: float  # the target, over smolgp

    def __str__(self) -> str:
        return f"{'evenly spaced' if self.even else 'uneven'}, lengthscale {self.lengthscale:g}"

    def data(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Centres, and noisy flat means of a signal drawn on a fine grid with the kernel's spectrum."""
        rng = np.random.default_rng(0)
        x = np.arange(count) + (0.0 if self.even else rng.uniform(-0.5, 0.5, count))
        grid = np.arange(-_SIZE, x[-1] + _SIZE, _FINE)
        signal, decay = rng.standard_normal(len(grid)), np.exp(-np.sqrt(3) * _FINE / self.lengthscale)
        signal = lfilter([1.0], [1.0, -2 * decay, decay**2], signal)
        y = sum(np.interp(x + offset - _SIZE // 2, grid, signal) for offset in range(_SIZE))
        return x, y / (_SIZE * signal.std()) + np.sqrt(_NOISE) * rng.standard_normal(count)

    def model(self, count: int, device: torch.device, rbf: bool = False) -> GPMM:
        x, y = self.data(count)
        kernel = ScaleKernel(RBFKernel() if rbf else MaternKernel(1.5)).double()
        kernel.base_kernel.lengthscale, kernel.outputscale = self.lengthscale, 1.0
        model = GPMM(Windows.sliding(x, _SIZE, 1.0), y, kernel)
        model.noise = _NOISE
        return model.to(device)


_CASES = Case(True, 2, 15), Case(False, 200, 5)


def run(options: Options) -> Iterator[Row]:
    counts = (30, 300, 3000) if options.quick else (10**4, 10**5, 10**6)
    ours = {case: in_child(_on_one_core, _our_steps, case, counts, options.device) for case in _CASES}
    theirs = {}
    for case, peak in ours.items():
        theirs[case], text = _peer("smolgp", _smolgp_step, case, counts[1])
        mine, name = peak.value[1], f"a training step on one core, N={counts[1]:,}, {case}"
        if (time := theirs[case]) is None:
            yield Row(name, f"{duration(mine)}; {text}", f"{case.speed_up:g}× smolgp")
        else:
            measured = f"{duration(mine)}, {time / mine:.0f}× faster than {text} (continuous flat windows)"
            yield Row(name, measured, f"{case.speed_up:g}×", time / mine >= case.speed_up)
    floor, text = _peer("celerite2", _celerite_value, _CASES[1], counts[1])
    yield Row(f"the floor: a likelihood with no blur and no gradient, N={counts[1]:,}", text)
    for case, peak in ours.items():
        yield from _growth(case, counts, peak)
    for rbf in (True, False):
        yield _beside_plain(_CASES[0].model(counts[0] if options.quick else 1000, options.device, rbf), rbf)
    for case in _CASES:
        yield _recovery(case, counts[1], options.device)
    _plot(counts, ours, theirs, floor, options)


def _growth(case: Case, counts: tuple[int, ...], peak: Peak) -> Iterator[Row]:
    ratios = [later / earlier for earlier, later in pairwise(peak.value)]
    times = ", ".join(map(duration, peak.value))
    measured = f"{times}: {' and '.join(f'{ratio:.1f}×' for ratio in ratios)}"
    yield Row(f"N={counts[0]:,} to {counts[-1]:,}, {case}", measured, "at most 14×", max(ratios) <= 14)
    memory = max(peak.process, peak.cuda) / 1e9
    yield Row(f"peak memory, N={counts[-1]:,}, {case}", f"{memory:.2f} GB", "under 4 GB", memory < 4)


def _beside_plain(model: GPMM, rbf: bool) -> Row:
    device = model.y.device
    mine, plain = seconds(model_step(model), device, 15), seconds(plain_step(model), device, 1, warmup=0)
    name = f"a training step, N={len(model.y):,}, {_CASES[0]}, {'RBF' if rbf else 'Matérn-3/2'}"
    measured = f"{duration(mine)}, {plain / mine:.0f}× faster than plain GPyTorch's {duration(plain)}"
    return Row(name, measured, "200×", plain / mine >= 200)


def _recovery(case: Case, count: int, device: torch.device) -> Row:
    x, y = case.data(count)
    step = seconds(model_step(case.model(count, device)), device, 3)
    total = seconds(
        lambda: recover(Windows.sliding(x, _SIZE, 1.0), y, device=device).predict(x), device, 1, 0
    )
    measured = f"{duration(total)}, or {total / step:.0f} steps of {duration(step)}"
    return Row(
        f"blind recover and prediction, N={count:,}, {case}", measured, "100 steps", total <= 100 * step
    )


def _peer(package: str, work: Callable[..., float], *arguments: Any) -> tuple[float | None, str]:
    """A peer's time, if it has one, and what to say of it."""
    if find_spec(package) is None:
        return None, f"{package} is not installed: it is in the benchmark extra"
    try:
        time = in_child(_on_one_core, work, *arguments, timeout=_PEER_LIMIT).value
    except (TimeoutError, ChildProcessError):
        return None, f"{package} did not finish within {_PEER_LIMIT:g} s"
    return time, f"{package}'s {duration(time)}"


def _on_one_core(work: Callable[..., Any], *arguments: Any) -> Any:
    """For a fresh process. Both sides get the same core, before JAX counts how many there are."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    return work(*arguments)


def _our_steps(case: Case, counts: tuple[int, ...], device: torch.device) -> list[float]:
    return [seconds(model_step(case.model(n, device)), device, max(1, min(7, 300_000 // n))) for n in counts]


def _smolgp_step(case: Case, count: int) -> float:
    import jax

    jax.config.update("jax_enable_x64", True)
    import smolgp

    x, y = case.data(count)
    widths = np.full(count, float(_SIZE))
    instruments, instrument_count = smolgp.helpers.assign_min_instids(*jax.device_put((x, widths)))

    def log_likelihood(logs: Any, x: Any, widths: Any, instruments: Any, y: Any) -> Any:
        scale, sigma, noise = jax.numpy.exp(logs)
        kernel = smolgp.kernels.IntegratedMatern32(scale, sigma, num_insts=int(instrument_count))
        return smolgp.GaussianProcess(kernel, (x, widths, instruments), noise=noise).log_probability(y)

    arguments = jax.device_put((np.log([case.lengthscale, 1.0, _NOISE]), x, widths, instruments, y))
    step = jax.jit(jax.value_and_grad(log_likelihood)).lower(*arguments).compile()
    return seconds(lambda: jax.block_until_ready(step(*arguments)), _CPU, repeats=1, warmup=0)


def _celerite_value(case: Case, count: int) -> float:
    import celerite2

    x, y = case.data(count)
    process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1.0, rho=case.lengthscale))

    def value() -> float:
        process.compute(x, diag=_NOISE)
        return process.log_likelihood(y)

    return seconds(value, _CPU)


def _plot(
    counts: tuple[int, ...],
    ours: dict[Case, Peak],
    theirs: dict[Case, float | None],
    floor: float | None,
    options: Options,
) -> None:
    figure = new_figure(7.0, 4.5)
    axes = figure.subplots()
    for case, peak in ours.items():
        (line,) = axes.loglog(counts, peak.value, "o-", label=f"gpmm-torch, {case}")
        if (time := theirs[case]) is not None:
            axes.loglog(counts[1], time, "s", color=line.get_color(), label=f"smolgp, {case}")
    if floor is not None:
        axes.loglog(counts[1], floor, "v", color="grey", label="celerite2, no blur and no gradient")
    set_labels(axes, "observations, N", "seconds", "A likelihood and its gradient, on one core")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    save_figure(figure, options.out / "long.png")
