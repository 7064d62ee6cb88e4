"""Fitting jobs a chunk at a time, so that neither their size nor one bad signal can stop them."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Protocol

import torch

from ..devices import free_memory
from ..errors import DeviceError, InputError
from ..recovery.contradictions import Impossible
from .jobs import Job, Outcome

Fit = Callable[[Job], Outcome]

#: Observations in a chunk. More are no faster on a CPU, and only delay the progress bar and the checkpoint.
_ON_CPU, _ON_GPU = 2**14, 2**18
#: Working memory beside the solves, which bound their own: most is for the search of the spectrum.
_BYTES_PER_OBSERVATION = 16_000
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")


class Workers(Protocol):
    """Somewhere to fit chunks."""

    def room(self) -> int:
        """How many chunks to have under way."""

    def chunk_size(self, job: Job) -> int: ...

    def submit(self, fit: Fit, job: Job) -> Future[Outcome]: ...

    def failure(self, done: Future[Outcome]) -> BaseException | None:
        """What a chunk raised. Where the workers are at fault rather than the chunk, this raises."""


class Here:
    """This process, a chunk at a time."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def room(self) -> int:
        return 1

    def chunk_size(self, job: Job) -> int:
        return signals_that_fit(job, self.device.type != "cpu", free_memory(self.device))

    def submit(self, fit: Fit, job: Job) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        try:
            future.set_result(fit(job.to(self.device)))
        except Exception as error:
            if is_out_of_memory(error):
                error.__traceback__ = error.__context__ = None  # its frames hold the memory
            future.set_exception(error)
        return future

    def failure(self, done: Future[Outcome]) -> BaseException | None:
        return done.exception()


def signals_that_fit(job: Job, on_gpu: bool, memory: int) -> int:
    count = job.windows.count
    each = _BYTES_PER_OBSERVATION * min(count, 1024) + 400 * count
    return max(1, min((_ON_GPU if on_gpu else _ON_CPU) // max(count, 64), memory // (4 * each)))


def is_out_of_memory(error: BaseException) -> bool:
    """On the CPU, torch raises a plain RuntimeError."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(words in str(error).lower() for words in _OUT_OF_MEMORY)
    )


def run(
    jobs: Sequence[Job], fit: Fit, workers: Workers, chunk_size: int | None
) -> Generator[Outcome, None, None]:
    """The outcome of every signal, once, as its chunk finishes.

    A chunk that raises is tried again in halves, until the signal at fault is alone. After running out
    of memory, the rest of its job keeps to the smaller size too.
    """
    sizes = [chunk_size or workers.chunk_size(job) for job in jobs]
    waiting = deque((index, rows) for index, job in enumerate(jobs) for rows in _by_kind(job))
    running: dict[Future[Outcome], tuple[int, torch.Tensor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers.room():
                index, rows = waiting.popleft()
                if len(rows) > sizes[index]:
                    waiting.appendleft((index, rows[sizes[index] :]))
                rows = rows[: sizes[index]]
                running[workers.submit(fit, jobs[index][rows])] = index, rows
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                (index, rows), error = running.pop(future), workers.failure(future)
                if error is None:
                    yield future.result()
                elif isinstance(error, InputError | DeviceError) and not isinstance(error, Impossible):
                    raise error
                elif len(rows) == 1:
                    yield Outcome(
                        failures={int(jobs[index].places[rows]): f"{type(error).__name__}: {error}"}
                    )
                else:
                    if is_out_of_memory(error):
                        sizes[index] = min(sizes[index], (len(rows) + 1) // 2)
                    waiting.extendleft((index, half) for half in reversed(rows.chunk(2)))
    finally:
        for future in running:
            future.cancel()


def _by_kind(job: Job) -> list[torch.Tensor]:
    """Signals are fitted together if they lack the same rows, and are alike in being constant or exact."""
    noise = job.settings.noise
    exact = torch.zeros_like(job.constant) if isinstance(noise, str) else ~noise.any(-1)
    traits = torch.cat([job.constant.unsqueeze(-1), exact.unsqueeze(-1), job.y.isnan()], -1)
    kinds = traits.unique(dim=0, return_inverse=True)[1]
    return list(kinds.argsort(stable=True).split(kinds.bincount().tolist()))
