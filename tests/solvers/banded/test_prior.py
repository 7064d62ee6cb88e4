import math

import pytest
import torch

from gpmm_torch.kernels.latent import Latent
from gpmm_torch.solvers.banded.prior import _draw
from tests import reference
from tests.solvers.banded.cases import F64, KERNELS, scattered


class UnitVectors:
    """In place of independent normals, so that the draws are a square root of their own covariance."""

    def __init__(self, count):
        self.shape, self.unused = (count,), torch.eye(count, dtype=F64)

    def __call__(self, *sizes):
        rows, self.unused = self.unused.tensor_split([math.prod(sizes)])
        return rows.view(*sizes, -1)


@pytest.mark.parametrize("kernel", KERNELS)
@torch.no_grad()
def test_draws_have_exactly_the_kernel_for_their_covariance(kernel):
    kernel, x = KERNELS[kernel](), torch.cat([scattered(100), torch.tensor([3.0, 3.0, 1e4])])
    root = _draw(Latent.of(kernel, F64), x, UnitVectors(2000))
    reference.assert_close(root @ root.T, reference.gram(kernel, x[:, None], x[:, None]), 1e-11)
