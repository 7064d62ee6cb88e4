"""Fitting chunks on the workers of a Dask cluster."""

from __future__ import annotations

from concurrent.futures import CancelledError, Future
from dataclasses import replace
from typing import Any

import torch

from .. import __version__
from ..devices import free_memory, resolve_device
from ..errors import DeviceError, InputError
from .jobs import Job, Outcome
from .running import Fit, signals_that_fit

_CPU = torch.device("cpu")
_GONE = "The Dask scheduler is gone, or cancelled the work. Run again; with checkpoint=, that resumes."


class OnDask:
    """Dask repeats a chunk whose worker dies. One that keeps killing workers is halved like any failure."""

    def __init__(self, client: Any, device: str) -> None:
        if not hasattr(client, "get_executor"):
            raise InputError(f"client={client!r} is no Dask client. Give a distributed.Client.")
        self.client, self.device = client, device
        self.executor = client.get_executor(pure=False)
        self.threads, self.seats = 1, dict[str, int]()
        self._look()
        self.on_gpu, self.memory = client.submit(_capacity, device, self.seats, pure=False).result()

    def room(self) -> int:
        self._look()
        return 2 * self.threads

    def chunk_size(self, job: Job) -> int:
        """Small enough to give every worker a share, down to where a chunk is all overhead."""
        self._look()
        share = max(4, -(-len(job) // self.threads))
        return min(share, signals_that_fit(job, self.on_gpu, self.memory))

    def submit(self, fit: Fit, job: Job) -> Future[Outcome]:
        return self.executor.submit(_work, fit, job, self.device, self.seats, __version__)

    def failure(self, done: Future[Outcome]) -> BaseException | None:
        error = CancelledError() if done.cancelled() else done.exception()
        if isinstance(error, CancelledError) or (error is not None and self.client.status != "running"):
            raise DeviceError(_GONE) from error
        return error

    def _look(self) -> None:
        """Workers come and go."""
        if self.client.status != "running":
            raise DeviceError(_GONE)
        try:
            threads = self.client.nthreads()
            if set(threads) - set(self.seats):
                self._require_releases()
        except OSError as error:
            raise DeviceError(_GONE) from error
        if set(threads) != set(self.seats):
            self.seats = seated(list(threads), self.seats)
        self.threads = max(1, sum(threads.values()))

    def _require_releases(self) -> None:
        def release() -> str | None:  # local, so that it travels as code and needs nothing of ours there
            try:
                import gpmm_torch
            except ImportError:
                return None
            return gpmm_torch.__version__

        for address, found in self.client.run(release, on_error="return").items():
            if not isinstance(found, BaseException):  # a worker that has just left
                _require_release(address, found, __version__)


def _require_release(address: str, found: str | None, wanted: str) -> None:
    if found != wanted:
        raise DeviceError(
            f"The Dask worker at {address} has {f'gpmm-torch {found}' if found else 'no gpmm-torch'}, but "
            f"this process has {wanted}. Install gpmm-torch=={wanted} on every worker, and restart them."
        )


def seated(addresses: list[str], before: dict[str, int]) -> dict[str, int]:
    """Number the workers of each host from zero. A new worker takes the lowest seat that is free."""
    seats = {address: seat for address, seat in before.items() if address in addresses}
    taken = {(_host(address), seat) for address, seat in seats.items()}
    for address in sorted(set(addresses) - set(seats)):
        seats[address] = next(seat for seat in range(len(addresses)) if (_host(address), seat) not in taken)
        taken.add((_host(address), seats[address]))
    return seats


def worker_device(device: str, seat: int) -> str:
    """The GPU for a worker's seat, unless the caller named a particular device."""
    gpus = torch.cuda.device_count()
    return f"cuda:{seat % gpus}" if device in ("auto", "cuda") and gpus else device


def _host(address: str) -> str:
    return address.rpartition(":")[0]


def _own_device(device: str, seats: dict[str, int]) -> torch.device:
    from distributed import get_worker

    return resolve_device(worker_device(device, seats.get(get_worker().address, 0)))


def _capacity(device: str, seats: dict[str, int]) -> tuple[bool, int]:
    from distributed import get_worker

    place, worker = _own_device(device, seats), get_worker()
    memory = free_memory(place)
    if place.type == "cpu":
        memory = min(memory, worker.memory_manager.memory_limit or memory)
    return place.type != "cpu", memory // worker.state.nthreads


def _work(fit: Fit, job: Job, device: str, seats: dict[str, int], release: str) -> Outcome:
    from distributed import get_worker

    _require_release(get_worker().address, __version__, release)  # it may have joined since the last look
    outcome = fit(job.to(_own_device(device, seats)))
    return replace(outcome, parts=tuple(part.to(_CPU) for part in outcome.parts))
