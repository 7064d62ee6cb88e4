"""The shapes in the annotations are those that the main paths really pass."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

import gpmm_torch as gt
from gpmm_torch.structure import find_lattice
from tests import shapes

X = np.arange(40)
Y = np.sin(X / 3) + 0.05 * np.random.default_rng(0).normal(size=(2, 40))
WINDOWS = gt.Windows.sliding(X, 3)


def use(prediction):
    return prediction.interval(), prediction.covariance(), prediction.sample(2, 0)


def models():
    for solver in ("dense", "toeplitz", "banded"):
        for base in (kernels.RBFKernel(), kernels.MaternKernel(1.5)):
            model = gt.GPMM(WINDOWS, Y, kernels.ScaleKernel(base), measurement_noise="learn", solver=solver)
            gt.fit(model, 2, warn=False)
            use(model.predict(X[:7] + 0.5))
    gappy = np.where(X[:10] == 3, np.nan, Y[0, :10])
    model = gt.GPMM(gt.Windows.intervals(X[::4], X[::4] + 3), gappy, gt.NeuralNetworkKernel())
    gt.fit(model, 2, "lbfgs", warn=False)
    use(model.posterior().observe(WINDOWS[:5], "mean"))
    layer = gt.RecoveryLayer(WINDOWS, X[:7])
    (layer(torch.tensor(Y)).mean.sum() + layer.loss(Y)).backward()


def recoveries():
    result = gt.recover(WINDOWS, Y[0])
    use(result.predict(X[:7])), use(result.observe(WINDOWS[:5])), result.summary(), result.to_model()
    for share in (None, "weights", "all"):
        use(gt.recover(WINDOWS, Y, kernel="matern32", share=share).predict(X[:7]))


def images():
    gt.recover_image(np.outer(Y[0, :20], Y[1, :24]), window=3, samples=2).predict().stddev  # noqa: B018


@pytest.mark.filterwarnings("ignore::gpmm_torch.errors.GPMMWarning")
@pytest.mark.parametrize(("work", "least"), [(models, 60), (recoveries, 60), (images, 10)])
def test_the_annotated_shapes_hold(work, least):
    with shapes.checked() as found:
        work()
    assert len(found) >= least
    assert {place: faults for place, faults in found.items() if faults} == {}


def test_a_wrong_shape_is_noticed():
    with shapes.checked() as found:
        find_lattice(torch.zeros(2, 3), 1e-9)
    assert list(found["structure.py: find_lattice"]) == ["values"]
