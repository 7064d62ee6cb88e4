import time
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from scripts.benchmarks import harness, release
from tests import reference
from tests.reference import assert_close, scaled


def test_the_plain_baseline_does_the_same_work_as_our_step():
    model = gt.GPMM(torch.randn(12, 3, dtype=torch.float64), torch.randn(12), scaled(gk.RBFKernel()), "free")
    covariance = reference.observation_covariance(
        model.kernel, model.windows.points, model.weights(), model.noise
    )
    gradients = []
    for step in (harness.plain_step(model), harness.model_step(model)):
        assert_close(step(), reference.log_likelihood(covariance, model.y))
        gradients.append(torch.cat([parameter.grad.flatten() for parameter in model.parameters()]))
    assert_close(*gradients)


def test_the_time_is_the_median_without_the_warm_up(monkeypatch):
    monkeypatch.setattr(harness.time, "perf_counter", iter([0, 100, 0, 1, 0, 9, 0, 2]).__next__)
    assert harness.seconds(lambda: None, torch.device("cpu"), repeats=3) == 2


def test_a_child_gives_back_its_value_and_its_peak_in_bytes():
    peak = harness.in_child(abs, -3)
    assert peak.value == 3
    assert 2e7 < peak.process < 2e10


def test_a_child_that_overruns_is_stopped():
    with pytest.raises(TimeoutError, match="sleep"):
        harness.in_child(time.sleep, 60, timeout=0.05)


def test_the_table_marks_a_missed_target():
    rows = [harness.Row("a|b", "2×", "3×", np.False_), harness.Row("c", "1 s")]
    assert harness.table(rows).splitlines()[2:] == [
        r"| a\|b | 2×       | 3×     | NO  |",
        "| c    | 1 s      |        |     |",
    ]


def test_a_workload_runs_in_the_checkout_that_is_named(tmp_path):
    np.savez(inputs := tmp_path / "inputs.npz", even=50)
    assert release.measured(Path(gt.__file__).parents[1], "even", "cpu", inputs)["seconds"] > 0
    with pytest.raises(gt.errors.InputError, match="git worktree"):
        release.measured(tmp_path, "even", "cpu", inputs)


def test_a_speed_up_is_the_releases_time_over_ours():
    row = release.compared("a fit", 4.0, {"seconds": 2.0, "error": 0.9}, {"seconds": 6.0, "error": 1.0})
    assert row == ("a fit", "3.0× (2 s, 6 s), with 0.90 of its error", "4×", False)
