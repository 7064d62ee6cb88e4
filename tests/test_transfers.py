from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import gpmm_torch as gt
from gpmm_torch.snapshot import tensors_in
from gpmm_torch.structure import find_sites
from gpmm_torch.transfers import computed, fetched, sent
from scripts.benchmarks.cases import FLAT, blurred, draw
from tests import second_device
from tests.second_device import DEVICE


class Record(NamedTuple):
    values: torch.Tensor
    named: dict
    note: str


def record():
    named = {
        "rows": torch.tensor([[2**52, -1]]),
        "flags": torch.tensor([True, False]),
        "none": torch.ones(0, 3),
    }
    return Record(torch.tensor([[np.pi, np.inf], [1e-300, -0.0]], dtype=torch.float64).mT, named, "kept")


def test_a_record_goes_without_a_wait_and_comes_back_whole_with_one():
    second_device.syncs.clear()
    away = sent(before := record(), DEVICE)
    assert away.named["flags"].device == DEVICE and second_device.syncs == []
    after = fetched(away)
    assert len(second_device.syncs) == 1 and after.note == "kept"
    for a, b in zip(
        (before.values, *before.named.values()), (after.values, *after.named.values()), strict=True
    ):
        assert a.dtype == b.dtype and torch.equal(a, b)


def test_work_is_done_on_the_device_and_answered_on_the_host():
    place, doubled = computed(DEVICE, lambda each: (each.values.device, 2 * each.values), record())
    assert place == DEVICE and torch.equal(doubled, 2 * record().values)


def test_the_second_device_notices_a_plain_copy_to_it_and_an_index_that_is_not_there():
    second_device.syncs.clear()
    torch.ones(3).to(DEVICE)[torch.tensor([0, 1])]
    assert len(second_device.syncs) == 2


def test_windows_from_the_host_find_their_structure_without_a_wait():
    second_device.syncs.clear()
    windows = gt.Windows.sliding(np.arange(9), 3).to(DEVICE)
    assert len(windows.sites.points) == 11 and windows.lattice.even and len(windows.lags.points) == 5
    assert windows.sites.index.device == DEVICE and second_device.syncs == []
    assert windows[2:4].on_host.locations.tolist() == [[1, 2, 3], [2, 3, 4]]


def test_structure_is_found_once_for_the_device_and_the_host():
    windows = gt.Windows.sliding(np.arange(9), 3).to(DEVICE)
    with patch("gpmm_torch.windows.find_sites", wraps=find_sites) as find:
        assert torch.equal(windows.sites.index.cpu(), windows.on_host.sites.index)
    assert find.call_count == 1


def test_a_record_is_sent_in_one_copy_for_each_dtype():
    record = torch.randn(2, 3).mT, {"rows": torch.arange(4), "none": torch.zeros(0, 2)}, torch.tensor(1.5)
    second_device.operations.clear()
    there = sent(record, DEVICE)
    assert second_device.operations["aten.copy_.default"] == 2
    for found, expected in zip(tensors_in(there), tensors_in(record), strict=True):
        assert found.device == DEVICE and found.dtype == expected.dtype and torch.equal(found.cpu(), expected)


def test_a_blind_recovery_keeps_to_its_waits_and_operations():
    problem = blurred(draw(246, 5, 0, "matern32"), FLAT, 0.02, 0)
    second_device.syncs.clear(), second_device.operations.clear()
    gt.recover(problem.windows, problem.y, device=DEVICE)
    assert 0 < len(second_device.syncs) <= 100
    assert 0 < second_device.operations.total() <= 27_000  # it takes about 23,000
