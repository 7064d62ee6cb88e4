"""A batch from start to finish: resume, learn what is shared, fit the rest, and report."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..devices import resolve_device
from ..errors import GPMMWarning, InputError, NumericalError
from ..files import PathLike
from ..recovery.parts import Part, Verdict, listed
from ..results import BatchRecovery
from .checkpoint import Checkpoint
from .inputs import Batch
from .jobs import Job, fit_each, without
from .running import Here, Workers, run
from .shared_model import OneModel
from .shared_weights import expected_weights, pooled_sensors

T = TypeVar("T")


class _Bar(tqdm):
    # tqdm's own lock is for processes: making it fixes multiprocessing's start method for the caller.
    _lock = threading.RLock()


@dataclass(frozen=True)
class Execution:
    """The arguments of `recover` that say how to do the work. None of them changes its result."""

    device: str | torch.device = "auto"
    progress: bool | None = None
    chunk_size: int | None = None
    checkpoint: PathLike | None = None
    client: Any = None

    def __post_init__(self) -> None:
        size = self.chunk_size
        if size is not None and (not isinstance(size, Integral) or size < 1):
            raise InputError(f"chunk_size is {size!r}, but must be a whole number of signals, at least 1.")

    def places(self) -> tuple[torch.device, Workers]:
        """The device of the result, and where the chunks are fitted."""
        if self.client is None:
            return (device := resolve_device(self.device)), Here(device)
        from .remote import OnDask

        # The workers may have GPUs that this machine lacks.
        on_gpu = str(self.device).startswith("cuda")
        return resolve_device("auto" if on_gpu else self.device), OnDask(self.client, str(self.device))


def recover_batch(batch: Batch, share: str | None, execution: Execution) -> BatchRecovery:
    if not batch.jobs:
        raise InputError(_nothing_recovered(batch.verdicts, batch))
    device, workers = execution.places()
    checkpoint = None if execution.checkpoint is None else Checkpoint(execution.checkpoint, batch, share)
    verdicts, total = dict(batch.verdicts), sum(map(len, batch.jobs))
    hidden = None if execution.progress is None else not execution.progress
    with _Bar(total=total, unit="signal", disable=hidden, leave=False, smoothing=0) as bar:
        bar.set_description("learning what is shared" if share else "recovering")
        jobs, parts, sensor = _shared(batch, share, device, checkpoint)
        parts += [part.to(device) for part in checkpoint.parts()] if checkpoint else []
        done = [place for part in parts for place in part.places]
        bar.set_description("recovering", refresh=False)
        bar.reset(total - len(done))
        outcomes = run(without(jobs, done), fit_each, workers, execution.chunk_size)
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                if checkpoint:
                    checkpoint.keep(outcome.parts)
                parts += [part.to(device) for part in outcome.parts]
                verdicts |= {place: Verdict("failed", reason) for place, reason in outcome.failures.items()}
                bar.update(len(outcome.failures) + sum(len(part.places) for part in outcome.parts))
    if not parts:
        raise NumericalError(_nothing_recovered(verdicts, batch))
    if lost := {place: verdict for place, verdict in verdicts.items() if not verdict.recovered}:
        details = " ".join(listed(lost, batch.names))
        message = f"{len(lost):,} of {len(batch.names):,} signals were not recovered. {details}"
        warnings.warn(message, GPMMWarning, stacklevel=3)
    verdicts = {place: verdict for part in parts for place, verdict in part.unconverged()} | verdicts
    parts.sort(key=lambda part: part.places[0])  # so that seeded samples do not depend on who finished first
    windows = None if batch.windows is None else batch.windows.to(device)
    return BatchRecovery(batch.names, tuple(parts), verdicts, batch.kind, windows, sensor)


def _shared(
    batch: Batch, share: str | None, device: torch.device, checkpoint: Checkpoint | None
) -> tuple[list[Job], list[Part], Tensor | None]:
    """The jobs as sharing leaves them, any signals that it has finished, and the shared weights."""

    def remembered(work: Callable[[], T]) -> T:
        if checkpoint is None:
            return work()
        if (value := checkpoint.get("shared")) is None:
            checkpoint.put("shared", value := work())
        return value

    jobs = list(batch.jobs)
    # A constant signal says nothing about a sensor or a kernel, and would drag the noise to zero.
    telling = without(jobs, batch.verdicts)
    if share is None or not telling:
        return jobs, [], None
    if share == "weights":
        if (sensors := remembered(lambda: pooled_sensors(telling, device))) is None:
            return jobs, [], None
        return [_with(job, sensors=sensors) for job in jobs], [], expected_weights(sensors).to(device)
    model = OneModel(telling, device)
    parts = model.parts(remembered(model.learn))
    if parts[0].ensemble.signals.weights is not None:
        return jobs, parts, None
    weights = parts[0].ensemble.mean_weights()[0]
    return [_with(job, weights=weights.cpu()) for job in jobs], parts, weights


def _with(job: Job, **settings: Any) -> Job:
    return replace(job, settings=replace(job.settings, **settings))


def _nothing_recovered(verdicts: dict[int, Verdict], batch: Batch) -> str:
    return " ".join(["None of the signals could be recovered.", *listed(verdicts, batch.names)])
