import pytest
import torch

from gpmm_torch import devices, errors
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
