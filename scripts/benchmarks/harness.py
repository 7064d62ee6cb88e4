"""What the suites share: timing, peak memory, the two baselines, and the table of results."""

from __future__ import annotations

import math
import multiprocessing
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import gpytorch
import torch
from torch import Tensor, nn

from gpmm_torch.demo.markdown import markdown_table
from gpmm_torch.devices import resolve_device
from gpmm_torch.files import atomic_write

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Options:
    device: torch.device
    out: Path  # an existing folder, for a suite's figures
    quick: bool = False  # small cases that only show the suite works; their figures meet no target
    data: Path | None = None  # the third-party files, from GPMM_DATA
    release: Path | None = None  # a checkout to compare with


class Row(NamedTuple):
    case: str
    measured: str
    target: str = ""
    met: bool | None = None  # None where there is no target


class Peak(NamedTuple):
    """What a function returned in a process of its own, and the most memory it held, in bytes."""

    value: Any
    process: int
    cuda: int


def seconds(work: Callable[[], Any], device: torch.device, repeats: int = 5, warmup: int = 1) -> float:
    """The median wall time of `work`, with the device's queue drained before and after each call."""
    times = []
    for _ in range(warmup + repeats):
        synchronise(device)
        start = time.perf_counter()
        work()
        synchronise(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[warmup:])


def synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def duration(time_taken: float) -> str:
    return f"{time_taken:.3g} s" if time_taken >= 0.9995 else f"{1e3 * time_taken:.3g} ms"


def in_child(function: Callable[..., Any], *arguments: Any, timeout: float | None = None) -> Peak:
    """Call a module-level `function` in a fresh process, so that the peak memory is its own.

    Raises what it raised, `TimeoutError` after `timeout` seconds, or `ChildProcessError` if it died.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_measure, args=(sender, torch.get_num_threads(), function, arguments))
    child.start()
    sender.close()
    try:
        if not receiver.poll(timeout):
            raise TimeoutError(f"{function.__name__} did not finish within {timeout} s.")
        result = receiver.recv()
    except EOFError:
        raise ChildProcessError(f"{function.__name__} died, perhaps for lack of memory.") from None
    finally:
        child.kill()
        child.join()
    if isinstance(result, Exception):
        raise result
    return result


def _measure(sender: Any, threads: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    torch.set_num_threads(threads)
    try:
        value = function(*arguments)
        cuda = torch.cuda.max_memory_allocated() if torch.cuda.is_available() else 0
        sender.send(Peak(value, _peak_resident(), cuda))
    except Exception as error:
        sender.send(error)


def _peak_resident() -> int:
    status = Path("/proc/self/status")
    # On Linux, getrusage starts from the parent's peak; VmHWM does not.
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM"):
            return 1024 * int(line.split()[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def model_step(model: Any) -> Callable[[], Tensor]:
    """Our training step: the likelihood and its gradient."""
    return _step(model, lambda: model.evaluate().value)


def plain_step(model: Any) -> Callable[[], Tensor]:
    """The same step in plain GPyTorch, for a `GPMM` with no batch, mean or measurement noise."""
    points = model.windows.points.to(model.y.dtype)
    return _step(model, lambda: plain_likelihood(model.kernel, points, model.weights(), model.noise, model.y))


def plain_likelihood(
    kernel: gpytorch.kernels.Kernel,
    points: Float[Tensor, "N M D"],
    weights: Float[Tensor, "#N M"],
    noise: Tensor,
    y: Float[Tensor, " N"],
) -> Tensor:
    """The base kernel on all N·M locations, an einsum with the weights, and Cholesky, all under autograd."""
    count, size = points.shape[:2]
    gram = kernel(points.flatten(0, 1)).to_dense().view(count, size, count, size)
    weights = weights.expand(count, size)
    covariance = torch.einsum("ia,iajb,jb->ij", weights, gram, weights) + torch.diag(noise.expand(count))
    lower = torch.linalg.cholesky(covariance)
    white = torch.linalg.solve_triangular(lower, y.unsqueeze(-1), upper=False)
    return -white.square().sum() / 2 - lower.diagonal().log().sum() - count * math.log(2 * math.pi) / 2


def _step(module: nn.Module, likelihood: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def step() -> Tensor:
        module.zero_grad()
        value = likelihood()
        value.sum().backward()
        return value.detach()

    return step


def cholesky_plus_inverse(count: int, device: torch.device, batch: tuple[int, ...] = ()) -> Callable[[], Any]:
    """The linear algebra alone of a dense step, on a float64 matrix that has no subnormal numbers."""
    matrix = torch.eye(count, dtype=torch.float64, device=device).add(0.5).expand(*batch, -1, -1).contiguous()
    return lambda: torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix)[0])


def table(rows: Iterable[Row]) -> str:
    verdicts = {True: "yes", False: "NO", None: ""}
    cells = [(*row[:3], verdicts[None if row.met is None else bool(row.met)]) for row in rows]
    return markdown_table(Row._fields, cells)


def hardware(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{platform.machine()} CPU"
    versions = f"torch {torch.__version__}, GPyTorch {gpytorch.__version__}"
    return f"{name}, {torch.get_num_threads()} thread(s), {versions}"


def run_suites(
    names: Iterable[str], device: str, out: Path, quick: bool, release: Path | None = None
) -> Iterator[str]:
    """Each suite's report as it finishes, which is also saved as `out`/NAME.md."""
    data = os.environ.get("GPMM_DATA")
    options = Options(
        resolve_device(device), out, quick, Path(data) if data and Path(data).is_dir() else None, release
    )
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        rows = list(import_module(f".{name}", __package__).run(options))
        if quick:
            rows = [row._replace(met=None) for row in rows]
        report = f"## {name}{' (quick)' * quick}\n\n{hardware(options.device)}\n\n{table(rows)}\n"
        with atomic_write(out / f"{name}.md") as path:
            path.write_text(report, encoding="utf-8")
        yield report
