import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests import second_device

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "sim", "cuda"] if torch.cuda.is_available() else ["cpu", "sim"])
def device(request):
    """The CPU, a simulated second device that keeps CUDA's rules, and CUDA where there is one."""
    return second_device.DEVICE if request.param == "sim" else torch.device(request.param)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("GPMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs third-party data: set GPMM_DATA to the folder that docs/development.md describes")
    return Path(folder)
