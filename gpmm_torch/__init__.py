"""Recover a signal, with error bars, from blurred, averaged or noisy observations of it.

Names load on first use, so that the command line can answer `--help` without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import analysis as analysis
    from . import cluster as cluster
    from . import errors as errors
    from .call import recover as recover
    from .image_call import recover_image as recover_image
    from .io.tables import read_table as read_table
    from .kernels.mixture import MixtureKernel as MixtureKernel
    from .kernels.neural import NeuralNetworkKernel as NeuralNetworkKernel
    from .layer import RecoveryLayer as RecoveryLayer
    from .links import SoftplusLink as SoftplusLink
    from .model import GPMM as GPMM
    from .observations import Observations as Observations
    from .posterior import Posterior as Posterior
    from .prediction import Prediction as Prediction
    from .results import BatchRecovery as BatchRecovery
    from .results import Recovery as Recovery
    from .results import load as load
    from .results.image import ImageRecovery as ImageRecovery
    from .training import FitReport as FitReport
    from .training import fit as fit
    from .weights import SoftmaxWeights as SoftmaxWeights
    from .weights import SymmetricSoftmaxWeights as SymmetricSoftmaxWeights
    from .windows import Windows as Windows

__version__ = "0.2.0"

_HOMES = {
    "Windows": "windows",
    "Observations": "observations",
    "SoftmaxWeights": "weights",
    "SymmetricSoftmaxWeights": "weights",
    "MixtureKernel": "kernels.mixture",
    "NeuralNetworkKernel": "kernels.neural",
    "SoftplusLink": "links",
    "GPMM": "model",
    "Posterior": "posterior",
    "Prediction": "prediction",
    "fit": "training",
    "FitReport": "training",
    "RecoveryLayer": "layer",
    "recover": "call",
    "Recovery": "results",
    "BatchRecovery": "results",
    "load": "results",
    "recover_image": "image_call",
    "ImageRecovery": "results.image",
    "read_table": "io.tables",
}
_MODULES = ("analysis", "cluster", "errors")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
