"""One workload of the `release` suite, as a program: NAME DEVICE INPUTS. It prints its figures as JSON.

It runs against whichever release is on the path, so it uses only what 0.1.0 made public.
"""

from __future__ import annotations

import json
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gpmm_torch as gt

SIZE = 7
Figures = dict[str, float]


def timed(work: Callable[[], Any], device: str, repeats: int = 1) -> float:
    """The median. One thread of a CPU is timed by its own clock, which other processes disturb less."""
    clock = time.process_time if device == "cpu" and torch.get_num_threads() == 1 else time.perf_counter
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        if device.startswith("cuda"):
            torch.cuda.synchronize(device)
        times.append(clock() - start)
    return statistics.median(times)


def recovered(y: np.ndarray, weights: str | None, device: Any) -> Any:
    windows = gt.Windows.sliding(np.arange(y.shape[-1]), SIZE)
    return gt.recover(windows, y, weights, device=device, progress=False)


def _fit_and_predict(inputs: Any, device: str, weights: str | None, rows: Any) -> Figures:
    y, means = inputs["y"], []
    recovered(y[0, :40], weights, device).predict()  # pays for the imports
    seconds = timed(lambda: means.append(recovered(y[rows], weights, device).predict().mean), device)
    return {"seconds": seconds, "error": float(np.mean(np.square(means[0] - inputs["truth"][rows])))}


def blind(inputs: Any, device: str) -> Figures:
    return _fit_and_predict(inputs, device, None, slice(None))


def known(inputs: Any, device: str) -> Figures:
    return _fit_and_predict(inputs, device, "mean", slice(None))


def alone(inputs: Any, device: str) -> Figures:
    each = [_fit_and_predict(inputs, device, None, row) for row in range(0, len(inputs["y"]), 13)]
    return {name: statistics.fmean(figures[name] for figures in each) for name in each[0]}


def again(inputs: Any, device: str) -> Figures:
    result, x = recovered(inputs["y"][0], None, device), np.arange(inputs["y"].shape[-1])
    result.predict()
    shifts = iter((0.25, 0.5, 0.75))  # new points each time, so that no stored answer serves
    return {"seconds": timed(lambda: result.predict(x + next(shifts)).mean, device, 3)}


def _step(windows: Any, kernel: Any, lengthscale: float, weights: Any, device: str) -> Figures:
    kernel.lengthscale = lengthscale
    y = np.sin(np.arange(len(windows)) / 9) + np.random.default_rng(0).normal(0, 0.1, len(windows))
    model = gt.GPMM(windows, y, ScaleKernel(kernel), weights).to(device)
    timed(lambda: model.log_marginal_likelihood().backward(), device)  # finds the structure
    return {"seconds": timed(lambda: model.log_marginal_likelihood().backward(), device, 3)}


def even(inputs: Any, device: str) -> Figures:
    return _step(gt.Windows.sliding(np.arange(inputs["even"]), SIZE), MaternKernel(1.5), 2.0, None, device)


def arbitrary(inputs: Any, device: str) -> Figures:
    generator, count = np.random.default_rng(0), int(inputs["arbitrary"])
    locations = np.sort(generator.uniform(0, count, (count, 1)), 0) + SIZE * generator.random((count, SIZE))
    weights = torch.nn.Parameter(torch.from_numpy(generator.dirichlet(np.ones(SIZE), count)))
    return _step(gt.Windows(locations), RBFKernel(), 200.0, weights, device)


def command(inputs: Any, device: str) -> Figures:
    table, response = map(str, inputs["files"])
    arguments = ["recover", table, "--weights-file", response, "--device", device, "--quiet"]
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-P", "-m", "gpmm_torch", *arguments], check=True, stdout=subprocess.DEVNULL
    )
    return {"seconds": time.perf_counter() - start}


def counts(inputs: Any, device: str) -> Figures:
    """On the simulated device of this checkout's tests, for one signal and for several."""
    second = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "second_device.py"))
    figures: Figures = {}
    for name, y in (("one", inputs["y"][0]), ("several", inputs["y"][:8])):
        second["operations"].clear(), second["syncs"].clear()
        recovered(y, None, second["DEVICE"])
        figures |= {f"{name} operations": second["operations"].total(), f"{name} waits": len(second["syncs"])}
    return figures


if __name__ == "__main__":
    workload, place, path = sys.argv[1:]
    print(json.dumps({"figures": globals()[workload](np.load(path), place), "package": gt.__file__}))
