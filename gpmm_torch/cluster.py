"""Dask clients for `recover(..., client=)`. Any `distributed.Client` will do; these have fitting defaults."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch

from .errors import DeviceError, InputError

__all__ = ["connect", "local_cluster"]


@contextlib.contextmanager
def local_cluster(workers: int | None = None) -> Iterator[Any]:
    """A client for processes on this machine: by default one for each GPU, or else one for each core.

    They listen on 127.0.0.1 only, serve no dashboard, and end with the block. In a script, start
    them under `if __name__ == "__main__":`.

    Example:
        >>> windows, y = gt.Windows.sliding(np.arange(20), 3), np.sin(np.arange(40) / 3).reshape(2, 20)
        >>> with gt.cluster.local_cluster(workers=1) as client:
        ...     gt.recover(windows, y.round(2), "mean", "matern52", client=client)
        BatchRecovery(2 signals: 2 ok)
    """
    distributed = _distributed()
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}, but must be at least 1.")
    options = {
        "n_workers": workers or torch.cuda.device_count() or None,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        # Dask serves its health checks even without a dashboard, by default on every interface.
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "silence_logs": logging.ERROR,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def connect(address: str, timeout: float = 30.0) -> Iterator[Any]:
    """A client for the scheduler at `address`, such as "tcp://HOST:8786", once it has a worker.

    Example:
        >>> with gt.cluster.local_cluster(workers=1) as running:  # stands for a cluster of your own
        ...     with gt.cluster.connect(running.scheduler.address) as client:
        ...         len(client.nthreads())
        1
    """
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DeviceError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=timeout)
        except TimeoutError:
            raise DeviceError(
                f"The scheduler at {address} has no workers. Start some with `dask worker {address}`."
            ) from None
        yield client


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise DeviceError(
            "A cluster needs Dask. Install it with: pip install 'gpmm-torch[cluster]'"
        ) from None
    return distributed
