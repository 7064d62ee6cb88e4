import numpy as np
import pytest

from gpmm_torch.demo.run import run_demo
from gpmm_torch.demo.simulation import observe


def test_the_sensor_mixes_from_earliest_to_latest():
    y = observe(np.arange(7.0), np.array([0, 0.25, 0.75]), 0.0, np.random.default_rng(0), stride=2)
    assert y == pytest.approx([1.75, 3.75, 5.75])


def test_the_demo_recovers_its_signal(tmp_path):
    demo = run_demo(tmp_path / "new", "cpu")
    ours = demo.scores["gpmm_torch.recover"]
    assert ours.error < 0.3 * min(demo.scores[name].error for name in ("interpolation", "standard GP"))
    assert ours.coverage > 0.9
    assert str(demo.figure) in str(demo)
    assert demo.figure.read_bytes().startswith(b"\x89PNG")
