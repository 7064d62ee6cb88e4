"""On a real cluster of two processes, which listen on 127.0.0.1."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch import cluster
from gpmm_torch.batch import jobs
from gpmm_torch.batch.remote import seated, worker_device
from gpmm_torch.errors import DeviceError, InputError
from gpmm_torch.storage.container import read_record
from tests.recovery.planted import QUICK, assert_same, planted

pytest.importorskip("distributed")

WINDOWS, Y, _ = planted(8)
Y[2, 5:8] = np.nan
ROOT = Path(__file__).parents[1]

DRIVER = """
import sys
import gpmm_torch as gt
from gpmm_torch.cluster import connect
from tests.test_cluster import QUICK, WINDOWS, Y

with connect(sys.argv[1]) as client:
    gt.recover(WINDOWS, Y, client=client, checkpoint=sys.argv[2], chunk_size=1, **QUICK)
"""


@pytest.fixture(scope="module")
def client():
    with cluster.local_cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def expected():
    return gt.recover(WINDOWS, Y, **QUICK).predict()


@pytest.fixture
def on_workers(client, tmp_path):
    """Has the workers call `action(signals, tmp_path)` before each fit, for the length of a test."""

    def install(action):
        def patch():
            fit = jobs.__dict__.setdefault("unpatched", jobs.fit_ensemble)

            def watched(windows, y, settings):
                action([int(np.flatnonzero(Y[:, 0] == first)[0]) for first in y[:, 0, 0].tolist()], tmp_path)
                return fit(windows, y, settings)

            jobs.fit_ensemble = watched

        client.wait_for_workers(2, timeout=60)
        client.run(patch)

    yield install
    install(lambda signals, folder: None)


def kept(folder):
    records = (read_record(path)["value"] for path in folder.glob("chunk-*"))
    return sorted(place for record in records for part in record for place in part.places)


def test_two_workers_give_the_results_of_one_process(client, expected, on_workers, tmp_path):
    on_workers(lambda signals, folder: (folder / str(os.getpid())).touch())
    assert_same(gt.recover(WINDOWS, Y, client=client, chunk_size=2, **QUICK).predict(), expected)
    assert {path.name for path in tmp_path.iterdir()} == set(map(str, client.run(os.getpid).values()))


def test_a_shared_sensor_reaches_the_workers(client):
    options = {"kernel": "matern32", "share": "weights"}
    here, there = (gt.recover(WINDOWS, Y[:2], client=where, **options) for where in (None, client))
    assert_same(there.predict(), here.predict())


def test_a_mistake_found_on_a_worker_is_raised_here(client):
    with pytest.raises(InputError, match="unknown"):
        gt.recover(WINDOWS, Y, kernel="smooth", client=client)


def test_a_worker_on_another_release_is_refused(client):
    def claim(release):
        gt.__version__ = release

    address = next(iter(client.nthreads()))
    client.run(claim, "0.1.0", workers=[address])
    try:
        with pytest.raises(DeviceError, match=f"{address} has gpmm-torch 0.1.0, but this process has"):
            gt.recover(WINDOWS, Y, client=client, **QUICK)
    finally:
        client.run(claim, gt.__version__)


def test_a_killed_driver_is_resumed_with_nothing_lost_or_doubled(client, expected, on_workers, tmp_path):
    def hold_back_the_last(signals, folder):
        while signals[0] > 4 and not (folder / "go").exists():
            time.sleep(0.05)

    on_workers(hold_back_the_last)
    folder = tmp_path / "checkpoint"
    driver = subprocess.Popen([sys.executable, "-c", DRIVER, client.scheduler.address, folder], cwd=ROOT)
    try:
        deadline = time.monotonic() + 120
        while len(list(folder.glob("chunk-*"))) < 2:
            assert driver.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        driver.kill()
        driver.wait()
        (tmp_path / "go").touch()
    before = {path: path.stat().st_mtime_ns for path in folder.glob("chunk-*")}
    assert 2 <= len(kept(folder)) < 8
    result = gt.recover(WINDOWS, Y, client=client, checkpoint=folder, **QUICK)
    assert_same(result.predict(), expected)
    assert kept(folder) == list(range(8))
    assert all(path.stat().st_mtime_ns == written for path, written in before.items())


def test_a_worker_killed_mid_run_loses_nothing(client, expected, on_workers, tmp_path):
    def die_once(signals, folder):
        if 4 in signals and not (folder / "died").exists():
            (folder / "died").touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    on_workers(die_once)
    folder = tmp_path / "checkpoint"
    result = gt.recover(WINDOWS, Y, client=client, checkpoint=folder, chunk_size=2, **QUICK)
    assert (tmp_path / "died").exists() and kept(folder) == list(range(8))
    assert_same(result.predict(), expected)


def test_the_cluster_listens_on_the_loopback_only(client):
    import psutil

    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listening = [c for process in processes for c in process.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


def test_the_workers_of_each_host_take_a_gpu_each(monkeypatch):
    seats = seated(["tcp://a:1", "tcp://b:1", "tcp://a:2", "tcp://a:3"], {})
    assert seats == {"tcp://a:1": 0, "tcp://a:2": 1, "tcp://a:3": 2, "tcp://b:1": 0}
    replaced = seated(["tcp://a:1", "tcp://a:3", "tcp://a:9"], seats)
    assert replaced == {"tcp://a:1": 0, "tcp://a:3": 2, "tcp://a:9": 1}
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [worker_device("auto", seat) for seat in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert worker_device("cpu", 1) == "cpu"


def test_a_missing_scheduler_or_a_missing_dask_is_named(monkeypatch):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(DeviceError, match="No Dask scheduler"), cluster.connect(address, timeout=0.2):
            pass
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(DeviceError, match=r"gpmm-torch\[cluster\]"), cluster.local_cluster():
        pass
