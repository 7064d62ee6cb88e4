"""What the default `recover` costs. scripts/accuracy.py measures what it gains."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpmm_torch import recover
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
