import numpy as np
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.solvers.choose import choose_solver
from tests import second_device
from tests.reference import problem_of, scaled


def chosen(windows, kernel, name="auto"):
    return choose_solver(problem_of(gt.GPMM(windows, torch.zeros(len(windows)), kernel))[0], name).name


def even(count):
    return gt.Windows.sliding(np.arange(count), 7)


def uneven(count):
    return gt.Windows.sliding(count * torch.rand(count, dtype=torch.float64), 7, 1.0)


@pytest.mark.parametrize(
    ("windows", "count", "kernel", "expected"),
    [
        (even, 100, scaled(gk.MaternKernel(1.5)), "toeplitz"),
        (uneven, 40, scaled(gk.MaternKernel(1.5)), "dense"),
        (even, 5000, scaled(gk.MaternKernel(2.5), 1e6), "banded"),
        (uneven, 2000, scaled(gk.RBFKernel(), 2.0) + scaled(gk.MaternKernel(0.5), 1e4), "banded"),
        (even, 5000, scaled(gk.RBFKernel(), 2.0) * gk.PeriodicKernel(), "banded"),
        (even, 2000, scaled(gk.RBFKernel(), 300.0), "toeplitz"),
        (uneven, 2000, scaled(gk.RQKernel()), "dense"),
    ],
)
def test_the_cheapest_exact_solver_is_chosen(windows, count, kernel, expected):
    assert chosen(windows(count), kernel) == expected


@pytest.mark.parametrize(("count", "expected"), [(500, "dense"), (5000, "banded")])
def test_off_the_cpu_a_short_signal_takes_the_solver_with_fewer_kernels(count, expected):
    windows, kernel = uneven(count), scaled(gk.MaternKernel(1.5))
    assert chosen(windows, kernel) == "banded"
    assert chosen(windows.to(second_device.DEVICE), kernel) == expected


@pytest.mark.parametrize(
    "kernel",
    [gk.RQKernel(), gk.PeriodicKernel(), gk.RBFKernel() + gk.ConstantKernel(), gt.NeuralNetworkKernel()],
)
def test_a_kernel_with_a_tail_that_is_not_markov_is_never_truncated(kernel):
    with pytest.raises(errors.SolverError, match="does not vanish"):
        chosen(even(500), kernel, "banded")


def test_the_banded_solver_refuses_a_plane():
    with pytest.raises(errors.SolverError, match="more than one dimension"):
        chosen(gt.Windows(torch.rand(9, 2, 2), dims=2), gk.MaternKernel(), "banded")


@pytest.mark.parametrize("solver", ["auto", "banded"])
def test_a_band_too_wide_for_memory_is_refused(solver):
    model = gt.GPMM(even(400_000), np.ones(400_000), scaled(gk.RBFKernel(), 1e4), solver=solver)
    with pytest.raises(errors.TooLargeError, match="Matérn"):
        model.log_marginal_likelihood()
