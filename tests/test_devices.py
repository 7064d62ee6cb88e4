import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

import gpmm_torch as gt
from gpmm_torch import devices, errors
from tests import second_device
from tests.reference import assert_close

CPU = torch.device("cpu")


def test_auto_is_cuda_only_where_there_is_one():
    assert devices.resolve_device("auto").type == ("cuda" if torch.cuda.is_available() else "cpu")


def test_a_device_that_is_there_is_given_back(device):
    assert devices.resolve_device(str(device)).type == device.type


@pytest.mark.parametrize("name", ["cuda:99", "gpu", ""])
def test_a_missing_device_is_one_line_with_a_remedy(name):
    with pytest.raises(
        errors.DeviceError, match=rf"\ADevice '{name}' is not available .* Use 'cpu' or 'auto'.\Z"
    ):
        devices.resolve_device(name)


def test_only_work_beyond_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda device: 2 * 10**9)
    devices.require_memory(1.9e9, CPU, "The work", "Do less.")
    with pytest.raises(errors.TooLargeError, match=r"The work needs about 2\.1 GB, but cpu has 2\.0 GB free"):
        devices.require_memory(2.1e9, CPU, "The work", "Do less.")


@pytest.mark.parametrize(("count", "item_size"), [(0, 5), (10, 1), (1000, 10**5), (3, 10**9)])
def test_chunks_cover_each_item_once(count, item_size):
    items = list(range(count))
    assert [item for part in devices.chunks(count, item_size) for item in items[part]] == items


def test_recomputation_runs_the_function_again_for_the_same_gradient(device):
    x, calls = torch.linspace(0, 1, 5, dtype=torch.float64).to(device).requires_grad_(), []

    def function(x):
        calls.append(x)
        return x.sin().exp()

    devices.recomputed(function, x).sum().backward()
    assert len(calls) == 2
    assert_close(x.grad, x.cos() * x.sin().exp())


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((240,), "cpu"), ((4, 240), "cpu"), ((64, 240), "cuda"), ((10_000,), "cuda"), (None, "cuda")],
)
def test_auto_keeps_a_small_problem_on_the_cpu(shape, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert devices.resolve_device("auto", shape).type == expected


def test_mps_is_refused_for_its_lack_of_float64():
    with pytest.raises(errors.DeviceError, match="no float64"):
        devices.resolve_device("mps")
    windows, there = (
        gt.Windows.sliding(np.arange(5), 2),
        SimpleNamespace(device=torch.device("mps"), dtype=torch.float32),
    )
    for module in (gt.GPMM(windows, np.ones(5)), gt.RecoveryLayer(windows)):
        with pytest.raises(errors.DeviceError, match="no float64"):
            module._apply(lambda tensor: there)  # what .to("mps") does, on a machine that has one


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_free_memory_is_what_ulimit_leaves():
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, limits[1]))
    try:
        free = devices.free_memory(CPU)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert free == pytest.approx(1e8, rel=0.1)


def test_off_the_cpu_a_long_signal_is_cut_to_the_free_memory(monkeypatch):
    windows, y = gt.Windows.sliding(np.arange(4000) + np.arange(4000) % 3 / 4, 7, 1.0), torch.randn(4000)
    model = gt.GPMM(windows, y, MaternKernel(1.5), solver="banded")
    with torch.no_grad():
        expected = model.log_marginal_likelihood()
        monkeypatch.setattr(devices, "free_memory", lambda device: 10**7)
        monkeypatch.setattr(devices, "_ALWAYS_FITS", 0)
        assert_close(model.to(second_device.DEVICE).log_marginal_likelihood(), expected)
        model.solver = "dense"
        with pytest.raises(errors.TooLargeError, match="fewer observations"):
            model.log_marginal_likelihood()


@pytest.mark.parametrize("solver", ["dense", "banded"])
@pytest.mark.parametrize("place", [CPU, second_device.DEVICE])
def test_a_model_works_under_another_default_device(solver, place):
    def results():
        windows = gt.Windows.ragged([i + np.arange(1 + i % 3) for i in range(30)])
        model = gt.GPMM(windows, np.sin(np.arange(30)), MaternKernel(1.5), solver=solver).to(place)
        gt.fit(model, 3, warn=False)
        return model.predict(np.arange(5)).sample(2, seed=0)

    expected = results()
    with second_device.DEVICE:
        assert_close(results(), expected, 1e-6)
