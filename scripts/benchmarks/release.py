"""This checkout beside one of an earlier release, with default arguments, each in processes of its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpmm_torch.errors import InputError

from .cases import FLAT, blurred, draw, heart_rates
from .harness import Options, Row, duration
from .workloads import SIZE, Figures

_HERE = Path(__file__).parents[2]
_FLUORESCENCE = "tcspc_Atto550_DNA.txt", "tcspc_irf.txt"
_MOST_OPERATIONS, _MOST_WAITS = 20_000, 100


def run(options: Options) -> Iterator[Row]:
    signals, count, even, arbitrary = (2, 40, 3000, 100) if options.quick else (64, 240, 10**6, 1000)
    data = None if options.quick else options.data
    if data is None:
        kind, series = (
            "Matérn draws",
            [draw(count + SIZE - 1, 5, seed, "matern32") for seed in range(signals)],
        )
    else:
        kind, series = "heart rates", list(heart_rates(data, count + SIZE - 1, signals // 2))
    problems = [blurred(signal, FLAT, 0.02, seed) for seed, signal in enumerate(series)]
    timings = [
        ("blind", f"{signals} {kind}, N={count}, M={SIZE}, blind, fit and prediction", 4.0),
        ("known", "the same with known weights", 3.0),
        ("alone", "one of them alone", 1.5),
        ("again", "a second predict on one result", 5.0),
        ("even", f"an exact step at N={even:,}, evenly spaced, Matérn", 5.0),
        ("arbitrary", f"a step at N={arbitrary:,}, arbitrary windows, RBF with a long lengthscale", 2.5),
        ("command", "the fluorescence file through a default gpmm recover", 5.0),
    ]
    with tempfile.TemporaryDirectory() as folder:
        inputs = Path(folder) / "inputs.npz"
        y, truth = np.stack([p.y for p in problems]), np.stack([p.truth for p in problems])
        files = [str(data.resolve() / name) for name in _FLUORESCENCE] if data else []
        np.savez(inputs, y=y, truth=truth, even=even, arbitrary=arbitrary, files=files)

        def both(name: str) -> tuple[Figures, Figures | None]:
            earlier = (
                measured(options.release, name, str(options.device), inputs) if options.release else None
            )
            return measured(_HERE, name, str(options.device), inputs), earlier

        for name, case, target in timings:
            if name == "command" and not files:
                yield Row(case, "skipped: it needs GPMM_DATA, and is not quick")
            else:
                yield compared(case, target, *both(name))
        yield from _counted(count, min(8, signals), *both("counts"))


def measured(checkout: Path, name: str, device: str, inputs: Path) -> Figures:
    checkout = checkout.resolve()
    if not (checkout / "gpmm_torch" / "__init__.py").exists():
        raise InputError(
            f"{checkout} holds no gpmm_torch. Make a checkout with: git worktree add FOLDER COMMIT"
        )
    program = [sys.executable, "-P", str(Path(__file__).with_name("workloads.py")), name, device, str(inputs)]
    done = subprocess.run(
        program, env=os.environ | {"PYTHONPATH": str(checkout)}, capture_output=True, text=True
    )
    if done.returncode:
        raise ChildProcessError(f"The workload {name} failed in {checkout}:\n{done.stderr[-2000:]}")
    answer = json.loads(done.stdout.splitlines()[-1])
    if Path(answer["package"]).resolve().parents[1] != checkout:
        raise ChildProcessError(f"The workload imported {answer['package']}, not the package in {checkout}.")
    return answer["figures"]


def compared(case: str, target: float, ours: Figures, earlier: Figures | None) -> Row:
    if earlier is None:
        return Row(case, f"{duration(ours['seconds'])}; give --release for the ratio", f"{target:g}×")
    ratio = earlier["seconds"] / ours["seconds"]
    text = f"{ratio:.1f}× ({duration(ours['seconds'])}, {duration(earlier['seconds'])})"
    if "error" in ours:
        text += f", with {ours['error'] / earlier['error']:.2f} of its error"
    return Row(case, text, f"{target:g}×", ratio >= target)


def _counted(count: int, signals: int, ours: Figures, earlier: Figures | None) -> Iterator[Row]:
    def text(name: str) -> str:
        now, before = (
            f and f"{f[f'{name} operations']:,} and {f[f'{name} waits']:,}" for f in (ours, earlier)
        )
        return f"{now} (the release: {before})" if before else str(now)

    met = ours["one operations"] <= _MOST_OPERATIONS and ours["one waits"] <= _MOST_WAITS
    case = f"operations and waits on the simulated device in one recover, N={count}"
    yield Row(case, text("one"), f"{_MOST_OPERATIONS:,} and {_MOST_WAITS}", met)
    yield Row(f"the same for {signals} signals", text("several"))
