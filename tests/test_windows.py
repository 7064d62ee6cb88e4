import copy
import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import gpmm_torch as gt
from gpmm_torch import errors
from tests.reference import assert_close, scaled

START, END = np.array([0.0, 1.0, 1.5, 6.0, 0.2]), np.array([1.0, 3.0, 5.5, 6.01, 5.2])


def integral_covariance(twice_integrated):
    """∬ k over pairs of the intervals, from a second antiderivative of k in the lag."""
    g, a, b = twice_integrated, START[:, None], END[:, None]
    return g(b - START) + g(a - END) - g(a - START) - g(b - END)


@pytest.mark.parametrize(
    ("align", "first"), [("start", [10, 10.5, 11]), ("center", [9.5, 10, 10.5]), ("end", [9, 9.5, 10])]
)
def test_sliding_windows_align_with_x(align, first):
    windows = gt.Windows.sliding([10, 12], 3, 0.5, align)
    assert_close(windows.locations, np.array(first) + np.array([[0], [2]]))


def test_an_even_window_is_centred_between_measurements():
    assert_close(gt.Windows.sliding([0.0, 1.0], 2).locations, [[-0.5, 0.5], [0.5, 1.5]])


def test_spacing_defaults_to_the_median_gap_whatever_the_order_and_repeats():
    assert_close(gt.Windows.sliding([40, 2, 2, 2, 0, 4, 6], 3).locations[0], [38, 40, 42])


def test_stepped_intervals_leave_out_their_end_despite_rounding():
    windows = gt.Windows.intervals([0.0, 0.1], [0.1 * 3, 0.25], 0.1)
    assert windows.measure.tolist() == [[1, 1, 1], [1, 1, 0]]
    assert_close(windows.locations[windows.measure > 0], np.array([0, 0.1, 0.2, 0.1, 0.2]))


@pytest.mark.parametrize("lengthscale", [0.5, 2.0, 20.0])
@pytest.mark.parametrize("weights", ["sum", "mean"])
def test_intervals_give_the_rbf_integral_kernel(lengthscale, weights):
    s = 2**0.5 * lengthscale
    expected = integral_covariance(
        lambda d: s * (np.pi**0.5 * d * erf(d / s) + s * np.exp(-((d / s) ** 2))) / 2
    )
    if weights == "mean":
        expected /= np.outer(END - START, END - START)
    kernel = gt.MixtureKernel(scaled(gk.RBFKernel(), lengthscale, 1.0), weights)
    assert_close(kernel(gt.Windows.intervals(START, END)).to_dense(), expected, 1e-6)


def test_the_quadrature_error_of_a_rough_kernel_falls_with_the_square_of_the_nodes():
    expected = integral_covariance(lambda d: np.abs(d) + np.exp(-np.abs(d)))
    kernel = gt.MixtureKernel(scaled(gk.MaternKernel(0.5), 1.0, 1.0), "sum")
    with torch.no_grad():
        found = [kernel(gt.Windows.intervals(START, END, nodes=n)).to_dense().numpy() for n in (20, 80)]
    coarse, fine = (np.abs(values / expected - 1).max() for values in found)
    assert coarse < 0.011
    assert fine < coarse / 10


def test_an_interval_too_wide_for_its_nodes_is_reported():
    model = gt.GPMM(gt.Windows.intervals([0.0], [30.0]), [1.0], scaled(gk.RBFKernel(), 1.0))
    with pytest.warns(errors.ApproximationWarning, match="nodes="):
        model.posterior()


def test_ragged_windows_keep_their_own_locations():
    rows = [np.random.default_rng(size).normal(size=(size, 2)) for size in (3, 1, 2)]
    windows = gt.Windows.ragged(rows)
    assert (len(windows), windows.size, windows.dims) == (3, 3, 2)
    assert_close(windows.points[windows.measure > 0], np.concatenate(rows))


def test_windows_are_a_copy_of_the_callers_array():
    locations = torch.tensor([[0.0, 1.0], [2.0, 5.0]], dtype=torch.float64)
    windows = gt.Windows(locations)
    locations += 1
    assert windows.locations.tolist() == [[0, 1], [2, 5]]


@given(st.floats(-1e9, 1e9), st.floats(0.01, 1e4), st.sets(st.integers(2, 60), min_size=1, max_size=12))
def test_a_lattice_is_found_in_a_plain_array_despite_rounding(origin, step, others):
    index = np.array([1, *others, 0])
    windows = gt.Windows(origin + step * (index[:, None] + np.arange(3)))
    assert windows.lattice.index.tolist() == index.tolist()
    assert len(windows.lags.points) == 5


def test_locations_just_off_a_pattern_are_not_moved_onto_it():
    locations = np.arange(9.0)[:, None] + np.arange(3)
    locations[4] += 1e-11
    lattice = gt.Windows(locations).lattice
    assert lattice is None or not lattice.even
    locations[4, 1] += 1e-11
    assert gt.Windows(locations).offsets is None


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: gt.Windows(np.arange(5.0)), errors.ShapeError, "sliding"),
        (lambda: gt.Windows(np.ones((4, 3, 3)), dims=2), errors.ShapeError, "dims=2"),
        (lambda: gt.Windows([[0.0, np.nan]]), errors.InputError, "NaN or infinite"),
        (lambda: gt.Windows([[0.0, 1.0], [2.0]]), errors.InputError, "rectangular"),
        (lambda: gt.Windows(np.ones((0, 3))), errors.InputError, "no observations"),
        (lambda: gt.Windows.sliding([0, np.inf], 3), errors.InputError, "NaN or infinite"),
        (lambda: gt.Windows.sliding([], 3), errors.InputError, "no observations"),
        (lambda: gt.Windows.sliding([0, 1], 0), errors.InputError, "at least 1"),
        (lambda: gt.Windows.sliding([0, 1], 2.5), errors.InputError, "whole number"),
        (lambda: gt.Windows.sliding([0, 1], 3, -1), errors.InputError, "positive"),
        (lambda: gt.Windows.sliding([0, 1], 3, align="left"), errors.InputError, "'start'"),
        (lambda: gt.Windows.sliding([1, 1], 3), errors.InputError, "spacing="),
        (lambda: gt.Windows.intervals([0, 1], [1]), errors.ShapeError, "one start and one end"),
        (lambda: gt.Windows.intervals([0, 1], [1, 1]), errors.InputError, r"index \[1\]"),
        (lambda: gt.Windows.intervals([0], [1], 1e-13), errors.TooLargeError, "larger step"),
        (lambda: gt.Windows.ragged([]), errors.InputError, "no observations"),
        (lambda: gt.Windows.ragged([[1], []]), errors.InputError, "Window 1"),
        (lambda: gt.Windows.ragged([[1], [[1, 2]]]), errors.ShapeError, "dimensions"),
    ],
)
def test_bad_input_names_its_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_column_of_times_is_one_signal():
    assert gt.Windows.sliding(np.arange(6.0)[:, None], 3).locations.shape == (6, 3)


def test_a_pickle_holds_none_of_the_structure_that_was_found_and_a_copy_all_of_it():
    windows = gt.Windows.sliding(np.arange(9), 3)
    sites, pickled = windows.sites, pickle.dumps(windows)
    assert b"Sites" not in pickled and torch.equal(pickle.loads(pickled).sites.index, sites.index)
    assert copy.copy(windows).sites is sites
