"""What the default `recover` costs. scripts/accuracy.py measures what it gains."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.signal import lfilter

from gpmm_torch import Windows, recover
from gpmm_torch.model import GPMM

from .cases import FLAT, blurred, draw, heart_rate
from .harness import Options, Row, duration, plain_step, seconds


def run(options: Options) -> Iterator[Row]:
    count, device = 40 if options.quick else 240, options.device
    groups = {
        "Matérn draws": [blurred(draw(count + 6, 5, seed, "matern32"), FLAT, 0.02, 9) for seed in range(3)]
    }
    if options.data is not None and not options.quick:
        groups["heart rate"] = heart_rate(options.data)
    for name, problems in groups.items():
        plain = seconds(plain_step(GPMM(problems[0].windows, problems[0].y).to(device)), device, repeats=15)
        calls = [partial(recover, problem.windows, problem.y, device=device) for problem in problems]
        times = [seconds(call, device, repeats=1, warmup=index == 0) for index, call in enumerate(calls)]
        typical, worst = float(np.median(times)), max(times)
        yield Row(
            f"default blind recover, N={count}, M=7, {len(problems)} signals: {name}",
            f"{typical / plain:.0f} plain steps, at worst {worst / plain:.0f} "
            f"({duration(typical)}, {duration(plain)})",
            "40",
            worst <= 40 * plain,
        )
    yield from _lags(options)


def _lags(options: Options) -> Iterator[Row]:
    """A long response beside a short one, each five time constants long, fit and prediction."""
    counts, sizes = ((40,), (5, 10)) if options.quick else ((1000, 5000, 20_000), (5, 200))
    cases = [(count, is_learnt, False) for count in counts for is_learnt in (False, True)]
    for count, is_learnt, positive in (*cases, (counts[len(counts) // 2], False, True)):
        short, long = (
            seconds(partial(_lagged, count, size, is_learnt, positive, options), options.device, 1, 0)
            for size in sizes
        )
        yield Row(
            f"a lag of {sizes[1]} samples over one of {sizes[0]}, N={count:,}, "
            f"{'learnt' if is_learnt else 'stated'}{', positive' * positive}",
            f"{long / short:.1f}× ({duration(long)}, {duration(short)})",
            "2×",
            long <= 2 * short,
        )


def _lagged(count: int, size: int, is_learnt: bool, positive: bool, options: Options) -> None:
    generator, response = np.random.default_rng(0), np.exp(-5 * np.arange(size) / size)
    signal = lfilter([1], [1, -0.98], generator.standard_normal(count + size - 1)) + 30 * positive
    y = np.convolve(signal, response / response.sum(), "valid")
    y += 0.02 * y.std() * generator.standard_normal(count)
    windows = Windows.sliding(np.arange(count), size, align="end")
    weights = "exponential" if is_learnt else ("exponential", size / 5)
    recover(windows, y, weights, positive=positive or "auto", device=options.device).predict().interval()
