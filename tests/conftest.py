import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests import second_device

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    """Spare the garbage collector the millions of objects that the imports have made."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "sim", "cuda"] if torch.cuda.is_available() else ["cpu", "sim"])
def device(request):
    """The CPU, a simulated second device that keeps CUDA's rules, and CUDA where there is one."""
    return second_device.DEVICE if request.param == "sim" else torch.device(request.param)


def _folder(setting):
    folder = os.environ.get(setting)
    if not folder or not Path(folder).is_dir():
        pytest.skip(f"needs third-party data: set {setting} to the folder that docs/development.md describes")
    return Path(folder)


@pytest.fixture(scope="session")
def data_dir():
    return _folder("GPMM_DATA")


@pytest.fixture(scope="session")
def corpus_dir():
    return _folder("GPMM_CORPUS")
